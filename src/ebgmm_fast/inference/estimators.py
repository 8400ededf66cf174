"""GMM, BC and EB with their covariances, and the statistics that go with them.

Sections are those of Kline (2026), and the letters those of `repair_maps`. Shapes are for one
problem; a stack adds leading axes. s is the variance of the moments' errors.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from ..linalg.dense import cholesky
from ..linalg.operators import Inverse
from ..linalg.stacks import diagonal, times
from ..support.arrays import Floats, Ints, Numbers
from ..support.errors import InputError
from .dispersion import CLOSED_FORMS, from_moments
from .likelihood import Likelihood, satterthwaite_df
from .moments import Moments
from .nested_clusters import nested_bc
from .repair_maps import NEGLIGIBLE, RepairMaps
from .results import Estimate, estimate_where
from .shrinkage import SINGULAR_REASON, Spectrum
from .unequal_variances import RobustVariance

# From a sensitivity (k, m) to its variance (k, k), from noise and errors together.
Variance: TypeAlias = Callable[[Floats], Floats]

# A direction counts toward Hausman's rank if EB removes more than this share of BC's variance.
_NO_GAIN = 1e-10
_NO_VARIANCE = "the moment covariance is singular and leaves it no variance"


class Estimates(NamedTuple):
    """The numbers of a repair, before its tests and notes."""

    spectrum: Spectrum  # the maps, with any decomposition of V that was made
    sigma2_raw: Floats  # σ̂² before truncation at 0; NaN if it is not identified
    sigma2: Floats  # the same after truncation
    gmm: Estimate
    bc: Estimate
    eb: Estimate
    shrinkage_rows: Floats  # (p, m): ΛΠ(σ̂²) = Λ_BC - Λ_EB
    variance: Variance  # that behind the standard errors of BC and EB
    inverse: Inverse | None = None  # R(σ̂²), if there is a σ̂²
    likelihood: Likelihood | None = None  # the restricted likelihood, if REML was run


@dataclass(frozen=True, eq=False)
class Oracle:
    """BC and EB with μ and σ² taken as known, from `Fit.oracle`.

    Attributes
    ----------
    bc : Estimate
        θ̂ - μΛ1/√n.
    eb : Estimate
        `bc` minus ΛΠ(σ²)r/√n. Π is built for an estimated μ, so this can be the noisier of the two.
    """

    bc: Estimate
    eb: Estimate


def estimate(moments: Moments, dispersion: str) -> Estimates:
    """Estimate σ², and then GMM, BC and EB with their covariances (sections 6, 7 and 8.2).

    `moments` must have had its layout checked, and `dispersion` is one of `DISPERSIONS`. Where
    σ² is not identified EB is withheld, and so is BC unless `nested_bc` applies.
    """
    maps = RepairMaps(moments)
    gmm = gmm_estimate(maps)
    spectrum, bc_rows = Spectrum(maps), maps.bc_sensitivity
    if reason := moments.source.why_no_dispersion:
        unknown = np.array(np.nan)
        withheld = estimate_where(np.False_, gmm.params, gmm.cov, reason)
        clusters = moments.source.limits.moment_pieces
        bc = nested_bc(maps, np.array(clusters)) if clusters else withheld
        shrunk, no_variance = np.nan * bc_rows, partial(maps.variance, s=unknown)
        return Estimates(spectrum, unknown, unknown, gmm, bc, withheld, shrunk, no_variance)
    likelihood = None if dispersion in CLOSED_FORMS else spectrum.likelihood
    sigma2_raw = likelihood.best if likelihood else CLOSED_FORMS[dispersion](maps)
    if dispersion == "robust" and moments.source.limits.pieces:
        # Such a V holds part of rr′, which can pull REML to zero and hide the residuals.
        sigma2_raw = np.maximum(sigma2_raw, from_moments(maps))
    s = np.maximum(sigma2_raw, 0.0)
    inverse = maps.inverse(s)
    shrunk, variance = shrunk_rows(maps, inverse), variance_under(dispersion, maps, s, inverse)
    bc, eb = _aware_pair(maps, maps.bc_params, bc_rows, shrunk, variance)
    if likelihood:
        of_reml = partial(satterthwaite_df, maps, likelihood)
        df = variance.df if isinstance(variance, RobustVariance) else of_reml
        bc, eb = replace(bc, df=df(bc_rows)), replace(eb, df=df(bc_rows - shrunk))
    return Estimates(spectrum, sigma2_raw, s, gmm, bc, eb, shrunk, variance, inverse, likelihood)


def variance_under(
    dispersion: str, maps: RepairMaps, s: Numbers, inverse: Inverse | None = None
) -> Variance:
    """Choose how a sensitivity's variance is found at σ² = s. `inverse` is R(s), if it is known."""
    if dispersion == "robust":
        return RobustVariance(maps, s, inverse or maps.inverse(s))
    return partial(maps.variance, s=s)


def shrunk_rows(maps: RepairMaps, inverse: Inverse) -> Floats:
    """Compute ΛΠ(s) = Λ_BC(V + sI)R(s), by which shrinkage lowers BC's sensitivity (section 7.3).

    With L = Λ_BC(I - KK′), it is computed as Λ_BC - L + LVR(s), which does not cancel at a large s.
    The result is (p, m), and NaN if the `inverse` R(s) is singular.
    """
    rows = maps.bc_sensitivity
    if inverse.is_singular:
        return np.full_like(rows, np.nan)
    limit = maps.in_span(rows)
    return rows - limit + inverse.times_after(maps.cov, limit.mT).mT


