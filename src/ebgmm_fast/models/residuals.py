"""What OLS and IV share: the outcome and treatments net of the controls, and their residuals."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ..arrays import Floats
from ..data.table import GroupTable, Sums
from ..errors import InputError, Note, counted, listing
from ..linalg.dense import PivotedCholesky
from ..linalg.structured import Matrix
from .clusters import clustered_filling, count_clusters
from .design import Design
from .partial import COLLINEAR, Partialled, partial_out

SecondPass: TypeAlias = Callable[[Floats, Floats], Sums]

_NO_RESIDUAL = 1e-12  # the share of the outcome's sum of squares that is rounding error


def checked_partial(table: GroupTable) -> Partialled:
    """The partialled design, if the outcome and each treatment have variation of their own."""
    spec = table.spec
    if count_clusters(table) == 1:
        raise InputError(
            f"All rows lie in one cluster of {spec.cluster[0]!r}, which leaves no sampling error "
            "to measure. Cluster at a finer level."
        )
    partial = partial_out(Design(table))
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


def filling(
    partial: Partialled, params: Floats, second_pass: SecondPass | None, columns: slice
) -> Matrix:
    """The middle of the sandwich, Σê²x̃x̃′ or its clustered form, for the instruments or for Y.

    Without a pass it holds only for discrete columns. Clusters never need one.
    """
    design, table = partial.design, partial.design.table
    means, slopes = partial.residual_line(params)
    mean_weight = table.total_weight / table.nobs
    if table.spec.cluster:
        reweighted, mean_weight = _squares(table.sums, means, slopes), 1.0
    elif second_pass is None:
        if table.spec.has_sampling_weights:  # squared weights move the groups' means
            means = means + (table.squared.means - table.sums.means) @ slopes
        reweighted = _squares(table.squared, means, slopes)
    else:
        reweighted = second_pass(slopes, means - np.einsum("gj,j->g", table.sums.means, slopes))
    if reweighted.weights.sum() <= _NO_RESIDUAL * mean_weight * partial.yy_scale[0]:
        raise InputError(
            f"The outcome {table.spec.outcome[0]!r} is an exact linear function of the treatment "
            "and controls, so there is no sampling error to measure."
        )
    if table.spec.cluster:
        return clustered_filling(partial, means, slopes, columns)
    return partial.reweighted(design.products(reweighted), columns)


def _squares(sums: Sums, means: Floats, slopes: Floats) -> Sums:
    return Sums((sums.weights * means**2 + sums.sum_of_squares(slopes))[:, None], width=0)


def sample_notes(partial: Partialled) -> list[Note]:
    """The rows and the controls that were dropped."""
    table = partial.design.table
    dropped, notes = table.dropped, list(table.notes)
    if dropped.incomplete:
        where = ", ".join(f"{name}: {count:,}" for name, count in dropped.missing.items())
        rows = counted(dropped.incomplete, "row")
        notes.append(Note(f"Dropped {rows} with missing values ({where})."))
    if dropped.zero_weight:
        notes.append(Note(f"Dropped {counted(dropped.zero_weight, 'row')} with a weight of zero."))
    if partial.redundant_controls:
        names = listing(partial.redundant_controls, most=len(partial.redundant_controls))
        text = (
            f"Dropped as collinear with the other controls and effects: {names}. (To keep high "
            "powers of a variable such as a year, centre it first.)"
        )
        notes.append(Note(text))
    return notes
