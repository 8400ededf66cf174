"""The estimating equations of the debiased estimator, which is not in the paper.

With Ω a weight matrix that ignores a common error, and C_k(θ) = Cov(π̂_k, δ̂ - π̂θ),

    ψ_k(θ) = π̂_k′Ω(δ̂ - π̂θ) - tr ΩC_k(θ)

has mean zero at the true θ however weak the first stage is. Ω inverts the working covariance
c(θ)P + τ²I = c(θ)(P + sI). No result depends on the scale of Ω, so R(s) = c(θ)Ω stands for it.

A value of θ is held as its `line` (1, origin - θ), which combines the columns of `JointEstimates`
into δ̂ - π̂θ. Any multiple of a line gives the same test, so θ = ±∞ is a line too.
"""

from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Numbers
from ..linalg.dense import COLLINEAR, PivotedCholesky
from ..linalg.low_rank import Matrix, SparsePlusLowRank, added, trace_of_product
from ..linalg.restricted import restricted_spectrum
from ..linalg.shifted import Forms, Inverse, ShiftedInverses
from ..linalg.stacks import diagonal
from .joint import JointEstimates, symmetric_blocks
from .likelihood import Curve
from .repair_maps import common_error_cancels

# Eigenvalues carry an absolute error of about 1e-16 times the largest.
_LEAST_EIGENVALUE = 1e-12
_LEAST_NOISE = 1e-14  # of the moments' mean square
_MANY_MOMENTS = 30  # from here on, the error in τ̂² leaves normal intervals their size


class Solution(NamedTuple):
    """The estimate and its covariance are NaN if H is not positive definite."""

    params: Floats
    cov: Floats
    strength: float
    df: Floats | None = None  # of t intervals, if there are few moments


class Score(NamedTuple):
    values: Floats  # ψ
    cov: Floats  # B


class _Rotated(NamedTuple):
    """`JointEstimates` in coordinates in which P is diag(values) + left · right′."""

    columns: Floats
    cov: list[list[Matrix]]
    values: Floats
    left: Floats
    right: Floats
    excluded: Floats  # a, unless it is zero or the coordinates have left it out

    def inverses(self, *also_excluded: Floats) -> ShiftedInverses:
        excluded = np.hstack([self.excluded, *also_excluded])
        return ShiftedInverses(self.values, self.left, self.right, excluded)


class EstimatingEquations:
    def __init__(self, joint: JointEstimates) -> None:
        self.joint = joint

    @property
    def is_precise(self) -> bool:
        """Whether rounding has left the least variance in P any digits."""
        values = self._rotated.values
        return bool(values.min() > _LEAST_EIGENVALUE * values.max())

    @property
    def rank(self) -> int:
        """The number of moments, less one if there is a common error to ignore."""
        return self._likelihood.inverses.rank

    @cached_property
    def pooled_forms(self) -> tuple[Floats, Floats]:
        """The columns' products under R(0), and the part of them that noise is expected to be."""
        return self._products_and_noise(self._likelihood.inverses.at(0.0))

    def solve(self) -> Solution:
        """θ̂ with ψ(θ̂) = 0, under the Ω of a first step, and its covariance H⁻¹BH⁻¹."""
        products, noise = self.pooled_forms
        first_step = PivotedCholesky(products[1:, 1:], (products + noise).diagonal()[1:], COLLINEAR)
        line = np.append(1.0, -first_step.solve(products[1:, :1]))
        columns, scale = self._likelihood.columns, self._noise_scale(line)
        beside_first_stage = self._rotated.inverses(columns[:, 1 + first_step.kept])
        s = _Likelihood(beside_first_stage, columns).best(line / scale**0.5)

        inverse = self._likelihood.inverses.at(s)
        products, noise = self._products_and_noise(inverse)
        signal, sizes = products - noise, (products + noise).diagonal()[1:]
        strength = _strength(products[1:, 1:], noise[1:, 1:], sizes)
        slopes, p = PivotedCholesky(signal[1:, 1:], sizes, COLLINEAR), len(sizes)  # H
        if not slopes.is_full_rank:
            return Solution(np.full(p, np.nan), np.full((p, p), np.nan), strength)
        step = slopes.solve(signal[1:, :1])[:, 0]
        score = self._score(inverse, np.append(1.0, -step), s * scale)
        cov, df = slopes.solve(slopes.solve(score.cov).T), None
        if self.rank < _MANY_MOMENTS:  # Satterthwaite's, as for EB under REML
            rows = slopes.solve(np.asarray(inverse.times(columns[:, 1:])).T)
            precision = np.asarray(beside_first_stage.at(s).times(np.eye(len(columns)))) / scale
            df = (cov.diagonal() / np.vecdot(rows, rows) * np.linalg.norm(precision)) ** 2
        return Solution(self.joint.origin + step, cov, strength, df)

    def score(self, line: Floats) -> Score:
        """With c and τ² estimated as if this θ were true, which takes no first stage."""
        line = line / self._noise_scale(line) ** 0.5
        s = self._likelihood.best(line)
        return self._score(self._likelihood.inverses.at(s), line, s)

    def _score(self, inverse: Inverse, line: Floats, error_variance: float) -> Score:
        """B_kl = π̂_k′Ω(C(θ) + τ²I)Ωπ̂_l + tr ΩC_k(θ)ΩC_l(θ)."""
        columns, blocks = self._likelihood.columns, self._rotated.cov
        weights = np.asarray(inverse.times(columns[:, 1:]))  # Ωπ̂
        weighted = [inverse.times(_combined(row, line)) for row in blocks[1:]]  # ΩC_k(θ)
        values = weights.T @ (columns @ line) - [diagonal(each).sum() for each in weighted]
        cov = error_variance * weights.T @ weights
        for u, v in np.ndindex(len(line), len(line)):
            cov += line[u] * line[v] * weights.T @ (blocks[u][v] @ weights)
        return Score(values, cov + [[trace_of_product(a, b) for b in weighted] for a in weighted])

    def _products_and_noise(self, inverse: Inverse) -> tuple[Floats, Floats]:
        columns = self._likelihood.columns
        noise = [[*map(inverse.trace_with, row)] for row in self._rotated.cov]
        return columns.T @ inverse.times(columns), np.array(noise)

    def _noise_scale(self, line: Floats) -> float:
        """c(θ) = tr R(0)C(θ)/rank. Where there is no noise, a floor leaves Ω to τ² alone."""
        squares, noise = (float(line @ form @ line) for form in self.pooled_forms)
        return max(noise, _LEAST_NOISE * squares, 1e-300) / self.rank

    @cached_property
    def _likelihood(self) -> "_Likelihood":
        return _Likelihood(self._rotated.inverses(), self._rotated.columns)

    @cached_property
    def _rotated(self) -> _Rotated:
        joint, pooled = self.joint, self.joint.pooled
        cancels = common_error_cancels(joint.direction, len(joint.direction))
        excluded = np.zeros((len(joint.direction), 0)) if cancels else joint.direction[:, None]
        if isinstance(pooled, SparsePlusLowRank):
            values, vectors = pooled.block_spectrum
            turn: Matrix = SparsePlusLowRank.of(vectors.T)
            left, right, excluded = (turn @ x for x in (pooled.left, pooled.right, excluded))
        else:
            values, vectors = restricted_spectrum(pooled, excluded)
            turn, left = vectors.T, np.zeros((len(values), 0))
            right = excluded = left

        def turned(u: int, v: int) -> Matrix:
            matrix = joint.cov[u][v]
            return (
                turn
                @ (matrix.narrowed() if isinstance(matrix, SparsePlusLowRank) else matrix)
                @ turn.mT
            )

        cov = symmetric_blocks(len(joint.cov), turned)
        return _Rotated(turn @ joint.columns, cov, values, left, right, excluded)


