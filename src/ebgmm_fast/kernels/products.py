"""Weighted sums of rows, by the levels of one label or of two, with no indicator ever formed.

Indices are cast to unsigned: one comparison then checks both bounds, and Numba drops its
handling of negative indices.
"""

import numpy as np

from ..support.arrays import Array, Codes, Floats, Ints
from .addresses import ONES, read_codes, read_column
from .compiling import bare_kernel, helper
from .lanes import (
    LANES,
    aligned_zeros,
    lesser,
    load,
    onward,
    plus_scaled,
    prefetch,
    scaled,
    store,
    zero_lanes,
)
from .long_sums import RUN, flush, is_run, rows_between_flushes

BLOCK = RUN  # rows that are laid side by side, and stay in the fastest cache
_LONG_BLOCK = 1024  # rows of a single column that stay in that cache
_ROWS_PER_SUM = 8  # between flushes: few, so that a large table's common levels get some too
_CACHED_PLACES = 1 << 18  # of a table that the processor's own caches can hold
_NO_VALUES = np.frombuffer(b"")  # in place of None, which would compile a kernel twice


def add_level_sums(
    sums: Floats, grams: Floats, places: Ints, origin: Floats, n: int, tables: Ints
) -> None:
    """Sum w·vv′ over all rows, and w·v_j·v by level, for rows v and weights w.

    v is a row's d values minus `origin`. The rows are read once, however many tables and columns of
    weights there are.

    Parameters
    ----------
    sums : (levels of all the tables, padded d) array of zeros
        Receives the tables, one below another.
    grams : (columns of weights, padded d, padded d) array
        Receives Σ w·vv′, of which only the lower triangles are valid. To skip these sums, give the
        second axis length 0.
    places : (columns, 3) int64 array
        `ColumnAddresses.places` of the d values, the weights, and then the columns of codes.
    origin : (d,) array
        What is subtracted from each column.
    n : int
        The number of rows.
    tables : (tables, 5) int64 array
        For each: its column of codes, j, its first row in `sums`, its number of rows, and which of
        the weights it takes.
    """
    flushed = np.empty(sums.shape)  # untouched where a table is too large to need it
    periods = np.empty(len(tables), np.int64)
    for t, (_, _, first, levels, _) in enumerate(tables.tolist()):
        periods[t] = period = rows_between_flushes(levels, _ROWS_PER_SUM)
        if period < n:
            flushed[first : first + levels] = 0.0
    block, weightings = aligned_zeros(BLOCK, sums.shape[1]).ravel(), np.ones((len(grams), BLOCK))
    scratch = flushed, periods, np.zeros(grams.shape), block, weightings
    _add_level_sums(sums, grams, places, origin, n, tables, *scratch)


@bare_kernel
def _add_level_sums(
    sums: Floats,
    grams: Floats,
    places: Ints,
    origin: Floats,
    n: int,
    tables: Ints,
    flushed: Floats,
    periods: Ints,
    running_grams: Floats,
    block: Floats,
    weightings: Floats,
) -> None:
    count, width = len(origin), sums.shape[1]
    for start in range(0, n, BLOCK):
        stop = lesser(start + BLOCK, n)
        rows = stop - start
        for j in range(count):
            if places[j, 0] != ONES or start == 0:
                read_column(places, j, start, stop, origin[j], onward(block, j), width)
        for k in range(len(grams)):
            if places[count + k, 0] != ONES:
                read_column(places, count + k, start, stop, 0.0, onward(weightings, k * BLOCK), 1)
            if grams.shape[1]:
                add_gram(running_grams[k], block, weightings[k, :rows], count)
        if stop == n or stop % (BLOCK * BLOCK) == 0:
            flush(onward(running_grams, 0), onward(grams, 0), grams.size)
        for t in range(len(tables)):
            multiplier, first, levels = tables[t, 1], tables[t, 2] * width, tables[t, 3]
            table, codes = onward(sums, first), read_codes(places, tables[t, 0], start)
            weights, values = onward(weightings, tables[t, 4] * BLOCK), onward(block, 0)
            if is_run(codes, rows, levels):
                _add_run(onward(table, codes[0] * width), weights, values, multiplier, width)
            elif width == LANES:  # the usual widths are spelt out, for the compiler to unroll
                _add_rows(table, codes, rows, weights, values, multiplier, LANES)
            elif width == 2 * LANES:
                _add_rows(table, codes, rows, weights, values, multiplier, 2 * LANES)
            else:
                _add_rows(table, codes, rows, weights, values, multiplier, width)
            if periods[t] < n and stop == n:
                flush(onward(flushed, first), table, levels * width)
            elif periods[t] < n and stop % periods[t] == 0:
                flush(table, onward(flushed, first), levels * width)


