"""V = S⁻¹BS⁻¹ for a sparse S and B. V is dense, but all that a fit asks of it is sparse work.

Controls and small effects add thin products to S and B, so V = V₀ + UΣU′ with V₀ = S₀⁻¹B₀S₀⁻¹. On
the range of S₀, with the factors' grounded nodes left out of H,

    (V₀ + sI)⁻¹ = S₀H⁻¹S₀,    H = B₀ + sS₀²,    det(V₀ + sI) = det H · a constant.

H is never formed. It is the Schur complement in [[-I, √s·S₀], [√s·S₀, B₀]], which has the pattern
of S₀ with two unknowns to a node. So one analysis serves S₀, tr V₀ and every s. Woodbury's identity
then brings in the thin part and the directions. The construction is this package's own.
"""

from functools import cached_property

import numpy as np

from ...support.arrays import Floats, Numbers
from ..implicit import Implicit, Matrix, as_dense
from ..low_rank import thin_spectrum, trace_of_product
from ..sparse_factor import Elimination, SparseFactor
from ..sparse_gram import Gram, Sandwich
from .dense_form import DenseOperator
from .interface import (
    DefiniteInverses,
    Factor,
    Inverse,
    Inverses,
    Metric,
    Operator,
    Profile,
    Refactorised,
    at_each_shift,
    trace_of_square_from,
)
from .pooled import PooledInverses
from .spectral import spectral_profile
from .thin_update import ThinUpdate

_ROUNDING = 1e-13  # of the diagonal of B₀
# Refinement ends once a correction is this small a share of the solution. If none is, the last must
# be under the second share.
_CONVERGED, _TOLERABLE, _MOST_REFINEMENTS = 1e-9, 1e-6, 20
_EXACT = 1e-11  # a first correction this small shows that later solves need none
_LEAST_SHIFT = 1e5  # times the floor, for a singular V: below it, 1/s drowns the other terms


class SparseOperator(Operator):
    """An `Operator` on a `Sandwich`. Its products need no factorisation but that of S."""

    matrix: Sandwich

    def __init__(self, matrix: Sandwich) -> None:
        self.matrix, self.gram = matrix, matrix.gram

    @cached_property
    def scale(self) -> Floats:
        """About the diagonal, as if the meat were a multiple of S and S were diagonal."""
        diagonal, kept = self.gram.sparse.diagonal(), self.gram.kept
        reciprocals, ratio = kept / np.where(kept, diagonal, 1.0), 1.0
        if (meat := self.matrix.meat) is not None:
            probes = (
                np.random.default_rng(0).normal(size=(len(kept), 4)) * reciprocals[:, None] ** 0.5
            )
            ratio = abs(np.vdot(probes, meat @ probes) / np.vdot(probes, self.gram.sparse @ probes))
        return self.matrix.multiple * ratio * reciprocals[self.matrix.origins]

    @cached_property
    def on_pattern(self) -> tuple[Elimination, list[Floats]]:
        """An analysis of the pattern of S₀ and B₀, and their values on it."""
        return self.gram.on_one_pattern(self.matrix.parts.sparse_meat)

    def trace(self) -> Floats:
        """The exact trace: that of the grounded V₀, less its part on the null vectors."""
        gram, (meat, vectors, gains) = self.gram, self.matrix.parts
        analysis, (bread, middle) = self.on_pattern
        grounded = analysis.scaled(bread, gram.is_free, gram.is_free)
        total = analysis.between_inverses(grounded, middle, grounded)[analysis.on_diagonal].sum()
        # Each layer holds a null vector of every component, so only entries within one count.
        is_within = gram.components[analysis.rows] == gram.components[analysis.columns]
        within = meat if is_within.all() else analysis.matrix_of(middle * is_within)
        for nulls, matrix in ((gram.null_layers, within), (gram.joint_nulls, meat)):
            solved = gram.factor.solve(nulls)
            total -= np.vdot(solved, matrix @ solved)
        return total + gains @ (self.matrix.down(vectors) ** 2).sum(axis=0)

    def root(self, tolerance: float) -> Matrix | None:
        """A dense root, since a sandwich has no sparse one."""
        return DenseOperator(self.matrix.toarray()).root(tolerance)

    def trace_with(self, other: Matrix) -> float:
        """The trace of the product with S, which is R(0) of the pooled S⁻¹; or with any matrix."""
        if not (isinstance(other, Gram) and other.gram is self.gram):
            return trace_of_product(self.matrix, other)
        pooled = PooledInverses(
            Sandwich(self.gram, basis=other.basis), np.zeros((other.shape[0], 0))
        )
        return other.multiple * pooled.traces([self.matrix]).single(0.0).item()

    def factor(self, tolerance: float, scale: Floats | None = None) -> Factor:
        """Factorise the matrix less `tolerance` times its scale, whose inertia shows its rank."""
        scale = self.scale if scale is None else scale
        floors = np.full(len(self.gram.kept), tolerance * scale.min())
        floors[self.matrix.origins] = tolerance * scale
        return _WholeFactor(
            _SparseInverse(self, np.zeros((len(scale), 0)), 0.0, -floors), len(scale)
        )

    def inverse(self, directions: Floats, s: Numbers, floor: Floats) -> "_SparseInverse":
        """Factorise R(s). Near s = 0 the factor is taken below the floor, to test the rank."""
        shift = s if s > floor.item() else min(s - floor.item(), -floor.item() / 2)
        return _SparseInverse(self, directions, float(s), np.full(len(self.gram.kept), shift))

    def inverses(self, directions: Floats, floor: Floats) -> Inverses:
        """Factorise at each shift, on one analysis."""
        return _SparseInverses(self, directions, floor)

    def definite_inverses(self, directions: Floats) -> DefiniteInverses:
        """R(s) for the matrix S⁻¹, the only sandwich that is known to be definite."""
        return PooledInverses(self.matrix, directions)


