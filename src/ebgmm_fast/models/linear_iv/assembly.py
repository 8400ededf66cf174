"""Linear IV: from a first pass to the moments ĝ(θ) = δ - πθ at the GMM estimate.

    S = Z̃′Z̃/n    δ = S⁻¹Z̃′y/n    π = S⁻¹Z̃′T/n    V = S⁻¹(meat/n)S⁻¹

The moments are those of Kline (2026), section 9.2. `covariance.assumption` explains how V is
computed.
"""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial

import numpy as np

from ...covariance.assumption import Covariance, Meat
from ...data.spec import title
from ...inference.diagnostics.doubts import reproduced_treatments, weak_first_stage
from ...inference.moments import Moments, require_overidentified
from ...inference.provenance import CovarianceLimits, LinearFacts, Provenance, SampleFacts
from ...inference.sums_of_squares import SumsOfSquares
from ...linalg.dense import COLLINEAR, symmetrised
from ...linalg.implicit import Matrix, as_dense
from ...linalg.sparse_gram import SparseMinusLowRank
from ...products.first_pass import FirstPass
from ...regression.refinement import Regression
from ...regression.residuals import Residuals
from ...support.errors import InputError, Note, counted, listing
from .. import differencing
from ..reduced import WEIGHTINGS, ReducedForm
from .description import description
from .instrument_sets import exchangeability_of_sets, scale_notes
from .joint_residuals import JointResiduals
from .moment_cells import FEW_ROWS, described_cells, moment_labels, rows_behind_moments

_NO_FIRST_STAGE = 1e-14  # a partial R² that is rounding error


def iv_moments(
    first_pass: FirstPass, covariance: Covariance, weighting: str, differenced: bool, debias: bool
) -> Moments:
    """Fit linear IV, and gather its moments, their covariance and the notes on the fit.

    `weighting` is "2sls", "efficient" or "identity". With `debias` it also sums the joint
    covariance that the debiased estimator needs. It raises `InputError` if the model is not
    over-identified, or leaves no sampling error to measure.
    """
    regression, spec, labels = Regression.of(first_pass), first_pass.spec, moment_labels(first_pass)
    form, layout = _reduced_form(regression, labels), regression.layout
    f_statistic = first_stage_f(
        form.sums_of_squares,
        f"The instruments do not identify the effect of {listing(spec.treatment)}: the "
        "first stage is zero, or collinear across treatments. Use other instruments.",
    )
    rank, options = form.sums_of_squares.instruments, list[tuple[str, str]]()
    explained, total = form.sums_of_squares.explained, form.sums_of_squares.total
    shares = explained.diagonal()[1:] / total.diagonal()[1:]  # each treatment's partial R²
    copies = reproduced_treatments(spec.treatment, shares)
    not_exchangeable, set_notes = exchangeability_of_sets(regression)
    absorbs_common_error = form.common_error_cancels
    if differenced:
        if not_exchangeable:
            raise InputError(f"There is no common error to difference away: {not_exchangeable}.")
        if layout.is_sparse and not absorbs_common_error:
            layout.require_memory(is_low_rank=False)
        form = form.differenced()
        f_statistic = first_stage_f(form.sums_of_squares, differencing.UNIDENTIFIED)
        options.append(differencing.DESCRIPTION)
    if weighting == "efficient" and layout.is_sparse:
        layout.require_memory(is_low_rank=False)
    if weighting != "2sls":
        options.append(("Weighting", WEIGHTINGS[weighting]))

    partialled, summary = regression.partial, first_pass.summary
    residuals = Residuals(partialled.residual(form.first_step(weighting)))
    joint = JointResiduals.of(regression, form.first_step("2sls")) if debias else None
    meat = covariance.meat(regression, replace(residuals, joint=joint))
    limits, doubts = meat.limits(regression, residuals, labels, weighting)
    meat, limits = _factorisable(regression, meat, limits)
    has_eb = not (limits.why_no_dispersion or not_exchangeable)
    weak = weak_first_stage(f_statistic, debias, has_eb if covariance.allows_debias else None)
    notes = *regression.notes(meat.notes), *_notes(regression, labels, rank, weak), *set_notes
    notes += tuple(scale_notes(regression) if has_eb else ())
    source = Provenance(
        (*description(first_pass), *meat.description, *options),
        (*notes, *copies, *doubts),
        SampleFacts(summary.dropped.total, meat.n_clusters),
        limits,
        LinearFacts(
            f_statistic,
            cells=described_cells(first_pass, labels, partialled.varies),
            absorbed=tuple(map(title, spec.effects)),
            sums_of_squares=form.sums_of_squares,
            allows_k_class=not (covariance.columns or spec.has_sampling_weights),
            absorbs_common_error=absorbs_common_error,
            can_debias=has_eb and covariance.allows_debias,
            not_exchangeable=not_exchangeable,
        ),
    )
    if joint:
        source = joint.added_to(source, regression, form, meat)
    cov = form.in_basis(partialled.zz.sandwich(meat.structural) * summary.nobs)
    if meat.may_be_indefinite and isinstance(cov, np.ndarray):  # any other V serves only GMM
        lacking, repairs = meat.negative_part(cov)
        if lacking.size:
            cov = cov + lacking @ lacking.T
            excess = lacking if form.basis is None else form.basis.mT @ lacking
            limits = replace(limits, excess=excess)
            source = replace(source, limits=limits, notes=(*source.notes, *repairs))
    return form.moments(weighting, cov, source)


