"""The inverses of a positive diagonal plus a thin product, at many shifts of the diagonal."""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from .low_rank import Matrix, SparsePlusLowRank, scale_rows, thin_spectrum
from .stacks import diagonal

_NEGLIGIBLE = 1e-14  # of the least diagonal entry
_BATCH_ENTRIES = 1 << 18


class Forms(NamedTuple):
    """What a likelihood needs of R(s) and some columns Y. The first axis is that of s."""

    log_determinant: Floats  # of K′(A + sI)K, but for a constant
    trace: Floats  # of R
    first: Floats  # Y′RY
    second: Floats  # Y′R²Y


class Inverse(NamedTuple):
    """R = diag(weights) + left · right′."""

    weights: Floats
    left: Floats
    right: Floats

    def times(self, matrix: Matrix) -> Matrix:
        if isinstance(matrix, SparsePlusLowRank):
            sparse, left = (scale_rows(self.weights, part) for part in (matrix.sparse, matrix.left))
            scaled = SparsePlusLowRank(sparse, left, matrix.right)
            return scaled.plus_thin(self.left, matrix.mT @ self.right)
        product = self.weights[:, None] * matrix
        if self.left.size:
            product += self.left @ (self.right.T @ matrix)
        return product

    def trace_with(self, matrix: Matrix) -> float:
        """tr RA."""
        return float(self.weights @ diagonal(matrix) + np.vdot(self.right, matrix @ self.left))


class ShiftedInverses:
    """R(s) = K(K′(A + sI)K)⁻¹K′, for a positive definite A = diag(d) + left · right′.

    K is an orthonormal basis of the complement of the `excluded` columns X. Write the thin part as
    UΣU′, and let V = [U, X] and W = diag(1/(d + s)). To exclude a direction is to give it an
    infinite variance, so Woodbury's identity gives

        R(s) = W - WV(J + V′WV)⁻¹V′W,    J = diag(Σ⁻¹, 0).
    """

    def __init__(self, values: Floats, left: Floats, right: Floats, excluded: Floats) -> None:
        self.values, self.rank = values, len(values) - excluded.shape[1]
        self._excluded = np.linalg.qr(excluded).Q
        gains, vectors = thin_spectrum(self.projected(left), self.projected(right))
        kept = np.abs(gains) > _NEGLIGIBLE * values.min()
        self._thin = np.hstack([vectors[:, kept], self._excluded])
        self._prior = np.diag(np.append(1 / gains[kept], np.zeros(excluded.shape[1])))

    def projected(self, columns: Floats) -> Floats:
        """KK′Y."""
        return columns - self._excluded @ (self._excluded.T @ columns)

    def at(self, s: float) -> Inverse:
        weights = 1 / (self.values + s)
        weighted = weights[:, None] * self._thin
        core = np.linalg.inv(self._prior + self._thin.T @ weighted)
        return Inverse(weights, weighted @ -core, weighted)

    def forms(self, s: Floats, columns: Floats) -> Forms:
        """For columns that are `projected` already, which keeps the differences below precise."""
        rows, t = np.vstack([self._thin.T, columns.T]), len(self._prior)
        first, second = np.empty((2, len(s), len(rows), len(rows)))
        logs, traces = np.empty((2, len(s)))
        step = max(1, _BATCH_ENTRIES // rows.size)
        for at in (slice(start, start + step) for start in range(0, len(s), step)):
            weights = 1 / np.add.outer(s[at], self.values)
            weighted = weights[:, None, :] * rows
            first[at], second[at] = weighted @ rows.T, weighted @ weighted.mT
            logs[at], traces[at] = -np.log(weights).sum(axis=1), weights.sum(axis=1)
        if not t:
            return Forms(logs, traces, first, second)

        core = self._prior + first[:, :t, :t]
        inverse = np.linalg.inv(core)
        fitted = inverse @ first[:, :t, t:]  # RY = W(Y - V·fitted)
        mixed = second[:, t:, :t] @ fitted
        return Forms(
            logs + np.linalg.slogdet(core).logabsdet,
            traces - (inverse * second[:, :t, :t]).sum(axis=(1, 2)),
            first[:, t:, t:] - first[:, t:, :t] @ fitted,
            second[:, t:, t:] - mixed - mixed.mT + fitted.mT @ second[:, :t, :t] @ fitted,
        )
