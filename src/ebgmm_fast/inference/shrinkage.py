"""Π(s), and the EB estimate at any s, from one eigendecomposition."""

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats, as_floats, require_finite
from ..errors import InputError
from ..linalg.spectrum import restricted_spectrum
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
            span = np.column_stack([span, system.masked_direction])
        self._values, self.vectors = restricted_spectrum(system.cov, span)
        self._floor = _SINGULAR * system.cov.diagonal().max()
        self._scores = self.vectors.T @ system.residuals

        # Λ_EB(s) = limit - coupling · diag(1/(λ + s)) K′, with both factors free of s.
        self._loadings = system.bc_sensitivity @ self.vectors
        self._limit = system.bc_sensitivity - self._loadings @ self.vectors.T
        self._coupling = self._limit @ system.cov @ self.vectors

    def inverse(self, s: Floats) -> Floats:
        """1/(λ + s), a row for each s; NaN where that would be made of rounding error."""
        is_regular = self._values[0] + s > self._floor
        return 1 / (np.where(is_regular, s, np.nan)[:, None] + self._values)

    def path(self, s: Floats) -> tuple[Floats, Floats]:
        """The EB estimates and the diagonal of V_EB, at O(mp) for each s."""
        system, inverse = self.system, self.inverse(s)
        correction = self._loadings @ self._scores + inverse @ (self._coupling * self._scores).T
        ceiling = system.noise_variance(self._limit).diagonal()
        spread = system.dispersion_variance(self._limit).diagonal()
        # A parameter that only a common error moves has no spread, however large s is.
        spread = np.where(spread > 1e-20 * (self._limit**2).sum(axis=1), spread, 0.0)
        variance = np.where(spread > 0, s[:, None], 0.0) * spread + ceiling
        variance -= inverse @ (self._coupling**2).T
        is_real = (variance > system.rounding_variance(self._limit)).all(axis=1, keepdims=True)
        params = system.bc_params - correction / system.root_n
        return np.where(is_real, params, np.nan), np.where(is_real, variance, np.nan)

    def sensitivity(self, s: float) -> Floats:
        """Λ_EB = Λ(I - Π(s))M_μ."""
        inverse = self.inverse(np.array([s]))
        return self._limit - (self._coupling * inverse) @ self.vectors.T

    def contrast(self, s: float) -> tuple[Floats, Floats]:
        """F and z with √n(θ̂_BC - θ̂_EB) = Fz and V_BC - V_EB = FF′, free of cancellation."""
        root = np.sqrt(self.inverse(np.array([s]))[0])
        return self._loadings / root + self._coupling * root, self._scores * root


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
        inverse = self._spectrum.inverse(variance)[0]
        if np.isnan(inverse).any():
            raise InputError(f"Π(s) is undefined at s = {s}: {SINGULAR_REASON}. Use a larger s.")
        x, vectors = require_finite("x", as_floats("x", x)), self._spectrum.vectors
        if x.ndim not in (1, 2) or len(x) != len(vectors):
            raise InputError(
                f"x must have {len(vectors)} rows, one per moment, not shape {x.shape}."
            )
        scores = vectors.T @ x
        # (VK + sK)/(λ + s) = K + (I - KK′)VK/(λ + s), which holds at s = ∞ too.
        noise = self._spectrum.system.cov @ (vectors @ (scores.T * inverse).T)
        return self._spectrum.system.centre(vectors @ (scores - vectors.T @ noise) + noise)


def variances(name: str, s: ArrayLike) -> Floats:
    values = np.atleast_1d(as_floats(name, s))
    if values.ndim != 1:
        raise InputError(f"{name} must be one-dimensional, but its shape is {values.shape}.")
    if not (values >= 0).all():
        raise InputError(f"{name} is a variance: it must lie in [0, inf], not be negative or NaN.")
    return values
