"""Products of sparse matrices that SciPy would form too slowly, or through a large intermediate.

A matrix comes as the three arrays of its compressed rows. A dense operand is padded to whole lanes.
"""

from typing import Any, TypeAlias

import numpy as np

from ..support.arrays import Codes, Floats, Ints
from .compiling import bare_kernel, inlined, kernel
from .lanes import (
    LANES,
    Position,
    lesser,
    load,
    onward,
    plus_product,
    plus_scaled,
    prefetch,
    store,
    zero_lanes,
)

# Where each row starts and the last one ends; then each entry's column, and its value.
CompressedRows: TypeAlias = tuple[Ints, Codes, Floats]

PANEL = 2 * LANES  # the columns that `add_round_trip` takes
_WIDTH = np.uint64(PANEL)
_AHEAD = np.uint64(16)  # how many entries ahead the dense rows are prefetched
_CACHED = 1 << 16  # numbers of a dense operand that need no prefetching


@kernel
def row_starts(rows: Codes, height: int) -> Ints:
    """Find where each row starts in a list of entries that is sorted by row.

    Parameters
    ----------
    rows : (entries,) int32 array
        Each entry's row, in ascending order.
    height : int
        The number of rows.

    Returns
    -------
    (height + 1,) int64 array
        The last is the number of entries.
    """
    starts = np.zeros(height + 1, np.int64)
    for i in range(len(rows)):
        if np.uint32(rows[i]) >= height:
            raise IndexError("a code is out of bounds")
        starts[np.uint32(rows[i] + 1)] = i + 1
    for row in range(height):  # an empty row ends where the one before it does
        starts[row + 1] = max(starts[row + 1], starts[row])
    return starts


@bare_kernel
def add_product(out: Floats, matrix: CompressedRows, first_row: int, x: Floats) -> None:
    """Add a sparse-by-dense product: out += matrix[first_row : first_row + len(out)] @ x.

    Parameters
    ----------
    out : (rows, padded k) array
        Changed in place.
    matrix : CompressedRows
        The sparse operand.
    first_row : int
        The row of the matrix that goes with the first of `out`.
    x : (the matrix's columns, padded k) array
        The dense operand.
    """
    (starts, columns, values), width = matrix, np.uint64(out.shape[1])
    for row in range(len(out)):
        start, stop = np.uint64(starts[first_row + row]), np.uint64(starts[first_row + row + 1])
        for k in range(start, stop):
            if np.uint32(columns[k]) >= len(x):
                raise IndexError("a code is out of bounds")
        for lane in range(np.uint64(0), width, np.uint64(LANES)):
            at = np.uint64(row) * width + lane
            total = load(out, at)
            for k in range(start, stop):
                if x.size > _CACHED:
                    prefetch(x, _column_ahead(columns, k) * width + lane)
                total = plus_scaled(total, values[k], load(x, np.uint32(columns[k]) * width + lane))
            store(out, at, total)


@bare_kernel
def add_round_trip(
    out: Floats, left: CompressedRows, right: CompressedRows, x: Floats, factor: float
) -> None:
    """Add factor · left′(right @ x) to `out`, holding only one row of right @ x at a time.

    Parameters
    ----------
    out : (left's columns, PANEL) array
        Changed in place.
    left, right : CompressedRows
        They have the same number of rows.
    x : (right's columns, PANEL) array
        One panel of the dense operand.
    factor : float
        It multiplies the product.
    """
    (starts, columns, values), (left_starts, left_columns, left_values) = right, left
    for row in range(len(starts) - 1):
        low = high = zero_lanes()
        for k in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            if np.uint32(columns[k]) >= len(x):
                raise IndexError("a code is out of bounds")
            own = onward(x, columns[k] * PANEL)
            ahead = onward(x, _column_ahead(columns, k) * _WIDTH)
            prefetch(ahead, 0)
            prefetch(ahead, LANES)
            low = plus_scaled(low, values[k], load(own, 0))
            high = plus_scaled(high, values[k], load(own, LANES))
        for k in range(np.uint64(left_starts[row]), np.uint64(left_starts[row + 1])):
            if np.uint32(left_columns[k]) >= len(out):
                raise IndexError("a code is out of bounds")
            own, value = onward(out, left_columns[k] * PANEL), factor * left_values[k]
            ahead = onward(out, _column_ahead(left_columns, k) * _WIDTH)
            prefetch(ahead, 0)
            prefetch(ahead, LANES)
            store(own, 0, plus_scaled(load(own, 0), value, low))
            store(own, LANES, plus_scaled(load(own, LANES), value, high))


