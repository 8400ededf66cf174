"""Linear IV: from a table of groups to the moments ĝ(θ) = δ - πθ at the 2SLS estimate."""

from collections.abc import Callable, Hashable

import numpy as np
from scipy import linalg

from ..arrays import Floats
from ..data.table import GroupTable, Sums
from ..errors import InputError, counted, listing
from ..inference.moments import Moments, Note, Source, require_overidentified
from ..linalg.dense import PivotedCholesky, symmetrised
from .design import Design
from .partial import COLLINEAR, Partialled, partial_out

_WEAK_F = 10.0
_FEW_ROWS = 10
# Shares of a sum of squares below which what is left is rounding error.
_NO_FIRST_STAGE, _NO_RESIDUAL = 1e-14, 1e-12


def iv_moments(
    table: GroupTable, second_pass: Callable[[Floats, Floats], Sums] | None = None
) -> Moments:
    """The moments of a design. `second_pass` is needed, and used, only if it is not discrete."""
    spec, n = table.spec, table.nobs
    partial = partial_out(Design(table))
    design = partial.design
    _require_variation(table, partial)
    zz, varies = partial.zz, partial.varies
    rank = int(varies.sum()) - zz.null_space.shape[1]
    require_overidentified(rank, len(spec.treatment))

    coefficients = zz.solve(partial.zy)  # δ and π
    params, f_statistic = _two_stage(table, partial, partial.zy.T @ coefficients, rank)

    means, slopes = partial.residual_line(params)
    if table.is_discrete:
        squares = table.sums.weights * means**2 + table.sums.sum_of_squares(slopes)
        reweighted = Sums(squares[:, None], width=0)
    else:
        assert second_pass is not None
        reweighted = second_pass(slopes, means - np.einsum("gj,j->g", table.sums.means, slopes))
    if reweighted.weights.sum() <= _NO_RESIDUAL * partial.yy_scale[0]:
        raise InputError(
            f"The outcome {spec.outcome[0]!r} is an exact linear function of the treatment and "
            "controls, so there is no sampling error to measure."
        )
    meat = partial.reweighted_zz(design.products(reweighted))
    kept = np.ix_(varies, varies)
    weight, cov = zz.dense()[kept] / n, n * zz.solve(zz.solve(meat).T)[kept]
    coefficients = coefficients[varies]

    basis = None
    if rank < len(weight):
        # Dropping a reference level instead would make the answer depend on the level dropped.
        basis = zz.range_basis()[:, varies]
        basis = basis[basis.any(axis=1)]
        coefficients = basis @ coefficients
        weight, cov = basis @ weight @ basis.T, basis @ cov @ basis.T

    labels = _moment_labels(design)
    notes = _notes(design, partial, labels, rank, f_statistic)
    return Moments(
        params=params,
        values=coefficients[:, 0] - coefficients[:, 1:] @ params,
        jacobian=-coefficients[:, 1:],
        weight=symmetrised(weight),
        cov=symmetrised(cov),
        nobs=n,
        param_names=spec.treatment,
        labels=[label for label, keep in zip(labels, varies, strict=True) if keep],
        basis=basis,
        source=Source(_description(table), table.dropped, f_statistic, notes),
    )


def _require_variation(table: GroupTable, partial: Partialled) -> None:
    spec = table.spec
    if table.nobs <= partial.rank:
        raise InputError(
            f"The effects and controls use up all {counted(table.nobs, 'row')}. "
            "Absorb fewer levels, or use fewer controls."
        )
    for j, name in enumerate(spec.outcome + spec.treatment):
        if partial.yy[j, j] <= COLLINEAR * partial.yy_scale[j]:
            raise InputError(
                f"The {'treatment' if j else 'outcome'} {name!r} has no variation once the "
                "constant, controls and absorbed effects are removed. Check the column, or leave "
                "out the control or effect that determines it."
            )
    dependent = PivotedCholesky(partial.yy[1:, 1:], partial.yy_scale[1:], COLLINEAR).dependent
    if len(dependent):
        raise InputError(
            f"The treatment {spec.treatment[dependent[0]]!r} is collinear with the other "
            "treatments and the controls. Leave one of them out."
        )
    if not partial.varies.any():
        raise InputError(
            f"The instruments ({listing(spec.instruments or spec.cells)}) have no variation once "
            "the constant, controls and absorbed effects are removed."
            + ("" if spec.instruments else " Cells that are the instruments cannot be absorbed.")
        )


