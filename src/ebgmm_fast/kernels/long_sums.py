"""Add up long runs in blocks.

When the same few values recur, as in coded data, the rounding errors of a running sum do not
average out: they reach 1e-11 over a million terms, enough to hide an exact collinearity.
"""

import numpy as np

from ..support.arrays import Codes, Floats
from .compiling import helper, inlined

RUN = 128  # rows that are looked at together, in case they all lie in one group


@helper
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


@inlined
def flush(running: Floats, totals: Floats, size: int) -> None:
    """Add the first `size` running sums to their totals, and reset them to zero."""
    for i in range(size):
        totals[i] += running[i]
        running[i] = 0.0


@helper
def is_run(groups: Codes, rows: int, count: int) -> bool:
    """Tell whether some rows are `RUN` rows of one group, as sorted rows mostly are.

    It also checks their bounds, which costs far less here than row by row.

    Parameters
    ----------
    groups : int32 pointer
        Each row's group.
    rows : int
        How many to look at: at least one, and at most `RUN`.
    count : int
        The number of groups.

    Returns
    -------
    bool

    Raises
    ------
    IndexError
        If one of those rows has a group outside [0, count).
    """
    first = high = np.uint32(groups[0])
    differs = np.uint32(0)
    for i in range(rows):
        group = np.uint32(groups[i])
        high, differs = group if group > high else high, np.uint32(differs | (group ^ first))
    if high >= count:
        raise IndexError("a group number is out of bounds")
    return differs == 0 and rows == RUN
