"""The estimating equations of the debiased estimator, which is this package's own.

Let δ̂ be the reduced form, π̂_k the first stage of treatment k, C(θ) = Cov(δ̂ - π̂θ) and C_k(θ) =
Cov(π̂_k, δ̂ - π̂θ). For a weight matrix Ω that ignores a common error,

    ψ_k(θ) = π̂_k′Ω(δ̂ - π̂θ) - tr ΩC_k(θ)

has mean zero at the true θ however weak the first stage is.

Ω inverts the working covariance c(θ)P + τ²I = c(θ)(P + sI) on the complement of a, the direction of
a common error. P is `JointEstimates.pooled`, c(θ) scales it to the noise, and τ² = σ²/n. No result
depends on the scale of Ω, so the code uses R(s) = c(θ)Ω, the restricted inverse of P + sI.

A value of θ is held as the `combination` (1, origin - θ), which turns the columns of
`JointEstimates` into δ̂ - π̂θ. Any multiple of it gives the same test, so θ = ±∞ can be held too.
"""

from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from ...linalg.dense import COLLINEAR, PivotedCholesky
from ...linalg.low_rank import Matrix, SparsePlusLowRank, added, trace_of_product
from ...linalg.restricted import restricted_spectrum
from ...linalg.shifted import Forms, Inverse, ShiftedInverses
from ...linalg.stacks import diagonal
from ...support.arrays import Floats, Numbers
from ..joint import JointEstimates, symmetric_blocks
from ..likelihood import Curve
from ..repair_maps import common_error_cancels

# Eigenvalues carry an absolute error of about 1e-16 times the largest.
_LEAST_EIGENVALUE = 1e-12
_LEAST_NOISE = 1e-14  # of the moments' mean square
_MANY_MOMENTS = 30  # from here on, the error in τ̂² leaves normal intervals their size


class Solution(NamedTuple):
    """The root of the estimating equations.

    Attributes
    ----------
    params : (p,) array
    cov : (p, p) array
        Both are NaN if H = -∂ψ/∂θ is not positive definite.
    strength : float
        The least ratio of signal to noise in the first stages.
    df : (p,) array or None
        The degrees of freedom of t intervals, if there are few moments.
    """

    params: Floats
    cov: Floats
    strength: float
    df: Floats | None = None


class Score(NamedTuple):
    """The estimating equations at one value of θ.

    Attributes
    ----------
    values : (p,) array
        ψ(θ).
    cov : (p, p) array
        B(θ), the covariance of ψ(θ).
    """

    values: Floats
    cov: Floats


class _Rotated(NamedTuple):
    """`JointEstimates` in coordinates in which P is diag(values) + left · right′."""

    columns: Floats
    cov: list[list[Matrix]]
    values: Floats
    left: Floats
    right: Floats
    excluded: Floats  # a, unless it is zero or the coordinates have left it out

    def inverses(self, *also_excluded: Floats) -> ShiftedInverses:
        """R(s) for any s, on the complement of a and of any further columns."""
        excluded = np.hstack([self.excluded, *also_excluded])
        return ShiftedInverses(self.values, self.left, self.right, excluded)


