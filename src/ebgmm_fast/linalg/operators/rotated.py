"""R(s) for a definite matrix that some rotation makes a diagonal plus a thin product."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from ...support.arrays import Floats
from ..implicit import Matrix, as_dense
from ..low_rank import SparsePlusLowRank, row_squares, scale_rows, thin_spectrum, trace_of_product
from ..stacks import diagonal
from .interface import DefiniteInverses, Forms, Inverse, Profile
from .spectral import diagonal_forms

_NEGLIGIBLE = 1e-14  # of the least diagonal entry
_LEAST_EIGENVALUE = 1e-12  # eigenvalues carry an absolute error of about 1e-16 times the largest
_BATCH_ENTRIES = 1 << 18


class Rotated(DefiniteInverses):
    """R(s) for an A with OAO′ = diag(values) + left · right′, for a `rotation` O.

    Write the thin part as UΣU′, and let X be the rotated directions, F = [U, X] and D =
    diag(1/(values + s)). To exclude a direction is to give it an infinite variance, so Woodbury's
    identity gives

        OR(s)O′ = D - DF(J + F′DF)⁻¹F′D,    J = diag(Σ⁻¹, 0).
    """

    def __init__(
        self, rotation: Matrix, values: Floats, left: Floats, right: Floats, directions: Floats
    ) -> None:
        self.rotation, self._values = rotation, values
        self._original: tuple[Matrix | None, Matrix] = None, rotation.mT
        self.rank = len(values) - directions.shape[1]
        self.least = float(values.min())
        self.is_precise = bool(self.least > _LEAST_EIGENVALUE * values.max())
        self._directions = np.linalg.qr(directions).Q
        gains, vectors = thin_spectrum(self._projected(left), self._projected(right))
        self._total = float(values.sum() + np.abs(gains).sum())
        kept = np.abs(gains) > _NEGLIGIBLE * values.min()
        self._thin = np.hstack([vectors[:, kept], self._directions])
        self._precisions = np.diag(np.append(1 / gains[kept], np.zeros(directions.shape[1])))

    def at(self, s: float) -> "_Shifted":
        """R(s) at one shift."""
        weights = 1 / (self._values + s)
        weighted = weights[:, None] * self._thin
        core = np.linalg.inv(self._precisions + self._thin.T @ weighted)
        return _Shifted(self, weights, weighted @ -core, weighted)

    def profile(self, columns: Floats) -> Profile:
        """The profile of some columns (m, k)."""
        projected = self._projected(self.rotation @ columns)  # or precision is lost to cancellation
        both = np.hstack([self._thin, projected])

        def forms(s: Floats) -> Forms:
            step = max(1, _BATCH_ENTRIES // both.size)
            starts = range(0, len(s), step)
            whole, *more = (diagonal_forms(self._values, both, s[k : k + step]) for k in starts)
            if more:
                whole = Forms(*map(np.concatenate, zip(whole, *more, strict=True)))
            return whole.without(len(self._precisions), self._precisions)

        def trace_of_square(s: float) -> float:
            inverse = self.at(s).rotated()
            return trace_of_product(inverse, inverse)

        return Profile(
            forms, trace_of_square, projected.T @ projected, self.least, self._total, self.rank
        )

    def traces(self, matrices: Sequence[Matrix]) -> "_Traces":
        """Prepare the traces of R(s) with some matrices, by rotating those too."""
        narrow = (m.narrowed() if isinstance(m, SparsePlusLowRank) else m for m in matrices)
        return _Traces(self, [self.rotation @ each @ self.rotation.mT for each in narrow])

    def in_original(self, basis: Matrix | None) -> Matrix:
        """D′O′ for a `basis` D. The last is kept, since a search asks for it at every shift."""
        if self._original[0] is not basis:
            turned = self.rotation.mT
            self._original = basis, turned if basis is None else basis.mT @ turned
        return self._original[1]

    def _projected(self, columns: Floats) -> Floats:
        return columns - self._directions @ (self._directions.T @ columns)


@dataclass(frozen=True, eq=False)
class _Shifted(Inverse):
    """R at one shift, with ORO′ = diag(weights) + left · right′."""

    owner: Rotated
    weights: Floats
    left: Floats
    right: Floats

    def times(self, columns: Floats) -> Floats:
        rotation = self.owner.rotation
        return rotation.mT @ as_dense(self.rotated_times(rotation @ columns))

    def diagonal(self, basis: Matrix | None = None) -> Floats:
        rows = self.owner.in_original(basis)
        return row_squares(rows, self.weights) + np.vecdot(rows @ self.left, rows @ self.right)

    def rotated(self) -> Matrix:
        return SparsePlusLowRank.diagonal_of(self.weights).plus_thin(self.left, self.right)

    def rotated_times(self, matrix: Matrix) -> Matrix:
        """ORO′ times a matrix, in the form that the matrix has."""
        if isinstance(matrix, SparsePlusLowRank):
            sparse, left = (scale_rows(self.weights, part) for part in (matrix.sparse, matrix.left))
            scaled = SparsePlusLowRank(sparse, left, matrix.right)
            return scaled.plus_thin(self.left, matrix.mT @ self.right)
        product = self.weights[:, None] * as_dense(matrix)
        if self.left.size:
            product += self.left @ (self.right.T @ matrix)
        return product


@dataclass(frozen=True, eq=False)
class _Traces:
    inverses: Rotated
    matrices: list[Matrix]  # rotated

    @property
    def cost(self) -> float:
        sizes = (
            c.left.size if isinstance(c, SparsePlusLowRank) else c.shape[0] ** 2
            for c in self.matrices
        )
        return 6.0 * len(self.matrices) * sum(sizes)

    def single(self, s: float) -> Floats:
        r = self.inverses.at(s)
        each = (r.weights @ diagonal(c) + np.vdot(r.right, c @ r.left) for c in self.matrices)
        return np.fromiter(each, float)

    def paired(self, s: float) -> Floats:
        weighted = list(map(self.inverses.at(s).rotated_times, self.matrices))
        traces = np.empty((len(weighted),) * 2)
        for a, b in combinations_with_replacement(range(len(weighted)), 2):
            traces[a, b] = traces[b, a] = trace_of_product(weighted[a], weighted[b])
        return traces
