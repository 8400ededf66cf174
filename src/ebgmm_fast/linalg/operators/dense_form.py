"""A symmetric matrix held as an array, or a stack of them. Its inverses cost O(m³)."""

import numpy as np

from ...support.arrays import Floats, Numbers
from ..dense import Complement, PivotedCholesky, cholesky, symmetrised
from ..implicit import Matrix
from ..low_rank import row_squares, trace_of_product
from ..stacks import diagonal
from .interface import DefiniteInverses, Factor, Inverse, Inverses, Operator
from .rotated import Rotated
from .spectral import Spectral, restricted_spectrum

_NEGATIVE = -1e-7  # an eigenvalue, of the scaled matrix, that rounding cannot explain


class DenseOperator(Operator):
    """An `Operator` on an array. A stack is taken to have full rank, untested."""

    matrix: Floats

    def __init__(self, matrix: Floats) -> None:
        self.matrix = symmetrised(matrix)

    @property
    def scale(self) -> Floats:
        """The diagonal."""
        return diagonal(self.matrix)

    def root(self, tolerance: float) -> Matrix | None:
        """A root from the factorisation, if that has full rank."""
        factor = cholesky(self.matrix, tolerance)
        return factor.root if factor.is_full_rank else None

    def trace_with(self, other: Matrix) -> float:
        """The trace of the product with another symmetric matrix."""
        return trace_of_product(self.matrix, other)

    def factor(self, tolerance: float, scale: Floats | None = None) -> Factor:
        """Factorise by Cholesky, with pivoting unless this is a stack."""
        return cholesky(self.matrix, tolerance, scale)

    def is_indefinite(self, factor: Factor, scale: Floats) -> bool:
        """Whether a matrix that `factor` found singular has a negative eigenvalue."""
        if factor.is_full_rank or not isinstance(factor, PivotedCholesky):
            return False
        root, rest = np.sqrt(np.where(scale > 0, scale, 1.0)), factor.dependent

        def is_negative(matrix: Floats, root: Floats) -> bool:
            return not np.linalg.eigvalsh(matrix / np.outer(root, root))[0] >= _NEGATIVE

        # Try the small Schur complement first: A has no eigenvalue more negative than its least.
        explained = factor.whiten(self.matrix[:, rest])
        left = self.matrix[np.ix_(rest, rest)] - explained.T @ explained
        return is_negative(left, root[rest]) and is_negative(self.matrix, root)

    def inverse(self, directions: Floats, s: Numbers, floor: Floats) -> Inverse:
        """Factorise R(s) by Cholesky."""
        return _DenseInverse(self.matrix, directions, s, floor)

    def inverses(self, directions: Floats, floor: Floats) -> Inverses:
        """Decompose the matrix once, for all shifts."""
        return Spectral(self.matrix, directions, floor)

    def definite_inverses(self, directions: Floats) -> DefiniteInverses:
        """Decompose the matrix once. The eigenvectors leave the directions out."""
        values, vectors = restricted_spectrum(self.matrix, directions)
        none = np.zeros((len(values), 0))
        return Rotated(vectors.T, values, none, none, none)


class _DenseInverse(Inverse):
    def __init__(self, matrix: Floats, directions: Floats, s: Numbers, floor: Floats) -> None:
        self._complement = Complement(directions)
        shifted = self._complement.restrict(matrix)
        each = np.arange(shifted.shape[-1])
        shifted[..., each, each] += np.asarray(s)[..., None]
        self._factor = cholesky(shifted, 1.0, np.repeat(floor, len(each), axis=-1))
        self.is_singular = not self._factor.is_full_rank

    def times(self, columns: Floats) -> Floats:
        return self._complement.combine(self._factor.solve(self._complement.coordinates(columns)))

    def diagonal(self, basis: Matrix | None = None) -> Floats:
        root = self._complement.combine(self._factor.inverse_root())
        return row_squares(root if basis is None else basis.mT @ root)
