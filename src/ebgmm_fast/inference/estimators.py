"""GMM, BC and EB with their covariances, and the statistics that go with them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, Numbers
from ..errors import InputError
from ..linalg.dense import cholesky
from ..linalg.stacks import diagonal, times
from .dispersion import ESTIMATORS, satterthwaite_df
from .moments import Moments
from .results import Estimate, estimate_where
from .shrinkage import SINGULAR_REASON, Spectrum
from .system import NEGLIGIBLE, System

# A direction counts toward Hausman's rank if EB removes more than this share of BC's variance.
_NO_GAIN = 1e-10
_NO_VARIANCE = "the moment covariance is singular and leaves it no variance"


class Estimates(NamedTuple):
    spectrum: Spectrum
    sigma2_raw: Floats
    sigma2: Floats
    gmm: Estimate
    bc: Estimate
    eb: Estimate


@dataclass(frozen=True, eq=False)
class Oracle:
    """BC and EB with μ and σ² known, from `Fit.oracle`."""

    bc: Estimate
    eb: Estimate


def estimate(moments: Moments, dispersion: str) -> Estimates:
    """The repair itself, for one set of moments or a stack."""
    system = System(moments)
    gmm = gmm_estimate(system)
    spectrum = Spectrum(system)
    sigma2_raw = ESTIMATORS[dispersion](spectrum)
    s = np.maximum(sigma2_raw, 0.0)
    bc_rows, eb_rows = system.bc_sensitivity, spectrum.sensitivity(s)
    bc = _aware(system, system.bc_params, bc_rows, s, _NO_VARIANCE)
    eb = _aware(system, _eb_params(spectrum, s), eb_rows, s, SINGULAR_REASON)
    if dispersion == "reml":
        bc = replace(bc, df=satterthwaite_df(spectrum, bc_rows, s))
        eb = replace(eb, df=satterthwaite_df(spectrum, eb_rows, s))
    return Estimates(spectrum, sigma2_raw, s, gmm, bc, eb)


def gmm_estimate(system: System) -> Estimate:
    """With the conventional sandwich, which assumes that the moments are right."""
    variance = system.noise_variance(system.sensitivity)
    is_zero = diagonal(variance) <= system.rounding_variance(system.sensitivity)
    if is_zero.any():
        name = system.moments.param_names[np.nonzero(is_zero)[-1][0]]
        raise InputError(
            f"The moment covariance (cov) leaves {name!r} with no sampling variance, to working "
            "precision. It is singular, or the moments differ in scale by many orders of "
            "magnitude and need rescaling."
        )
    return Estimate(system.moments.params, variance / system.moments.nobs)


def oracle(spectrum: Spectrum, mu: Numbers, s: Numbers) -> Oracle:
    """With μ known the outer sensitivities are Λ and Λ(I - Π(s)), not centred by M_μ."""
    system = spectrum.system
    bc_params = system.corrected(mu)
    eb_params = bc_params + (_eb_params(spectrum, s) - system.bc_params)
    eb_rows = system.sensitivity + (spectrum.sensitivity(s) - system.bc_sensitivity)
    return Oracle(
        _aware(system, bc_params, system.sensitivity, s, _NO_VARIANCE),
        _aware(system, eb_params, eb_rows, s, SINGULAR_REASON),
    )


def sensitivities(spectrum: Spectrum, s: float, bc: Estimate, eb: Estimate) -> dict[str, Floats]:
    """Λ_BC and Λ_EB, for those of the two that are not withheld."""
    both = (("BC", bc, spectrum.system.bc_sensitivity), ("EB", eb, spectrum.sensitivity(s)))
    return {name: rows for name, estimate, rows in both if not estimate.withheld}


def j_statistic(system: System) -> Floats:
    """r′V⁻¹r at the estimate as it stands, for a V of full rank."""
    return (system.cov_factor.whiten(system.residuals[..., None]) ** 2).sum(axis=(-2, -1))


def hausman_statistic(spectrum: Spectrum, s: Numbers) -> tuple[Floats, Ints]:
    """BC against EB, and the rank of V_BC - V_EB for degrees of freedom."""
    system = spectrum.system
    factor, scores = spectrum.contrast(s)
    whitened = _in_standard_errors(system.variance(system.bc_sensitivity, s), factor)
    _, values, directions = np.linalg.svd(whitened, full_matrices=False)
    is_seen = values**2 > _NO_GAIN
    return (is_seen * times(directions, scores) ** 2).sum(axis=-1), is_seen.sum(axis=-1)


def leverage(system: System, sensitivity: Floats, s: float) -> float:
    """The largest L_j′(LΣL′)⁻¹L_j over the original moments j."""
    rows = system.in_original_moments(sensitivity)
    whitened = _in_standard_errors(system.variance(sensitivity, s), rows)
    return float((whitened**2).sum(axis=0).max())


def _eb_params(spectrum: Spectrum, s: Numbers) -> Floats:
    return spectrum.path(np.asarray(s)[..., None])[0][..., 0, :]


def _aware(system: System, params: Floats, rows: Floats, s: Numbers, reason: str) -> Estimate:
    """An estimate with the covariance L(V + sQ)L′/n, unless that is made of rounding error."""
    variance = system.variance(rows, s)
    is_real = (diagonal(variance) > system.rounding_variance(rows)) & ~np.isnan(params)
    return estimate_where(is_real.all(axis=-1), params, variance / system.moments.nobs, reason)


def _in_standard_errors(variance: Floats, columns: Floats) -> Floats:
    return cholesky(variance, NEGLIGIBLE / 1e3).whiten(columns)