class EstimatingEquations:
    """The equations ψ(θ) = 0, to solve for the estimate or to evaluate for the score test.

    Parameters
    ----------
    joint : JointEstimates
    """

    def __init__(self, joint: JointEstimates) -> None:
        self.joint = joint

    @property
    def is_precise(self) -> bool:
        """Whether the least variance in P is large enough to be told from rounding error."""
        values = self._rotated.values
        return bool(values.min() > _LEAST_EIGENVALUE * values.max())

    @property
    def rank(self) -> int:
        """The number of moments, less one if there is a common error to ignore."""
        return self._likelihood.inverses.rank

    @cached_property
    def pooled_forms(self) -> tuple[Floats, Floats]:
        """The quadratic forms of the columns Y under R(0), and their expected noise.

        Returns
        -------
        products : (1 + p, 1 + p) array
            Y′R(0)Y.
        noise : (1 + p, 1 + p) array
            tr R(0)C_uv, the part of each product that sampling noise is expected to give.
        """
        return self._products_and_noise(self._likelihood.inverses.at(0.0))

    def solve(self) -> Solution:
        """Solve ψ(θ) = 0, with Ω from a first step.

        The first step is 2SLS under R(0). It gives c, and then τ² by REML on the complement of [π̂,
        a]. With H_kl = π̂_k′Ωπ̂_l - tr ΩC_kl, the covariance of the root is H⁻¹BH⁻¹.

        Returns
        -------
        Solution
        """
        # In every form, row and column 0 are those of δ̂ - π̂·origin, and the rest those of π̂.
        products, noise = self.pooled_forms
        first_step = PivotedCholesky(products[1:, 1:], (products + noise).diagonal()[1:], COLLINEAR)
        combination = np.append(1.0, -first_step.solve(products[1:, :1]))
        columns, scale = self._likelihood.columns, self._noise_scale(combination)
        beside_first_stage = self._rotated.inverses(columns[:, 1 + first_step.kept])
        s = _Likelihood(beside_first_stage, columns).best(combination / scale**0.5)

        inverse = self._likelihood.inverses.at(s)
        products, noise = self._products_and_noise(inverse)
        signal, sizes = products - noise, (products + noise).diagonal()[1:]
        strength = _strength(products[1:, 1:], noise[1:, 1:], sizes)
        slopes = PivotedCholesky(signal[1:, 1:], sizes, COLLINEAR)  # H
        p = len(sizes)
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

    def score(self, combination: Floats) -> Score:
        """Evaluate ψ and its covariance B at a hypothesised θ.

        c and τ² are estimated as if that θ were true, so nothing relies on the first stage.

        Parameters
        ----------
        combination : (1 + p,) array
            Any multiple of (1, origin - θ).

        Returns
        -------
        Score
        """
        combination = combination / self._noise_scale(combination) ** 0.5
        s = self._likelihood.best(combination)
        return self._score(self._likelihood.inverses.at(s), combination, s)

    def _score(self, inverse: Inverse, combination: Floats, error_variance: float) -> Score:
        """ψ, and B_kl = π̂_k′Ω(C(θ) + τ²I)Ωπ̂_l + tr ΩC_k(θ)ΩC_l(θ), with τ² = `error_variance`."""
        columns, blocks = self._likelihood.columns, self._rotated.cov
        weights = np.asarray(inverse.times(columns[:, 1:]))  # Ωπ̂
        weighted = [inverse.times(_combined(row, combination)) for row in blocks[1:]]  # ΩC_k(θ)
        values = weights.T @ (columns @ combination) - [diagonal(each).sum() for each in weighted]
        cov = error_variance * weights.T @ weights
        for u, v in np.ndindex(len(combination), len(combination)):
            cov += combination[u] * combination[v] * weights.T @ (blocks[u][v] @ weights)
        return Score(values, cov + [[trace_of_product(a, b) for b in weighted] for a in weighted])

    def _products_and_noise(self, inverse: Inverse) -> tuple[Floats, Floats]:
        """Y′RY and tr RC_uv, each (1 + p, 1 + p), for the columns Y and R = `inverse`."""
        columns = self._likelihood.columns
        noise = [[*map(inverse.trace_with, row)] for row in self._rotated.cov]
        return columns.T @ inverse.times(columns), np.array(noise)

    def _noise_scale(self, combination: Floats) -> float:
        """c(θ) = tr R(0)C(θ)/rank. Where there is no noise, a floor leaves Ω to τ² alone."""
        squares, noise = (float(combination @ form @ combination) for form in self.pooled_forms)
        return max(noise, _LEAST_NOISE * squares, 1e-300) / self.rank

    @cached_property
    def _likelihood(self) -> "_Likelihood":
        return _Likelihood(self._rotated.inverses(), self._rotated.columns)

    @cached_property
    def _rotated(self) -> _Rotated:
        """The estimates in coordinates where P is diagonal plus low rank, so R(s) is cheap."""
        joint, pooled = self.joint, self.joint.pooled
        cancels = common_error_cancels(joint.direction, len(joint.direction))
        excluded = np.zeros((len(joint.direction), 0)) if cancels else joint.direction[:, None]
        if isinstance(pooled, SparsePlusLowRank):
            values, vectors = pooled.block_spectrum
            rotation: Matrix = SparsePlusLowRank.of(vectors.T)
            left, right, excluded = (rotation @ x for x in (pooled.left, pooled.right, excluded))
        else:
            values, vectors = restricted_spectrum(pooled, excluded)
            rotation, left = vectors.T, np.zeros((len(values), 0))
            right = excluded = left

        def rotated(u: int, v: int) -> Matrix:
            matrix = joint.cov[u][v]
            if isinstance(matrix, SparsePlusLowRank):
                matrix = matrix.narrowed()
            return rotation @ matrix @ rotation.mT

        cov = symmetric_blocks(len(joint.cov), rotated)
        return _Rotated(rotation @ joint.columns, cov, values, left, right, excluded)


