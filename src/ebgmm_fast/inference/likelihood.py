"""Restricted maximum likelihood (REML) for σ², which is not in Kline (2026).

The scores z = K′r are uncorrelated, with variances λ + σ². Taking them to be normal gives the
restricted likelihood of Patterson and Thompson (1971). Up to a constant, its deviance is

    D(s) = Σ log(λ + s) + z²/(λ + s),

and the estimate is the s ≥ 0 that minimises it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from ..linalg.low_rank import SparsePlusLowRank
from ..linalg.restricted import (
    LowRankInverse,
    Restriction,
    restricted_spectrum,
    without_null_space,
)
from ..linalg.stacks import diagonal
from ..support.arrays import Floats, Numbers
from ..support.errors import InputError
from .repair_maps import EQUAL_WEIGHTS, RepairMaps

# Each term of the likelihood bends over about one unit of log(λ + s), so this step sees every mode.
_LOG_STEP = 0.25


class Curve(ABC):
    """The deviance D(s) of one problem, minimised over s ≥ 0 on construction.

    A subclass supplies D and its derivative. Every local minimum is found and compared.

    Attributes
    ----------
    best : scalar array
        The s at which D is least.
    information : float
        Σ(λ + best)⁻², which is twice the Fisher information. Subclasses set it where it is used.
    left_out : int
        The number of scores ignored because they have no sampling noise.
    """

    left_out = 0
    information: Numbers

    def __init__(self, least_value: float, most_square: float) -> None:
        """Find the minimum, given a lower bound on λ and an upper bound on z²."""
        self._least, self._most = least_value, 2 * most_square
        # Every term rises beyond z² - λ. Below that the curve can have several minima.
        grid = self._grid(self._most)
        slopes = self._slope(grid)
        turns = np.flatnonzero((slopes[:-1] < 0) & (slopes[1:] >= 0))
        self._minima = np.array([0.0, *(_root(self._slope, *grid[k : k + 2]) for k in turns)])
        self.best: Floats = self._minima[self._deviance(self._minima).argmin()]
        self._intervals: dict[float, tuple[float, float]] = {}

    def interval(self, critical: float) -> tuple[float, float]:
        """Find the profile-likelihood interval for σ².

        Parameters
        ----------
        critical : float
            The χ²(1) critical value.

        Returns
        -------
        low, high : float
            The lowest and highest s whose deviance is within `critical` of the minimum.
        """
        if critical not in self._intervals:
            self._intervals[critical] = self._profile(critical)
        return self._intervals[critical]

    def _profile(self, critical: float) -> tuple[float, float]:
        limit = self._deviance(self.best) + critical

        def excess(s: Numbers) -> Floats:
            return self._deviance(s) - limit

        highest = self._most + self._least
        while excess(highest) <= 0:
            highest *= 4
        grid = np.union1d(self._grid(highest), self._minima)
        first, last = np.flatnonzero(excess(grid) <= 0)[[0, -1]]
        low = _root(excess, grid[first - 1], grid[first]) if first else 0.0
        return low, _root(excess, grid[last], grid[last + 1])

    @abstractmethod
    def _deviance(self, s: Numbers) -> Floats: ...

    @abstractmethod
    def _slope(self, s: Numbers) -> Floats: ...

    def _grid(self, highest: float) -> Floats:
        """From 0 to `highest` or just beyond, in even steps of log(λ + s) for the smallest λ."""
        span = np.log1p(highest / self._least)
        return self._least * np.expm1(np.arange(0, span + 2 * _LOG_STEP, _LOG_STEP))


class _SpectralCurve(Curve):
    """The deviance from the eigenvalues λ, in ascending order, and the scores z.

    Scores without sampling noise are left out. One that is also zero, as for a cell whose outcome
    never varies, would make the likelihood infinite at σ² = 0.
    """

    def __init__(self, values: Floats, scores: Floats, floor: Numbers) -> None:
        if not (is_noisy := values > floor).any():
            raise InputError(
                "dispersion='reml' needs moments with sampling noise beyond what the parameters "
                "absorb, and the moment covariance has none. Use dispersion='moments'."
            )
        self._values, self._squares = values[is_noisy], scores[is_noisy] ** 2
        super().__init__(self._values[0], self._squares.max())
        self.left_out = int(np.sum(~is_noisy))
        self.information = float(np.sum((self._values + self.best) ** -2.0))

    def _deviance(self, s: Numbers) -> Floats:
        variances = np.add.outer(s, self._values)
        return (np.log(variances / self._values) + self._squares / variances).sum(axis=-1)

    def _slope(self, s: Numbers) -> Floats:
        variances = np.add.outer(s, self._values)
        return ((1 - self._squares / variances) / variances).sum(axis=-1)


class _LowRankCurve(Curve):
    """The deviance for a V that is sparse plus low rank, at O(m) for each s.

    D(s) = log det K′(V + sI)K + r′R(s)r, and its derivative is tr R(s) - ‖R(s)r‖².
    """

    def __init__(self, problem: Restriction, floor: Floats) -> None:
        self._residuals = problem.vector
        self._inverse = partial(LowRankInverse, problem.matrix, problem.directions, floor=floor)
        self._terms = np.vectorize(cache(self._terms_at), otypes="dd")
        super().__init__(self._trace_of_square(0.0) ** -0.5, float(np.sum(problem.vector**2)))
        self.information = self._trace_of_square(float(self.best))

    def _deviance(self, s: Numbers) -> Floats:
        deviance, _ = self._terms(s)
        return deviance

    def _slope(self, s: Numbers) -> Floats:
        _, slope = self._terms(s)
        return slope

    def _terms_at(self, s: float) -> tuple[float, float]:
        """The deviance and its derivative at s."""
        inverse, residuals = self._inverse(s), self._residuals
        solved = inverse.times(residuals)
        deviance = inverse.factor.log_determinant + float(solved @ residuals)
        return deviance, diagonal(inverse.matrix()).sum() - solved @ solved

    def _trace_of_square(self, s: float) -> float:
        """tr R(s)² = Σ(λ + s)⁻². At s = 0, its inverse root is a lower bound on λ."""
        inverse = self._inverse(s).matrix()
        return diagonal(inverse @ inverse).sum()


class _Stack:
    """The `best` and `information` of a `Curve`, as arrays over a stack of problems."""

    left_out = 0

    def __init__(self, values: Floats, scores: Floats, floors: Floats) -> None:
        each = zip(values, scores, floors, strict=True)
        curves = [_SpectralCurve(*parts) for parts in each]
        self.best, self.information = np.array([(c.best, c.information) for c in curves]).T


Likelihood = Curve | _Stack


def spectral_likelihood(values: Floats, scores: Floats, floor: Floats) -> Likelihood:
    """Build and minimise the restricted likelihood from an eigendecomposition.

    Parameters
    ----------
    values, scores : (k,) arrays, or (problems, k)
        λ in ascending order, and z.
    floor : (1,) array, or (problems, 1)
        A λ at or below it is rounding error, and its score is left out.

    Returns
    -------
    Likelihood
        A `Curve` for one problem. For a stack, only the minima and their information.
    """
    return (_Stack if values.ndim > 1 else _SpectralCurve)(values, scores, floor)


def low_rank_likelihood(maps: RepairMaps) -> Curve:
    """Build and minimise the restricted likelihood without decomposing V in full.

    Parameters
    ----------
    maps : RepairMaps
        Of one problem, whose V is sparse plus low rank. Directions with no noise are left out.

    Returns
    -------
    Curve
    """
    assert isinstance(maps.cov, SparsePlusLowRank)
    whole, floor = Restriction(maps.cov, maps.span, maps.residuals), maps.variance_floor
    if not maps.inverse(0.0).is_singular:
        return _LowRankCurve(whole, floor)
    noisy = without_null_space(whole, floor.item())
    curve: Curve
    if (
        noisy.dimension
        and not LowRankInverse(noisy.matrix, noisy.directions, 0.0, floor).is_singular
    ):
        curve = _LowRankCurve(noisy, floor)
    else:  # V is nearly all in its low-rank part, so what is left is small enough to decompose
        values, vectors = restricted_spectrum(noisy.matrix, noisy.directions)
        curve = _SpectralCurve(values, vectors.T @ noisy.vector, floor)
    curve.left_out += whole.dimension - noisy.dimension
    return curve


def satterthwaite_df(maps: RepairMaps, likelihood: Likelihood, sensitivity: Floats) -> Floats:
    """Compute t degrees of freedom that allow for REML's error in σ².

    This is the approximation of Satterthwaite (1946). For a row ℓ of the sensitivity,

        df = (ℓ(V + σ̂²Q)ℓ′)²·Σ(λ + σ̂²)⁻²/(ℓQℓ′)².

    Parameters
    ----------
    maps : RepairMaps
        The moments, with their maps Λ, M and M_μ.
    likelihood : Likelihood
        It gives σ̂² and Σ(λ + σ̂²)⁻².
    sensitivity : (..., p, m) array
        Λ_BC or Λ_EB.

    Returns
    -------
    (..., p) array
    """
    total = diagonal(maps.variance(sensitivity, likelihood.best))
    spread = diagonal(maps.dispersion_variance(sensitivity))
    # Where σ² does not affect an estimate, the floor gives a df so large that t is normal.
    ratio = total / np.maximum(spread, EQUAL_WEIGHTS * (sensitivity**2).sum(axis=-1))
    return (ratio * np.sqrt(np.asarray(likelihood.information))[..., None]) ** 2


def _root(function: Callable[[float], Floats], low: float, high: float) -> float:
    from scipy.optimize import brentq  # slow to import, and most fits never need it

    return float(brentq(function, low, high, xtol=1e-15 * high))
