"""The shrinkage operator Π(s) of Kline (2026), section 7.3, and EB as a function of s.

The paper defines Π by a pseudoinverse. The form here, from one eigendecomposition that serves every
s, is this package's own. The letters are those of `repair_maps`.
"""

from __future__ import annotations  # so that help() shows types by their short names

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..linalg.operators import Inverses
from ..linalg.stacks import diagonal
from ..support.arrays import Floats, as_floats, require_finite
from ..support.errors import InputError
from ..support.memory import refuses_out_of_memory, require_memory
from .likelihood import Likelihood
from .repair_maps import EQUAL_WEIGHTS, RepairMaps

SINGULAR_REASON = (
    "the moment covariance is singular to working precision on the directions that EB uses. "
    "Some moments have no sampling noise, repeat others, or differ in scale by many orders of "
    "magnitude"
)


class Spectrum:
    """Work at many values of s. What V needs for it, such as its eigenvectors, is made once."""

    def __init__(self, maps: RepairMaps) -> None:
        self.maps = maps

    @cached_property
    def _inverses(self) -> Inverses:
        return self.maps.cov.inverses(self.maps.span, self.maps.variance_floor)

    @cached_property
    def likelihood(self) -> Likelihood:
        """The restricted likelihood of σ²."""
        return Likelihood(self._inverses, self.maps.residuals)

    def path(self, s: Floats) -> tuple[Floats, Floats]:
        """Compute EB and its variance at each s, at O(mp) each once V is decomposed.

        With L = Λ_BC(I - KK′), which is EB's sensitivity at s = ∞,

            Λ_EB(s) = L - LVR(s),    V_EB(s) = L(V + sQ)L′ - LVR(s)VL′.

        For j values of s, from 0 to inf, it gives the estimates and the diagonal of V_EB, not
        divided by n. Both are (j, p), with NaN in a row that would be rounding error.
        """
        maps = self.maps
        # Λ_EB(s) = limit - coupling · R(s), with both factors free of s.
        limit = maps.in_span(maps.bc_sensitivity)
        coupling = limit @ maps.cov
        residuals = np.broadcast_to(maps.residuals, coupling.shape)
        pairs = np.vstack([residuals, coupling]).T, np.vstack([coupling, coupling]).T
        correction, gain = np.split(self._inverses.bilinear(s, *pairs), 2, axis=1)
        correction += (maps.bc_sensitivity - limit) @ maps.residuals
        spread = diagonal(maps.dispersion_variance(limit))
        # A parameter that only a common error moves has no spread, however large s is.
        spread = np.where(spread > EQUAL_WEIGHTS * (limit**2).sum(axis=-1), spread, 0.0)
        variance = np.where(spread > 0, s[:, None], 0.0) * spread - gain
        variance += diagonal(maps.noise_variance(limit))
        is_defined = (variance > maps.rounding_variance(limit)).all(axis=-1, keepdims=True)
        params = maps.bc_params - correction / maps.root_n
        return np.where(is_defined, params, np.nan), np.where(is_defined, variance, np.nan)

    def shrink(self, s: Floats, columns: Floats) -> Floats:
        """Compute Π(s)X = M_μ(V + sI)R(s)X, without forming Π(s).

        There may be j values of s or j `columns` X, but not both. The result is (m, j), and NaN
        where K′(V + sI)K is singular.
        """
        maps, solved = self.maps, self._inverses.solve(s, columns)
        # (V + sI)R(s) = KK′ + (I - KK′)VR(s), which holds at s = ∞ too.
        return maps.centre(columns + maps.in_span((maps.cov @ solved - columns).mT).mT)


class Shrinkage:
    """The shrinkage operator Π(s) for any variance s of the moments' errors, 0 ≤ s ≤ ∞.

    It comes from `Fit.shrinkage` or `backend.shrinkage`. Π(s)r is the best linear predictor of the
    centred moments from their residuals r = √n·ĝ(θ̂), and EB is θ̂_BC - ΛΠ(σ̂²)r/√n (Kline 2026,
    section 7.3).

    Let G be the Jacobian, V the moment covariance, and M_μ the matrix that takes out the estimated
    mean error. K is an orthonormal basis of the complement of span[G, 1] with K′VK = diag(λ). Then

        Π(s) = M_μ (VK + sK) diag(1/(λ + s)) K′,    Π(∞) = M_μ KK′.

    The rank is known to be m - p - 1, so this form needs no pseudoinverse. If μ is unidentified,
    the span is that of G alone and M_μ = I. If the moments have a `basis`, Π is in its coordinates.
    """

    def __init__(self, spectrum: Spectrum) -> None:
        self._spectrum = spectrum

    @refuses_out_of_memory
    def matrix(self, s: float) -> Floats:
        """Form Π(s) as an array.

        Parameters
        ----------
        s : float
            The variance of the moments' errors, from 0 to inf.

        Returns
        -------
        (m, m) array

        Raises
        ------
        InputError
            If s is negative or NaN, the moment covariance is too near singular at this s, or the
            array does not fit in memory.
        """
        m = len(self._spectrum.maps.residuals)
        require_memory(8 * m * m, f"Π(s) for {m:,} moments", "Use shrinkage.apply.")
        return self.apply(s, np.eye(m))

    @refuses_out_of_memory
    def apply(self, s: float, x: ArrayLike) -> Floats:
        """Compute Π(s)x without forming Π(s).

        Parameters
        ----------
        s : float
            The variance of the moments' errors, from 0 to inf.
        x : (m,) or (m, k) array
            A vector or columns, with a row for each moment.

        Returns
        -------
        array
            In the shape of `x`.

        Raises
        ------
        InputError
            If s is not one number in that range, `x` has the wrong shape or is not finite, or the
            moment covariance is too near singular at this s.
        """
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
    """Read the argument `name` as a vector of variances, each from 0 to inf, or raise."""
    values = np.atleast_1d(as_floats(name, s))
    if values.ndim != 1:
        raise InputError(f"{name} must be one-dimensional, but its shape is {values.shape}.")
    if not (values >= 0).all():
        raise InputError(f"{name} is a variance: it must lie in [0, inf], not be negative or NaN.")
    return values
