"""Add up long runs in blocks.

When the same few values recur, as in coded data, the rounding errors of a running sum do not
average out: they reach 1e-11 over a million terms, enough to hide an exact collinearity.
"""

import numpy as np

from ..support.arrays import Codes, Floats
from .compiling import kernel

RUN = 128  # rows that are looked at together, in case they all lie in one group


@kernel
def rows_between_flushes(targets: int, rows_per_target: int) -> int:
    """Choose how many rows to add to running sums before each `flush`.

    Parameters
    ----------
    targets : int
        The number of running sums.
    rows_per_target : int
        The rows wanted for each, on average, so that flushing costs little beside adding.

    Returns
    -------
    int
        A multiple of `RUN`, and at least four of them.
    """
    return RUN * max(4, targets * rows_per_target // RUN)


@kernel
def flush(running: Floats, totals: Floats) -> None:
    """Add contiguous running sums to totals of the same size, and reset them to zero."""
    source, target = running.reshape(-1), totals.reshape(-1)
    for i in range(len(source)):
        target[i] += source[i]
        source[i] = 0.0


@kernel
def is_run(groups: Codes, start: int, count: int) -> bool:
    """Tell whether the `RUN` rows from `start` on share a group, as sorted rows mostly do.

    It also checks their bounds, which costs far less here than row by row.

    Parameters
    ----------
    groups : (n,) int32 array
        Each row's group.
    start : int
        The first row to look at.
    count : int
        The number of groups.

    Returns
    -------
    bool
        False too if fewer than `RUN` rows are left.

    Raises
    ------
    IndexError
        If one of those rows has a group outside [0, count).
    """
    low = high = np.uint32(groups[start])
    for i in range(np.uint64(start), np.uint64(min(start + RUN, len(groups)))):
        low, high = min(low, np.uint32(groups[i])), max(high, np.uint32(groups[i]))
    if high >= count:
        raise IndexError("a group number is out of bounds")
    return bool(low == high and start + RUN <= len(groups))