class _ShiftedSandwich:
    """(V₀ + diag(shifts))⁻¹ on the range of S₀, for shifts of one sign.

    `negatives` is the number of its negative eigenvalues.
    """

    def __init__(self, operator: SparseOperator, shifts: Floats) -> None:
        self._gram, self._sign, self._roots = operator.gram, np.sign(shifts[0]), abs(shifts) ** 0.5
        self._analysis, (self._bread, meat) = analysis, (bread, _) = operator.on_pattern
        is_free = self._gram.is_free
        grid = np.empty((2, 2, len(bread)))
        grid[0, 0] = analysis.diagonal_of(-self._sign)
        grid[0, 1] = analysis.scaled(bread, self._roots, is_free)
        grid[1, 0] = analysis.scaled(bread, is_free, self._roots)
        grid[1, 1] = analysis.scaled(meat, is_free, is_free)
        error = None if self._sign > 0 else _ROUNDING * abs(meat[analysis.on_diagonal])
        self._factor = SparseFactor(analysis, grid, error)
        self.negatives = int(np.sum(self._factor.pivots[is_free, 1] <= 0))

    def times(self, x: Floats) -> Floats:
        return self._gram.sparse @ self._factor.solve(self._gram.sparse @ x)

    def diagonal(self) -> Floats:
        """That of S₀H⁻¹S₀. The factor's inverse has ±√s·S₀H⁻¹ off its diagonal."""
        analysis, inverse = self._analysis, self._factor.selected_inverse()
        below = inverse[1, 0] * self._bread
        below[analysis.on_diagonal] = 0.0
        total = np.bincount(analysis.columns, inverse[0, 1] * self._bread)
        return self._sign * (total + np.bincount(analysis.rows, below)) / self._roots

    def log_determinant(self) -> float:
        return self._factor.log_determinant


class _ShiftAlone:
    """The same where V₀ = 0, as with a few clusters. It spares the condition number of S₀²."""

    def __init__(self, operator: SparseOperator, shifts: Floats) -> None:
        self._gram, self._shift = operator.gram, float(shifts.mean())
        self._rank = int(self._gram.is_free.sum())
        self.negatives = self._rank * (self._shift < 0)

    def times(self, x: Floats) -> Floats:
        return self._gram.project(x) / self._shift

    def diagonal(self) -> Floats:
        return (self._gram.kept - (self._gram.null_layers**2).sum(axis=1)) / self._shift

    def log_determinant(self) -> float:
        return self._rank * float(np.log(abs(self._shift)))


class _SparseInverse(Inverse):
    """R(s), from a factor at `shifts` that are s or all but s, and iterative refinement."""

    def __init__(
        self, operator: SparseOperator, directions: Floats, s: float, shifts: Floats
    ) -> None:
        self._matrix, self._s, self._is_exact = operator.matrix, s, False
        has_meat = self._matrix.parts.sparse_meat.nnz
        base = (_ShiftedSandwich if has_meat else _ShiftAlone)(operator, shifts)
        self.update = ThinUpdate(base, self._matrix, directions)
        self.negatives = base.negatives + self.update.more_negatives() if shifts[0] < 0 else 0
        self.is_singular = self.negatives > 0

    def times(self, columns: Floats) -> Floats:
        whole = self._matrix.up(columns)
        if self._is_exact:
            return self._matrix.down(self.update.times(whole))
        return self._refined(whole, 0.0)

    def times_after(self, operator: Operator, columns: Floats) -> Floats:
        # On a long chain V·columns is huge, and its rounding error would drown the result.
        whole = self._matrix.up(columns)
        return self._refined(np.zeros_like(whole), whole)

    def _refined(self, targets: Floats, before: Numbers) -> Floats:
        """R(targets + V·before), or NaN if V + sI is too ill-conditioned for that to converge."""
        matrix, solved = self._matrix, np.zeros_like(targets)
        # Columns that lie in the directions are solved by zeros, which have no digits to refine.
        least = (
            np.linalg.norm(before + self.update.base.times(targets), axis=0) * _CONVERGED + 1e-300
        )
        for count in range(_MOST_REFINEMENTS):
            left, unmet = before - solved, targets - self._s * solved
            step = self.update.times(unmet + matrix.whole_times(left) if left.any() else unmet)
            solved += step
            sizes = np.linalg.norm(step, axis=0) / (np.linalg.norm(solved, axis=0) + least)
            if not (share := sizes.max(initial=0.0)) > _CONVERGED:
                self._is_exact |= count == 1 and share < _EXACT
                break
        return matrix.down(solved if share <= _TOLERABLE else solved * np.nan)

    def diagonal(self, basis: Matrix | None = None) -> Floats:
        return self.update.diagonal()


