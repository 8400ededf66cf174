"""Rank-revealing factorisations, with every tolerance relative to a scale the caller gives."""

import numpy as np
from scipy import linalg
from scipy.linalg import blas, lapack

from ..arrays import Array, Floats


def symmetrised(matrix: Floats) -> Floats:
    return (matrix + matrix.T) / 2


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

    def whiten(self, x: Floats) -> Floats:
        """L⁻¹x[kept], whose squared length is x′A⁻¹x."""
        if not len(self.kept):
            return x[:0]
        # Not solve_triangular, which wakes every BLAS thread however small the system is.
        columns = x[self.kept].reshape(len(self.kept), -1)
        whitened: Floats = blas.dtrsm(1.0, self.lower, columns, lower=1)
        return whitened if x.ndim == 2 else whitened[:, 0]


class Complement:
    """An orthonormal basis N of the complement of some independent columns, as reflectors."""

    def __init__(self, columns: Floats) -> None:
        (self._reflectors, self._factors), _ = linalg.qr(columns, mode="raw")
        self._size, self._rank = columns.shape

    def coordinates(self, x: Floats) -> Floats:
        """N′x."""
        return self._reflect("T", x)[self._rank :]

    def combine(self, x: Floats) -> Floats:
        """Nx."""
        return self._reflect("N", np.vstack([np.zeros((self._rank, x.shape[1])), x]))

    def _reflect(self, transpose: str, x: Floats) -> Floats:
        workspace = 64 * (x.shape[1] + 65)  # what LAPACK asks for to work in blocks of 64
        return lapack.dormqr("L", transpose, self._reflectors, self._factors, x, workspace)[0]
