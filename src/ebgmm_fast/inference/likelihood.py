"""Restricted maximum likelihood (REML) for σ², which is not in Kline (2026).

The scores z = K′r are uncorrelated, with variances λ + σ². Taking them to be normal gives the
restricted likelihood of Patterson and Thompson (1971). Up to a constant, its deviance is

    D(s) = Σ log(λ + s) + z²/(λ + s) = log det K′(V + sI)K + r′R(s)r,

and the estimate is the s ≥ 0 that minimises it. The slope of D is tr R(s) - ‖R(s)r‖². Scores
without sampling noise are left out. One that is also zero, as for a cell whose outcome never
varies, would make the likelihood infinite at σ² = 0.
"""

from collections.abc import Callable

import numpy as np

from ..linalg.operators import Forms, Inverses, Profile
from ..linalg.stacks import diagonal
from ..support.arrays import Floats, Numbers
from ..support.errors import InputError
from .repair_maps import EQUAL_WEIGHTS, RepairMaps

# Each term of the likelihood bends over about one unit of log(λ + s), so this step sees every mode.
_LOG_STEP = 0.25


class Curve:
    """The deviance D(s) of one problem, whose `best` s is found by comparing every local minimum.

    r is a `combination` of the profile's columns. Every search starts on the same grid, so
    `on_grid` may give the forms there from a cache.
    """

    def __init__(
        self,
        profile: Profile,
        combination: Floats,
        on_grid: Callable[[Floats], Forms] | None = None,
    ) -> None:
        self.profile, self._combination = profile, combination
        # The slope is at least k/(mean λ + s) - ‖z‖²/s², which is positive from here on.
        mean_square = abs(float(combination @ profile.squares @ combination)) / profile.rank
        self._most = mean_square + np.sqrt(mean_square * profile.total / profile.rank)
        grid = self._grid(self._most)
        slopes = self._slope_of((on_grid or profile.forms)(grid))
        turns = np.flatnonzero((slopes[:-1] < 0) & (slopes[1:] >= 0))
        self._minima = np.array([0.0, *(_root(self._slope, *grid[k : k + 2]) for k in turns)])
        self.best = float(self._minima[self._deviance(self._minima).argmin()] if len(turns) else 0)
        self._intervals: dict[float, tuple[float, float]] = {}

    def interval(self, critical: float) -> tuple[float, float]:
        """The lowest and highest s whose deviance is within `critical` of the minimum."""
        if critical not in self._intervals:
            self._intervals[critical] = self._ends(critical)
        return self._intervals[critical]

    def _ends(self, critical: float) -> tuple[float, float]:
        limit = self._deviance(self.best) + critical

        def excess(s: Numbers) -> Floats:
            return self._deviance(s) - limit

        highest = self._most + self.profile.least
        while excess(highest) <= 0:
            highest *= 4
        grid = np.union1d(self._grid(highest), self._minima)
        first, last = np.flatnonzero(excess(grid) <= 0)[[0, -1]]
        low = _root(excess, grid[first - 1], grid[first]) if first else 0.0
        return low, _root(excess, grid[last], grid[last + 1])

    def _deviance(self, s: Numbers) -> Floats:
        forms = self.profile.forms(np.atleast_1d(s))
        quadratic = forms.of_inverse @ self._combination @ self._combination
        return (forms.log_determinant + quadratic).reshape(np.shape(s))

    def _slope(self, s: float) -> Floats:
        return self._slope_of(self.profile.forms(np.array([s])))[0]

    def _slope_of(self, forms: Forms) -> Floats:
        return forms.trace - forms.of_squared_inverse @ self._combination @ self._combination

    def _grid(self, highest: float) -> Floats:
        """From 0 to `highest` or just beyond, in even steps of log(λ + s) for the smallest λ."""
        span = np.log1p(highest / self.profile.least)
        return self.profile.least * np.expm1(np.arange(0, span + 2 * _LOG_STEP, _LOG_STEP))


class Likelihood:
    """The restricted likelihood of σ², with one of its `curves` for each problem of a stack.

    `best` is σ̂², and `information` is Σ(λ + σ̂²)⁻², which is twice the Fisher information.
    `left_out` counts the scores that have no sampling noise.
    """

    def __init__(self, inverses: Inverses, residuals: Floats) -> None:
        profiles = inverses.profiles(residuals[..., None])
        if not all(each.rank for each in profiles):
            raise InputError(
                "dispersion='reml' and 'robust' need moments with sampling noise beyond what the "
                "parameters absorb, and the moment covariance has none. Use dispersion='moments'."
            )
        self.curves = [Curve(each, np.ones(1)) for each in profiles]
        found = np.array([(c.best, c.profile.trace_of_square(c.best)) for c in self.curves])
        self.best, self.information = (each.reshape(residuals.shape[:-1]) for each in found.T)
        self.left_out = sum(each.left_out for each in profiles)


def satterthwaite_df(maps: RepairMaps, likelihood: Likelihood, sensitivity: Floats) -> Floats:
    """Compute t degrees of freedom, (p,), that allow for REML's error in σ².

    This is the approximation of Satterthwaite (1946). For a row ℓ of Λ_BC or Λ_EB,

        df = (ℓ(V + σ̂²Q)ℓ′)²·Σ(λ + σ̂²)⁻²/(ℓQℓ′)².
    """
    total = diagonal(maps.variance(sensitivity, likelihood.best))
    spread = diagonal(maps.dispersion_variance(sensitivity))
    # Where σ² does not affect an estimate, the floor gives a df so large that t is normal.
    ratio = total / np.maximum(spread, EQUAL_WEIGHTS * (sensitivity**2).sum(axis=-1))
    return (ratio * np.sqrt(likelihood.information)[..., None]) ** 2


def _root(function: Callable[[float], Floats], low: float, high: float) -> float:
    from scipy.optimize import brentq  # slow to import, and most fits never need it

    return float(brentq(function, low, high, xtol=1e-15 * high))
