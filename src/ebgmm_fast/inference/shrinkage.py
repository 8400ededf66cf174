"""Π(s), and EB along s, mostly from one eigendecomposition, made when first needed."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats, as_floats, require_finite
from ..errors import InputError
from ..linalg.low_rank import SparsePlusLowRank
from ..linalg.restricted import restricted_spectrum
from ..linalg.stacks import diagonal, times
from ..memory import require_memory
from .likelihood import Likelihood, low_rank_likelihood, spectral_likelihood
from .repair_maps import EQUAL_WEIGHTS, RepairMaps

# Beyond this many moments, a structured V is factorised for each s rather than decomposed once.
MOST_DECOMPOSED = 1500

SINGULAR_REASON = (
    "the moment covariance is singular to working precision on the directions that EB uses. "
    "Some moments have no sampling noise, repeat others, or differ in scale by many orders of "
    "magnitude"
)


class Spectrum:
    """K and λ of `Shrinkage`, and whatever takes many values of s."""

    def __init__(self, maps: RepairMaps) -> None:
        self.maps = maps

    @property
    def is_worthwhile(self) -> bool:
        cov = self.maps.cov
        return not isinstance(cov, SparsePlusLowRank) or cov.shape[0] <= MOST_DECOMPOSED

    @cached_property
    def _decomposition(self) -> tuple[Floats, Floats]:
        return restricted_spectrum(self.maps.cov, self.maps.span)

    @property
    def values(self) -> Floats:
        return self._decomposition[0]

    @property
    def vectors(self) -> Floats:
        return self._decomposition[1]

    @cached_property
    def scores(self) -> Floats:
        """z = K′r."""
        return times(self.vectors.mT, self.maps.residuals)

    @cached_property
    def likelihood(self) -> Likelihood:
        """The restricted likelihood of σ²."""
        if not self.is_worthwhile:
            return low_rank_likelihood(self.maps)
        return spectral_likelihood(self.values, self.scores, self.maps.variance_floor)

    def path(self, s: Floats) -> tuple[Floats, Floats]:
        """The EB estimates and the diagonal of V_EB, a row for each s at O(mp)."""
        maps = self.maps
        # Λ_EB(s) = limit - coupling · R(s), with both factors free of s.
        limit = maps.in_span(maps.bc_sensitivity)
        coupling = limit @ maps.cov
        if self.is_worthwhile:
            inverses, loadings = self._inverses(s), coupling @ self.vectors
            correction, gain = inverses @ (loadings * self.scores).T, inverses @ (loadings**2).T
        else:
            correction, gain = np.empty((2, len(s), len(limit)))
            for i, each in enumerate(s):
                solved = self._solve(each, coupling.T)
                correction[i], gain[i] = maps.residuals @ solved, np.vecdot(coupling, solved.T)
        correction += (maps.bc_sensitivity - limit) @ maps.residuals
        spread = diagonal(maps.dispersion_variance(limit))
        # A parameter that only a common error moves has no spread, however large s is.
        spread = np.where(spread > EQUAL_WEIGHTS * (limit**2).sum(axis=-1), spread, 0.0)
        variance = np.where(spread > 0, s[:, None], 0.0) * spread - gain
        variance += diagonal(maps.noise_variance(limit))
        is_real = (variance > maps.rounding_variance(limit)).all(axis=-1, keepdims=True)
        params = maps.bc_params - correction / maps.root_n
        return np.where(is_real, params, np.nan), np.where(is_real, variance, np.nan)

    def shrink(self, s: Floats, columns: Floats) -> Floats:
        """Π(s)X for one s and several columns, or for one column and several s."""
        maps = self.maps
        if self.is_worthwhile:
            solved = self.vectors @ (self.vectors.mT @ columns * self._inverses(s).mT)
        else:
            solved = np.hstack([self._solve(each, columns) for each in s])
        # (V + sI)R(s) = KK′ + (I - KK′)VR(s), which holds at s = ∞ too.
        return maps.centre(columns + maps.in_span((maps.cov @ solved - columns).mT).mT)

    def _inverses(self, s: Floats) -> Floats:
        """1/(λ + s), a row for each s; NaN where that would be made of rounding error."""
        is_regular = self.values[..., :1] + s > self.maps.variance_floor
        return 1 / (np.where(is_regular, s, np.nan)[..., None] + self.values[..., None, :])

    def _solve(self, s: float, columns: Floats) -> Floats:
        """R(s)X, or NaN likewise."""
        if s == np.inf:
            return np.zeros_like(columns)
        inverse = self.maps.inverse(s)
        return np.full_like(columns, np.nan) if inverse.is_singular else inverse.times(columns)


class Shrinkage:
    """The shrinkage operator Π(s) for any variance s of the moments' errors, 0 ≤ s ≤ ∞.

    K is an orthonormal basis of the complement of span[G, 1] with K′VK = diag(λ), and

        Π(s) = M_μ (VK + sK) diag(1/(λ + s)) K′,    Π(∞) = M_μ KK′.

    The rank is structural, so no pseudoinverse and no tolerance on it is involved. If μ is
    unidentified the span is that of G alone and M_μ = I. Π is that of Kline (2026).
    """

    def __init__(self, spectrum: Spectrum) -> None:
        self._spectrum = spectrum

    def matrix(self, s: float) -> Floats:
        """Π(s) as an (m, m) array."""
        m = len(self._spectrum.maps.residuals)
        require_memory(8 * m * m, f"Π(s) for {m:,} moments", "Use shrinkage.apply.")
        return self.apply(s, np.eye(m))

    def apply(self, s: float, x: ArrayLike) -> Floats:
        """Π(s)x for x of shape (m,) or (m, k), without forming Π(s)."""
        variance = variances("s", s)
        if variance.size != 1:
            raise InputError("s must be one number. For many values, use fit.path.")
        x, m = require_finite("x", as_floats("x", x)), len(self._spectrum.maps.residuals)
        if x.ndim not in (1, 2) or len(x) != m:
            raise InputError(f"x must have {m} rows, one per moment, not shape {x.shape}.")
        shrunk = self._spectrum.shrink(variance, x.reshape(m, -1))
        if np.isnan(shrunk).any():
            raise InputError(f"Π(s) is undefined at s = {s}: {SINGULAR_REASON}. Use a larger s.")
        return shrunk.reshape(x.shape)


def variances(name: str, s: ArrayLike) -> Floats:
    values = np.atleast_1d(as_floats(name, s))
    if values.ndim != 1:
        raise InputError(f"{name} must be one-dimensional, but its shape is {values.shape}.")
    if not (values >= 0).all():
        raise InputError(f"{name} is a variance: it must lie in [0, inf], not be negative or NaN.")
    return values
