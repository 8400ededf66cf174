"""Linear IV: from a table of groups to the moments ĝ(θ) = δ - πθ at the GMM estimate."""

from collections.abc import Hashable

import numpy as np

from ..arrays import Floats
from ..data.table import GroupTable
from ..errors import InputError, Note, counted, listing
from ..inference.moments import Cells, Moments, Source, require_overidentified
from ..inference.projection import Projection
from ..linalg.dense import symmetrised
from ..linalg.structured import Matrix, submatrix
from . import differencing
from .cells import cell_shares, rows_behind_moments
from .clusters import cluster_doubts, count_clusters
from .design import Design
from .partial import COLLINEAR, Partialled
from .reduced import WEIGHTINGS, ReducedForm
from .residuals import SecondPass, checked_partial, filling, sample_notes

_WEAK_F = 10.0
_FEW_ROWS = 10
_MOST_LISTED = 20
_NO_FIRST_STAGE = 1e-14  # a partial R² that is rounding error


def iv_moments(
    table: GroupTable, second_pass: SecondPass | None, weighting: str, differenced: bool
) -> Moments:
    """The moments of a design. `second_pass` is needed, and used, only if it is not discrete."""
    partial = checked_partial(table)
    labels = _moment_labels(partial.design)
    is_needed = table.spec.needs_second_pass(table.varying)
    form = _reduced_form(partial, labels, second_pass if is_needed else None)
    f_statistic = _first_stage_f(
        form.projection,
        f"The instruments do not identify the effect of {listing(table.spec.treatment)}: the "
        "first stage is zero, or collinear across treatments. Use other instruments.",
    )
    rank, description = form.projection.instruments, _description(table)
    if differenced:
        form = form.differenced()
        f_statistic = _first_stage_f(form.projection, differencing.UNIDENTIFIED)
        description += (differencing.DESCRIPTION,)
    if weighting != "2sls":
        description += (("Weighting", WEIGHTINGS[weighting]),)
    absorbs_errors, cluster_notes = cluster_doubts(partial, labels, rank, weighting)
    notes = (*sample_notes(partial), *_notes(partial, labels, rank, f_statistic), *cluster_notes)
    source = Source(
        description,
        table.dropped.total,
        f_statistic,
        notes,
        _cells(partial),
        form.projection,
        absorbs_errors=absorbs_errors,
        n_clusters=count_clusters(table),
        is_weighted=table.spec.has_sampling_weights,
        absorbed=table.spec.absorb,
    )
    return form.moments(weighting, source)


def _reduced_form(
    partial: Partialled, labels: list[Hashable], second_pass: SecondPass | None
) -> ReducedForm:
    zz, varies, table = partial.zz, partial.varies, partial.design.table
    spec, n = table.spec, table.nobs
    if not varies.any():
        raise InputError(
            f"The instruments ({listing(spec.instruments or spec.cells)}) have no variation once "
            "the constant, controls and absorbed effects are removed."
            + ("" if spec.instruments else " Cells that are the instruments cannot be absorbed.")
        )
    rank = int(varies.sum()) - zz.nullity
    require_overidentified(rank, len(spec.treatment))
    if n <= partial.rank + rank:
        raise InputError(
            f"The {rank:,} instruments, with the effects and controls, use up all "
            f"{n:,} rows. Use coarser cells, and check that none is a row identifier."
        )

    # Dropping a reference level instead would make the answer depend on the level dropped.
    basis = zz.range_basis(varies) if zz.nullity else None
    kept, total = np.flatnonzero(varies), table.total_weight

    def in_basis(matrix: Matrix) -> Matrix:
        if len(kept) < len(varies):
            matrix = submatrix(matrix, kept)
        return symmetrised(matrix if basis is None else basis @ matrix @ basis.mT)

    def cov_at(params: Floats) -> Matrix:
        return in_basis(zz.sandwich(filling(partial, params, second_pass, partial.z)) * n)

    coefficients = zz.solve(partial.zy)
    explained = symmetrised(partial.zy.T @ coefficients)
    is_structured = partial.design.is_structured
    return ReducedForm(
        coefficients[varies] if basis is None else basis @ coefficients[varies],
        in_basis((zz.structured() if is_structured else zz.dense()) * (1 / total)),
        cov_at,
        Projection(explained / total, partial.yy / total, n, rank, partial.rank),
        spec.treatment,
        [label for label, keep in zip(labels, varies, strict=True) if keep],
        basis,
    )