def gmm_estimate(maps: RepairMaps) -> Estimate:
    """Give θ̂ its conventional covariance ΛVΛ′/n, which assumes correct moments (section 1.1).

    If two-way clusters left V indefinite and it was repaired, the V from before the repair is used,
    provided that the result is positive definite. It raises `InputError` if V leaves a parameter
    with no variance.
    """
    variance = maps.noise_variance(maps.sensitivity)
    if (excess := maps.moments.source.limits.excess) is not None:  # so as to equal other packages'
        added = maps.in_original_moments(maps.sensitivity) @ excess
        as_summed = variance - added @ added.T
        if cholesky(as_summed, NEGLIGIBLE, diagonal(variance)).is_full_rank:
            variance = as_summed
    is_zero = diagonal(variance) <= maps.rounding_variance(maps.sensitivity)
    if is_zero.any():
        *_, positions = np.nonzero(is_zero)  # the last axis is that of the parameters
        name = maps.moments.param_names[positions[0]]
        raise InputError(
            f"The moment covariance (cov) leaves {name!r} with no sampling variance, to working "
            "precision. It is singular, or the moments differ in scale by many orders of "
            "magnitude and need rescaling."
        )
    return Estimate(maps.moments.params, variance / maps.moments.nobs)


def oracle(maps: RepairMaps, mu: Numbers, s: Numbers) -> Oracle:
    """Compute BC and EB with μ and σ² known (section 9.3).

    μ is not estimated, so the sensitivities are Λ and Λ(I - Π(s)), without the factor M_μ.
    """
    shrunk, variance = shrunk_rows(maps, maps.inverse(s)), partial(maps.variance, s=s)
    return Oracle(*_aware_pair(maps, maps.corrected(mu), maps.sensitivity, shrunk, variance))


def sensitivities(
    maps: RepairMaps, shrunk: Floats, bc: Estimate, eb: Estimate
) -> dict[str, Floats]:
    """Collect Λ_BC and Λ_EB, leaving out that of a withheld estimate (section 8.1.2).

    `shrunk` (p, m) is Λ_BC - Λ_EB. The result's keys are "BC" and "EB".
    """
    both = (("BC", bc, maps.bc_sensitivity), ("EB", eb, maps.bc_sensitivity - shrunk))
    return {name: rows for name, estimate, rows in both if not estimate.withheld}


def j_statistic(maps: RepairMaps) -> Floats:
    """J = r′V⁻¹r at θ̂, not minimised again, for a V of full rank (section 6.2.1)."""
    return np.vecdot(maps.cov_factor.solve(maps.residuals[..., None])[..., 0], maps.residuals)


def hausman_statistic(estimates: Estimates) -> tuple[Floats, Ints]:
    """Compute n·d′(V_BC - V_EB)⁺d for d = θ̂_EB - θ̂_BC (section 8.3.1, after Hausman 1978).

    V_BC - V_EB equals the variance of √n·d, and is computed as that, which avoids a subtraction.
    Neither estimate may be withheld. The second result is the degrees of freedom, which is the rank
    of V_BC - V_EB.
    """
    maps = estimates.spectrum.maps
    rows = _in_standard_errors(estimates.bc.cov * maps.moments.nobs, estimates.shrinkage_rows)
    gains, directions = np.linalg.eigh(estimates.variance(rows))
    is_seen = gains > _NO_GAIN
    scores = times(directions.mT, times(rows, maps.residuals))
    return (scores**2 / np.where(is_seen, gains, np.inf)).sum(axis=-1), is_seen.sum(axis=-1)


def leverage(maps: RepairMaps, sensitivity: Floats, variance: Floats) -> float:
    """Compute the largest Lindeberg leverage, max_j L_j′(L(V + sQ)L′)⁻¹L_j (section 8.1.1).

    L is `sensitivity` (p, m), and the maximum is over its columns in the original moments. The
    middle term is its `variance` (p, p).
    """
    rows = maps.in_original_moments(sensitivity)
    whitened = _in_standard_errors(variance, rows)
    return float((whitened**2).sum(axis=0).max())


def _aware_pair(
    maps: RepairMaps, params: Floats, rows: Floats, shrunk: Floats, variance: Variance
) -> tuple[Estimate, Estimate]:
    """BC and EB, from BC's `params` (p,), its sensitivity `rows` (p, m) and ΛΠ(s) (p, m)."""
    eb_params = params - times(shrunk, maps.residuals) / maps.root_n
    return (
        _aware(maps, params, rows, variance(rows), _NO_VARIANCE),
        _aware(maps, eb_params, rows - shrunk, variance(rows - shrunk), SINGULAR_REASON),
    )


def _aware(
    maps: RepairMaps, params: Floats, rows: Floats, variance: Floats, reason: str
) -> Estimate:
    """An estimate with the misspecification-aware covariance `variance`/n (section 8.2).

    `rows` (p, m) is its sensitivity. It is withheld for `reason` if a variance is rounding error.
    """
    is_defined = (diagonal(variance) > maps.rounding_variance(rows)) & ~np.isnan(params)
    return estimate_where(is_defined.all(axis=-1), params, variance / maps.moments.nobs, reason)


def _in_standard_errors(variance: Floats, columns: Floats) -> Floats:
    """Whiten `columns` (p, k) by a Cholesky factor of `variance` (p, p)."""
    return cholesky(variance, NEGLIGIBLE / 1e3).whiten(columns)
