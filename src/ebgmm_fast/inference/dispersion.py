"""The paper's two estimators of σ², the variance of the moments' errors."""

import numpy as np

from ..support.arrays import Floats
from ..support.errors import InputError
from .repair_maps import RepairMaps


def from_moments(maps: RepairMaps) -> Floats:
    """Estimate σ² by the method of moments (Kline 2026, section 6.2).

        σ̃² = (‖r - μ̂M1‖² - tr MVM′)/tr M′MQ

    M is the identity plus rank p, so the traces need only tr V and products with p columns. The
    estimate, one for each problem of a stack, is not truncated and so may be negative.
    """
    g, sensitivity = maps.jacobian, maps.sensitivity
    gram = g.mT @ g

    def masked_trace(trace: Floats | int, product: Floats) -> Floats:  # tr(MAM′) from tr A and ΛA
        cross, square = g.mT * product, gram * (product @ sensitivity.mT)
        return trace + 2 * cross.sum(axis=(-2, -1)) + square.sum(axis=(-2, -1))

    noise = masked_trace(maps.cov.trace(), sensitivity @ maps.cov)
    denominator = masked_trace(g.shape[-2], sensitivity) - maps.kappa  # tr M′MQ = tr MM′ - κ̂
    return (np.vecdot(maps.centred_residuals, maps.centred_residuals) - noise) / denominator


def from_j(maps: RepairMaps) -> Floats:
    """Estimate σ² from the J statistic (Kline 2026, section 6.2.1).

        σ̃² = (r′R(0)r - (m - p))/tr M′V⁻¹MQ

    M is that of W = V⁻¹, whatever the fit's own W is. M′V⁻¹M is then R(0) + hh′/(h′Vh), where R(0)
    = K diag(1/λ) K′, and h completes K in the complement of G with K′Vh = 0. The second term is the
    one that estimating μ removes from J.

    The estimate, one for each problem of a stack, is not truncated and so may be negative. It
    raises `InputError` if V is singular, or clusters leave its inverse without meaning.
    """
    m, p = maps.jacobian.shape[-2:]
    if reason := maps.moments.source.limits.why_no_inverse(m):
        raise InputError(f"dispersion='j' is not available: {reason}. Use dispersion='moments'.")
    inverse = maps.inverse(0.0)
    if not maps.cov_factor.is_full_rank or inverse.is_singular:
        raise InputError(
            "dispersion='j' needs the inverse of the moment covariance, which is singular to "
            "working precision. Use dispersion='moments'."
        )
    denominator = inverse.trace()
    if maps.mu_identified:
        last = maps.span[..., -1:]
        row = (last - inverse.times(maps.cov @ last)).mT  # h′
        denominator += (maps.dispersion_variance(row) / maps.noise_variance(row))[..., 0, 0]
    solved = inverse.times(maps.residuals[..., None])[..., 0]
    return (np.vecdot(solved, maps.residuals) - (m - p)) / denominator


CLOSED_FORMS = {"moments": from_moments, "j": from_j}
DISPERSIONS = [*CLOSED_FORMS, "reml", "robust"]
