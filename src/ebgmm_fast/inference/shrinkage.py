"""Π(s), and the EB estimate at any s, from one eigendecomposition."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats, Mask, Numbers, as_floats, require_finite
from ..errors import InputError
from ..linalg.spectrum import restricted_spectrum
from ..linalg.stacks import diagonal, times, with_column
from .system import System

# Eigenvalues carry an absolute error of about 1e-16 times the largest variance.
_SINGULAR = 1e-12

SINGULAR_REASON = (
    "the moment covariance is singular to working precision on the directions that EB uses. "
    "Some moments have no sampling noise, repeat others, or differ in scale by many orders of "
    "magnitude"
)


class Spectrum:
    """K and λ of `Shrinkage`, and the thin products that give EB at any s."""

    def __init__(self, system: System) -> None:
        self.system = system
        span = system.jacobian
        if system.mu_identified:
            span = with_column(span, system.masked_direction)
        self.values, self.vectors = restricted_spectrum(system.cov, span)
        self._floor = _SINGULAR * diagonal(system.cov).max(axis=-1, keepdims=True)
        self.scores = times(self.vectors.mT, system.residuals)  # z = K′r

        # Λ_EB(s) = limit - coupling · diag(1/(λ + s)) K′, with both factors free of s.
        self._loadings = system.bc_sensitivity @ self.vectors
        self._limit = system.bc_sensitivity - self._loadings @ self.vectors.mT
        self._coupling = self._limit @ system.cov @ self.vectors

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Fits that version 0.1 pickled have two of these attributes under private names."""
        renamed = {"_values": "values", "_scores": "scores"}
        vars(self).update({renamed.get(name, name): value for name, value in state.items()})

    @property
    def is_noisy(self) -> Mask:
        """Which eigenvalues are more than rounding error."""
        return self.values > self._floor

    def inverses(self, s: Floats) -> Floats:
        """1/(λ + s), a row for each s; NaN where that would be made of rounding error."""
        is_regular = self.values[..., :1] + s > self._floor
        return 1 / (np.where(is_regular, s, np.nan)[..., None] + self.values[..., None, :])

    def inverse(self, s: Numbers) -> Floats:
        """The row of `inverses` for one s."""
        return self.inverses(np.asarray(s)[..., None])

    def path(self, s: Floats) -> tuple[Floats, Floats]:
        """The EB estimates and the diagonal of V_EB, a row for each s at O(mp)."""
        system, inverses, row = self.system, self.inverses(s), np.s_[..., None, :]
        correction = inverses @ (self._coupling * self.scores[row]).mT
        correction += times(self._loadings, self.scores)[row]
        ceiling = diagonal(system.noise_variance(self._limit))[row]
        spread = diagonal(system.dispersion_variance(self._limit))
        # A parameter that only a common error moves has no spread, however large s is.
        spread = np.where(spread > 1e-20 * (self._limit**2).sum(axis=-1), spread, 0.0)[row]
        variance = np.where(spread > 0, s[..., None], 0.0) * spread + ceiling
        variance -= inverses @ (self._coupling**2).mT
        is_real = (variance > system.rounding_variance(self._limit)[row]).all(-1, keepdims=True)
        params = system.bc_params[row] - correction / system.root_n
        return np.where(is_real, params, np.nan), np.where(is_real, variance, np.nan)

    def sensitivity(self, s: Numbers) -> Floats:
        """Λ_EB = Λ(I - Π(s))M_μ."""
        return self._limit - (self._coupling * self.inverse(s)) @ self.vectors.mT

    def contrast(self, s: Numbers) -> tuple[Floats, Floats]:
        """F and z with √n(θ̂_BC - θ̂_EB) = Fz and V_BC - V_EB = FF′, free of cancellation."""
        root = np.sqrt(self.inverse(s))
        return self._loadings / root + self._coupling * root, self.scores * root[..., 0, :]

    def shrink(self, s: Floats, columns: Floats) -> Floats:
        """Π(s)X for one s and several columns, or for one column and several s."""
        scores = self.vectors.mT @ columns
        # (VK + sK)/(λ + s) = K + (I - KK′)VK/(λ + s), which holds at s = ∞ too.
        noise = self.system.cov @ (self.vectors @ (scores * self.inverses(s).mT))
        return self.system.centre(self.vectors @ (scores - self.vectors.mT @ noise) + noise)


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
        return self.apply(s, np.eye(len(self._spectrum.vectors)))

    def apply(self, s: float, x: ArrayLike) -> Floats:
        """Π(s)x for x of shape (m,) or (m, k), without forming Π(s)."""
        variance = variances("s", s)
        if variance.size != 1:
            raise InputError("s must be one number. For many values, use fit.path.")
        if np.isnan(self._spectrum.inverses(variance)).any():
            raise InputError(f"Π(s) is undefined at s = {s}: {SINGULAR_REASON}. Use a larger s.")
        x, vectors = require_finite("x", as_floats("x", x)), self._spectrum.vectors
        if x.ndim not in (1, 2) or len(x) != len(vectors):
            raise InputError(
                f"x must have {len(vectors)} rows, one per moment, not shape {x.shape}."
            )
        return self._spectrum.shrink(variance, x.reshape(len(x), -1)).reshape(x.shape)


def variances(name: str, s: ArrayLike) -> Floats:
    values = np.atleast_1d(as_floats(name, s))
    if values.ndim != 1:
        raise InputError(f"{name} must be one-dimensional, but its shape is {values.shape}.")
    if not (values >= 0).all():
        raise InputError(f"{name} is a variance: it must lie in [0, inf], not be negative or NaN.")
    return values