class _Likelihood:
    """The restricted likelihood of s, for any combination of the columns that has c = 1."""

    def __init__(self, inverses: ShiftedInverses, columns: Floats) -> None:
        self.inverses, self.columns = inverses, inverses.projected(columns)
        self._on_grid = np.zeros(0), inverses.forms(np.zeros(0), self.columns)

    def best(self, combination: Floats) -> float:
        """The REML estimate of s = τ²/c, for a combination scaled so that c = 1."""
        return float(_PooledCurve(self, combination).best)

    def on_grid(self, grid: Floats) -> Forms:
        """The likelihood's terms at each s of a grid.

        All combinations' grids begin with the same values, so the longest so far is cached.
        """
        known, forms = self._on_grid
        if len(known) < len(grid):
            more = self.inverses.forms(grid[len(known) :], self.columns)
            forms = Forms(*map(np.concatenate, zip(forms, more, strict=True)))
            self._on_grid = grid, forms
        return Forms(*(each[: len(grid)] for each in forms))


class _PooledCurve(Curve):
    """The deviance log det K′(P + sI)K + g′R(s)g, for g one combination of the columns."""

    def __init__(self, likelihood: _Likelihood, combination: Floats) -> None:
        self._likelihood, self._combination = likelihood, combination
        moments = likelihood.columns @ combination
        # The least diagonal entry of P is near enough to its least eigenvalue to set the steps.
        super().__init__(float(likelihood.inverses.values.min()), float(moments @ moments))

    def _deviance(self, s: Numbers) -> Floats:
        forms = self._forms(s)
        quadratic = forms.of_inverse @ self._combination @ self._combination
        return (forms.log_determinant + quadratic).reshape(np.shape(s))

    def _slope(self, s: Numbers) -> Floats:
        forms = self._likelihood.on_grid(np.asarray(s)) if np.ndim(s) else self._forms(s)
        quadratic = forms.of_squared_inverse @ self._combination @ self._combination
        return (forms.trace - quadratic).reshape(np.shape(s))

    def _forms(self, s: Numbers) -> Forms:
        return self._likelihood.inverses.forms(np.atleast_1d(s), self._likelihood.columns)


def _combined(matrices: list[Matrix], combination: Floats) -> Matrix:
    """The sum of the matrices, each times its entry of the combination."""
    return reduce(added, (each * share for each, share in zip(matrices, combination, strict=True)))


def _strength(products: Floats, noise: Floats, sizes: Floats) -> float:
    """The least ratio of signal to noise in any combination of the first stages.

    This is the least generalised eigenvalue of `products` - `noise` against `noise`, both (p, p).
    It is -1 if `products` is singular, on the scale `sizes` (p,).
    """
    factor = PivotedCholesky(products, sizes, COLLINEAR)
    if not factor.is_full_rank:
        return -1.0
    noisiest = np.linalg.eigvalsh(factor.whiten(factor.whiten(noise).T))[-1]
    return float(1 / noisiest - 1) if noisiest > COLLINEAR else np.inf
