"""Rank-revealing factorisations, with every tolerance relative to a scale the caller gives."""

from functools import cached_property
from typing import TypeVar

import numpy as np
from scipy.linalg import blas, lapack

from ..support.arrays import Array, Floats
from .implicit import Implicit, Matrix, as_dense, sparse_module
from .low_rank import SparsePlusLowRank
from .stacks import diagonal

_M = TypeVar("_M", Floats, SparsePlusLowRank, Matrix)

# A column is redundant when less than this share of its sum of squares is left. A year's square,
# given the year, keeps about 1e-7.
COLLINEAR = 1e-11


def symmetrised(matrix: _M) -> _M:
    """Return (A + A′)/2, to remove rounding error. An `Implicit` one is left as it is."""
    if isinstance(matrix, Implicit):
        return matrix  # averaging would double its width for a rounding error
    total = matrix + matrix.mT
    total *= 0.5
    return total


def from_lower_triangle(matrix: Floats) -> Floats:
    """The symmetric matrix that has this one's lower triangle."""
    if not len(matrix):
        return matrix
    each = np.arange(len(matrix))
    return np.where(each[:, None] >= each[: matrix.shape[1]], matrix, matrix.T)


class PivotedCholesky:
    """A[kept, kept] = LL′ for a largest set of independent columns of a semidefinite A.

    Column j is dependent once less than `tolerance · scale[j]` of its diagonal is unexplained. A
    column of scale 0 is always dependent. The attribute `kept` (rank,) lists the independent
    columns, in the order of pivoting.
    """

    def __init__(self, matrix: Floats, scale: Floats, tolerance: float) -> None:
        self._size = len(matrix)
        root = np.sqrt(np.where(scale > 0, scale, np.inf))
        scaled = root[:, None] * root
        np.divide(matrix, scaled, out=scaled)
        rank, factor, order = 0, scaled, np.empty(0, np.intp)
        # LAPACK accepts the first pivot whatever the tolerance.
        if self._size and scaled.diagonal().max() > tolerance:
            factor, order, rank, _ = lapack.dpstrf(scaled.T, tol=tolerance, lower=1, overwrite_a=1)
        self.kept: Array = order[:rank] - 1
        # Above its diagonal lies what LAPACK left there, which BLAS does not read.
        self._lower: Floats = np.asfortranarray(factor[:rank, :rank])
        self._lower *= root[self.kept, None]

    @property
    def is_full_rank(self) -> bool:
        """Whether every column is kept."""
        return len(self.kept) == self._size

    @property
    def dependent(self) -> Array:
        """The columns that are not kept, in ascending order."""
        return np.setdiff1d(np.arange(self._size), self.kept)

    @property
    def pivots(self) -> Floats:
        """The diagonal of L: the length of each kept column's residual on those before it."""
        return self._lower.diagonal()

    @property
    def root(self) -> Floats:
        """R with A = RR′, if A has full rank."""
        return np.triu(self._lower.T).take(np.argsort(self.kept), axis=1).T

    def inverse_root(self) -> Floats:
        """T with A⁻¹ = TT′, if A has full rank. It takes a sixth of the work of A⁻¹."""
        return np.triu(lapack.dtrtri(self._lower, lower=1)[0].T)[np.argsort(self.kept)]

    def whiten(self, x: Floats) -> Floats:
        """Compute L⁻¹x[kept], (rank, k), for x of shape (m, k). Its Gram matrix is x′A⁻¹x."""
        if not len(self.kept):
            return x[:0]
        # Not solve_triangular, which wakes every BLAS thread however small the system is.
        return blas.dtrsm(1.0, self._lower, x[self.kept], lower=1)

    def solve(self, x: Floats) -> Floats:
        """Compute A⁻¹x for x of shape (m, k), with zeros in the rows of dependent columns."""
        solution = np.zeros(x.shape)
        if len(self.kept):
            solution[self.kept] = blas.dtrsm(1.0, self._lower, self.whiten(x), lower=1, trans_a=1)
        return solution

    def inverse(self) -> Floats:
        """Form A⁻¹, (m, m), with zeros in the rows and columns that are dependent."""
        return symmetrised(self.solve(np.eye(self._size)))


