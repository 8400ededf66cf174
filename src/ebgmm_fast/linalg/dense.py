"""Rank-revealing factorisations, with every tolerance relative to a scale the caller gives."""

import numpy as np
from scipy.linalg import blas, lapack

from ..arrays import Array, Floats
from .stacks import diagonal


def symmetrised(matrix: Floats) -> Floats:
    total = matrix + matrix.mT
    total *= 0.5
    return total


class PivotedCholesky:
    """A[kept, kept] = LL′ for a largest set of independent columns of a semidefinite A.

    Column j is dependent once less than `tolerance · scale[j]` of its diagonal is unexplained.
    """

    def __init__(self, matrix: Floats, scale: Floats, tolerance: float) -> None:
        self._size = len(matrix)
        root = np.sqrt(np.where(scale > 0, scale, np.inf))
        scaled = matrix / np.outer(root, root)
        rank, factor, order = 0, scaled, np.ones(0, np.intp)
        # LAPACK accepts the first pivot whatever the tolerance.
        if self._size and scaled.diagonal().max() > tolerance:
            factor, order, rank, _ = lapack.dpstrf(scaled.T, tol=tolerance, lower=1, overwrite_a=1)
        self.kept: Array = order[:rank] - 1
        self.lower: Floats = np.tril(factor[:rank, :rank]) * root[self.kept, None]

    @property
    def is_full_rank(self) -> bool:
        return len(self.kept) == self._size

    @property
    def dependent(self) -> Array:
        return np.setdiff1d(np.arange(self._size), self.kept)

    @property
    def root(self) -> Floats:
        """R with A = RR′, if A has full rank."""
        return self.lower[np.argsort(self.kept)]

    def whiten(self, x: Floats) -> Floats:
        """L⁻¹x[kept] for columns x, whose squared lengths are then x′A⁻¹x."""
        if not len(self.kept):
            return x[:0]
        # Not solve_triangular, which wakes every BLAS thread however small the system is.
        return blas.dtrsm(1.0, self.lower, x[self.kept], lower=1)


class StackedCholesky:
    """A = RR′ for each of a stack of matrices, all of which must be positive definite."""

    is_full_rank = True

    def __init__(self, matrices: Floats) -> None:
        self.root: Floats = np.linalg.cholesky(matrices).astype(np.float64, copy=False)

    def whiten(self, x: Floats) -> Floats:
        return np.linalg.solve(self.root, x).astype(np.float64, copy=False)


def cholesky(
    matrix: Floats, tolerance: float, scale: Floats | None = None
) -> PivotedCholesky | StackedCholesky:
    """The factor of one matrix or of a stack. The scale is by default the diagonal."""
    if matrix.ndim > 2:
        return StackedCholesky(matrix)
    return PivotedCholesky(matrix, matrix.diagonal() if scale is None else scale, tolerance)


class Complement:
    """An orthonormal basis N of the complement of some independent columns, or of a stack of them.

    It is held as a product of Householder reflectors, I - YTY′, and applied by thin products.
    """

    def __init__(self, columns: Floats) -> None:
        size, self._rank = columns.shape[-2:]
        packed = np.linalg.qr(columns, mode="raw")[0].mT
        self._reflectors = np.tril(packed, -1) + np.eye(size, self._rank)
        gram = self._reflectors.mT @ self._reflectors
        self._mixing = np.linalg.inv(
            np.triu(gram) - diagonal(gram)[..., None] * np.eye(self._rank) / 2
        )

    def coordinates(self, x: Floats) -> Floats:
        """N′x."""
        rest = np.s_[..., self._rank :, :]
        result = self._reflectors[rest] @ (-self._mixing.mT @ (self._reflectors.mT @ x))
        result += x[rest]
        return result

    def restrict(self, matrix: Floats) -> Floats:
        """N′AN for a symmetric A."""
        return self.coordinates(self.coordinates(matrix).mT)

    def combine(self, x: Floats) -> Floats:
        """Nx."""
        rest = np.s_[..., self._rank :, :]
        result = self._reflectors @ (-self._mixing @ (self._reflectors[rest].mT @ x))
        result[rest] += x
        return result
