"""A symmetric matrix on the complement of a few directions: its spectrum, and shifted inverses."""

import numpy as np
from scipy import linalg

from ..arrays import Floats, Numbers
from ..memory import require_memory
from .dense import Complement, cholesky
from .structured import Matrix, Structured, as_dense
from .structured_factor import StructuredFactor

_SPECTRUM_COPIES = 6


def restricted_spectrum(matrix: Matrix, directions: Floats) -> tuple[Floats, Floats]:
    """λ (ascending) and K with K′K = I, K′directions = 0 and K′ matrix K = diag(λ)."""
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
    """R = N(N′(A + sI)N)⁻¹N′, for one matrix or a stack. N spans the complement."""

    def __init__(self, matrix: Floats, directions: Floats, s: Numbers, floor: Floats) -> None:
        self._complement, self._size = Complement(directions), matrix.shape[-1]
        shifted = self._complement.restrict(matrix)
        each = np.arange(shifted.shape[-1])
        shifted[..., each, each] += np.asarray(s)[..., None]
        self._factor = cholesky(shifted, 1.0, np.repeat(floor, len(each), axis=-1))
        self.is_singular = not self._factor.is_full_rank

    def times(self, columns: Floats) -> Floats:
        return self._complement.combine(self._factor.solve(self._complement.coordinates(columns)))

    def matrix(self) -> Matrix:
        return self.times(np.eye(self._size))


class StructuredInverse:
    """The same R in O(m), with the log-determinant of N′(A + sI)N."""

    def __init__(self, matrix: Structured, directions: Floats, s: Numbers, floor: Floats) -> None:
        self.factor = StructuredFactor(matrix, floor.item(), float(s), directions)
        self.is_singular = not self.factor.is_full_rank

    def times(self, columns: Floats) -> Floats:
        return self.factor.whitener.mT @ (self.factor.whitener @ columns)

    def matrix(self) -> Matrix:
        return self.factor.whitener.mT @ self.factor.whitener


def restricted_inverse(
    matrix: Matrix, directions: Floats, s: Numbers, floor: Floats
) -> DenseInverse | StructuredInverse:
    """For orthonormal directions. One matrix is singular if its factor shows `floor` or less."""
    if isinstance(matrix, Structured):
        return StructuredInverse(matrix, directions, s, floor)
    return DenseInverse(matrix, directions, s, floor)