@helper
def _add_rows(
    table: Floats,
    codes: Codes,
    rows: int,
    weights: Floats,
    block: Floats,
    multiplier: int,
    width: int,
) -> None:
    """Add w·v[multiplier]·v to table[code] for each row v of a block. Codes are not checked."""
    for i in range(rows):
        row, sums = onward(block, i * width), onward(table, codes[i] * width)
        factor = weights[i] * row[multiplier]
        for lane in range(0, width, LANES):
            store(sums, lane, plus_scaled(load(sums, lane), factor, load(row, lane)))


@helper
def _add_run(sums: Floats, weights: Floats, block: Floats, multiplier: int, width: int) -> None:
    """Add Σ w·v[multiplier]·v over a whole block of one level, as sorted rows give.

    It sums in registers, since row by row each addition would wait on the last one's store.
    """
    for lane in range(0, width, LANES):
        even = odd = zero_lanes()
        for i in range(0, BLOCK, 2):
            row, after = onward(block, i * width), onward(block, (i + 1) * width)
            even = plus_scaled(even, weights[i] * row[multiplier], load(row, lane))
            odd = plus_scaled(odd, weights[i + 1] * after[multiplier], load(after, lane))
        store(sums, lane, plus_scaled(load(sums, lane), 1.0, plus_scaled(even, 1.0, odd)))


@bare_kernel
def add_gram(gram: Floats, block: Floats, weights: Floats, count: int) -> None:
    """Add Σ w·vv′ over some rows v to the lower triangle of a Gram matrix.

    Parameters
    ----------
    gram : (padded d, padded d) array
        Entries above the diagonal may change too, and are not to be used.
    block : contiguous array
        The rows end to end, each of length padded d.
    weights : (rows,) array
        The rows' weights w.
    count : int
        d.
    """
    width = gram.shape[1]
    for j in range(0, count, 4):  # four sums at once, so that none waits on its own last step
        for lane in range(0, j + 1, LANES):
            first = second = third = fourth = zero_lanes()
            for i in range(len(weights)):
                row = onward(block, i * width)
                weighted = scaled(weights[i], load(row, lane))
                first = plus_scaled(first, row[j], weighted)
                second = plus_scaled(second, row[j + 1], weighted)
                third = plus_scaled(third, row[j + 2], weighted)
                fourth = plus_scaled(fourth, row[j + 3], weighted)
            for k, total in enumerate((first, second, third, fourth)):
                place = (j + k) * width + lane
                store(gram, place, plus_scaled(load(gram, place), 1.0, total))


def line_values(
    places: Ints,
    origin: Floats,
    slopes: Floats,
    on_levels: Floats,
    ends: Ints,
    entries: Ints,
    out: Floats,
) -> None:
    """Evaluate slopes · v + Σ_k a_k · v[entries[k]] for each row v.

    v is the row's values minus `origin`, with v[0] = 1. a_k is the coefficient of the row's level
    in the kth column of codes.

    Parameters
    ----------
    places : (d + terms, 3) int64 array
        `ColumnAddresses.places` of the d values, and then of the columns of codes.
    origin, slopes : (d,) arrays
        What is subtracted from each column, and the column's coefficient.
    on_levels : 1-d array
        The coefficients by level. Those of column k are on_levels[ends[k] : ends[k + 1]].
    ends : (terms + 1,) int64 array
        Zero, and then where each column's coefficients end.
    entries : (terms,) int64 array
        The place in v of the value that each column's coefficients multiply.
    out : (n,) array
        Overwritten by the result.
    """
    _line_values(places, origin, slopes, on_levels, ends, entries, out, np.empty(_LONG_BLOCK))


@bare_kernel
def _line_values(
    places: Ints,
    origin: Floats,
    slopes: Floats,
    on_levels: Floats,
    ends: Ints,
    entries: Ints,
    out: Floats,
    scratch: Floats,
) -> None:
    column = onward(scratch, 0)
    for start in range(0, len(out), _LONG_BLOCK):
        stop = lesser(start + _LONG_BLOCK, len(out))
        totals, rows = onward(out, start), stop - start
        for i in range(rows):
            totals[i] = 0.0
        for j in range(len(slopes)):
            slope = slopes[j]
            if slope != 0:
                read_column(places, j, start, stop, origin[j], column, 1)
                for i in range(rows):
                    totals[i] += slope * column[i]
        for k in range(len(ends) - 1):
            codes, j = read_codes(places, len(slopes) + k, start), entries[k]
            values, levels = onward(on_levels, ends[k]), np.uint64(ends[k + 1] - ends[k])
            if j:
                read_column(places, j, start, stop, origin[j], column, 1)
            for i in range(rows):
                code = np.uint64(codes[i])
                if code >= levels:
                    raise IndexError("a code is out of bounds")
                totals[i] += values[code] * column[i] if j else values[code]


def add_pairs(totals: Floats, rows: Codes, columns: Codes, values: Floats | None) -> None:
    """Add values to a table by pair of codes: totals[rows[i], columns[i]] += values[i].

    Parameters
    ----------
    totals : contiguous 2-d array
        Changed in place.
    rows, columns : (n,) int32 arrays
        Each value's place in the table.
    values : (n,) array or None
        None counts the pairs.
    """
    period, scratch = rows_between_flushes(totals.size, _ROWS_PER_SUM), np.empty(BLOCK, np.uint64)
    running = np.zeros(totals.shape) if period < len(rows) else totals
    values = _NO_VALUES if values is None else values
    _add_pairs(totals, running, rows, columns, values, period, scratch)


