"""A symmetric matrix on the complement of a few directions: its spectrum, and shifted inverses.

With V for the matrix and [G, 1] for the directions, these give the inverse needed by the shrinkage
matrix Π of Kline (2026), section 7.3. Computing it so is this package's own choice.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..support.arrays import Floats, Numbers
from ..support.memory import require_memory
from .dense import Complement, cholesky
from .low_rank import Matrix, SparsePlusLowRank, as_dense, thin_spectrum
from .low_rank_factor import LowRankFactor

_SPECTRUM_COPIES = 6


def restricted_spectrum(matrix: Matrix, directions: Floats) -> tuple[Floats, Floats]:
    """Diagonalise a symmetric matrix A on the complement of some directions, in O(m³).

    Parameters
    ----------
    matrix : (..., m, m) array or SparsePlusLowRank
        A, which is made dense.
    directions : (..., m, k) array
        Independent columns.

    Returns
    -------
    values : (..., m - k) array
        λ, ascending.
    basis : (..., m, m - k) array
        K, with K′K = I, K′directions = 0 and K′AK = diag(λ).
    """
    size = matrix.shape[-1]
    subject = f"The eigendecomposition of {size:,} moments"
    require_memory(_SPECTRUM_COPIES * size**2, subject, "Use fewer cells, or the default options.")
    if not directions.size:
        return linalg.eigh(as_dense(matrix), driver="evd", check_finite=False)
    complement = Complement(directions)
    restricted = complement.restrict(as_dense(matrix))
    if restricted.ndim > 2:  # NumPy runs a whole stack without the GIL
        values, vectors = np.linalg.eigh(restricted)
    else:
        values, vectors = linalg.eigh(
            restricted.T, driver="evd", overwrite_a=True, check_finite=False
        )
    return values, complement.combine(vectors)


class DenseInverse:
    """R = N(N′(A + sI)N)⁻¹N′ by Cholesky, where N spans the complement of some directions.

    Parameters
    ----------
    matrix : (..., m, m) array
        A, symmetric.
    directions : (..., m, k) array
    s : float or (...) array
    floor : (..., 1) array
        A squared pivot at or below this counts as zero.

    Attributes
    ----------
    is_singular : bool
        Always False for a stack, which is not tested.
    """

    def __init__(self, matrix: Floats, directions: Floats, s: Numbers, floor: Floats) -> None:
        self._complement, self._size = Complement(directions), matrix.shape[-1]
        shifted = self._complement.restrict(matrix)
        each = np.arange(shifted.shape[-1])
        shifted[..., each, each] += np.asarray(s)[..., None]
        self._factor = cholesky(shifted, 1.0, np.repeat(floor, len(each), axis=-1))
        self.is_singular = not self._factor.is_full_rank

    def times(self, columns: Floats) -> Floats:
        """Compute R · columns, for columns of shape (..., m, j)."""
        return self._complement.combine(self._factor.solve(self._complement.coordinates(columns)))

    def matrix(self) -> Matrix:
        """Form R, (..., m, m)."""
        return self.times(np.eye(self._size))


class LowRankInverse:
    """R = N(N′(A + sI)N)⁻¹N′ in O(m), where N spans the complement of some directions.

    Parameters
    ----------
    matrix : (m, m) SparsePlusLowRank
        A, symmetric and with a block-diagonal sparse part.
    directions : (m, k) array
        Orthonormal columns.
    s : float
    floor : (1,) array
        An eigenvalue at or below this counts as zero.

    Attributes
    ----------
    factor : LowRankFactor
        It also has the log-determinant of N′(A + sI)N.
    is_singular : bool
    """

    def __init__(
        self, matrix: SparsePlusLowRank, directions: Floats, s: Numbers, floor: Floats
    ) -> None:
        self.factor = LowRankFactor(matrix, floor.item(), float(s), directions)
        self.is_singular = not self.factor.is_full_rank

    def times(self, columns: Floats) -> Floats:
        """Compute R · columns, for columns of shape (m, j)."""
        return self.factor.whitener.mT @ (self.factor.whitener @ columns)

    def matrix(self) -> Matrix:
        """Form R as a sparse plus low-rank matrix."""
        return self.factor.whitener.mT @ self.factor.whitener


def restricted_inverse(
    matrix: Matrix, directions: Floats, s: Numbers, floor: Floats
) -> DenseInverse | LowRankInverse:
    """Factor R = N(N′(A + sI)N)⁻¹N′ by the method that suits the form of A.

    Parameters
    ----------
    matrix : (..., m, m) array or SparsePlusLowRank
        A, symmetric.
    directions : (..., m, k) array
        Orthonormal columns, whose complement N spans.
    s : float or (...) array
        The shift that is added to the diagonal.
    floor : (..., 1) array
        A variance at or below this counts as zero. A stack is not tested.

    Returns
    -------
    DenseInverse or LowRankInverse
    """
    if isinstance(matrix, SparsePlusLowRank):
        return LowRankInverse(matrix, directions, s, floor)
    return DenseInverse(matrix, directions, s, floor)


class Restriction(NamedTuple):
    """A symmetric matrix on the complement of orthonormal directions, and a vector there.

    Attributes
    ----------
    matrix : (m, m) SparsePlusLowRank
    directions : (m, k) array
    vector : (m,) array
    """

    matrix: SparsePlusLowRank
    directions: Floats
    vector: Floats

    @property
    def dimension(self) -> int:
        """The dimension of the complement, m - k."""
        return len(self.vector) - self.directions.shape[1]


def without_null_space(given: Restriction, floor: float) -> Restriction:
    """Remove from a restriction the eigenvectors with eigenvalues of at most `floor`, in O(m).

    In the blocks' eigenvectors the matrix is diag(d) + UΣU′, and the directions are X. Of the
    coordinates with d = 0, all that is orthogonal to [X, U] is null, which leaves only a few. Any
    other null vector v has diag(d)v in the span of [X, U]. So it lies in a small space, where one
    small eigendecomposition finds it.

    Parameters
    ----------
    given : Restriction
        Its matrix has a block-diagonal sparse part.
    floor : float
        An eigenvalue at or below this counts as zero.

    Returns
    -------
    Restriction
        In rotated coordinates, which may be fewer. The null vectors that remain in them have joined
        its directions.
    """
    values, rotation = given.matrix.block_spectrum
    gains, vectors = thin_spectrum(given.matrix.left, given.matrix.right)
    count, is_flat = given.directions.shape[1], values <= floor
    columns = rotation.T @ np.column_stack([given.directions, vectors, given.vector])
    flat = np.linalg.qr(columns[is_flat, :-1]).Q
    columns = np.vstack([flat.T @ columns[is_flat], columns[~is_flat]])
    thin, values, few = columns[:, :-1], values[~is_flat], flat.shape[1]
    directions, vectors = thin[:, :count], thin[:, count:]
    matrix = SparsePlusLowRank.diagonal_of(np.append(np.zeros(few), values))
    matrix = matrix.plus_thin(vectors * gains, vectors)

    candidates = linalg.block_diag(np.eye(few), thin[few:] / values[:, None])
    space = np.linalg.qr(np.hstack([directions, candidates])).Q[:, count:]
    space_values, mixing = np.linalg.eigh(space.T @ (matrix @ space))
    null = space @ mixing[:, space_values <= floor]
    return Restriction(matrix, np.hstack([directions, null]), columns[:, -1])
