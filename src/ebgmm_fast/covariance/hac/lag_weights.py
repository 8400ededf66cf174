"""The matrix K that weights each pair of periods by its lag, a few rows at a time."""

from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np

from ...linalg.implicit import Sparse, sparse_module
from ...support.arrays import Codes, Floats
from ...support.errors import InputError

MOST_PAIRS, PAIRS_AT_ONCE = 10**10, 1 << 21


def _bartlett(lag: Floats, bandwidth: float) -> Floats:
    return 1 - lag / (bandwidth + 1)


def _parzen(lag: Floats, bandwidth: float) -> Floats:
    x = lag / (bandwidth + 1)
    return np.where(x <= 0.5, 1 - 6 * x * x * (1 - x), 2 * (1 - x) ** 3)


def _quadratic_spectral(lag: Floats, bandwidth: float) -> Floats:
    x = 1.2 * np.pi * lag / (bandwidth or 1)
    with np.errstate(all="ignore"):  # near 0 the difference cancels, and the series takes over
        return np.where(x < 1e-2, 1 - x * x / 10, 3 * (np.sin(x) / x - np.cos(x)) / (x * x))


KERNELS: dict[str, Callable[[Floats, float], Floats]] = {
    "bartlett": _bartlett,
    "parzen": _parzen,
    "quadratic-spectral": _quadratic_spectral,
}


def half_weights(
    units: Codes, periods: Floats, kernel: str, bandwidth: float
) -> Iterator[tuple[Sparse, Sparse]]:
    """Yield the same rows of I and of H, where K = H + H′, until every row has come once.

    `units` and `periods` (N,) place each of N scores, in any order. K is (N, N), and is zero
    between units. H has each score's weights on the earlier ones, and a half on itself. It raises
    `InputError` if there are over `MOST_PAIRS` of those.
    """
    is_endless = kernel == "quadratic-spectral" and bandwidth > 0
    reach = np.ptp(periods) if is_endless else min(bandwidth, np.ptp(periods))
    order = np.lexsort((periods, units))
    # The units are laid end to end on one line, out of each other's reach.
    steps = np.where(np.diff(units[order]) == 0, np.diff(periods[order]), np.inf)
    line = np.append(0.0, np.minimum(steps, reach + 1).cumsum())
    earliest = line.searchsorted(line - reach)
    counts = np.arange(1, len(line) + 1) - earliest
    starts = np.append(0, counts.cumsum())
    if starts[-1] > MOST_PAIRS:
        raise InputError(
            f"HAC would weight {starts[-1]:,} pairs of periods, and the limit is {MOST_PAIRS:,}. "
            "Use the Bartlett or Parzen kernel, with fewer lags."
        )
    cuts = starts.searchsorted(np.arange(0, starts[-1], PAIRS_AT_ONCE))
    for first, last in pairwise(np.unique([*cuts, len(line)])):
        at, ends = slice(first, last), starts[first : last + 1] - starts[first]
        earlier = np.arange(ends[-1]) + (earliest[at] - ends[:-1]).repeat(counts[at])
        weights = KERNELS[kernel](line[at].repeat(counts[at]) - line[earlier], bandwidth)
        weights[ends[1:] - 1] = 0.5
        own = np.ones(last - first), order[at], np.arange(last - first + 1)
        shape, matrix = (last - first, len(line)), sparse_module().csr_array
        yield matrix(own, shape), matrix((weights, order[earlier], ends), shape)
