"""Matrices that are sparse but for a thin product, and that mix with NumPy and SciPy arrays."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from ..support.arrays import Array, Floats
from .implicit import Implicit, Matrix, Sparse, as_dense, sparse_module
from .unformed import Unformed


@dataclass(frozen=True, eq=False)
class SparsePlusLowRank(Implicit):
    """The matrix sparse + left · right′, held in O(rows + columns) numbers.

    Sums, products and transposes keep the form. Under `@` it stands in for an array. The term
    left · right′ is called its thin part.
    """

    sparse: Sparse  # (rows, columns)
    left: Floats  # (rows, k)
    right: Floats  # (columns, k)

    @classmethod
    def of(cls, sparse: Sparse) -> "SparsePlusLowRank":
        """Wrap a sparse matrix, with a thin part of no columns."""
        rows, columns = sparse.shape
        return cls(sparse_module().csr_array(sparse), np.zeros((rows, 0)), np.zeros((columns, 0)))

    @classmethod
    def diagonal_of(cls, values: Floats) -> "SparsePlusLowRank":
        """Make the diagonal matrix diag(values)."""
        return cls.of(sparse_module().diags_array(values))

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        return len(self.left), len(self.right)

    @cached_property
    def mT(self) -> "SparsePlusLowRank":
        """The transpose, which is kept because SciPy's are slower than products."""
        return SparsePlusLowRank(self.sparse.T, self.right, self.left)

    def plus_thin(self, left: Floats, right: Floats) -> "SparsePlusLowRank":
        """Return this matrix plus left · right′, for shapes (rows, j) and (columns, j)."""
        return SparsePlusLowRank(
            self.sparse, np.hstack([self.left, left]), np.hstack([self.right, right])
        )

    def part(self, rows: Array | slice, columns: Array | slice) -> "SparsePlusLowRank":
        """Select the submatrix of the given rows and columns."""
        return SparsePlusLowRank(
            self.sparse[rows][:, columns], self.left[rows], self.right[columns]
        )

    def narrowed(self) -> "SparsePlusLowRank":
        """Rewrite a symmetric thin part in as few columns as its rank."""
        gains, vectors = thin_spectrum(self.left, self.right)
        return SparsePlusLowRank(self.sparse, vectors * gains, vectors)

    def diagonal(self) -> Floats:
        """The diagonal of a square matrix, as a vector."""
        return self.sparse.diagonal() + np.vecdot(self.left, self.right)

    def toarray(self) -> Floats:
        """Form the dense array, after checking that it fits in memory."""
        self._require_room(2)
        result = self.sparse.toarray()
        result += self.left @ self.right.T
        return result

    def gram_entries(self, rows: Array, columns: Array) -> Floats:
        """Some entries of A′A, which has this form too."""
        return entries_at(self.mT @ self, rows, columns)

    def gram_diagonal(self) -> Floats:
        """The diagonal of A′A."""
        return row_squares(self.mT)

    def __mul__(self, factor: float) -> "SparsePlusLowRank":
        return SparsePlusLowRank(self.sparse * factor, self.left * factor, self.right)

    def __matmul__(self, other: "Floats | SparsePlusLowRank") -> Any:
        if not isinstance(other, SparsePlusLowRank):
            return self.sparse @ other + self.left @ (self.right.T @ other)
        product = SparsePlusLowRank(
            self.sparse @ other.sparse, self.sparse @ other.left, other.right
        )
        return product.plus_thin(self.left, other.mT @ self.right)

    @cached_property
    def block_spectrum(self) -> tuple[Floats, Sparse]:
        """The eigendecomposition of a sparse part that is symmetric and made of small blocks.

        It is λ (m,), not sorted, and the sparse orthogonal O (m, m) with sparse = O diag(λ) O′.
        """
        from scipy.sparse.csgraph import connected_components

        _, block = connected_components(self.sparse, directed=False)
        order, sizes = np.argsort(block, kind="stable"), np.bincount(block)
        values, vectors = np.empty(len(block)), []
        for size in np.unique(sizes):
            members = order[sizes[block[order]] == size].reshape(-1, size)
            values[members], rotations = np.linalg.eigh(diagonal_blocks(self.sparse, members))
            vectors.append(block_diagonal(rotations, members, len(block)))
        return values, sum(vectors)


def thin_spectrum(left: Floats, right: Floats) -> tuple[Floats, Floats]:
    """Find the nonzero eigenvalues of a symmetric left · right′ in O(mk²), through a QR of left.

    Both factors are (m, k). It returns the eigenvalues (rank,) whose size is over 1e-14 of the
    largest, and their vectors (m, rank).
    """
    if not left.size:
        return np.zeros(0), left
    span, triangle = linalg.qr(left, mode="economic", check_finite=False)
    core = triangle @ (right.T @ span)
    values, mixing = np.linalg.eigh((core + core.T) / 2)
    kept = np.abs(values) > 1e-14 * np.abs(values).max()
    return values[kept], span @ mixing[:, kept]


