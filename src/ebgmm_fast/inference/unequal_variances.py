"""Variances that let each moment's error have a variance of its own: `dispersion="robust"`.

This is not in Kline (2026). With Ω and e as in `precision`, N = D′D and R = D′KK′D, the variance
of moment j's error is estimated by

    τ_j² = s + N_jj·e_j²/Ω_jj² - R_jj/Ω_jj,

and a sensitivity L gets the variance LVL′ + L diag(τ²)L′. For a diagonal V that is the HC3 sandwich
of MacKinnon and White (1985), over moments. N_jj keeps a court of two judges from counting twice.
"""

from dataclasses import dataclass

import numpy as np

from ..linalg.dense import COLLINEAR, cholesky
from ..linalg.operators import Inverse
from ..linalg.stacks import diagonal
from ..support.arrays import Floats, Numbers
from .precision import Precision
from .repair_maps import EQUAL_WEIGHTS, RepairMaps

_SMALL_SHIFT = 1e-3  # of the mean variance


@dataclass(frozen=True, eq=False)
class UnequalVariances:
    """The estimates τ², which are linear in the squares of the residuals."""

    precision: Precision
    s: Numbers  # the working variance, at which Ω was made

    @property
    def intercepts(self) -> Floats:
        """τ_j² at e_j = 0, (m₀,). A moment that has no residual keeps s."""
        return np.asarray(self.s)[..., None] - self.precision.unfitted * self.precision.reciprocals

    @property
    def slopes(self) -> Floats:
        """The rise of τ_j² with e_j², (m₀,)."""
        return self.precision.in_basis * self.precision.reciprocals**2

    def spread(self, rows: Floats, residuals: Floats) -> Floats:
        """L diag(τ²)L′, which may be indefinite, for `rows` L (k, m₀) and `residuals` e (m₀,)."""
        return (rows * (self.intercepts + self.slopes * residuals**2)[..., None, :]) @ rows.mT

    def df(self, rows: Floats, noise: Floats, variances: Floats) -> Floats:
        """Compute t degrees of freedom, (p,), for `variances` (p,) of which `noise` (p,) is known.

        They are Bell and McCaffrey's (2002), which take the errors to have equal variances, plus
        twice the share that is noise. That addition was chosen by simulation: a variance that is
        near its floor cannot be far too small.
        """
        precision, squares = self.precision, rows**2
        means = self.intercepts + self.slopes * precision.diagonal
        expected = noise + np.vecdot(squares, means[..., None, :])
        each = np.moveaxis(squares * self.slopes[..., None, :], -2, 0)
        paired = np.stack([precision.paired(weights) for weights in each], axis=-1)
        # Where the errors do not affect an estimate, the floor makes t all but normal.
        df = expected**2 / np.maximum(paired, EQUAL_WEIGHTS * variances**2)
        return np.maximum(df, 1.0) + 2 * noise / variances


class RobustVariance:
    """The variance of any sensitivity of a fit, from its residuals at the working variance s.

    `inverse` is R(s). Any s gives a valid sandwich, so if that is singular a larger one is used.
    """

    def __init__(self, maps: RepairMaps, s: Numbers, inverse: Inverse) -> None:
        if inverse.is_singular:
            s = s + _SMALL_SHIFT * maps.cov.trace() / len(maps.residuals)
            inverse = maps.inverse(s)
        precision = Precision.of(inverse, maps.basis, maps.span)
        self._maps, self._errors = maps, UnequalVariances(precision, s)
        residuals = maps.in_original_moments(maps.residuals[..., None, :])
        self._residuals = precision.times(residuals.mT)[..., 0]

    def __call__(self, sensitivity: Floats) -> Floats:
        """LVL′ + L diag(τ²)L′, (k, k), but no less than LVL′, for a sensitivity L (k, m)."""
        maps = self._maps
        noise, rows = maps.noise_variance(sensitivity), maps.contrasts(sensitivity)
        if np.isnan(noise).any():  # EB is withheld
            return noise
        spread = self._errors.spread(rows, self._residuals)
        return noise + positive_part(spread, maps.variance(sensitivity, self._errors.s))

    def df(self, sensitivity: Floats) -> Floats:
        """The t degrees of freedom, (p,), of the variances that this gives a sensitivity."""
        noise = diagonal(self._maps.noise_variance(sensitivity))
        return self._errors.df(
            self._maps.contrasts(sensitivity), noise, diagonal(self(sensitivity))
        )


def positive_part(matrix: Floats, metric: Floats) -> Floats:
    """Set to zero the negative eigenvalues of a symmetric (k, k) matrix, against a `metric`.

    The metric is a variance in the same units, so that the result does not depend on them.
    """
    factor = cholesky(metric, COLLINEAR)
    values, vectors = np.linalg.eigh(factor.whiten(factor.whiten(matrix).mT))
    root = factor.whiten(metric).mT @ vectors * np.sqrt(np.maximum(values, 0.0))[..., None, :]
    return root @ root.mT
