"""Weights, means and co-moments per group.

A group's record is one row: its total weight, the means of d columns, then their d(d + 1)/2
centred cross-products, in the order of `np.tril_indices(d)`.
"""

import numpy as np

from ..support.arrays import Codes, Floats, Ints
from .compiling import bare_kernel, helper
from .lanes import LANES, lesser, onward
from .long_sums import RUN, flush, is_run, rows_between_flushes
from .vector import Columns, add_row, add_run


@helper
def summarise_groups(
    groups: Codes,
    first_rows: Ints,
    wanted: Ints,
    columns: Columns,
    weights: Floats | None,
    origin: Floats,
) -> Floats:
    """Compute each group's weight Σ w, means x̄ = Σ wx / Σ w and co-moments Σ w(x - x̄)(x - x̄)′.

    Values are summed as distances from their group's first row, so nothing cancels however far a
    group lies from zero.

    Parameters
    ----------
    groups : (n,) int32 array
        Each row's group.
    first_rows : (groups,) int64 array
        -1 for an empty group.
    wanted : (k,) int64 array
        The groups to return, in order.
    columns : tuple of d (n,) arrays, or (d, n) array
        The values x.
    weights : (n,) array or None
        The rows' weights w.
    origin : (d,) array
        It is subtracted from the means.

    Returns
    -------
    (k, 1 + d + d(d + 1)/2) array
        One record for each wanted group.
    """
    width, count = len(columns), len(first_rows)
    # Records are padded and aligned to cache lines, so that no vector addition straddles two.
    length = 1 + width + width * (width + 1) // 2
    padded = length + -length % LANES
    buffer = np.zeros(count * padded + LANES)
    skip = LANES - int(buffer.ctypes.data % (8 * LANES)) // 8
    running = buffer[skip : skip + count * padded]  # flat, so that its stride is a constant
    # This must not depend on `count`, or the numbering of groups would change the rounding.
    block = rows_between_flushes(len(wanted), 64)
    totals = np.zeros(len(running)) if block < len(groups) else running
    anchors, distance = np.zeros((count, width)), np.empty(width)
    _add_groups(running, totals, block, groups, first_rows, anchors, columns, weights, distance)
    records = np.empty((len(wanted), length))
    _centre(records, totals.reshape(count, padded), wanted, anchors, origin, distance)
    return records


@bare_kernel
def _add_groups(
    running: Floats,
    totals: Floats,
    block: int,
    groups: Codes,
    first_rows: Ints,
    anchors: Floats,
    columns: Columns,
    weights: Floats | None,
    distance: Floats,
) -> None:
    width, count = len(columns), len(first_rows)
    length = 1 + width + width * (width + 1) // 2
    padded = length + -length % LANES
    for g in range(count):
        if not -1 <= first_rows[g] < len(groups):
            raise IndexError("a row number is out of bounds")
        if first_rows[g] >= 0:
            for j in range(width):
                anchors[g, j] = columns[j][first_rows[g]]
    left = block
    for start in range(0, len(groups), RUN):
        stop = lesser(start + RUN, len(groups))
        # Row by row, a run would wait on each of its own stores.
        if is_run(onward(groups, start), stop - start, count):
            group = np.uint64(groups[start])
            at = group * np.uint64(padded)
            add_run(running, at, anchors[group], columns, np.uint64(start), weights, distance)
        else:
            for i in range(np.uint64(start), np.uint64(stop)):
                group = np.uint64(groups[i])
                at = group * np.uint64(padded)
                add_row(running, at, anchors[group], columns, i, weights, distance)
        left -= RUN
        if block < len(groups) and (left == 0 or stop == len(groups)):
            flush(onward(running, 0), onward(totals, 0), len(totals))
            left = block


@bare_kernel
def _centre(
    records: Floats, sums: Floats, wanted: Ints, anchors: Floats, origin: Floats, distance: Floats
) -> None:
    count, width = anchors.shape
    for r in range(len(wanted)):
        g = wanted[r]
        if not 0 <= g < count:
            raise IndexError("a group number is out of bounds")
        records[r, 0], pair = sums[g, 0], 1 + width
        for j in range(width):
            total = sums[g, 1 + j]
            distance[j] = total / sums[g, 0] if sums[g, 0] > 0 else 0.0
            for k in range(j + 1):
                records[r, pair] = sums[g, pair] - total * distance[k]
                pair += 1
            records[r, 1 + j] = (anchors[g, j] - origin[j]) + distance[j]


def merge_records(totals: Floats, groups: Codes, records: Floats, width: int) -> None:
    """Merge records into their groups' totals, by the pairwise update of Chan, Golub and LeVeque.

    For weights a and b, and a gap δ between the means, the total's mean moves by δ·b/(a + b). The
    co-moments add up, and gain δδ′·ab/(a + b).

    Parameters
    ----------
    totals : (groups, 1 + d + d(d + 1)/2) array
        Changed in place.
    groups : (k,) int32 array
        The total that each record joins.
    records : (k, 1 + d + d(d + 1)/2) array
        Their means have the same origin as the totals'.
    width : int
        d.
    """
    _merge_records(totals, groups, records, np.empty(width))


@bare_kernel
def _merge_records(totals: Floats, groups: Codes, records: Floats, gap: Floats) -> None:
    width = len(gap)
    for i in range(len(groups)):
        g = groups[i]
        if not 0 <= g < len(totals):
            raise IndexError("a group number is out of bounds")
        if records[i, 0] == 0:
            continue
        before = totals[g, 0]
        totals[g, 0] += records[i, 0]
        share = records[i, 0] / totals[g, 0]
        pair = 1 + width
        for j in range(width):
            gap[j] = records[i, 1 + j] - totals[g, 1 + j]
            totals[g, 1 + j] += share * gap[j]
            for k in range(j + 1):
                totals[g, pair] += records[i, pair] + before * share * gap[j] * gap[k]
                pair += 1


def comoment_roots(records: Floats, width: int) -> Floats:
    """Find for each group a root R of its covariance: RR′ = co-moments / weight.

    This is Cholesky's factorisation, taking first the column with the largest share of its
    variance left. That keeps it accurate for the singular matrices of small groups.

    Parameters
    ----------
    records : (groups, 1 + d + d(d + 1)/2) array
        The groups' weights, means and co-moments, as `kernels.sums` lays them out.
    width : int
        d.

    Returns
    -------
    (groups, d, d) array
        Columns beyond a group's rank are zero.
    """
    roots = np.zeros((len(records), width, width))
    _find_roots(records, roots, np.empty((width, width)), np.empty(width))
    return roots


@bare_kernel
def _find_roots(records: Floats, roots: Floats, left: Floats, variances: Floats) -> None:
    width = len(variances)
    for g in range(len(records)):
        pair = 1 + width
        for j in range(width):
            for k in range(j + 1):
                left[j, k] = left[k, j] = records[g, pair] / records[g, 0]
                pair += 1
            variances[j] = left[j, j]
        for step in range(width):
            pivot, share = -1, 1e-15  # less is rounding error
            for j in range(width):
                if variances[j] > 0 and left[j, j] > share * variances[j]:
                    pivot, share = j, left[j, j] / variances[j]
            if pivot < 0:
                break
            for j in range(width):
                roots[g, j, step] = left[j, pivot] / np.sqrt(left[pivot, pivot])
            for j in range(width):
                for k in range(width):
                    left[j, k] -= roots[g, j, step] * roots[g, k, step]
            variances[pivot] = 0.0
