"""The reduced form and the first stages together, with the noise that they share."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from ..arrays import Floats
from ..linalg.low_rank import Matrix, trace_of_product


@dataclass(frozen=True, eq=False)
class JointEstimates:
    """All that the debiased estimator needs. No covariance here is multiplied by n.

    Attributes
    ----------
    origin : (p,) array
        A value of θ near the estimate. Taking the first column there keeps C(θ) from cancelling.
    columns : (m, 1 + p) array
        δ̂ - π̂·origin, then π̂.
    cov : 1 + p lists of 1 + p matrices
        C_uv, the symmetric part of the covariance of columns u and v.
    pooled : (m, m) matrix
        P, to which every C_uv would be proportional if all rows were alike.
    direction : (m,) array
        a, in which a common error moves the moments.
    """

    origin: Floats
    columns: Floats
    cov: list[list[Matrix]]
    pooled: Matrix
    direction: Floats

    def effective_f(self, weight: Matrix) -> float | None:
        """π̂′Wπ̂/tr WC_ππ, of Montiel Olea and Pflueger (2013). It is for one treatment."""
        if len(self.origin) > 1:
            return None
        first_stage = self.columns[:, 1]
        signal, noise = (
            first_stage @ (weight @ first_stage),
            trace_of_product(weight, self.cov[1][1]),
        )
        return float(signal / noise) if noise > 1e-11 * signal / len(first_stage) else np.inf


def symmetric_blocks(count: int, block: Callable[[int, int], Matrix]) -> list[list[Matrix]]:
    """Each is made once, from the positions u ≤ v."""
    made = {(u, v): block(u, v) for u, v in combinations_with_replacement(range(count), 2)}
    return [[made[min(u, v), max(u, v)] for v in range(count)] for u in range(count)]
