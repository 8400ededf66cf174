"""What OLS and IV share: the outcome and treatments net of the controls, and their residuals."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ..arrays import Floats
from ..data.table import GroupTable, Sums
from ..errors import InputError, Note, counted, listing
from ..linalg.dense import PivotedCholesky
from .design import Design, Products
from .partial import COLLINEAR, Partialled, partial_out

SecondPass: TypeAlias = Callable[[Floats, Floats], Sums]

_NO_RESIDUAL = 1e-12  # the share of the outcome's sum of squares that is rounding error


def checked_partial(table: GroupTable) -> Partialled:
    """The partialled design, if the outcome and each treatment have variation of their own."""
    spec, partial = table.spec, partial_out(Design(table))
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
    return partial


def squared_residual_products(
    partial: Partialled, params: Floats, second_pass: SecondPass | None
) -> Products:
    """Cross-products weighted by ê². Without a pass, only those of the discrete columns hold."""
    table = partial.design.table
    means, slopes = partial.residual_line(params)
    if second_pass is None:
        squares = table.sums.weights * means**2 + table.sums.sum_of_squares(slopes)
        reweighted = Sums(squares[:, None], width=0)
    else:
        reweighted = second_pass(slopes, means - np.einsum("gj,j->g", table.sums.means, slopes))
    if reweighted.weights.sum() <= _NO_RESIDUAL * partial.yy_scale[0]:
        raise InputError(
            f"The outcome {table.spec.outcome[0]!r} is an exact linear function of the treatment "
            "and controls, so there is no sampling error to measure."
        )
    return partial.design.products(reweighted)


def sample_notes(partial: Partialled) -> list[Note]:
    """The rows and the controls that were dropped."""
    table, notes = partial.design.table, []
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
    return notes
