"""A symmetric matrix held as small blocks plus a thin product. Its inverses cost O(m)."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ...support.arrays import Floats, Numbers
from ..implicit import Matrix
from ..low_rank import SparsePlusLowRank, row_squares, thin_spectrum, trace_of_product
from ..low_rank_factor import LowRankCholesky, LowRankFactor
from .interface import (
    DefiniteInverses,
    Factor,
    Inverse,
    Inverses,
    Operator,
    Profile,
    Refactorised,
    at_each_shift,
)
from .rotated import Rotated
from .spectral import Spectral

# Beyond this many rows, the matrix is factorised for each shift, and not decomposed once.
MOST_DECOMPOSED = 1500


class LowRankOperator(Operator):
    """An `Operator` on a `SparsePlusLowRank` whose sparse part is block diagonal."""

    matrix: SparsePlusLowRank

    def __init__(self, matrix: SparsePlusLowRank) -> None:
        self.matrix = matrix

    @property
    def scale(self) -> Floats:
        """The diagonal."""
        return self.matrix.diagonal()

    def root(self, tolerance: float) -> Matrix | None:
        """A root from the factorisation, if that has full rank."""
        factor = LowRankCholesky(self.matrix, self.scale, tolerance)
        return factor.root if factor.is_full_rank else None

    def trace_with(self, other: Matrix) -> float:
        """The trace of the product with another symmetric matrix."""
        return trace_of_product(self.matrix, other)

    def factor(self, tolerance: float, scale: Floats | None = None) -> Factor:
        """Factorise the matrix in its own form."""
        return LowRankCholesky(self.matrix, self.scale if scale is None else scale, tolerance)

    def inverse(self, directions: Floats, s: Numbers, floor: Floats) -> Inverse:
        """Factorise R(s) in the matrix's own form."""
        return _LowRankInverse(self.matrix, directions, s, floor)

    def inverses(self, directions: Floats, floor: Floats) -> Inverses:
        """Decompose the matrix once if it is small, and else factorise it for each shift."""
        if self.matrix.shape[0] <= MOST_DECOMPOSED:
            return Spectral(self.matrix, directions, floor)
        return _LowRankInverses(self, directions, floor)

    def definite_inverses(self, directions: Floats) -> DefiniteInverses:
        """Rotate each block to its eigenvectors."""
        values, vectors = self.matrix.block_spectrum
        rotation = SparsePlusLowRank.of(vectors.T)
        thin = (rotation @ each for each in (self.matrix.left, self.matrix.right, directions))
        return Rotated(rotation, values, *thin)


class _LowRankInverse(Inverse):
    def __init__(
        self, matrix: SparsePlusLowRank, directions: Floats, s: Numbers, floor: Floats
    ) -> None:
        self.factor = LowRankFactor(matrix, floor.item(), float(s), directions)
        self.is_singular = not self.factor.is_full_rank

    def times(self, columns: Floats) -> Floats:
        return self.factor.whitener.mT @ (self.factor.whitener @ columns)

    def diagonal(self, basis: Matrix | None = None) -> Floats:
        root = self.factor.whitener.mT
        return row_squares(root if basis is None else basis.mT @ root)

    def matrix(self) -> Matrix:
        return self.factor.whitener.mT @ self.factor.whitener


class _Restriction(NamedTuple):
    """A matrix on the complement of some orthonormal directions, and some columns there."""

    matrix: SparsePlusLowRank
    directions: Floats
    columns: Floats

    @property
    def rank(self) -> int:
        return len(self.columns) - self.directions.shape[1]

    def at(self, s: float, floor: Floats) -> _LowRankInverse:
        return _LowRankInverse(self.matrix, self.directions, s, floor)


class _LowRankInverses(Refactorised):
    _operator: LowRankOperator

    def profiles(self, columns: Floats) -> list[Profile]:
        whole = kept = _Restriction(self._operator.matrix, self._directions, columns)
        if whole.at(0.0, self._floor).is_singular:
            kept = _without_null_space(whole, self._floor.item())
        if kept is whole or (kept.rank and not kept.at(0.0, self._floor).is_singular):
            profile = self._profile(kept)
        else:  # the matrix is nearly all in its thin part, so what is left is small
            (profile,) = Spectral(kept.matrix, kept.directions, self._floor).profiles(kept.columns)
        return [profile._replace(left_out=profile.left_out + whole.rank - kept.rank)]

    def _profile(self, given: _Restriction) -> Profile:
        def forms_at(s: float) -> list[Numbers]:
            inverse = given.at(s, self._floor)
            solved, logs = inverse.times(given.columns), inverse.factor.log_determinant
            return [logs, inverse.trace(), given.columns.T @ solved, solved.T @ solved]

        def trace_of_square(s: float) -> float:
            inverse = given.at(s, self._floor).matrix()
            return trace_of_product(inverse, inverse)

        least, squares = trace_of_square(0.0) ** -0.5, given.columns.T @ given.columns
        total = float(self._operator.trace())
        return Profile(at_each_shift(forms_at), trace_of_square, squares, least, total, given.rank)


def _without_null_space(given: _Restriction, floor: float) -> _Restriction:
    """Remove from a restriction the eigenvectors with eigenvalues of at most `floor`, in O(m).

    In the blocks' eigenvectors the matrix is diag(d) + UΣU′, and the directions are X. Of the
    coordinates with d = 0, all that is orthogonal to [X, U] is null, which leaves only a few. Any
    other null vector v has diag(d)v in the span of [X, U]. So it lies in a small space, where one
    small eigendecomposition finds it.

    The result is in rotated coordinates, which may be fewer. The null vectors that remain in them
    have joined its directions.
    """
    values, rotation = given.matrix.block_spectrum
    gains, vectors = thin_spectrum(given.matrix.left, given.matrix.right)
    count, is_flat = given.directions.shape[1], values <= floor
    columns = rotation.T @ np.hstack([given.directions, vectors, given.columns])
    width = count + len(gains)
    flat = np.linalg.qr(columns[is_flat, :width]).Q
    columns = np.vstack([flat.T @ columns[is_flat], columns[~is_flat]])
    thin, values, few = columns[:, :width], values[~is_flat], flat.shape[1]
    directions, vectors = thin[:, :count], thin[:, count:]
    matrix = SparsePlusLowRank.diagonal_of(np.append(np.zeros(few), values))
    matrix = matrix.plus_thin(vectors * gains, vectors)

    candidates = linalg.block_diag(np.eye(few), thin[few:] / values[:, None])
    space = np.linalg.qr(np.hstack([directions, candidates])).Q[:, count:]
    space_values, mixing = np.linalg.eigh(space.T @ (matrix @ space))
    null = space @ mixing[:, space_values <= floor]
    return _Restriction(matrix, np.hstack([directions, null]), columns[:, width:])
