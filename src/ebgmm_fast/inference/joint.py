"""The reduced form and the first stages together, with the noise that they share."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from ..linalg.low_rank import Matrix, trace_of_product
from ..support.arrays import Floats


@dataclass(frozen=True, eq=False)
class JointEstimates:
    """The reduced form δ̂ and first stages π̂ with their covariances, for the debiased estimator.

    No covariance here is multiplied by n.

    Attributes
    ----------
    origin : (p,) array
        A value of θ near the estimate. Measuring θ from there keeps the sum for Cov(δ̂ - π̂θ) from
        cancelling.
    columns : (m, 1 + p) array
        Column 0 is δ̂ - π̂·origin, and the others are π̂.
    cov : 1 + p lists of 1 + p matrices
        C_uv (m, m), the symmetric part of the covariance of columns u and v.
    pooled : (m, m) matrix
        P, to which every C_uv would be proportional if the rows' errors had equal variances.
    direction : (m,) array
        a, in which a common error moves the moments.
    """

    origin: Floats
    columns: Floats
    cov: list[list[Matrix]]
    pooled: Matrix
    direction: Floats

    def effective_f(self, weight: Matrix) -> float | None:
        """Compute π̂′Wπ̂/tr WC_ππ, the effective F of Montiel Olea and Pflueger (2013).

        Parameters
        ----------
        weight : (m, m) matrix
            W.

        Returns
        -------
        float or None
            None if there are several treatments, and infinite if the first stage has no noise.
        """
        if len(self.origin) > 1:
            return None
        first_stage = self.columns[:, 1]
        signal = first_stage @ (weight @ first_stage)
        noise = trace_of_product(weight, self.cov[1][1])
        return float(signal / noise) if noise > 1e-11 * signal / len(first_stage) else np.inf


def symmetric_blocks(count: int, block: Callable[[int, int], Matrix]) -> list[list[Matrix]]:
    """Build a symmetric grid of matrices, computing each only once.

    Parameters
    ----------
    count : int
        The number of rows and columns of the grid.
    block : callable
        From positions u ≤ v to the matrix that stands at both (u, v) and (v, u).

    Returns
    -------
    list of lists of matrices
    """
    made = {(u, v): block(u, v) for u, v in combinations_with_replacement(range(count), 2)}
    return [[made[min(u, v), max(u, v)] for v in range(count)] for u in range(count)]
