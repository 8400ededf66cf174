"""R(s) for the matrix S⁻¹ of a sparse S, and its exact traces with sandwiches S⁻¹BS⁻¹.

With M = I + sS₀, which has the pattern of S₀, the sparse part of S⁻¹ has

    D = (S₀⁻¹ + sI)⁻¹ = S₀M⁻¹,    and    S₀⁻¹DS₀⁻¹ = S₀⁻¹ - sM⁻¹.

Call the last A. For C₀ = S₀⁻¹B₀S₀⁻¹, tr DC₀ = tr AB₀ needs A only on the pattern of B₀, and
tr DC₀DC₀′ = tr (AB₀A)B₀′ needs AB₀A only there. Selected inversion gives both.
"""

from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np

from ...support.arrays import Floats, Numbers
from ..implicit import Matrix
from ..interpolation import Interpolated
from ..sparse_factor import Elimination, SparseFactor
from ..sparse_gram import Sandwich, SparseMinusLowRank
from .interface import DefiniteInverses, Forms, Inverse, Profile, trace_of_square_from
from .thin_update import ThinUpdate

_POINTS = 14  # on each panel, which leaves the likelihood's terms about eight digits


class PooledInverses(DefiniteInverses):
    """R(s) of a `Sandwich` with no meat and a multiple of 1."""

    is_precise = True

    def __init__(self, matrix: Sandwich, directions: Floats) -> None:
        assert matrix.meat is None
        assert matrix.multiple == 1
        self.matrix, self.gram, self._directions = matrix, matrix.gram, np.linalg.qr(directions).Q
        self.rank = matrix.shape[0] - directions.shape[1]
        # Gershgorin's bound on the eigenvalues of S₀, and so of S, in a form that is free of units.
        roots = np.sqrt(np.abs(self.gram.sparse.diagonal()))
        sums = abs(self.gram.sparse) @ roots / np.where(roots > 0, roots, 1.0)
        self.least = 1 / float(sums.max())
        self._shifted = lru_cache(2)(self._factorised)

    def at(self, s: float) -> "_PooledInverse":
        """R(s) at one shift."""
        return self._shifted(s)

    def profile(self, columns: Floats) -> Profile:
        """The profile of some columns, which a search reads from a few factorisations."""
        directions = self._directions
        whole = self.matrix.up(columns - directions @ (directions.T @ columns))

        def forms_at(s: float) -> list[Numbers]:
            return self.at(s).update.forms(whole)

        def forms(s: Floats) -> Forms:
            return Forms(*interpolated(s))

        def trace_of_square(s: float) -> float:
            return trace_of_square_from(forms, s, 0.01 * (s + self.least))

        interpolated = Interpolated(forms_at, self.least, _POINTS)
        grounded = self.gram.factor.selected_inverse()[0, 0, self.gram.analysis.on_diagonal].sum()
        _, vectors, gains = self.matrix.parts
        nulls = self.gram.null_layers
        total = grounded - np.vdot(nulls, self.gram.factor.solve(nulls))
        total += np.maximum(gains, 0.0) @ (vectors**2).sum(axis=0)
        return Profile(forms, trace_of_square, whole.T @ whole, self.least, total, self.rank)

    def traces(self, matrices: Sequence[Matrix]) -> "_SparseTraces":
        """Prepare the traces of R(s) with some sandwiches of the same S."""
        sandwiches = [each for each in matrices if isinstance(each, Sandwich)]
        assert len(sandwiches) == len(matrices)
        return _SparseTraces(self, sandwiches)

    def _factorised(self, s: float) -> "_PooledInverse":
        base = _ShiftedPooled(self.gram, self.gram.analysis, self.gram.values, s)
        return _PooledInverse(self.matrix, base, self._directions)


class _ShiftedPooled:
    """D = S₀M⁻¹, from the `values` of S₀ on an analysed pattern."""

    def __init__(
        self, gram: SparseMinusLowRank, analysis: Elimination, values: Floats, s: float
    ) -> None:
        self._gram, self._analysis, self._values = gram, analysis, values
        self.shifted = analysis.diagonal_of(1.0) + s * values  # M
        self._factor = SparseFactor(analysis, self.shifted.copy())

    @cached_property
    def inverse(self) -> Floats:
        """The values of M⁻¹."""
        return self._factor.selected_inverse()[0, 0]

    def times(self, x: Floats) -> Floats:
        # At a large s, any part of x off the range would drown the rest of M⁻¹x.
        return self._gram.sparse @ self._factor.solve(self._gram.project(x))

    def diagonal(self) -> Floats:
        analysis, each = self._analysis, self.inverse * self._values
        both = np.bincount(analysis.columns, each) + np.bincount(analysis.rows, each)
        return both - each[analysis.on_diagonal]

    def log_determinant(self) -> float:
        return self._factor.log_determinant


