"""The paper's two estimators of σ², the variance of the moments' errors."""

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from ..linalg.stacks import diagonal
from .repair_maps import RepairMaps


def from_moments(maps: RepairMaps) -> Floats:
    """The paper's estimator before truncation, from tr V and thin products."""
    g, sensitivity = maps.jacobian, maps.sensitivity
    gram = g.mT @ g

    def masked_trace(trace: Floats | int, product: Floats) -> Floats:  # tr(MAM′) from tr A and ΛA
        cross, square = g.mT * product, gram * (product @ sensitivity.mT)
        return trace + 2 * cross.sum(axis=(-2, -1)) + square.sum(axis=(-2, -1))

    noise = masked_trace(diagonal(maps.cov).sum(axis=-1), sensitivity @ maps.cov)
    freedom = masked_trace(g.shape[-2], sensitivity) - maps.kappa  # tr M′MQ = tr MM′ - κ̂
    return (np.vecdot(maps.centred_residuals, maps.centred_residuals) - noise) / freedom


def from_j(maps: RepairMaps) -> Floats:
    """The paper's J-based estimator before truncation, with the M of W = V⁻¹ whatever W is.

    M′V⁻¹M is then K diag(1/λ) K′ + hh′/(h′Vh), where h completes K in the complement of G and
    K′Vh = 0. The second term is the one that estimating μ removes from J.
    """
    m, p = maps.jacobian.shape[-2:]
    if reason := maps.moments.source.why_no_inverse(m):
        raise InputError(f"dispersion='j' is not available: {reason}. Use dispersion='moments'.")
    inverse = maps.inverse(0.0)
    if not maps.cov_factor.is_full_rank or inverse.is_singular:
        raise InputError(
            "dispersion='j' needs the inverse of the moment covariance, which is singular to "
            "working precision. Use dispersion='moments'."
        )
    freedom = diagonal(inverse.matrix()).sum(axis=-1)
    if maps.mu_identified:
        last = maps.span[..., -1:]
        row = (last - inverse.times(maps.cov @ last)).mT  # h′
        freedom += (maps.dispersion_variance(row) / maps.noise_variance(row))[..., 0, 0]
    solved = inverse.times(maps.residuals[..., None])[..., 0]
    return (np.vecdot(solved, maps.residuals) - (m - p)) / freedom


CLOSED_FORMS = {"moments": from_moments, "j": from_j}
DISPERSIONS = [*CLOSED_FORMS, "reml"]
