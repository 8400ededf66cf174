"""The inverses of a positive diagonal plus a thin product, at many shifts of the diagonal."""

from typing import NamedTuple

import numpy as np

from ..support.arrays import Floats
from .low_rank import Matrix, SparsePlusLowRank, scale_rows, thin_spectrum
from .stacks import diagonal

_NEGLIGIBLE = 1e-14  # of the least diagonal entry
_BATCH_ENTRIES = 1 << 18


class Forms(NamedTuple):
    """What a likelihood needs of R(s) and of k columns Y, at each of several shifts s.

    Attributes
    ----------
    log_determinant : (shifts,) array
        That of K′(A + sI)K, up to a constant that does not depend on s.
    trace : (shifts,) array
        tr R.
    of_inverse, of_squared_inverse : (shifts, k, k) arrays
        Y′RY and Y′R²Y.
    """

    log_determinant: Floats
    trace: Floats
    of_inverse: Floats
    of_squared_inverse: Floats


class Inverse(NamedTuple):
    """The inverse at one shift, as R = diag(weights) + left · right′.

    Attributes
    ----------
    weights : (m,) array
    left, right : (m, k) arrays
    """

    weights: Floats
    left: Floats
    right: Floats

    def times(self, matrix: Matrix) -> Matrix:
        """Compute R · matrix, in the form that the (m, j) matrix has."""
        if isinstance(matrix, SparsePlusLowRank):
            sparse, left = (scale_rows(self.weights, part) for part in (matrix.sparse, matrix.left))
            scaled = SparsePlusLowRank(sparse, left, matrix.right)
            return scaled.plus_thin(self.left, matrix.mT @ self.right)
        product = self.weights[:, None] * matrix
        if self.left.size:
            product += self.left @ (self.right.T @ matrix)
        return product

    def trace_with(self, matrix: Matrix) -> float:
        """Compute the trace of R · matrix, without forming the product."""
        return float(self.weights @ diagonal(matrix) + np.vdot(self.right, matrix @ self.left))


class ShiftedInverses:
    """R(s) = K(K′(A + sI)K)⁻¹K′, for a positive definite A = diag(values) + left · right′.

    K is an orthonormal basis of the complement of the `excluded` columns X. Write the thin part as
    UΣU′, and let F = [U, X] and D = diag(1/(values + s)). To exclude a direction is to give it an
    infinite variance, so Woodbury's identity gives

        R(s) = D - DF(J + F′DF)⁻¹F′D,    J = diag(Σ⁻¹, 0).

    Parameters
    ----------
    values : (m,) array
        Positive.
    left, right : (m, j) arrays
        Their product is symmetric.
    excluded : (m, k) array
        Independent columns.

    Attributes
    ----------
    values : (m,) array
    rank : int
        That of R, m - k.
    """

    def __init__(self, values: Floats, left: Floats, right: Floats, excluded: Floats) -> None:
        self.values, self.rank = values, len(values) - excluded.shape[1]
        self._excluded = np.linalg.qr(excluded).Q
        gains, vectors = thin_spectrum(self.projected(left), self.projected(right))
        kept = np.abs(gains) > _NEGLIGIBLE * values.min()
        self._thin = np.hstack([vectors[:, kept], self._excluded])
        self._precisions = np.diag(np.append(1 / gains[kept], np.zeros(excluded.shape[1])))

    def projected(self, columns: Floats) -> Floats:
        """Project columns Y of shape (m, j) off the excluded ones, which gives KK′Y."""
        return columns - self._excluded @ (self._excluded.T @ columns)

    def at(self, s: float) -> Inverse:
        """Form R(s) for one shift, as a diagonal plus a thin product."""
        weights = 1 / (self.values + s)
        weighted = weights[:, None] * self._thin
        core = np.linalg.inv(self._precisions + self._thin.T @ weighted)
        return Inverse(weights, weighted @ -core, weighted)

    def forms(self, s: Floats, columns: Floats) -> Forms:
        """Compute the log-determinant, the trace and two quadratic forms at many shifts.

        Parameters
        ----------
        s : (shifts,) array
            The shifts.
        columns : (m, j) array
            Y. It must be `projected` already, or precision is lost to cancellation.

        Returns
        -------
        Forms
        """
        rows, t = np.vstack([self._thin.T, columns.T]), len(self._precisions)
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

        core = self._precisions + first[:, :t, :t]
        inverse = np.linalg.inv(core)
        fitted = inverse @ first[:, :t, t:]  # RY = D(Y - F·fitted)
        mixed = second[:, t:, :t] @ fitted
        return Forms(
            logs + np.linalg.slogdet(core).logabsdet,
            traces - (inverse * second[:, :t, :t]).sum(axis=(1, 2)),
            first[:, t:, t:] - first[:, t:, :t] @ fitted,
            second[:, t:, t:] - mixed - mixed.mT + fitted.mT @ second[:, :t, :t] @ fitted,
        )
