"""Linear IV: from a first pass to the moments ĝ(θ) = δ - πθ at the GMM estimate."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from ..data.spec import title
from ..errors import InputError, Note, counted, listing
from ..inference.doubts import reproduced_treatments, weak_first_stage
from ..inference.moments import Moments, Provenance, require_overidentified
from ..inference.sums_of_squares import SumsOfSquares
from ..linalg.dense import COLLINEAR, symmetrised
from ..linalg.low_rank import Matrix, as_dense, submatrix
from ..products.first_pass import FirstPass
from . import differencing
from .cells import FEW_ROWS, described_cells, moment_labels, rows_behind_moments
from .cluster_doubts import cluster_doubts, independent_sets
from .cluster_pass import squares_by_cluster
from .covariance import Covariance, Meat
from .description import description
from .instrument_sets import exchangeability_of_sets
from .joint import JointResiduals
from .reduced import WEIGHTINGS, ReducedForm
from .regression import Regression
from .residuals import Residuals
from .two_way import negative_part

_NO_FIRST_STAGE = 1e-14  # a partial R² that is rounding error


def iv_moments(
    first_pass: FirstPass, weighting: str, differenced: bool, debias: bool = False
) -> Moments:
    regression, spec, labels = Regression.of(first_pass), first_pass.spec, moment_labels(first_pass)
    form = _reduced_form(regression, labels)
    f_statistic = _first_stage_f(
        form.sums_of_squares,
        f"The instruments do not identify the effect of {listing(spec.treatment)}: the "
        "first stage is zero, or collinear across treatments. Use other instruments.",
    )
    rank, options = form.sums_of_squares.instruments, list[tuple[str, str]]()
    shares = (
        form.sums_of_squares.explained.diagonal()[1:] / form.sums_of_squares.total.diagonal()[1:]
    )
    copies = reproduced_treatments(spec.treatment, shares)
    not_exchangeable, on_sets = exchangeability_of_sets(regression)
    if differenced:
        if not_exchangeable:
            raise InputError(f"There is no common error to difference away: {not_exchangeable}.")
        form = form.differenced()
        f_statistic = _first_stage_f(form.sums_of_squares, differencing.UNIDENTIFIED)
        options.append(differencing.DESCRIPTION)
    if weighting != "2sls":
        options.append(("Weighting", WEIGHTINGS[weighting]))

    partial, summary = regression.partial, first_pass.summary
    residuals = Residuals(partial.residual(form.first_step(weighting)))
    joint = JointResiduals.of(regression, form.first_step("2sls")) if debias else None
    meat = Covariance.of(spec).meat(regression, replace(residuals, joint=joint))
    why_cov_holds_errors, doubts = cluster_doubts(
        meat.clusters, labels, partial.varies, rank, weighting
    )
    weak = weak_first_stage(f_statistic, debias, not (why_cov_holds_errors or not_exchangeable))
    notes = *regression.notes(meat.notes), *_notes(regression, labels, rank, weak), *on_sets
    source = Provenance(
        (*description(first_pass, meat.counts), *options),
        summary.dropped.total,
        f_statistic,
        (*notes, *copies, *doubts),
        described_cells(first_pass, labels, partial.varies),
        form.sums_of_squares,
        why_cov_holds_errors=why_cov_holds_errors,
        not_exchangeable=not_exchangeable,
        n_clusters=min(meat.counts.values(), default=None),
        is_weighted=spec.has_sampling_weights,
        absorbed=tuple(map(title, spec.effects)),
        moment_clusters=_moment_clusters(regression, meat, residuals)
        if why_cov_holds_errors
        else None,
    )
    if joint:
        source = joint.added_to(source, regression, form, meat)
    cov = partial.zz.sandwich(meat.matrices[0]) * summary.nobs
    if len(meat.clusters) == 2:
        form, cov, source = _with_semidefinite_cov(form, cov, source)
    return form.moments(weighting, cov, source)


def _moment_clusters(
    regression: Regression, meat: Meat, residuals: Residuals
) -> tuple[int, ...] | None:
    """None if a second way of clustering, or a second set of instruments, ties them together."""
    if len(meat.clusters) > 1 or len(regression.design.terms.sets) > 1:
        return None
    squares = squares_by_cluster(regression, tuple(meat.clusters), residuals)
    return independent_sets(squares, regression.design.block_size, regression.partial.varies)


def _with_semidefinite_cov(
    form: ReducedForm, cov: Matrix, source: Provenance
) -> tuple[ReducedForm, Matrix, Provenance]:
    """V is repaired in the moments that the fit uses."""
    cov = as_dense(form.in_basis(cov))
    if (lacking := negative_part(cov)).size:
        text = (
            f"The two-way clustered V is not positive semidefinite, so {lacking.shape[1]:,} of "
            f"its {len(cov):,} eigenvalues are set to zero. That makes EB's standard error "
            "unreliable: report BC. GMM's is from V as it was, unless that makes it negative."
        )
        excess = lacking if form.basis is None else form.basis.mT @ lacking
        source = replace(source, cov_excess=excess, notes=(*source.notes, Note(text, True)))
    return replace(form, in_basis=lambda matrix: matrix), cov + lacking @ lacking.T, source


def _reduced_form(regression: Regression, labels: list[Hashable]) -> ReducedForm:
    partial, first_pass = regression.partial, regression.first_pass
    zz, varies, spec, n = partial.zz, partial.varies, first_pass.spec, first_pass.summary.nobs
    if rank := partial.instrument_rank:
        require_overidentified(rank, len(spec.treatment))
    regression.require_instruments(len(spec.treatment))

    # Dropping a reference level instead would make the answer depend on the level dropped.
    basis: Matrix | None = zz.range_basis(varies) if zz.nullity else None
    if basis is not None and len(spec.sets) > 1:  # it then has no structure to keep
        basis = as_dense(basis)
    kept, total = np.flatnonzero(varies), first_pass.total_weight

    def in_basis(matrix: Matrix) -> Matrix:
        if len(kept) < len(varies):
            matrix = submatrix(matrix, kept)
        return symmetrised(matrix if basis is None else basis @ matrix @ basis.mT)

    coefficients = partial.coefficients
    explained = symmetrised(partial.zy.T @ coefficients)
    return ReducedForm(
        coefficients[varies] if basis is None else basis @ coefficients[varies],
        in_basis(zz.matrix(regression.design.is_low_rank) * (1 / total)),
        SumsOfSquares(explained / total, partial.yy / total, n, rank, partial.rank),
        spec.treatment,
        [label for label, keep in zip(labels, varies, strict=True) if keep],
        basis,
        in_basis,
    )


def _first_stage_f(sums_of_squares: SumsOfSquares, refusal: str) -> float:
    """The Cragg-Donald statistic, which for one treatment is the first-stage F."""
    share = sums_of_squares.weakest_share()
    if share <= _NO_FIRST_STAGE:
        raise InputError(refusal)
    odds = share / (1 - share) if 1 - share > COLLINEAR else np.inf
    return odds * sums_of_squares.spare_rows / sums_of_squares.instruments


def _notes(
    regression: Regression, labels: list[Hashable], rank: int, weak: list[Note]
) -> list[Note]:
    partial, design, notes = regression.partial, regression.design, []
    if flat := [labels[j] for j in np.flatnonzero(~partial.varies)]:
        notes.append(
            Note(f"Dropped {counted(len(flat), 'moment')} with no variation left: {listing(flat)}.")
        )
    if tied := [labels[j] for j in np.flatnonzero(partial.zz.collinear())]:
        text = (
            f"The instruments for {listing(tied, most=4)} are linearly dependent, given the "
            f"controls. Rather than drop any of them, the {partial.varies.sum():,} "
            f"moments enter as {rank:,} orthonormal combinations."
        )
        notes.append(Note(text))
    if design.is_iterated and len(design.terms.effects) > 2:
        text = (
            "Among three or more effects with so many levels, redundant levels are counted pair by "
            "pair. The first-stage F may be slightly too small; GMM, BC and EB are not affected."
        )
        notes.append(Note(text))
    notes += weak
    rows = rows_behind_moments(regression.first_pass, design)
    is_small = partial.varies & (rows < FEW_ROWS)
    if small := [labels[j] for j in np.flatnonzero(is_small)]:
        text = (
            f"Very few rows (under {FEW_ROWS}) lie behind {counted(len(small), 'moment')}: "
            f"{listing(small)}. σ² and EB rely on each moment's variance; pool the small cells."
        )
        notes.append(Note(text, is_doubt=True))
    return notes