class _Likelihood:
    """The restricted likelihood of s, for any combination of the columns that has c = 1."""

    def __init__(self, inverses: ShiftedInverses, columns: Floats) -> None:
        self.inverses, self.columns = inverses, inverses.projected(columns)
        self._on_grid = np.zeros(0), inverses.forms(np.zeros(0), self.columns)

    def best(self, line: Floats) -> float:
        return float(_PooledCurve(self, line).best)

    def on_grid(self, grid: Floats) -> Forms:
        """Every line's grid begins with the same values, so the longest is kept."""
        known, forms = self._on_grid
        if len(known) < len(grid):
            more = self.inverses.forms(grid[len(known) :], self.columns)
            forms = Forms(*map(np.concatenate, zip(forms, more, strict=True)))
            self._on_grid = grid, forms
        return Forms(*(each[: len(grid)] for each in forms))


class _PooledCurve(Curve):
    def __init__(self, likelihood: _Likelihood, line: Floats) -> None:
        self._likelihood, self._line = likelihood, line
        moments = likelihood.columns @ line
        # The least diagonal entry of P is near enough to its least eigenvalue to set the steps.
        super().__init__(float(likelihood.inverses.values.min()), float(moments @ moments))

    def _deviance(self, s: Numbers) -> Floats:
        forms = self._forms(s)
        return (forms.log_determinant + forms.first @ self._line @ self._line).reshape(np.shape(s))

    def _slope(self, s: Numbers) -> Floats:
        forms = self._likelihood.on_grid(np.asarray(s)) if np.ndim(s) else self._forms(s)
        return (forms.trace - forms.second @ self._line @ self._line).reshape(np.shape(s))

    def _forms(self, s: Numbers) -> Forms:
        return self._likelihood.inverses.forms(np.atleast_1d(s), self._likelihood.columns)


def _combined(matrices: list[Matrix], line: Floats) -> Matrix:
    return reduce(added, (each * share for each, share in zip(matrices, line, strict=True)))


def _strength(products: Floats, noise: Floats, sizes: Floats) -> float:
    """The least ratio of signal to noise in any combination of the first stages."""
    factor = PivotedCholesky(products, sizes, COLLINEAR)
    if not factor.is_full_rank:
        return -1.0
    noisiest = np.linalg.eigvalsh(factor.whiten(factor.whiten(noise).T))[-1]
    return float(1 / noisiest - 1) if noisiest > COLLINEAR else np.inf