def _first_stage_f(projection: Projection, refusal: str) -> float:
    """The Cragg-Donald statistic, which for one treatment is the first-stage F."""
    share = projection.weakest_share()
    if share <= _NO_FIRST_STAGE:
        raise InputError(refusal)
    odds = share / (1 - share) if 1 - share > COLLINEAR else np.inf
    return odds * projection.spare_rows / projection.instruments


def _cells(partial: Partialled) -> Cells | None:
    design, kept = partial.design, np.flatnonzero(partial.varies)
    if not (names := design.table.spec.cells):
        return None
    labels = [design.cell_labels[cell] for cell in kept // design.instruments.values.shape[1]]
    return Cells(names, tuple(map(_bare, labels)), cell_shares(design)[kept])


def _bare(label: tuple[Hashable, ...]) -> Hashable:
    return label[0] if len(label) == 1 else label


def _moment_labels(design: Design) -> list[Hashable]:
    spec = design.table.spec
    named = len(spec.instruments) > 1 or not spec.cells
    suffixes = [(name,) for name in spec.instruments] if named else [()]
    return [_bare(cell + suffix) for cell in design.cell_labels for suffix in suffixes]


def _description(table: GroupTable) -> tuple[tuple[str, str], ...]:
    spec = table.spec
    instruments, cells = _abridged(spec.instruments), " × ".join(spec.cells)
    if cells:
        instruments = f"{instruments} by {cells}" if instruments else f"indicators of {cells}"

    def with_levels(name: str) -> str:
        return f"{name} ({len(table.factors[name].levels):,})"

    rows = {
        "Outcome": spec.outcome[0],
        "Instruments": instruments,
        "Controls": _abridged(spec.controls),
        "Absorbed": ", ".join(map(with_levels, spec.absorb)),
        "Weights": "".join(f"{name} ({spec.weight_type})" for name in spec.weights),
        "Clusters": "".join(map(with_levels, spec.cluster)),
    }
    return tuple((role, names) for role, names in rows.items() if names)


def _abridged(names: tuple[str, ...]) -> str:
    is_long = len(names) > _MOST_LISTED
    return f"{', '.join(names[:3])}, … ({len(names):,} in all)" if is_long else ", ".join(names)


def _notes(
    partial: Partialled, labels: list[Hashable], rank: int, f_statistic: float
) -> list[Note]:
    notes = []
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
    if len(partial.design.large) > 2:
        text = (
            "Among three or more effects with so many levels, redundant levels are counted pair by "
            "pair. The first-stage F may be slightly too small; GMM, BC and EB are not affected."
        )
        notes.append(Note(text))
    if f_statistic < _WEAK_F:
        text = (
            f"The first stage is weak (F = {f_statistic:.2f}, below {_WEAK_F:g}). All three "
            "estimates may carry weak-instrument bias, which BC and EB do not remove."
        )
        notes.append(Note(text, is_doubt=True))
    is_small = partial.varies & (rows_behind_moments(partial.design) < _FEW_ROWS)
    if small := [labels[j] for j in np.flatnonzero(is_small)]:
        text = (
            f"Very few rows (under {_FEW_ROWS}) lie behind {counted(len(small), 'moment')}: "
            f"{listing(small)}. σ² and EB rely on each moment's variance; pool the small cells."
        )
        notes.append(Note(text, is_doubt=True))
    return notes
