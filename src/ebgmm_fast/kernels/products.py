"""Cross-products of columns interacted with indicators, without forming the interactions."""

import numpy as np

from ..arrays import Codes, Floats
from .blocks import block_rows, flush
from .options import kernel


@kernel
def cross_products(
    shape: tuple[int, int],
    weights: Floats,
    left_codes: Codes,
    left: Floats,
    right_codes: Codes,
    right: Floats,
) -> Floats:
    """Σ weights[i] · left[i] right[i]′, each in the block (left_codes[i], right_codes[i]).

    A single column is faster as a vector, which compiles without its loop.
    """
    height = 1 if left.ndim == 1 else left.shape[-1]
    width = 1 if right.ndim == 1 else right.shape[-1]
    lefts, rights = left.reshape(-1), right.reshape(-1)
    running = np.zeros(shape)
    block = block_rows(running.size // (height * width))
    totals = np.zeros(shape) if block < len(weights) else running
    for start in range(0, len(weights), block):
        for i in range(np.uint64(start), np.uint64(min(start + block, len(weights)))):
            top, side = left_codes[i] * height, right_codes[i] * width
            if not (0 <= top <= shape[0] - height and 0 <= side <= shape[1] - width):
                raise IndexError("a code is out of bounds")
            for j in range(np.uint64(height)):
                weighted = weights[i] * lefts[i * np.uint64(height) + j]
                row, at = running[np.uint64(top) + j], i * np.uint64(width)
                for k in range(np.uint64(width)):
                    row[np.uint64(side) + k] += weighted * rights[at + k]
        if block < len(weights):
            flush(running, totals)
    return totals


@kernel
def subtract_level_means(values: Floats, weights: Floats, codes: Codes, levels: int) -> None:
    """Take from each row, in place, the weighted mean of the rows that share its code."""
    totals = np.zeros(levels)
    means = np.zeros((levels, values.shape[1]))
    for i in range(len(weights)):
        if not 0 <= codes[i] < levels:
            raise IndexError("a code is out of bounds")
        level = np.uint64(codes[i])
        totals[level] += weights[i]
        share = weights[i] / totals[level]
        for j in range(values.shape[1]):
            # A running mean is exact for a column that is constant within the level.
            means[level, j] += share * (values[i, j] - means[level, j])
    for i in range(len(weights)):
        for j in range(values.shape[1]):
            values[i, j] -= means[np.uint64(codes[i]), j]