def _factorisable(
    regression: Regression, meat: Meat, limits: CovarianceLimits
) -> tuple[Meat, CovarianceLimits]:
    """Make a meat dense if its sparse factor would fill in; with no room for that, give up σ²."""
    zz, layout = regression.partial.zz, regression.layout
    if not isinstance(zz, SparseMinusLowRank) or limits.why_no_dispersion:
        return meat, limits
    if not meat.may_be_indefinite and zz.can_factorise(meat.structural):
        return meat, limits
    if layout.fits_dense:
        return replace(meat, matrices=list(map(as_dense, meat.matrices))), limits
    reason = (
        f"with these {limits.piece}s V cannot stay sparse, and a dense V of {layout.moments:,} "
        "moments does not fit in memory. Cluster one way, by the largest effect or by labels that "
        "each link a few nearby cells"
    )
    return meat, replace(limits, why_no_dispersion=reason)


def _reduced_form(regression: Regression, labels: list[Hashable]) -> ReducedForm:
    """δ, π and S for the moments that vary, in an orthonormal basis if they are collinear."""
    partialled, first_pass = regression.partial, regression.first_pass
    zz, varies, spec, n = partialled.zz, partialled.varies, first_pass.spec, first_pass.summary.nobs
    if rank := partialled.instrument_rank:
        p = len(spec.treatment)
        require_overidentified(rank, p, " For 2SLS alone, use ebgmm.tsls." * (rank >= p))
    regression.require_instruments(len(spec.treatment))

    # Dropping a reference level instead would make the answer depend on the level dropped.
    basis: Matrix | None = zz.range_basis(varies) if zz.nullity else None
    if basis is not None and len(spec.sets) > 1 and not regression.layout.is_sparse:
        basis = as_dense(basis)  # as S and V then are
    in_basis, total = partial(zz.in_basis, kept=varies, basis=basis), first_pass.total_weight
    coefficients = partialled.coefficients
    explained = symmetrised(partialled.zy.T @ coefficients)
    return ReducedForm(
        coefficients[varies] if basis is None else basis @ coefficients[varies],
        in_basis(zz.matrix(regression.layout.is_low_rank) * (1 / total)),
        SumsOfSquares(explained / total, partialled.yy / total, n, rank, partialled.rank),
        spec.treatment,
        [label for label, keep in zip(labels, varies, strict=True) if keep],
        basis,
        in_basis,
    )


def first_stage_f(sums_of_squares: SumsOfSquares, refusal: str) -> float:
    """The Cragg-Donald statistic, which for one treatment is the first-stage F."""
    share = sums_of_squares.weakest_share()
    if share <= _NO_FIRST_STAGE:
        raise InputError(refusal)
    odds = share / (1 - share) if 1 - share > COLLINEAR else np.inf
    return odds * sums_of_squares.spare_rows / sums_of_squares.instruments


def _notes(
    regression: Regression, labels: list[Hashable], rank: int, weak: list[Note]
) -> list[Note]:
    partialled, layout, notes = regression.partial, regression.layout, []
    if flat := [labels[j] for j in np.flatnonzero(~partialled.varies)]:
        notes.append(
            Note(f"Dropped {counted(len(flat), 'moment')} with no variation left: {listing(flat)}.")
        )
    if tied := [labels[j] for j in np.flatnonzero(partialled.zz.collinear())]:
        text = (
            f"The instruments for {listing(tied, most=4)} are linearly dependent, given the "
            f"controls. Rather than drop any of them, the {partialled.varies.sum():,} "
            f"moments enter as {rank:,} orthonormal combinations."
        )
        notes.append(Note(text))
    if layout.is_iterated and len(layout.terms.effects) > 2:
        text = (
            "Among three or more effects with so many levels, redundant levels are counted pair by "
            "pair. The first-stage F may be slightly too small; GMM, BC and EB are not affected."
        )
        notes.append(Note(text))
    notes += weak
    rows = rows_behind_moments(regression.first_pass, layout)
    is_small = partialled.varies & (rows < FEW_ROWS)
    if small := [labels[j] for j in np.flatnonzero(is_small)]:
        text = (
            f"Very few rows (under {FEW_ROWS}) lie behind {counted(len(small), 'moment')}: "
            f"{listing(small)}. Their variances are poorly measured; pool the small cells."
        )
        notes.append(Note(text, is_doubt=True))
    return notes