def block_diagonal(blocks: Floats, members: Array | None = None, size: int = 0) -> Sparse:
    """Build a sparse matrix with the square `blocks` (C, k, k) on its diagonal.

    `members` (C, k) gives the rows, and so columns, of each block in a matrix of order `size`.
    Without it one block follows another, and the order is Ck.
    """
    if members is None:
        size = blocks.shape[0] * blocks.shape[1]
        members = np.arange(size).reshape(blocks.shape[:2])
    rows, columns = np.broadcast_arrays(members[:, :, None], members[:, None, :])
    entries = blocks.ravel(), (rows.ravel(), columns.ravel())
    return sparse_module().csr_array(entries, shape=(size, size))


def diagonal_blocks(matrix: Matrix | Sparse, members: Array) -> Floats:
    """Extract the (C, k, k) diagonal blocks whose rows, and so columns, are `members` (C, k)."""
    return entries_at(matrix, members[:, :, None], members[:, None, :])


def entries_at(matrix: Matrix | Sparse, rows: Array, columns: Array) -> Floats:
    """Read matrix[rows, columns] from any form of matrix, for indices that broadcast together."""
    if isinstance(matrix, SparsePlusLowRank):
        thin = np.vecdot(matrix.left[rows], matrix.right[columns])
        return entries_at(matrix.sparse, rows, columns) + thin
    rows, columns = np.broadcast_arrays(rows, columns)
    if not rows.size:
        return np.zeros(rows.shape)
    held = as_dense(matrix) if isinstance(matrix, Implicit) else matrix
    return np.asarray(held[rows.ravel(), columns.ravel()]).reshape(rows.shape)


def row_squares(matrix: Matrix, weights: Floats | None = None) -> Floats:
    """The diagonal of A diag(weights) A′, which by default is each row's sum of squares."""
    if not isinstance(matrix, SparsePlusLowRank):
        array = as_dense(matrix)
        return np.vecdot(array, array if weights is None else array * weights)
    sparse, left, right = matrix.sparse, matrix.left, matrix.right
    weights = np.ones(len(right)) if weights is None else weights
    weighted = weights[:, None] * right
    thin = np.vecdot(left, 2 * (sparse @ weighted) + left @ (right.T @ weighted))
    return sparse.power(2) @ weights + thin


def submatrix(matrix: Matrix, kept: Array) -> Matrix:
    """Select the rows and columns `kept` of a square matrix, in the form that it has."""
    return (
        matrix.part(kept, kept)
        if isinstance(matrix, SparsePlusLowRank)
        else as_dense(matrix)[np.ix_(kept, kept)]
    )


def minus_symmetric_product(matrix: Matrix, left: Floats, right: Floats) -> Matrix:
    """Compute matrix - left′right - right′left, in the form that the matrix has.

    `left` and `right` are (k, m). The (m, m) matrix is not changed.
    """
    if isinstance(matrix, SparsePlusLowRank):
        return matrix.plus_thin(-np.hstack([left.T, right.T]), np.hstack([right.T, left.T]))
    mixed = left.T @ right
    return as_dense(matrix) - mixed - mixed.T


def added(first: Matrix, second: Matrix) -> Matrix:
    """Add two matrices. The sum is an array unless both are sparse plus low rank, or unformed."""
    for one, other in ((first, second), (second, first)):
        if isinstance(one, Unformed) and isinstance(other, Implicit):
            return one.plus(other)
    if isinstance(first, SparsePlusLowRank) and isinstance(second, SparsePlusLowRank):
        both = SparsePlusLowRank(first.sparse + second.sparse, first.left, first.right)
        return both.plus_thin(second.left, second.right)
    return as_dense(first) + as_dense(second)


def trace_of_product(first: Matrix, second: Matrix) -> float:
    """Compute the trace of first · second, without forming the product."""
    if not (isinstance(first, SparsePlusLowRank) and isinstance(second, SparsePlusLowRank)):
        return float(np.einsum("jk,kj->", as_dense(first), as_dense(second)))
    total = first.sparse.multiply(second.sparse.T).sum()
    total += np.vdot(second.right, first.sparse @ second.left)
    return float(total + np.vdot(first.right, second @ first.left))


def identity_like(matrix: Matrix) -> Matrix:
    """Make the identity with the order and form of a square matrix, or of one in a stack."""
    if isinstance(matrix, Implicit):
        return SparsePlusLowRank.diagonal_of(np.ones(matrix.shape[0]))
    return np.eye(matrix.shape[-1])


def scale_rows(factors: Floats, matrix: Floats | Sparse) -> Floats | Sparse:
    """Compute diag(factors) · matrix, which is sparse if the matrix is."""
    if isinstance(matrix, np.ndarray):
        return factors[:, None] * matrix
    rows = sparse_module().csr_array(matrix)
    scaled = rows.data * factors.repeat(np.diff(rows.indptr))
    return sparse_module().csr_array((scaled, rows.indices, rows.indptr), shape=rows.shape)