class _SparseInverses(Refactorised):
    _operator: SparseOperator

    def profiles(self, columns: Floats) -> list[Profile]:
        """The eigenvectors with no noise stay in R, and their known terms are subtracted.

        That holds since no column of a linear model's residuals has a part along them.
        """
        operator, directions = self._operator, self._directions
        columns = columns - directions @ (directions.T @ columns)
        if not operator.matrix.parts.sparse_meat.nnz:
            return [self._thin_profile(columns)]
        whole = operator.matrix.up(columns)
        left_out = operator.inverse(directions, 0.0, self._floor).negatives
        least_shift = self._floor.item() * (_LEAST_SHIFT if left_out else 1.001)
        rank, total = len(columns) - directions.shape[1] - left_out, float(operator.trace())

        def forms_at(s: float) -> list[Numbers]:
            at = max(s, least_shift)
            update = operator.inverse(directions, at, self._floor).update
            logs, trace, of_inverse, of_square = update.forms(whole)
            logs, trace = logs - left_out * np.log(at), trace - left_out / at
            # Below the least shift, follow the tangents.
            return [logs + (s - at) * trace, trace, of_inverse - (s - at) * of_square, of_square]

        forms = at_each_shift(forms_at)
        least = 1 / max(forms(np.zeros(1)).trace[0], 1 / total)

        def trace_of_square(s: float) -> float:
            # Near 0 the subtraction of 1/s leaves noise, so the differences keep their distance.
            step = max(0.01 * (s + least), 2e-4 * total / rank * bool(left_out))
            bound = forms(np.array([s + step])).trace[0] ** 2 / rank
            return max(trace_of_square_from(forms, s, step), bound)

        return [Profile(forms, trace_of_square, whole.T @ whole, least, total, rank, left_out)]

    def _thin_profile(self, columns: Floats) -> Profile:
        """The profile where V is its thin part alone, and has only a few eigenvalues."""
        matrix, directions = self._operator.matrix, self._directions
        vectors = matrix.down(matrix.parts.vectors)
        vectors -= directions @ (directions.T @ vectors)
        values, vectors = thin_spectrum(vectors * matrix.parts.gains, vectors)
        profile = spectral_profile(values, vectors.T @ columns, self._floor)
        return profile._replace(left_out=len(columns) - directions.shape[1] - profile.rank)


class _WholeFactor:
    """The `Factor` of a sandwich, which is its R(0) with no directions."""

    def __init__(self, inverse: _SparseInverse, size: int) -> None:
        self.solve, self.is_full_rank, self._size = inverse.times, not inverse.is_singular, size

    def inverse(self) -> Matrix:
        return self.solve(np.eye(self._size))


class GramMetric(Metric):
    """The weight matrix W = S of 2SLS."""

    matrix: Gram

    def __init__(self, matrix: Gram) -> None:
        self.matrix = matrix

    @property
    def scale(self) -> Floats:
        """The diagonal of S₀, which is near enough to that of W."""
        return self.matrix.multiple * self.matrix.gram.sparse.diagonal()[self.matrix.origins]

    def root(self, tolerance: float) -> Matrix:
        """R = ST′, where T′T = S⁻¹. S is definite on its range."""
        return _Root(self.matrix)


class _Root(Implicit):
    def __init__(self, weight: Gram, is_transposed: bool = False) -> None:
        self._weight, self._is_transposed = weight, is_transposed

    @property
    def shape(self) -> tuple[int, int]:
        rank, size = self._weight.shape[0], len(self._weight.gram.kept)
        return (size, rank) if self._is_transposed else (rank, size)

    @property
    def mT(self) -> "_Root":
        return _Root(self._weight, not self._is_transposed)

    def __matmul__(self, other: Matrix) -> Floats:
        weight, given = self._weight, as_dense(other)
        x = given.reshape(len(given), -1) / weight.multiple**0.5
        if self._is_transposed:
            product = weight.gram.root_times(weight.whole_times(weight.up(x)), False)
        else:
            product = weight.down(weight.whole_times(weight.gram.root_times(x, True)))
        return product.reshape(-1, *given.shape[1:])
