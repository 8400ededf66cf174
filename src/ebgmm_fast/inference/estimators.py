"""GMM, BC and EB with their covariances, and the statistics that go with them."""

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from ..linalg.dense import PivotedCholesky
from .results import ChiSquareTest, Estimate
from .shrinkage import SINGULAR_REASON, Spectrum
from .system import NEGLIGIBLE, System

# A direction counts toward Hausman's rank if EB removes more than this share of BC's variance.
_NO_GAIN = 1e-10


def gmm_estimate(system: System) -> Estimate:
    """With the conventional sandwich, which assumes that the moments are right."""
    variance = system.noise_variance(system.sensitivity)
    is_zero = variance.diagonal() <= system.rounding_variance(system.sensitivity)
    if is_zero.any():
        raise InputError(
            f"The moment covariance (cov) leaves {system.moments.param_names[is_zero.argmax()]!r} "
            "with no sampling variance, to working precision. It is singular, or the moments "
            "differ in scale by many orders of magnitude and need rescaling."
        )
    return Estimate(system.moments.params, variance / system.moments.nobs)


def bc_estimate(system: System, s: float) -> Estimate:
    variance = system.variance(system.bc_sensitivity, s)
    if (variance.diagonal() <= system.rounding_variance(system.bc_sensitivity)).any():
        return _withheld(system, "the moment covariance is singular and leaves it no variance")
    return Estimate(system.bc_params, variance / system.moments.nobs)


def eb_estimate(spectrum: Spectrum, s: float) -> Estimate:
    system = spectrum.system
    params = spectrum.path(np.array([s]))[0][0]
    if np.isnan(params).any():
        return _withheld(system, SINGULAR_REASON)
    return Estimate(params, system.variance(spectrum.sensitivity(s), s) / system.moments.nobs)


def j_test(system: System) -> ChiSquareTest:
    """r′V⁻¹r at the estimate as it stands."""
    m, p = system.jacobian.shape
    if not system.cov_factor.is_full_rank:
        return ChiSquareTest(np.nan, m - p, "the moment covariance is singular")
    whitened = system.cov_factor.whiten(system.residuals)
    return ChiSquareTest(float(whitened @ whitened), m - p)


def hausman_test(spectrum: Spectrum, s: float, bc: Estimate, eb: Estimate) -> ChiSquareTest:
    """BC against EB, with the rank of V_BC - V_EB for degrees of freedom."""
    if bc.withheld or eb.withheld:
        return ChiSquareTest(np.nan, 0, "it needs both BC and EB")
    factor, scores = spectrum.contrast(s)
    whitened = _variance_factor(spectrum.system, bc).whiten(factor)
    _, values, directions = np.linalg.svd(whitened, full_matrices=False)
    seen = directions[values**2 > _NO_GAIN] @ scores
    if not len(seen):
        return ChiSquareTest(np.nan, 0, "EB equals BC here, so there is nothing to compare")
    return ChiSquareTest(float(seen @ seen), len(seen))


def leverage(system: System, sensitivity: Floats, estimate: Estimate) -> float:
    """The largest L_j′(LΣL′)⁻¹L_j over the original moments j."""
    whitened = _variance_factor(system, estimate).whiten(system.in_original_moments(sensitivity))
    return float((whitened**2).sum(axis=0).max())


def _variance_factor(system: System, estimate: Estimate) -> PivotedCholesky:
    variance = system.moments.nobs * estimate.cov
    return PivotedCholesky(variance, variance.diagonal(), NEGLIGIBLE / 1e3)


def _withheld(system: System, reason: str) -> Estimate:
    p = len(system.moments.params)
    return Estimate(np.full(p, np.nan), np.full((p, p), np.nan), reason)
