"""Three estimators of σ², the variance of the moments' errors."""

from collections.abc import Callable

import numpy as np

from ..arrays import Floats, Mask
from ..errors import InputError
from ..linalg.stacks import diagonal, times, with_column
from .shrinkage import Spectrum

# Each term of the likelihood bends over about one unit of log(λ + s), so this step sees every mode.
_LOG_STEP = 0.25


def from_moments(spectrum: Spectrum) -> Floats:
    """The paper's estimator before truncation, from tr V and thin products."""
    system = spectrum.system
    g, sensitivity = system.jacobian, system.sensitivity
    gram = g.mT @ g

    def masked_trace(trace: Floats | int, product: Floats) -> Floats:  # tr(MAM′) from tr A and ΛA
        cross, square = g.mT * product, gram * (product @ sensitivity.mT)
        return trace + 2 * cross.sum(axis=(-2, -1)) + square.sum(axis=(-2, -1))

    noise = masked_trace(diagonal(system.cov).sum(axis=-1), sensitivity @ system.cov)
    freedom = masked_trace(g.shape[-2], sensitivity) - system.kappa
    return (np.vecdot(system.centred_residuals, system.centred_residuals) - noise) / freedom


def from_j(spectrum: Spectrum) -> Floats:
    """The paper's J-based estimator before truncation, with the M of W = V⁻¹ whatever W is.

    M′V⁻¹M is then K diag(1/λ) K′ + hh′/(h′Vh), where h completes K in the complement of G and
    K′Vh = 0. The second term is the one that estimating μ removes from J.
    """
    system, values, vectors = spectrum.system, spectrum.values, spectrum.vectors
    if not system.cov_factor.is_full_rank or not spectrum.is_noisy.all():
        raise InputError(
            "dispersion='j' needs the inverse of the moment covariance, which is singular to "
            "working precision. Use dispersion='moments'."
        )
    m, p = system.jacobian.shape[-2:]
    freedom = (1 / values).sum(axis=-1)
    if system.mu_identified:
        last = np.linalg.qr(with_column(system.jacobian, system.masked_direction)).Q[..., -1]
        h = last - times(vectors, times(vectors.mT, times(system.cov, last)) / values)
        row = h[..., None, :]
        freedom += (system.dispersion_variance(row) / system.noise_variance(row))[..., 0, 0]
    return ((spectrum.scores**2 / values).sum(axis=-1) - (m - p)) / freedom


def from_likelihood(spectrum: Spectrum) -> Floats:
    each = np.vectorize(lambda *parts: Likelihood(*parts).best, signature="(k),(k),(k)->()")
    return each(spectrum.values, spectrum.scores, spectrum.is_noisy)


ESTIMATORS: dict[str, Callable[[Spectrum], Floats]] = {
    "moments": from_moments,
    "j": from_j,
    "reml": from_likelihood,
}


class Likelihood:
    """The restricted likelihood of σ²: the scores z are uncorrelated, with variances λ + σ².

    Scores without sampling noise are left out. One that is also zero, as for a cell whose outcome
    never varies, would make the likelihood infinite at σ² = 0.
    """

    def __init__(self, values: Floats, scores: Floats, is_noisy: Mask) -> None:
        if not is_noisy.any():
            raise InputError(
                "dispersion='reml' needs moments with sampling noise beyond what the parameters "
                "absorb, and the moment covariance has none. Use dispersion='moments'."
            )
        self._values, self._squares = values[is_noisy], scores[is_noisy] ** 2
        # Every term rises beyond z² - λ. Below that the curve can have several minima.
        grid = self._grid(2 * self._squares.max())
        slopes = self._slope(grid)
        turns = np.flatnonzero((slopes[:-1] < 0) & (slopes[1:] >= 0))
        self._minima = np.array([0.0, *(self._root(self._slope, *grid[k : k + 2]) for k in turns)])
        self.best = float(self._minima[self._deviance(self._minima).argmin()])

    def interval(self, critical: float) -> tuple[float, float]:
        """The lowest and highest s whose deviance is within `critical` of the best."""
        limit = self._deviance(self.best) + critical

        def excess(s: Floats | float) -> Floats:
            return self._deviance(s) - limit

        highest = 2 * self._squares.max() + self._values[-1]
        while excess(highest) <= 0:
            highest *= 4
        grid = np.union1d(self._grid(highest), self._minima)
        first, last = np.flatnonzero(excess(grid) <= 0)[[0, -1]]
        low = self._root(excess, grid[first - 1], grid[first]) if first else 0.0
        return low, self._root(excess, grid[last], grid[last + 1])

    def _deviance(self, s: Floats | float) -> Floats:
        variances = np.add.outer(s, self._values)
        return (np.log(variances / self._values) + self._squares / variances).sum(axis=-1)

    def _slope(self, s: Floats | float) -> Floats:
        variances = np.add.outer(s, self._values)
        return ((1 - self._squares / variances) / variances).sum(axis=-1)

    def _grid(self, highest: float) -> Floats:
        """From 0 to `highest` or just beyond, in even steps of log(λ + s) for the smallest λ."""
        span = np.log1p(highest / self._values[0])
        return self._values[0] * np.expm1(np.arange(0, span + 2 * _LOG_STEP, _LOG_STEP))

    @staticmethod
    def _root(function: Callable[[float], Floats], low: float, high: float) -> float:
        from scipy.optimize import brentq  # slow to import, and most fits never need it

        return float(brentq(function, low, high, xtol=1e-15 * high))


def satterthwaite_df(spectrum: Spectrum, sensitivity: Floats, s: Floats) -> Floats:
    """Degrees of freedom that allow for REML's error in σ², for each row of a sensitivity."""
    system = spectrum.system
    variances = np.where(spectrum.is_noisy, spectrum.values, np.inf) + s[..., None]
    total = diagonal(system.variance(sensitivity, s))
    spread = diagonal(system.dispersion_variance(sensitivity))
    # An estimate that σ² does not touch has a normal distribution, and so in effect has this one.
    ratio = total / np.maximum(spread, 1e-20 * (sensitivity**2).sum(axis=-1))
    return ((ratio[..., None] / variances[..., None, :]) ** 2).sum(axis=-1)