@bare_kernel
def combine_columns(out: Floats, own_factors: Floats, x: Floats, factors: Floats) -> None:
    """Set out = out · own_factors + x · factors, which NumPy broadcasts slowly over short rows.

    Parameters
    ----------
    out, x : (rows, PANEL) arrays
        The first is changed in place.
    own_factors, factors : (PANEL,) arrays
        A number for each column.
    """
    for at in range(0, out.size, LANES):
        own = plus_product(zero_lanes(), load(out, at), load(own_factors, at % PANEL))
        store(out, at, plus_product(own, load(x, at), load(factors, at % PANEL)))


@kernel
def add_cross(
    out: Floats, left: CompressedRows, right: CompressedRows, more: tuple[Floats, Floats] | None
) -> None:
    """Add left′right to `out`, for a `right` so narrow that its rows are best made dense.

    Parameters
    ----------
    out : (left's columns, right's columns padded) array
        Changed in place.
    left, right : CompressedRows
        They have the same number of rows.
    more : pair of 1-d arrays, or None
        The values of a second left and right, with entries in the same places as the first. Their
        product is added too.
    """
    (starts, columns, values), (right_starts, right_columns, right_values) = left, right
    width = np.uint64(out.shape[1])
    first, second = np.zeros(width), np.zeros(width)
    for row in range(len(starts) - 1):
        for j in range(np.uint64(right_starts[row]), np.uint64(right_starts[row + 1])):
            if np.uint32(right_columns[j]) >= width:
                raise IndexError("a code is out of bounds")
            first[np.uint32(right_columns[j])] = right_values[j]
            if more is not None:
                second[np.uint32(right_columns[j])] = more[1][j]
        for k in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            if np.uint32(columns[k]) >= len(out):
                raise IndexError("a code is out of bounds")
            at, ahead = np.uint32(columns[k]) * width, _column_ahead(columns, k) * width
            for lane in range(np.uint64(0), width, np.uint64(LANES)):
                prefetch(out, ahead + lane)
                total = plus_scaled(load(out, at + lane), values[k], load(first, lane))
                if more is not None:
                    total = plus_scaled(total, more[0][k], load(second, lane))
                store(out, at + lane, total)
        for lane in range(0, len(first), LANES):
            store(first, lane, zero_lanes())
            store(second, lane, zero_lanes())


@bare_kernel
def add_sampled_product(out: CompressedRows, left: CompressedRows, right: Floats) -> None:
    """Add left @ right to a sparse matrix, at the entries that it has and nowhere else.

    Parameters
    ----------
    out : CompressedRows
        (rows, columns). Its values are changed in place.
    left : CompressedRows
        (rows, k).
    right : (k, columns) array
        The dense operand.
    """
    (starts, columns, values), (left_starts, left_columns, left_values) = out, left
    for row in range(len(starts) - 1):
        for j in range(left_starts[row], left_starts[row + 1]):
            for k in range(starts[row], starts[row + 1]):
                middle, column = np.uint32(left_columns[j]), np.uint32(columns[k])
                if middle >= right.shape[0] or column >= right.shape[1]:
                    raise IndexError("a code is out of bounds")
                values[k] += left_values[j] * right[middle, column]


@inlined
def _column_ahead(columns: Codes, k: Position) -> np.uint64:
    """The column of the entry `_AHEAD` places after entry k, or of the last, to prefetch by."""
    ahead: Any = np.int64(k + _AHEAD)
    return np.uint64(columns[np.uint64(lesser(ahead, len(columns) - 1))])


@kernel
def count_components(matrix: CompressedRows, first_column: int, size: int) -> int:
    """Count the connected components among some columns, where a row links those that it has.

    It uses union-find, and stops once all are linked, which in a well-connected graph is after a
    small share of the rows.

    Parameters
    ----------
    matrix : CompressedRows
        Only the places of its entries matter.
    first_column, size : int
        Only columns in [first_column, first_column + size) count.

    Returns
    -------
    int
    """
    starts, columns, _ = matrix
    parents, count = np.arange(size), size
    for row in range(len(starts) - 1):
        first_root = -1
        for k in range(starts[row], starts[row + 1]):
            root = columns[k] - first_column
            if not 0 <= root < size:
                continue
            while parents[root] != root:
                parents[root] = parents[parents[root]]
                root = parents[root]
            if first_root < 0:
                first_root = root
            elif root != first_root:
                parents[root] = first_root
                count -= 1
        if count == 1:
            break
    return count
