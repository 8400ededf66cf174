"""Linear IV: from a first pass to the moments ĝ(θ) = δ - πθ at the GMM estimate."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from ..errors import InputError, Note, counted, listing
from ..inference.doubts import weak_first_stage
from ..inference.moments import Cells, Moments, Source, require_overidentified
from ..inference.projection import Projection
from ..linalg.dense import COLLINEAR, symmetrised
from ..linalg.structured import Matrix, submatrix
from ..products.first_pass import FirstPass
from . import differencing
from .cells import FEW_ROWS, cell_shares, rows_behind_moments
from .cluster_doubts import cluster_doubts, independent_sets
from .cluster_pass import squares_by_cluster
from .covariance import Covariance
from .joint import JointResiduals
from .reduced import WEIGHTINGS, ReducedForm
from .regression import Regression
from .residuals import Residuals

_MOST_LISTED = 20
_NO_FIRST_STAGE = 1e-14  # a partial R² that is rounding error


def iv_moments(
    first_pass: FirstPass, weighting: str, differenced: bool, debias: bool = False
) -> Moments:
    regression, spec, labels = (
        Regression.of(first_pass),
        first_pass.spec,
        _moment_labels(first_pass),
    )
    form = _reduced_form(regression, labels)
    f_statistic = _first_stage_f(
        form.projection,
        f"The instruments do not identify the effect of {listing(spec.treatment)}: the "
        "first stage is zero, or collinear across treatments. Use other instruments.",
    )
    rank, options = form.projection.instruments, list[tuple[str, str]]()
    if differenced:
        form = form.differenced()
        f_statistic = _first_stage_f(form.projection, differencing.UNIDENTIFIED)
        options.append(differencing.DESCRIPTION)
    if weighting != "2sls":
        options.append(("Weighting", WEIGHTINGS[weighting]))

    partial, summary = regression.partial, first_pass.summary
    residuals = Residuals(partial.residual(form.first_step(weighting)))
    joint = JointResiduals.of(regression, form.first_step("2sls")) if debias else None
    meat = Covariance.of(spec).meat(regression, replace(residuals, joint=joint))
    absorbs_errors, nested, doubts = None, None, list[Note]()
    if meat.clusters:
        absorbs_errors, doubts = cluster_doubts(
            spec.cluster[0], meat.clusters, labels, partial.varies, rank, weighting
        )
    if absorbs_errors:
        squares = squares_by_cluster(regression, spec.cluster, residuals)
        nested = independent_sets(squares, first_pass.terms.moments_per_cell, partial.varies)
    weak = weak_first_stage(f_statistic, debias, can_debias=not absorbs_errors)
    notes = _notes(regression, labels, rank, weak)
    source = Source(
        (*_description(first_pass, meat.n_clusters), *options),
        summary.dropped.total,
        f_statistic,
        (*regression.notes(meat.notes), *notes, *doubts),
        _cells(regression),
        form.projection,
        absorbs_errors=absorbs_errors,
        n_clusters=meat.n_clusters,
        is_weighted=spec.has_sampling_weights,
        absorbed=spec.absorb,
        moment_clusters=nested,
    )
    if joint:
        source = joint.added_to(source, regression, form, meat)
    return form.moments(weighting, partial.zz.sandwich(meat.matrices[0]) * summary.nobs, source)


def _reduced_form(regression: Regression, labels: list[Hashable]) -> ReducedForm:
    partial, first_pass = regression.partial, regression.first_pass
    zz, varies, spec, n = partial.zz, partial.varies, first_pass.spec, first_pass.summary.nobs
    if rank := partial.instrument_rank:
        require_overidentified(rank, len(spec.treatment))
    regression.require_instruments(len(spec.treatment))

    # Dropping a reference level instead would make the answer depend on the level dropped.
    basis = zz.range_basis(varies) if zz.nullity else None
    kept, total = np.flatnonzero(varies), first_pass.total_weight

    def in_basis(matrix: Matrix) -> Matrix:
        if len(kept) < len(varies):
            matrix = submatrix(matrix, kept)
        return symmetrised(matrix if basis is None else basis @ matrix @ basis.mT)

    coefficients = partial.coefficients
    explained = symmetrised(partial.zy.T @ coefficients)
    return ReducedForm(
        coefficients[varies] if basis is None else basis @ coefficients[varies],
        in_basis(zz.matrix(regression.design.is_structured) * (1 / total)),
        Projection(explained / total, partial.yy / total, n, rank, partial.rank),
        spec.treatment,
        [label for label, keep in zip(labels, varies, strict=True) if keep],
        basis,
        in_basis,
    )


def _first_stage_f(projection: Projection, refusal: str) -> float:
    """The Cragg-Donald statistic, which for one treatment is the first-stage F."""
    share = projection.weakest_share()
    if share <= _NO_FIRST_STAGE:
        raise InputError(refusal)
    odds = share / (1 - share) if 1 - share > COLLINEAR else np.inf
    return odds * projection.spare_rows / projection.instruments


def _cells(regression: Regression) -> Cells | None:
    first_pass, kept = regression.first_pass, np.flatnonzero(regression.partial.varies)
    if not (names := first_pass.spec.cells):
        return None
    cells = (kept // first_pass.terms.moments_per_cell).tolist()
    labels = (_bare(first_pass.summary.cell_labels[cell]) for cell in cells)
    return Cells(names, tuple(labels), cell_shares(first_pass)[kept])


def _bare(label: tuple[Hashable, ...]) -> Hashable:
    return label[0] if len(label) == 1 else label


def _moment_labels(first_pass: FirstPass) -> list[Hashable]:
    spec = first_pass.spec
    named = len(spec.instruments) > 1 or not spec.cells
    suffixes = [(name,) for name in spec.instruments] if named else [()]
    return [_bare(cell + suffix) for cell in first_pass.summary.cell_labels for suffix in suffixes]


def _description(first_pass: FirstPass, n_clusters: int | None) -> tuple[tuple[str, str], ...]:
    spec, tables = first_pass.spec, first_pass.tables
    instruments, cells = _abridged(spec.instruments), " × ".join(spec.cells)
    if cells:
        instruments = f"{instruments} by {cells}" if instruments else f"indicators of {cells}"

    rows = {
        "Outcome": spec.outcome[0],
        "Instruments": instruments,
        "Controls": _abridged(spec.controls),
        "Absorbed": ", ".join(f"{name} ({tables.count((name,)):,})" for name in spec.absorb),
        "Weights": "".join(f"{name} ({spec.weight_type})" for name in spec.weights),
        "Clusters": "".join(f"{name} ({n_clusters:,})" for name in spec.cluster),
    }
    return tuple((role, names) for role, names in rows.items() if names)


def _abridged(names: tuple[str, ...]) -> str:
    is_long = len(names) > _MOST_LISTED
    return f"{', '.join(names[:3])}, … ({len(names):,} in all)" if is_long else ", ".join(names)


def _notes(
    regression: Regression, labels: list[Hashable], rank: int, weak: list[Note]
) -> list[Note]:
    partial, design, notes = regression.partial, regression.design, []
    if flat := [labels[j] for j in np.flatnonzero(~partial.varies)]:
        notes.append(
            Note(f"Dropped {counted(len(flat), 'moment')} with no variation left: {listing(flat)}.")
        )
    if tied := [labels[j] for j in np.flatnonzero(partial.zz.entangled())]:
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
    rows = rows_behind_moments(regression.first_pass, design.effect_within_cells is not None)
    is_small = partial.varies & (rows < FEW_ROWS)
    if small := [labels[j] for j in np.flatnonzero(is_small)]:
        text = (
            f"Very few rows (under {FEW_ROWS}) lie behind {counted(len(small), 'moment')}: "
            f"{listing(small)}. σ² and EB rely on each moment's variance; pool the small cells."
        )
        notes.append(Note(text, is_doubt=True))
    return notes