def _two_stage(
    table: GroupTable, partial: Partialled, explained: Floats, rank: int
) -> tuple[Floats, float]:
    """2SLS, and the Cragg-Donald statistic, which for one treatment is the first-stage F."""
    spare_rows = table.nobs - partial.rank - rank
    if spare_rows <= 0:
        raise InputError(
            f"The {rank:,} instruments, with the effects and controls, use up all "
            f"{table.nobs:,} rows. Use coarser cells, and check that none is a row identifier."
        )
    lengths = np.sqrt(partial.yy.diagonal()[1:])
    total, fitted = (a[1:, 1:] / np.outer(lengths, lengths) for a in (partial.yy, explained))
    share = float(linalg.eigh(fitted, total, eigvals_only=True)[0])
    if share <= _NO_FIRST_STAGE:
        raise InputError(
            f"The instruments do not identify the effect of {listing(table.spec.treatment)}: the "
            "first stage is zero, or collinear across treatments. Use other instruments."
        )
    params = np.linalg.solve(fitted, explained[1:, 0] / lengths) / lengths
    odds = share / (1 - share) if 1 - share > COLLINEAR else np.inf
    return params, odds * spare_rows / rank


def _moment_labels(design: Design) -> list[Hashable]:
    spec = design.table.spec
    named = len(spec.instruments) > 1 or not spec.cells
    suffixes = [(name,) for name in spec.instruments] if named else [()]
    labels = [cell + suffix for cell in design.cell_labels for suffix in suffixes]
    return [label[0] if len(label) == 1 else label for label in labels]


def _description(table: GroupTable) -> tuple[tuple[str, str], ...]:
    spec = table.spec
    instruments, cells = ", ".join(spec.instruments), " × ".join(spec.cells)
    if cells:
        instruments = f"{instruments} by {cells}" if instruments else f"indicators of {cells}"
    absorbed = [f"{name} ({len(table.factors[name].levels):,})" for name in spec.absorb]
    rows = {
        "Outcome": spec.outcome[0],
        "Instruments": instruments,
        "Controls": ", ".join(spec.controls),
        "Absorbed": ", ".join(absorbed),
    }
    return tuple((role, names) for role, names in rows.items() if names)


def _notes(
    design: Design, partial: Partialled, labels: list[Hashable], rank: int, f_statistic: float
) -> tuple[Note, ...]:
    table, notes = design.table, []
    if table.dropped:
        where = ", ".join(f"{name}: {count:,}" for name, count in table.missing.items())
        notes.append(
            Note(f"Dropped {counted(table.dropped, 'row')} with missing values ({where}).")
        )
    if partial.redundant_controls:
        names = listing(partial.redundant_controls, most=len(partial.redundant_controls))
        text = (
            f"Dropped as collinear with the other controls and effects: {names}. (To keep high "
            "powers of a variable such as a year, centre it first.)"
        )
        notes.append(Note(text))
    if flat := [labels[j] for j in np.flatnonzero(~partial.varies)]:
        notes.append(
            Note(f"Dropped {counted(len(flat), 'moment')} with no variation left: {listing(flat)}.")
        )
    if tied := [labels[j] for j in np.flatnonzero(partial.zz.entangled())]:
        text = (
            f"The instruments for {listing(tied, most=4)} are linearly dependent, given the "
            f"controls. No reference level is dropped: the {partial.varies.sum():,} "
            f"moments enter as {rank:,} orthonormal combinations."
        )
        notes.append(Note(text))
    if f_statistic < _WEAK_F:
        text = (
            f"The first stage is weak (F = {f_statistic:.2f}, below {_WEAK_F:g}). All three "
            "estimates may carry weak-instrument bias, which BC and EB do not remove."
        )
        notes.append(Note(text, is_doubt=True))
    is_small = partial.varies & (design.rows_behind_moments() < _FEW_ROWS)
    if small := [labels[j] for j in np.flatnonzero(is_small)]:
        text = (
            f"Very few rows (under {_FEW_ROWS}) lie behind {counted(len(small), 'moment')}: "
            f"{listing(small)}. σ² and EB rely on each moment's variance; pool the small cells."
        )
        notes.append(Note(text, is_doubt=True))
    return tuple(notes)
