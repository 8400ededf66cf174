"""GMM, BC and EB with their covariances, and the statistics that go with them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, Numbers
from ..errors import InputError
from ..linalg.dense import cholesky
from ..linalg.stacks import diagonal, times
from .dispersion import CLOSED_FORMS
from .likelihood import Likelihood, satterthwaite_df
from .moments import Moments
from .nested_clusters import nested_bc
from .repair_maps import NEGLIGIBLE, RepairMaps
from .results import Estimate, estimate_where
from .shrinkage import SINGULAR_REASON, Spectrum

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
    shrunk: Floats  # Λ_BC - Λ_EB
    likelihood: Likelihood | None = None


@dataclass(frozen=True, eq=False)
class Oracle:
    """BC and EB with μ and σ² known, from `Fit.oracle`."""

    bc: Estimate
    eb: Estimate


def estimate(moments: Moments, dispersion: str) -> Estimates:
    """The repair itself, for one set of moments or a stack."""
    maps = RepairMaps(moments)
    gmm = gmm_estimate(maps)
    spectrum, bc_rows = Spectrum(maps), maps.bc_sensitivity
    if reason := moments.source.why_no_dispersion:
        unknown, withheld = np.array(np.nan), estimate_where(np.False_, gmm.params, gmm.cov, reason)
        clusters = moments.source.moment_clusters
        bc = nested_bc(maps, np.array(clusters)) if clusters else withheld
        return Estimates(spectrum, unknown, unknown, gmm, bc, withheld, np.nan * bc_rows)
    likelihood = spectrum.likelihood if dispersion == "reml" else None
    sigma2_raw = likelihood.best if likelihood else CLOSED_FORMS[dispersion](maps)
    s = np.maximum(sigma2_raw, 0.0)
    shrunk = shrunk_rows(maps, s)
    bc, eb = _aware_pair(maps, maps.bc_params, bc_rows, shrunk, s)
    if likelihood:
        bc = replace(bc, df=satterthwaite_df(maps, likelihood, bc_rows))
        eb = replace(eb, df=satterthwaite_df(maps, likelihood, bc_rows - shrunk))
    return Estimates(spectrum, sigma2_raw, s, gmm, bc, eb, shrunk, likelihood)


def shrunk_rows(maps: RepairMaps, s: Numbers) -> Floats:
    """ΛΠ(s) = Λ_BC(V + sI)R(s), in a form that does not cancel at a large s. NaN if singular."""
    rows, inverse = maps.bc_sensitivity, maps.inverse(s)
    if inverse.is_singular:
        return np.full_like(rows, np.nan)
    limit = maps.in_span(rows)
    return rows - limit + inverse.times(maps.cov @ limit.mT).mT


def gmm_estimate(maps: RepairMaps) -> Estimate:
    """With the conventional sandwich, which assumes that the moments are right."""
    variance = maps.noise_variance(maps.sensitivity)
    if (excess := maps.moments.source.cov_excess) is not None:  # so as to equal other packages'
        added = maps.in_original_moments(maps.sensitivity) @ excess
        if cholesky(
            as_summed := variance - added @ added.T, NEGLIGIBLE, diagonal(variance)
        ).is_full_rank:
            variance = as_summed
    is_zero = diagonal(variance) <= maps.rounding_variance(maps.sensitivity)
    if is_zero.any():
        name = maps.moments.param_names[np.nonzero(is_zero)[-1][0]]
        raise InputError(
            f"The moment covariance (cov) leaves {name!r} with no sampling variance, to working "
            "precision. It is singular, or the moments differ in scale by many orders of "
            "magnitude and need rescaling."
        )
    return Estimate(maps.moments.params, variance / maps.moments.nobs)


def oracle(maps: RepairMaps, mu: Numbers, s: Numbers) -> Oracle:
    """With μ known the outer sensitivities are Λ and Λ(I - Π(s)), not centred by M_μ."""
    shrunk = shrunk_rows(maps, s)
    return Oracle(*_aware_pair(maps, maps.corrected(mu), maps.sensitivity, shrunk, s))


def sensitivities(
    maps: RepairMaps, shrunk: Floats, bc: Estimate, eb: Estimate
) -> dict[str, Floats]:
    """Λ_BC and Λ_EB, for those of the two that are not withheld."""
    both = (("BC", bc, maps.bc_sensitivity), ("EB", eb, maps.bc_sensitivity - shrunk))
    return {name: rows for name, estimate, rows in both if not estimate.withheld}


def j_statistic(maps: RepairMaps) -> Floats:
    """r′V⁻¹r at the estimate as it stands, for a V of full rank."""
    return (maps.cov_factor.whiten(maps.residuals[..., None]) ** 2).sum(axis=(-2, -1))


def hausman_statistic(estimates: Estimates) -> tuple[Floats, Ints]:
    """BC against EB, and the rank of V_BC - V_EB for degrees of freedom.

    That difference is the variance of the difference, which is free of cancellation.
    """
    maps = estimates.spectrum.maps
    rows = _in_standard_errors(estimates.bc.cov * maps.moments.nobs, estimates.shrunk)
    gains, directions = np.linalg.eigh(maps.variance(rows, estimates.sigma2))
    is_seen, scores = gains > _NO_GAIN, times(directions.mT, times(rows, maps.residuals))
    return (scores**2 / np.where(is_seen, gains, np.inf)).sum(axis=-1), is_seen.sum(axis=-1)


def leverage(maps: RepairMaps, sensitivity: Floats, s: float) -> float:
    """The largest L_j′(LΣL′)⁻¹L_j over the original moments j."""
    rows = maps.in_original_moments(sensitivity)
    whitened = _in_standard_errors(maps.variance(sensitivity, s), rows)
    return float((whitened**2).sum(axis=0).max())


def _aware_pair(
    maps: RepairMaps, params: Floats, rows: Floats, shrunk: Floats, s: Numbers
) -> tuple[Estimate, Estimate]:
    """A bias-corrected estimate and its sensitivity, before and after shrinkage."""
    eb_params = params - times(shrunk, maps.residuals) / maps.root_n
    return (
        _aware(maps, params, rows, s, _NO_VARIANCE),
        _aware(maps, eb_params, rows - shrunk, s, SINGULAR_REASON),
    )


def _aware(maps: RepairMaps, params: Floats, rows: Floats, s: Numbers, reason: str) -> Estimate:
    """An estimate with the covariance L(V + sQ)L′/n, unless that is made of rounding error."""
    variance = maps.variance(rows, s)
    is_real = (diagonal(variance) > maps.rounding_variance(rows)) & ~np.isnan(params)
    return estimate_where(is_real.all(axis=-1), params, variance / maps.moments.nobs, reason)


def _in_standard_errors(variance: Floats, columns: Floats) -> Floats:
    return cholesky(variance, NEGLIGIBLE / 1e3).whiten(columns)
