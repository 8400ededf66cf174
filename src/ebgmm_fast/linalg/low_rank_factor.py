"""Factorise a block-diagonal matrix plus a thin product in O(m)."""

import numpy as np

from ..support.arrays import Floats
from .implicit import Matrix
from .low_rank import SparsePlusLowRank, scale_rows


class LowRankFactor:
    """T with T′T = N(N′(A + sI)N)⁻¹N′, for a symmetric A whose sparse part is block diagonal.

    N spans the complement of the `excluded` columns. Once the blocks are whitened, A + sI is the
    identity except on a few directions, where one small eigendecomposition settles it. The
    construction is this package's own.

    A is `matrix` (m, m), and `excluded` is (m, k), or None for no columns. An eigenvalue at or
    below `floor` makes the matrix singular.

    Attributes
    ----------
    is_full_rank : bool
        If it is False, the other attributes are not set.
    whitener : (m, m) SparsePlusLowRank
        T.
    log_determinant : float
        That of N′(A + sI)N, if the excluded columns are orthonormal.
    """

    def __init__(
        self,
        matrix: SparsePlusLowRank,
        floor: float,
        s: float = 0.0,
        excluded: Floats | None = None,
    ) -> None:
        values, rotation = matrix.block_spectrum
        values, size = values + s, len(values)
        excluded = np.zeros((size, 0)) if excluded is None else excluded
        count = excluded.shape[1]
        thin, right = rotation.T @ np.hstack([excluded, matrix.left]), rotation.T @ matrix.right

        # By interlacing, the thin part can make up for no more small values than it has columns.
        # Moving those into it leaves the whitening no worse conditioned than the matrix itself.
        place = min(thin.shape[1], size - 1)
        level = np.partition(values, place)[place]
        self.is_full_rank = bool(level > floor)
        if not self.is_full_rank:
            return
        low = np.flatnonzero(values < 1e-3 * level)
        units = (np.arange(size)[:, None] == low).astype(np.float64)
        thin, right = np.hstack([thin, units]), np.hstack([right, units * (values[low] - level)])
        values[low] = level

        scale = values[:, None] ** -0.5
        span, triangle = np.linalg.qr(scale * thin)
        free = span[:, count:]
        core = triangle[count:, count:] @ ((scale * right).T @ free)
        gains, mixing = np.linalg.eigh(np.eye(len(core)) + (core + core.T) / 2)
        free[:] = free @ mixing
        self.is_full_rank = bool((gains > floor * ((scale * free) ** 2).sum(axis=0)).all())
        if not self.is_full_rank:
            return
        change = np.concatenate([np.zeros(count), gains**-0.5]) - 1
        whitening = scale_rows(scale[:, 0], rotation.T)
        self.whitener = SparsePlusLowRank(whitening, span * change, whitening.T @ span)
        pivots = triangle.diagonal()[:count] ** 2
        self.log_determinant = float(np.log(np.concatenate([values, gains, pivots])).sum())


class LowRankCholesky:
    """A factor A = RR′ of a sparse plus low-rank matrix, with the methods of `PivotedCholesky`.

    A must be symmetric, with a block-diagonal sparse part. Its rows and columns are divided by the
    roots of `scale` (m,), and an eigenvalue at or below `tolerance` then makes it singular. In that
    case `is_full_rank` is False, and no method may be used.
    """

    def __init__(self, matrix: SparsePlusLowRank, scale: Floats, tolerance: float) -> None:
        units = SparsePlusLowRank.diagonal_of(np.where(scale > 0, scale, np.inf) ** -0.5)
        factor = LowRankFactor(units @ matrix @ units, tolerance)
        self.is_full_rank = factor.is_full_rank
        if self.is_full_rank:
            self._matrix, self._whitener = matrix, factor.whitener @ units

    @property
    def root(self) -> Matrix:
        """R, (m, m), which is not triangular."""
        return self._matrix @ self._whitener.mT

    def whiten(self, x: Floats) -> Floats:
        """Compute R⁻¹x for x of shape (m, k)."""
        return self._whitener @ x

    def solve(self, x: Floats) -> Floats:
        """Compute A⁻¹x for x of shape (m, k)."""
        return self._whitener.mT @ self.whiten(x)

    def inverse(self) -> Matrix:
        """Form A⁻¹ as a sparse plus low-rank matrix."""
        return self._whitener.mT @ self._whitener
