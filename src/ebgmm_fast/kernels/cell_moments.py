"""Cell moments as named arrays: the last step of `backend.cell_moments`, and its compiled form."""

from typing import NamedTuple

import numpy as np

from ..support.arrays import Array, Codes, Floats, Ints
from .compiling import kernel
from .keys import first_rows
from .sums import summarise_groups

MOST_CELLS = 2**31 - 1  # codes are 32-bit


class CellMoments(NamedTuple):
    """The result of `cell_moments`, for C cells and d columns.

    Attributes
    ----------
    weights : (C,) array
        Σ w over each cell's rows: their number, if there are no weights.
    means : (C, d) array
        x̄ = Σ wx / Σ w. NaN for a cell without weight.
    comoments : (C, d, d) array
        Σ w(x - x̄)(x - x̄)′, not divided by anything. Zero for a cell without weight.
    """

    weights: Floats
    means: Floats
    comoments: Floats


@kernel
def unpack_records(records: Floats, origin: Floats) -> CellMoments:
    """Spread the records of `kernels.sums` into named arrays.

    Parameters
    ----------
    records : (C, 1 + d + d(d + 1)/2) array
        The groups' weights, means and co-moments, as `kernels.sums` lays them out.
    origin : (d,) array
        What the records' means are measured from.

    Returns
    -------
    CellMoments
    """
    count, width = len(records), len(origin)
    weights, means = np.empty(count), np.empty((count, width))
    comoments = np.empty((count, width, width))
    for cell in range(count):
        weights[cell], pair = records[cell, 0], 1 + width
        for j in range(width):
            means[cell, j] = records[cell, 1 + j] + origin[j] if weights[cell] > 0 else np.nan
            for k in range(j + 1):
                comoments[cell, j, k] = comoments[cell, k, j] = records[cell, pair]
                pair += 1
    return CellMoments(weights, means, comoments)


@kernel
def first_weighted_rows(groups: Codes, firsts: Ints, weights: Floats) -> Ints:
    """Each group's first row that has weight, to measure its values from.

    A row without weight may hold anything, such as a code for a missing value, and distances from
    it would cancel.

    Parameters
    ----------
    groups : (n,) int32 array
        Each row's group.
    firsts : (groups,) int64 array
        Each group's first row, which stays if none has weight; or -1 if it is empty.
    weights : (n,) array
        The rows' weights, none of them negative.

    Returns
    -------
    (groups,) int64 array
    """
    found = firsts.copy()
    for i in range(len(groups)):
        if weights[i] > 0:
            if not 0 <= groups[i] < len(found):
                raise IndexError("a group number is out of bounds")
            if weights[found[groups[i]]] == 0:
                found[groups[i]] = i
    return found


@kernel
def serial_cell_moments(
    codes: Array, columns: Array, weights: Array | None, n_cells: int | None, memory: float
) -> CellMoments:
    """`backend.cell_moments` for compiled callers: its checks, and then one chunk on one thread.

    Parameters
    ----------
    codes : (n,) integer array
        Each row's cell, from 0.
    columns : (n, d) array
        The values.
    weights : (n,) array or None
        Non-negative weights. None means ones.
    n_cells : int or None
        C. None means the largest code plus one.
    memory : float
        The bytes that the machine has.

    Returns
    -------
    CellMoments
    """
    rows, width = columns.shape
    if len(codes) != rows or width == 0:
        raise ValueError("columns must have a row for each code, and at least one column")
    groups, by_column, count = np.empty(rows, np.int32), np.empty((width, rows)), 0
    row_weights = np.ones(rows)
    if weights is not None and len(weights) != rows:
        raise ValueError("weights must have one entry for each code")
    for i in range(rows):
        if not (0 <= codes[i] < MOST_CELLS and codes[i] % 1 == 0):
            raise ValueError("codes must be whole numbers from 0")
        groups[i] = codes[i]
        count = max(count, groups[i] + 1)
        for j in range(width):
            by_column[j, i] = columns[i, j]
        if weights is not None:
            row_weights[i] = weights[i]
        if row_weights[i] < 0:
            raise ValueError("weights must not be negative")
    if n_cells is not None:
        if not count <= n_cells <= MOST_CELLS:
            raise ValueError("every code must be less than n_cells")
        count = n_cells
    if 8.0 * count * (3 * (1 + width) ** 2 + 20) > memory:
        raise ValueError("so many cells would not fit in memory: codes must not have large gaps")
    origin, every = np.zeros(width), np.arange(count)
    anchors = first_weighted_rows(groups, first_rows(groups, count), row_weights)
    records = summarise_groups(groups, anchors, every, by_column, row_weights, origin)
    for value in records.flat:
        if not np.isfinite(value):
            raise ValueError("columns and weights must be finite, and so must their products")
    return unpack_records(records, origin)
