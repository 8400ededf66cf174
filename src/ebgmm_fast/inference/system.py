"""The linear maps of the repair: Λ, M = I + GΛ and M_μ = I - aw′.

a is the direction in which a common error moves the moments: ones, or D1 under a basis D. M and
M_μ are the identity plus a thin product, and are applied without being formed.
"""

import numpy as np

from ..arrays import Floats
from ..errors import InputError, listing
from ..linalg.dense import PivotedCholesky, symmetrised
from .checks import check_layout
from .moments import Moments

# At or below this κ̂, μ is unidentified. A numerical Jacobian leaves κ̂ near 1e-16 in that case.
UNIDENTIFIED_KAPPA = 1e-10
# A variance below this share of its scale is rounding error.
NEGLIGIBLE = 1e-11
_SINGULAR_WEIGHT, _DEPENDENT_JACOBIAN, _NEGATIVE_VARIANCE = 1e-13, 1e-10, -1e-7


class System:
    """Checked moments, with the maps that follow from G and W."""

    def __init__(self, moments: Moments) -> None:
        check_layout(moments)
        self.moments = moments
        self.jacobian, self.cov = moments.jacobian, symmetrised(moments.cov)
        self.root_n = float(np.sqrt(moments.nobs))
        self.residuals = self.root_n * moments.values  # r
        self.sensitivity = _sensitivity(moments)  # Λ

        # A variance that is zero but for rounding cannot be its own scale, so W lends a floor.
        variances, weights = self.cov.diagonal(), moments.weight.diagonal()
        self.cov_scale = np.maximum(variances, 1e-3 * np.abs(variances * weights).max() / weights)
        self.cov_factor = PivotedCholesky(self.cov, self.cov_scale, NEGLIGIBLE)
        if not self.cov_factor.is_full_rank:
            _require_semidefinite(self.cov, self.cov_scale)

        self.count = len(moments.labels)  # the m of Q = I - aa′/m
        ones = np.ones(self.count)
        self.direction = ones if moments.basis is None else moments.basis @ ones
        self.masked_direction = masked = self.mask(self.direction)
        self.kappa = float(masked @ masked) / self.count
        self.mu_identified = self.kappa > UNIDENTIFIED_KAPPA
        self.mean_weights = np.zeros_like(masked)  # w
        self.mu = 0.0
        if self.mu_identified:
            pulled_back = masked + (masked @ self.jacobian) @ self.sensitivity
            self.mean_weights = pulled_back / (masked @ masked)
            self.mu = float(masked @ self.residuals / (masked @ masked))
        else:
            self.kappa = 0.0

        self.bias_per_mu = self.sensitivity @ self.direction
        self.bc_sensitivity = self.sensitivity - np.outer(self.bias_per_mu, self.mean_weights)
        self.bc_params = moments.params - self.mu * self.bias_per_mu / self.root_n
        self.centred_residuals = self.residuals - self.mu * masked

    def mask(self, x: Floats) -> Floats:
        """Mx."""
        return x + self.jacobian @ (self.sensitivity @ x)

    def centre(self, x: Floats) -> Floats:
        """M_μx."""
        return x - np.multiply.outer(self.direction, self.mean_weights @ x)

    def in_original_moments(self, rows: Floats) -> Floats:
        return rows if self.moments.basis is None else rows @ self.moments.basis

    def noise_variance(self, sensitivity: Floats) -> Floats:
        """LVL′."""
        return symmetrised(sensitivity @ self.cov @ sensitivity.T)

    def contrasts(self, sensitivity: Floats) -> Floats:
        """The weights that L puts on the original moments' errors, less their mean."""
        rows = self.in_original_moments(sensitivity)
        return rows - rows.mean(axis=1, keepdims=True)

    def dispersion_variance(self, sensitivity: Floats) -> Floats:
        """LQL′."""
        rows = self.contrasts(sensitivity)
        return rows @ rows.T

    def variance(self, sensitivity: Floats, s: float) -> Floats:
        """L(V + sQ)L′."""
        return self.noise_variance(sensitivity) + s * self.dispersion_variance(sensitivity)

    def rounding_variance(self, sensitivity: Floats) -> Floats:
        """The level at or below which each diagonal entry of LVL′ means nothing."""
        return NEGLIGIBLE * (sensitivity**2 @ self.cov_scale)

    def moment_dispersion(self) -> float:
        """The paper's σ² before truncation, from tr V and thin products."""
        g, sensitivity = self.jacobian, self.sensitivity
        gram = g.T @ g

        def masked_trace(trace: float, product: Floats) -> float:  # tr(MAM′) from tr A and ΛA
            cross, square = np.sum(g.T * product), np.sum(gram * (product @ sensitivity.T))
            return float(trace + 2 * cross + square)

        noise = masked_trace(np.trace(self.cov), sensitivity @ self.cov)
        freedom = masked_trace(len(g), sensitivity) - self.kappa
        return float(self.centred_residuals @ self.centred_residuals - noise) / freedom


def _sensitivity(moments: Moments) -> Floats:
    """Λ by least squares on W's factor, since G′WG squares the condition number."""
    weight = symmetrised(moments.weight)
    factor = PivotedCholesky(weight, weight.diagonal(), _SINGULAR_WEIGHT)
    if not factor.is_full_rank:
        raise InputError(
            "weight must be positive definite, but it is singular or indefinite. Remove redundant "
            "moments, or check how it was inverted."
        )
    root = factor.lower[np.argsort(factor.kept)]
    whitened = root.T @ moments.jacobian
    lengths = np.linalg.norm(whitened, axis=0)
    left, values, right = np.linalg.svd(
        whitened / np.where(lengths > 0, lengths, 1.0), full_matrices=False
    )
    if values[-1] <= _DEPENDENT_JACOBIAN:
        names = [moments.param_names[k] for k in np.flatnonzero(np.abs(right[-1]) > 1e-6)]
        raise InputError(
            f"jacobian must have full column rank, but the moments do not identify "
            f"{listing(names)}. Fix or remove a parameter."
        )
    return -(right.T / values / lengths[:, None]) @ (root @ left).T


def _require_semidefinite(cov: Floats, scale: Floats) -> None:
    root = np.sqrt(np.where(scale > 0, scale, 1.0))
    if np.linalg.eigvalsh(cov / np.outer(root, root))[0] < _NEGATIVE_VARIANCE:
        raise InputError("cov must be positive semidefinite, but it has a negative eigenvalue.")
