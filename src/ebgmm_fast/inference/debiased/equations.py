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

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...linalg.dense import COLLINEAR, PivotedCholesky
from ...linalg.implicit import Matrix
from ...linalg.interpolation import Interpolated
from ...linalg.operators import (
    DefiniteInverses,
    Forms,
    Profile,
    Traces,
    operator_of,
)
from ...support.arrays import Floats, Ints
from ..joint import JointEstimates
from ..likelihood import Curve
from ..repair_maps import common_error_cancels

_LEAST_NOISE = 1e-14  # of the moments' mean square
_WORTH_INTERPOLATING, _POINTS = 5e6, 9  # nanoseconds a score, and the points on each panel
_MANY_MOMENTS = 30  # from here on, the error in τ̂² leaves normal intervals their size


class Solution(NamedTuple):
    """The root of the estimating equations. It is NaN if H = -∂ψ/∂θ is not positive definite."""

    params: Floats
    cov: Floats
    strength: float  # the least ratio of signal to noise in the first stages
    df: Floats | None = None  # of t intervals, if there are few moments


class Score(NamedTuple):
    """The estimating equations ψ(θ), (p,), at one value of θ, and their covariance B(θ)."""

    values: Floats
    cov: Floats


class EstimatingEquations:
    """The equations ψ(θ) = 0, to solve for the estimate or to evaluate for the score test."""

    def __init__(self, joint: JointEstimates) -> None:
        self.joint = joint

    @cached_property
    def inverses(self) -> DefiniteInverses:
        """R(s) for any s. Its rank is the number of moments, less one if a is not zero."""
        return operator_of(self.joint.pooled).definite_inverses(self._excluded)

    @cached_property
    def pooled_forms(self) -> tuple[Floats, Floats]:
        """Y′R(0)Y for the columns Y, and the part tr R(0)C_uv of it that noise should give."""
        return self._products_and_noise(0.0)

    @property
    def cost(self) -> float:
        """Roughly the nanoseconds that one exact score takes."""
        return self._traces.cost

    def solve(self) -> Solution:
        """Solve ψ(θ) = 0, with Ω from a first step.

        The first step is 2SLS under R(0). It gives c, and then τ² by REML on the complement of [π̂,
        a]. With H_kl = π̂_k′Ωπ̂_l - tr ΩC_kl, the covariance of the root is H⁻¹BH⁻¹.
        """
        # In every form, row and column 0 are those of δ̂ - π̂·origin, and the rest those of π̂.
        products, noise = self.pooled_forms
        first_step = PivotedCholesky(products[1:, 1:], (products + noise).diagonal()[1:], COLLINEAR)
        combination = np.append(1.0, -first_step.solve(products[1:, :1]))
        scale = self._noise_scale(combination)
        s = Curve(self._beside(1 + first_step.kept), np.array([scale**-0.5])).best

        products, noise = self._products_and_noise(s)
        signal, sizes = products - noise, (products + noise).diagonal()[1:]
        strength = _strength(products[1:, 1:], noise[1:, 1:], sizes)
        slopes = PivotedCholesky(signal[1:, 1:], sizes, COLLINEAR)  # H
        p = len(sizes)
        if not slopes.is_full_rank:
            return Solution(np.full(p, np.nan), np.full((p, p), np.nan), strength)
        step = slopes.solve(signal[1:, :1])[:, 0]
        cov, df = self._cov_and_df(np.append(1.0, -step) / scale**0.5, s, slopes)
        return Solution(self.joint.origin + step, cov * scale, strength, df)

    def score(self, combination: Floats, is_one_of_many: bool = False) -> Score:
        """Evaluate ψ and its covariance B at the θ of a `combination`.

        c and τ² are estimated as if that θ were true, so nothing relies on the first stage. If
        the score `is_one_of_many` and its traces are costly, they are interpolated in τ², to
        about four digits.
        """
        combination = combination / self._noise_scale(combination) ** 0.5
        s = Curve(self._profile, combination, self._on_grid).best
        is_smoothed = is_one_of_many and self.cost > _WORTH_INTERPOLATING
        terms = (
            [each[0] for each in self._smooth_terms(np.array([s]))]
            if is_smoothed
            else self._terms(s)
        )
        return self._score(combination, s, terms)

    def _cov_and_df(
        self, combination: Floats, s: float, slopes: PivotedCholesky
    ) -> tuple[Floats, Floats | None]:
        """H⁻¹BH⁻¹ and its degrees of freedom, at the root's `combination`, scaled so that c = 1."""
        cov = slopes.solve(slopes.solve(self._score(combination, s, self._terms(s)).cov).T)
        if self.inverses.rank >= _MANY_MOMENTS:
            return cov, None
        stages = self.joint.columns[:, 1:]  # Satterthwaite's df, as for EB under REML
        precision = self.inverses.at(s).times(np.eye(len(stages)))
        weights = precision @ stages
        precision -= weights @ np.linalg.solve(stages.T @ weights, weights.T)
        rows = slopes.solve(weights.T)
        return cov, (cov.diagonal() / np.vecdot(rows, rows) * np.linalg.norm(precision)) ** 2

    def _score(self, combination: Floats, s: float, terms: list[Floats]) -> Score:
        """ψ, and B_kl = π̂_k′Ω(C(θ) + τ²I)Ωπ̂_l + tr ΩC_k(θ)ΩC_l(θ), if c = 1 and τ² = s."""
        signal, squares, noise = terms
        cov = s * squares + noise @ combination @ combination
        return Score(signal @ combination, cov)

    def _terms(self, s: float) -> list[Floats]:
        """What ψ and B are made of at one s, whatever θ is.

        They are the (p, 1 + p) map from a combination to ψ, π̂′Ω²π̂, and the (p, p, 1 + p, 1 + p)
        form in the combination that gives the rest of B.
        """
        columns, places = self.joint.columns, self._places[1:] - 1
        weights = self.inverses.at(s).times(columns[:, 1:])  # Ωπ̂
        signal = weights.T @ columns - self._traces.single(s)[places]
        own = np.array([weights.T @ (each @ weights) for each in self._upper])[self._places]
        paired = self._traces.paired(s)[places][:, :, places]
        return [
            signal,
            weights.T @ weights,
            own.transpose(2, 3, 0, 1) + paired.transpose(0, 2, 1, 3),
        ]

    def _products_and_noise(self, s: float) -> tuple[Floats, Floats]:
        """Y′R(s)Y and tr R(s)C_uv, each (1 + p, 1 + p), for the columns Y."""
        noise = np.append(self._outcome_traces.single(s), self._traces.single(s))
        columns = self.joint.columns
        return columns.T @ self.inverses.at(s).times(columns), noise[self._places]

    def _noise_scale(self, combination: Floats) -> float:
        """c(θ) = tr R(0)C(θ)/rank. Where there is no noise, a floor leaves Ω to τ² alone."""
        squares, noise = (float(combination @ form @ combination) for form in self.pooled_forms)
        return max(noise, _LEAST_NOISE * squares, 1e-300) / self.inverses.rank

    def _beside(self, first_stages: Ints) -> Profile:
        """The profile of column 0, on the complement of these other columns too."""
        profile, order, count = self._profile, np.append(first_stages, 0), len(first_stages)

        def forms(s: Floats) -> Forms:
            logs, traces, *squares = profile.forms(s)
            return Forms(logs, traces, *(q[:, order][:, :, order] for q in squares)).without(count)

        squares = profile.squares[:1, :1]
        return profile._replace(forms=forms, squares=squares, rank=profile.rank - count)

    def _on_grid(self, grid: Floats) -> Forms:
        """The forms on a search's grid. All grids begin alike, so the longest so far is kept."""
        known = self._grid_forms
        if (count := sum(len(each.trace) for each in known)) < len(grid):
            known.append(self._profile.forms(grid[count:]))
        return Forms(*(np.concatenate(each)[: len(grid)] for each in zip(*known, strict=True)))

    @property
    def _excluded(self) -> Floats:
        """a as a column, or no column if it is zero."""
        direction = self.joint.direction
        return direction[:, None][:, : 0 if common_error_cancels(direction, len(direction)) else 1]

    @cached_property
    def _grid_forms(self) -> list[Forms]:
        return []

    @cached_property
    def _profile(self) -> Profile:
        return self.inverses.profile(self.joint.columns)

    @cached_property
    def _places(self) -> Ints:
        """The place of each C_uv in the upper triangle, row by row: (1 + p, 1 + p)."""
        places = np.empty((len(self.joint.cov),) * 2, np.int64)
        rows, columns = np.triu_indices(len(places))
        places[rows, columns] = places[columns, rows] = np.arange(len(rows))
        return places

    @property
    def _upper(self) -> list[Matrix]:
        return [each for u, row in enumerate(self.joint.cov) for each in row[u:]]

    @cached_property
    def _traces(self) -> Traces:
        """The traces with each C_uv of that triangle but C_00, which no score needs."""
        return self.inverses.traces(self._upper[1:])

    @cached_property
    def _smooth_terms(self) -> Interpolated:
        return Interpolated(self._terms, self.inverses.least, _POINTS)

    @cached_property
    def _outcome_traces(self) -> Traces:
        return self.inverses.traces(self.joint.cov[0][:1])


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