def gram_root(gram: Floats, scale: Floats) -> Floats:
    """Factor a semidefinite matrix as UU′, leaving out what is only rounding error.

    U is (m, rank). `scale` (m,) is the size, on the diagonal, to which rounding error is relative.
    """
    return PivotedCholesky(gram, scale, 1e-15).whiten(gram).T


class StackedCholesky:
    """A = RR′ for each of a stack of matrices, all of which must be positive definite.

    That is assumed and not tested, so `is_full_rank` is always True.
    """

    is_full_rank = True

    def __init__(self, matrices: Floats) -> None:
        self._matrices = matrices

    @cached_property
    def root(self) -> Floats:
        """The lower triangular R, (..., m, m)."""
        return np.linalg.cholesky(self._matrices).astype(np.float64, copy=False)

    def inverse_root(self) -> Floats:
        """T with A⁻¹ = TT′, (..., m, m)."""
        return self.whiten(np.eye(self.root.shape[-1])).mT

    def whiten(self, x: Floats) -> Floats:
        """Compute R⁻¹x for x of shape (..., m, k)."""
        return np.linalg.solve(self.root, x).astype(np.float64, copy=False)

    def solve(self, x: Floats) -> Floats:
        """Compute A⁻¹x for x of shape (..., m, k)."""
        return np.linalg.solve(self._matrices, x).astype(np.float64, copy=False)

    def inverse(self) -> Floats:
        """Form A⁻¹, (..., m, m)."""
        return symmetrised(self.solve(np.eye(self._matrices.shape[-1])))


def cholesky(
    matrix: Floats, tolerance: float, scale: Floats | None = None
) -> PivotedCholesky | StackedCholesky:
    """Factor a semidefinite array, or a stack that is taken to have full rank.

    A pivot counts as zero at or below `tolerance` times `scale`, which is by default the diagonal.
    """
    if matrix.ndim > 2:
        return StackedCholesky(matrix)
    return PivotedCholesky(matrix, diagonal(matrix) if scale is None else scale, tolerance)


class Complement:
    """An orthonormal basis N of the complement of some independent columns, or of a stack of them.

    It is held as a product of Householder reflectors, I - YTY′, and applied by thin products. For
    `columns` of shape (..., m, k), N is (..., m, m - k).
    """

    def __init__(self, columns: Floats) -> None:
        size, self._rank = columns.shape[-2:]
        packed, _ = np.linalg.qr(columns, mode="raw")
        self._reflectors = np.tril(packed.mT, -1) + np.eye(size, self._rank)
        gram = self._reflectors.mT @ self._reflectors
        self._mixing = np.linalg.inv(
            np.triu(gram) - diagonal(gram)[..., None] * np.eye(self._rank) / 2
        )

    def factors(self) -> tuple[Floats, Floats]:
        """The (..., m, k) arrays A and B for which N′ is the last m - k rows of I - AB′."""
        return self._reflectors @ self._mixing.mT, self._reflectors

    def rows(self) -> SparsePlusLowRank:
        """Form N′, (m - k, m), as a sparse plus low-rank matrix. It does not take a stack."""
        size = len(self._reflectors)
        rest = sparse_module().eye_array(size - self._rank, size, k=self._rank, format="csr")
        return SparsePlusLowRank(
            rest, -self._reflectors[self._rank :] @ self._mixing.T, self._reflectors
        )

    def coordinates(self, x: _M) -> _M:
        """Compute N′x, (..., m - k, j), for x of shape (..., m, j)."""
        if isinstance(x, SparsePlusLowRank):
            return self.rows() @ x
        rest = np.s_[..., self._rank :, :]
        array = as_dense(x)
        result = self._reflectors[rest] @ (-self._mixing.mT @ (self._reflectors.mT @ array))
        result += array[rest]
        return result

    def restrict(self, matrix: _M) -> _M:
        """Compute N′AN, (..., m - k, m - k), for a symmetric A of shape (..., m, m)."""
        return self.coordinates(self.coordinates(matrix).mT)

    def combine(self, x: Floats) -> Floats:
        """Compute Nx, (..., m, j), for x of shape (..., m - k, j)."""
        rest = np.s_[..., self._rank :, :]
        result = self._reflectors @ (-self._mixing @ (self._reflectors[rest].mT @ x))
        result[rest] += x
        return result