@bare_kernel
def _add_pairs(
    totals: Floats,
    running: Floats,
    rows: Codes,
    columns: Codes,
    values: Floats,
    period: int,
    scratch: Array,
) -> None:
    height, width = np.uint32(totals.shape[0]), np.uint32(totals.shape[1])
    sums, at = onward(running, 0), onward(scratch, 0)
    for start in range(0, len(rows), BLOCK):
        count, is_outside = lesser(BLOCK, len(rows) - start), False
        some_rows, some_columns = onward(rows, start), onward(columns, start)
        for i in range(count):  # in a loop of their own, the places are found by vector code
            row, column = np.uint32(some_rows[i]), np.uint32(some_columns[i])
            is_outside |= bool((row >= height) | (column >= width))
            at[i] = row * width + column
        if is_outside:
            raise IndexError("a code is out of bounds")
        if totals.size > _CACHED_PLACES:
            for i in range(count):
                prefetch(sums, at[i])
        if len(values):
            gains = onward(values, start)
            for i in range(count):
                sums[at[i]] += gains[i]
        else:
            for i in range(count):
                sums[at[i]] += 1.0
        if period < len(rows) and ((start + BLOCK) % period == 0 or start + BLOCK >= len(rows)):
            flush(sums, onward(totals, 0), totals.size)


@bare_kernel
def add_at(totals: Floats, places: Codes, values: Floats | None) -> None:
    """Add values to a vector by code: totals[places[i]] += values[i].

    Parameters
    ----------
    totals : 1-d array
        Changed in place.
    places : (n,) int32 array
        Each value's place in the totals.
    values : (n,) array or None
        None counts the codes.
    """
    for i in range(len(places)):
        place = np.uint64(places[i])
        if place >= np.uint64(len(totals)):
            raise IndexError("a code is out of bounds")
        totals[place] += 1.0 if values is None else values[i]


@bare_kernel
def add_table(totals: Floats, rows: Codes, columns: Codes, table: Floats) -> None:
    """Add one table into another: totals[rows[i], columns[j]] += table[i, j].

    Parameters
    ----------
    totals : 2-d array
        Changed in place.
    rows : (height,) int32 array
        Where each of the table's rows goes.
    columns : (width,) int32 array
        Where each of its columns goes.
    table : (height, width) array
        The values to add.
    """
    for places, size in ((rows, totals.shape[0]), (columns, totals.shape[1])):
        for place in places:
            if not 0 <= place < size:
                raise IndexError("a code is out of bounds")
    for i in range(np.uint64(len(rows))):
        for j in range(np.uint64(len(columns))):
            totals[np.uint32(rows[i]), np.uint32(columns[j])] += table[i, j]


@bare_kernel
def take_places(free: Ints, rows: Codes, places: Ints) -> None:
    """Give each entry the next free place of its row: the step of a counting sort.

    Parameters
    ----------
    free : (rows of the table,) int64 array
        Each row's next free place, which moves on by one for each of its entries.
    rows : (n,) int32 array
        Each entry's row.
    places : int64 array
        Its first n numbers receive the entries' places.
    """
    for i in range(len(rows)):
        row = np.uint64(rows[i])
        if row >= np.uint64(len(free)):
            raise IndexError("a code is out of bounds")
        places[i] = place = free[row]
        free[row] = place + 1


@bare_kernel
def merge_pairs(ends: Ints, rows: Codes, columns: Codes, layers: Floats, latest: Ints) -> int:
    """Add up the entries of each (row, column) pair in a list that is sorted by row, in place.

    Within a row the pairs keep their order of first appearance.

    Parameters
    ----------
    ends : (rows of the table,) int64 array
        Where each row's entries end.
    rows : (n,) int32 array
        Receives each pair's row.
    columns, layers : (n,) int32 and (layers, n) arrays
        Each entry's column and values, which give way to each pair's.
    latest : (columns of the table,) int64 array of -1
        Room for each column's last pair so far.

    Returns
    -------
    int
        The number of pairs, which fill the start of each array.
    """
    count = start = 0
    for row in range(len(ends)):
        first_of_row = count
        for k in range(np.uint64(start), np.uint64(ends[row])):
            column = np.uint64(columns[k])
            if column >= np.uint64(len(latest)):
                raise IndexError("a code is out of bounds")
            if latest[column] >= first_of_row:
                for j in range(len(layers)):
                    layers[j, np.uint64(latest[column])] += layers[j, k]
                continue
            at, latest[column] = np.uint64(count), count
            rows[at], columns[at], count = row, column, count + 1
            for j in range(len(layers)):
                layers[j, at] = layers[j, k]
        start = ends[row]
    return count