class _PooledInverse(Inverse):
    def __init__(self, matrix: Sandwich, base: _ShiftedPooled, directions: Floats) -> None:
        self._matrix, self.base, self.update = matrix, base, ThinUpdate(base, matrix, directions)

    def times(self, columns: Floats) -> Floats:
        return self._matrix.down(self.update.times(self._matrix.up(columns)))

    def diagonal(self, basis: Matrix | None = None) -> Floats:
        return self.update.diagonal()


class _SparseTraces:
    """Traces with matrices C = C₀ + U diag(gains) U′, for which RC = DC₀ + left · right′."""

    def __init__(self, inverses: PooledInverses, matrices: list[Sandwich]) -> None:
        self._inverses, self._gram = inverses, inverses.gram
        self._parts = [each.parts for each in matrices]
        meats = (each.sparse_meat for each in self._parts)
        self._analysis, (self._bread, *self._meats) = self._gram.on_one_pattern(*meats)
        self._grounded = self._analysis.scaled(self._bread, self._gram.is_free, self._gram.is_free)
        width = sum(each.vectors.shape[1] for each in self._parts) + 2 * self._gram.thin.shape[1]
        sweeps = 10 * width * len(matrices) * len(self._gram.analysis.rows)
        self.cost = len(matrices) * (8 * self._analysis.work + 120 * len(self._bread)) + sweeps

    def single(self, s: float) -> Floats:
        sandwiched = self._bread_inverse - s * self._base(s).inverse if s else self._bread_inverse
        sparse = [self._analysis.trace_of_product(sandwiched, meat) for meat in self._meats]
        return np.array(sparse) + [np.vdot(*pair) for pair in self._thin_parts(s)]

    def paired(self, s: float) -> Floats:
        analysis, shifted, count = self._analysis, self._base(s).shifted, len(self._meats)
        thin, base, traces = (
            self._thin_parts(s),
            self._inverses.at(s).base,
            np.zeros((count, count)),
        )
        for a, (meat, sandwiched) in enumerate(zip(self._meats, self._between_breads, strict=True)):
            if s:
                sandwiched = sandwiched - 2 * s * analysis.between_inverses(
                    self._grounded, meat, shifted
                )
                sandwiched += s * s * analysis.between_inverses(shifted, meat, shifted)
            left, right = thin[a]
            moved = base.times(right)
            for b, (other_left, other_right) in enumerate(thin):
                traces[a, b] = analysis.trace_of_product(sandwiched, self._meats[b])
                traces[a, b] += np.vdot(right.T @ other_left, left.T @ other_right)
            solved, others = self._solve(moved), self._solve(left)
            traces[a] += [2 * np.vdot(solved, each.sparse_meat @ others) for each in self._parts]
        return (traces + traces.T) / 2

    def _thin_parts(self, s: float) -> list[tuple[Floats, Floats]]:
        update, pairs = self._inverses.at(s).update, []
        solved = self._solve(update.right)
        for meat, vectors, gains in self._parts:
            moved = self._gram.project(self._solve(meat @ solved))
            pairs.append(
                (
                    np.hstack([update.left, update.times(vectors)]),
                    np.hstack([moved, vectors * gains]),
                )
            )
        return pairs

    def _solve(self, x: Floats) -> Floats:
        return self._gram.factor.solve(x)

    def _base(self, s: float) -> _ShiftedPooled:
        if self._analysis is self._gram.analysis:
            return self._inverses.at(s).base
        return _ShiftedPooled(self._gram, self._analysis, self._bread, s)

    @cached_property
    def _bread_inverse(self) -> Floats:
        return SparseFactor(self._analysis, self._grounded.copy()).selected_inverse()[0, 0]

    @cached_property
    def _between_breads(self) -> list[Floats]:
        between = self._analysis.between_inverses
        return [between(self._grounded, meat, self._grounded) for meat in self._meats]
