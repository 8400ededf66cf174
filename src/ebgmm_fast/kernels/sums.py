"""Weights, means and co-moments per group.

A group's record is one row: its total weight, the means of d columns, then their d(d + 1)/2
centred cross-products, in the order of `np.tril_indices(d)`.
"""

import numpy as np

from ..arrays import Codes, Floats, Ints
from .blocks import block_rows, flush
from .options import kernel
from .vector import LANES, Columns, add_row


@kernel
def summarise_groups(
    groups: Codes, first_rows: Ints, columns: Columns, weights: Floats | None, origin: Floats
) -> Floats:
    """One record per group, with the means measured from `origin`.

    Values are summed as distances from their group's first row, so nothing cancels however far
    a group lies from zero. A group whose first row is -1 is empty.
    """
    width, count = len(columns), len(first_rows)
    anchors = np.zeros((count, width))
    for g in range(count):
        if not -1 <= first_rows[g] < len(groups):
            raise IndexError("a row number is out of bounds")
        if first_rows[g] >= 0:
            for j in range(width):
                anchors[g, j] = columns[j][first_rows[g]]

    # Records are padded and aligned to cache lines, so that no vector addition straddles two.
    length = 1 + width + width * (width + 1) // 2
    padded = length + -length % LANES
    buffer = np.zeros(count * padded + LANES)
    skip = LANES - int(buffer.ctypes.data % (8 * LANES)) // 8
    running = buffer[skip : skip + count * padded]  # flat, so that its stride is a constant
    block = block_rows(count)
    totals = np.zeros(len(running)) if block < len(groups) else running
    distance = np.empty(width)
    for start in range(0, len(groups), block):
        for i in range(np.uint64(start), np.uint64(min(start + block, len(groups)))):
            group = np.uint64(groups[i])
            if group >= np.uint64(count):
                raise IndexError("a group number is out of bounds")
            weight = 1.0 if weights is None else weights[i]
            add_row(
                running, group * np.uint64(padded), anchors[group], columns, i, weight, distance
            )
        if block < len(groups):
            flush(running, totals)

    records = totals.reshape(count, padded)
    for g in range(count):
        pair = 1 + width
        for j in range(width):
            total = records[g, 1 + j]
            distance[j] = total / records[g, 0] if records[g, 0] > 0 else 0.0
            for k in range(j + 1):
                records[g, pair] -= total * distance[k]
                pair += 1
            records[g, 1 + j] = (anchors[g, j] - origin[j]) + distance[j]
    return records[:, :length]


@kernel
def merge_records(totals: Floats, groups: Codes, records: Floats, width: int) -> None:
    """Fold each record into its group's total, by the pairwise update of Chan, Golub, LeVeque."""
    gap = np.empty(width)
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


@kernel
def squared_residuals(
    groups: Codes, columns: Columns, origin: Floats, slopes: Floats, intercepts: Floats
) -> Floats:
    """(intercepts[group] + slopes · (row - origin))² for each row."""
    residuals = np.empty(len(groups))
    for i in range(len(groups)):
        if not 0 <= groups[i] < len(intercepts):
            raise IndexError("a group number is out of bounds")
        residuals[i] = intercepts[groups[i]]
    for j in range(len(columns)):
        column, slope, start = columns[j], slopes[j], origin[j]
        for i in range(len(groups)):
            residuals[i] += slope * (column[i] - start)
    for i in range(len(groups)):
        residuals[i] *= residuals[i]
    return residuals
