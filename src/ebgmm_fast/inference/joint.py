"""The reduced form and the first stages together, with the noise that they share."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from ..linalg.implicit import Matrix
from ..linalg.operators import operator_of
from ..support.arrays import Floats


@dataclass(frozen=True, eq=False)
class JointEstimates:
    """The reduced form δ̂ and first stages π̂ with their covariances, for the debiased estimator.

    No covariance here is multiplied by n.

    `origin` is a value of θ near the estimate. Measuring θ from there keeps the sum for
    Cov(δ̂ - π̂θ) from cancelling. C_uv is the symmetric part of the covariance of columns u and v.
    If the rows' errors had equal variances, every C_uv would be proportional to one matrix P.
    """

    origin: Floats  # (p,)
    columns: Floats  # (m, 1 + p): δ̂ - π̂·origin, then π̂
    cov: list[list[Matrix]]  # a (1 + p) × (1 + p) grid of C_uv, each (m, m)
    pooled: Matrix  # (m, m): P
    direction: Floats  # (m,): a, in which a common error moves the moments

    def effective_f(self, weight: Matrix) -> float | None:
        """Compute π̂′Wπ̂/tr WC_ππ, the effective F of Montiel Olea and Pflueger (2013).

        It is None if there are several treatments, and infinite if the first stage has no noise.
        """
        if len(self.origin) > 1:
            return None
        first_stage = self.columns[:, 1]
        signal = first_stage @ (weight @ first_stage)
        noise = operator_of(self.cov[1][1]).trace_with(weight)
        return float(signal / noise) if noise > 1e-11 * signal / len(first_stage) else np.inf


def symmetric_blocks(count: int, block: Callable[[int, int], Matrix]) -> list[list[Matrix]]:
    """Build a symmetric `count` × `count` grid of matrices, calling block(u, v) only for u ≤ v."""
    made = {(u, v): block(u, v) for u, v in combinations_with_replacement(range(count), 2)}
    return [[made[min(u, v), max(u, v)] for v in range(count)] for u in range(count)]
