"""Functions of second degree in a row, such as its leverage, from tables of their coefficients.

Each kernel is the reverse of one in `products.py`: it reads a table where that one adds to it.
"""

import numpy as np

from ..support.arrays import Codes, Floats, Ints
from .addresses import ONES, read_codes, read_column
from .compiling import bare_kernel, inlined
from .lanes import (
    LANES,
    aligned_zeros,
    lesser,
    load,
    onward,
    plus_product,
    plus_scaled,
    store,
    sum_of_lanes,
    zero_lanes,
)
from .long_sums import is_run
from .products import BLOCK
from .sparse import CompressedRows


def level_forms(
    out: Floats, triangle: Floats, by_level: Floats, places: Ints, origin: Floats, tables: Ints
) -> None:
    """Evaluate v′Av + Σ_t v_j(t) · b_t′v for each row, where v is its values minus `origin`.

    The sum is over tables t. b_t is the row of table t for the data row's level.

    Parameters
    ----------
    out : (n,) array
        Overwritten by the result.
    triangle : (d, padded d) array
        A, which is zero above its diagonal.
    by_level : (levels of all the tables, padded d) array
        The tables, one below another.
    places : (columns, 3) int64 array
        `ColumnAddresses.places` of the d values, and then of the columns of codes.
    origin : (d,) array
        What is subtracted from each column.
    tables : (tables, 4) int64 array
        For each: its column of codes, j(t), its first row in `by_level`, and its number of rows.
    """
    block, slopes = (aligned_zeros(BLOCK, triangle.shape[1]).ravel() for _ in range(2))
    _level_forms(out, triangle, by_level, places, origin, tables, block, slopes)


@bare_kernel
def _level_forms(
    out: Floats,
    triangle: Floats,
    by_level: Floats,
    places: Ints,
    origin: Floats,
    tables: Ints,
    block: Floats,
    slopes: Floats,
) -> None:
    width = triangle.shape[1]
    for start in range(0, len(out), BLOCK):
        stop = lesser(start + BLOCK, len(out))
        for j in range(len(origin)):
            if places[j, 0] != ONES or start == 0:
                read_column(places, j, start, stop, origin[j], onward(block, j), width)
        _times_triangle(slopes, block, triangle, len(origin))
        for t in range(len(tables)):
            codes, levels = read_codes(places, tables[t, 0], start), tables[t, 3]
            is_run(codes, stop - start, levels)  # for its check of their bounds
            table = by_level[tables[t, 2] : tables[t, 2] + levels]
            if width == LANES:  # the usual width is spelt out, for the compiler to unroll
                _add_looked_up(slopes, table, codes, stop - start, block, tables[t, 1], LANES)
            else:
                _add_looked_up(slopes, table, codes, stop - start, block, tables[t, 1], width)
        totals = out[start:stop]
        for i in range(np.uint64(len(totals))):
            row, total = i * np.uint64(width), zero_lanes()
            for at in range(row, row + np.uint64(width), np.uint64(LANES)):
                total = plus_product(total, load(slopes, at), load(block, at))
            totals[i] = sum_of_lanes(total)


@inlined
def _times_triangle(out: Floats, block: Floats, triangle: Floats, count: int) -> None:
    """Write v′A for each row v of a block. Four go at once, so that no sum waits on itself."""
    width = triangle.shape[1]
    for row in range(0, len(block), 4 * width):
        for lane in range(0, width, LANES):
            first = second = third = fourth = zero_lanes()
            for j in range(lane, count):
                entries = load(triangle, j * width + lane)
                first = plus_scaled(first, block[np.uint64(row + j)], entries)
                second = plus_scaled(second, block[np.uint64(row + width + j)], entries)
                third = plus_scaled(third, block[np.uint64(row + 2 * width + j)], entries)
                fourth = plus_scaled(fourth, block[np.uint64(row + 3 * width + j)], entries)
            for k, total in enumerate((first, second, third, fourth)):
                store(out, row + k * width + lane, total)


@inlined
def _add_looked_up(
    out: Floats, table: Floats, codes: Codes, rows: int, block: Floats, multiplier: int, width: int
) -> None:
    """Add v[multiplier] · table[code] to the row of `out` for each row v of a block."""
    for i in range(np.uint64(rows)):
        row, first = i * np.uint64(width), np.uint64(codes[i]) * np.uint64(width)
        factor = block[row + np.uint64(multiplier)]
        for lane in range(np.uint64(0), np.uint64(width), np.uint64(LANES)):
            total = plus_scaled(load(out, row + lane), factor, load(table, first + lane))
            store(out, row + lane, total)


@bare_kernel
def add_from_pairs(
    out: Floats, rows: Codes, columns: Codes, table: Floats, factors: Floats | None
) -> None:
    """Look up a dense table for each row: out[i] += factors[i] · table[rows[i], columns[i]].

    Parameters
    ----------
    out : (n,) array
        Changed in place.
    rows, columns : (n,) int32 arrays
        Each data row's place in the table.
    table : 2-d array
        The coefficients by pair of levels.
    factors : (n,) array or None
        None means ones.
    """
    for i in range(np.uint64(len(out))):
        row, column = np.uint32(rows[i]), np.uint32(columns[i])
        if row >= table.shape[0] or column >= table.shape[1]:
            raise IndexError("a code is out of bounds")
        out[i] += table[row, column] if factors is None else factors[i] * table[row, column]


@bare_kernel
def add_from_listed_pairs(
    out: Floats, rows: Codes, columns: Codes, table: CompressedRows, factors: Floats | None
) -> None:
    """Look up a sparse table for each row: out[i] += factors[i] · table[rows[i], columns[i]].

    Parameters
    ----------
    out : (n,) array
        Changed in place.
    rows, columns : (n,) int32 arrays
        Each data row's place in the table.
    table : CompressedRows
        Its columns must ascend in each row, since they are found by bisection.
    factors : (n,) array or None
        None means ones.
    """
    starts, listed, values = table
    for i in range(np.uint64(len(out))):
        if np.uint32(rows[i]) >= len(starts) - 1:
            raise IndexError("a code is out of bounds")
        low, end = starts[rows[i]], starts[rows[i] + 1]
        high = end
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if listed[middle] < columns[i] else (low, middle)
        if low < end and listed[low] == columns[i]:
            out[i] += values[low] if factors is None else factors[i] * values[low]
