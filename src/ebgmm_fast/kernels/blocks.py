"""Add up long runs in blocks.

When the same few values recur, as in coded data, the rounding errors of a running sum do not
average out: they reach 1e-11 over a million terms, enough to hide an exact collinearity.
"""

from ..arrays import Floats
from .options import kernel


@kernel
def block_rows(targets: int) -> int:
    """The rows in a block, enough that flushing `targets` sums costs little beside them."""
    return max(512, 64 * targets)


@kernel
def flush(running: Floats, totals: Floats) -> None:
    """Move the running sums into the totals."""
    source, target = running.reshape(-1), totals.reshape(-1)
    for i in range(len(source)):
        target[i] += source[i]
        source[i] = 0.0
