"""The linear maps of the repair: Λ, M = I + GΛ and M_μ = I - aw′.

a is the direction in which a common error moves the moments: ones, or D1 under a basis D. M and
M_μ are the identity plus a thin product, and are applied without being formed.

Leading axes of the arrays are a stack of separate problems, here and in all that builds on
`RepairMaps`. That is how the Monte Carlo driver runs many draws through one call.
"""

from collections.abc import Sequence

import numpy as np

from ..arrays import Floats, Numbers
from ..errors import InputError, listing
from ..linalg.dense import PivotedCholesky, cholesky, symmetrised
from ..linalg.low_rank import Matrix, as_dense
from ..linalg.restricted import DenseInverse, LowRankInverse, restricted_inverse
from ..linalg.stacks import diagonal, outer, times, with_column
from .moments import Moments

# At or below this κ̂, μ is unidentified. A numerical Jacobian leaves κ̂ near 1e-16 in that case.
UNIDENTIFIED_KAPPA = 1e-10
# A variance below this share of its scale is rounding error.
NEGLIGIBLE = 1e-11
# Eigenvalues carry an absolute error of about 1e-16 times the largest variance.
_SINGULAR = 1e-12
# Weights on the moments count as equal if their variance is below this share of their square.
EQUAL_WEIGHTS = 1e-20
_SINGULAR_WEIGHT, _DEPENDENT_JACOBIAN, _NEGATIVE_VARIANCE = 1e-13, 1e-10, -1e-7


class RepairMaps:
    """Moments of a checked layout, with the maps that follow from G and W."""

    def __init__(self, moments: Moments) -> None:
        self.moments = moments
        weight, cov, self.basis = moments._matrices
        self.jacobian, self.cov = moments.jacobian, symmetrised(cov)
        self.root_n = float(np.sqrt(moments.nobs))
        self.residuals = self.root_n * moments.values  # r
        root = weight_root(weight)
        self.sensitivity = least_squares(root, -self.jacobian, moments.param_names) @ root.mT  # Λ

        self.cov_scale = cov_scale(self.cov, weight)
        self.cov_factor = cholesky(self.cov, NEGLIGIBLE, self.cov_scale)
        if isinstance(self.cov_factor, PivotedCholesky) and not self.cov_factor.is_full_rank:
            _require_semidefinite(as_dense(self.cov), self.cov_scale, self.cov_factor)

        self.count = len(moments.labels)  # the m of Q = I - aa′/m
        self.direction = mean_direction(self.basis, self.count)
        self.bias_per_mu = self.sensitivity @ self.direction
        masked = self.direction + times(self.jacobian, self.bias_per_mu)
        length = np.vecdot(masked, masked)
        self.mu_identified = bool((length > UNIDENTIFIED_KAPPA * self.count).all())
        self.kappa = length / self.count * self.mu_identified
        slopes = masked / length[..., None] if self.mu_identified else np.zeros_like(masked)
        self.mean_weights = self.masked_rows(slopes[..., None, :])[..., 0, :]  # w
        self.mu = np.vecdot(slopes, self.residuals)

        self.bc_sensitivity = self.centred_rows(self.sensitivity)
        self.bc_params = self.corrected(self.mu)
        self.centred_residuals = self.residuals - self.mu[..., None] * masked

        fitted = with_column(self.jacobian, masked) if self.mu_identified else self.jacobian
        self.span: Floats = np.linalg.qr(fitted).Q  # of [G, a], or of G if μ is unidentified
        self.variance_floor = _SINGULAR * diagonal(self.cov).max(axis=-1, keepdims=True)

    def inverse(self, s: Numbers) -> DenseInverse | LowRankInverse:
        """R(s) = K diag(1/(λ + s)) K′, by a factorisation for this s alone."""
        return restricted_inverse(self.cov, self.span, s, self.variance_floor)

    def in_span(self, rows: Floats) -> Floats:
        """L(I - KK′)."""
        return (rows @ self.span) @ self.span.mT

    def corrected(self, mu: Numbers) -> Floats:
        """θ̂ less the bias that a mean error of `mu` gives it."""
        return self.moments.params - np.asarray(mu)[..., None] * self.bias_per_mu / self.root_n

    def mask(self, columns: Floats) -> Floats:
        """MX."""
        return columns + self.jacobian @ (self.sensitivity @ columns)

    def centre(self, columns: Floats) -> Floats:
        """M_μX."""
        return columns - outer(self.direction, times(columns.mT, self.mean_weights))

    def masked_rows(self, rows: Floats) -> Floats:
        """LM."""
        return rows + (rows @ self.jacobian) @ self.sensitivity

    def centred_rows(self, rows: Floats) -> Floats:
        """LM_μ."""
        return rows - outer(rows @ self.direction, self.mean_weights)

    def in_original_moments(self, rows: Floats) -> Floats:
        return rows if self.basis is None else rows @ self.basis

    def noise_variance(self, sensitivity: Floats) -> Floats:
        """LVL′."""
        return symmetrised(sensitivity @ self.cov @ sensitivity.mT)

    def contrasts(self, sensitivity: Floats) -> Floats:
        """The weights that L puts on the original moments' errors, less their mean."""
        rows = self.in_original_moments(sensitivity)
        return rows - rows.mean(axis=-1, keepdims=True)

    def dispersion_variance(self, sensitivity: Floats) -> Floats:
        """LQL′."""
        rows = self.contrasts(sensitivity)
        return rows @ rows.mT

    def variance(self, sensitivity: Floats, s: Numbers) -> Floats:
        """L(V + sQ)L′."""
        spread = np.asarray(s)[..., None, None] * self.dispersion_variance(sensitivity)
        return self.noise_variance(sensitivity) + spread

    def rounding_variance(self, sensitivity: Floats) -> Floats:
        """The level at or below which each diagonal entry of LVL′ means nothing."""
        return NEGLIGIBLE * times(sensitivity**2, self.cov_scale)


def cov_scale(cov: Matrix, weight: Matrix) -> Floats:
    """V's diagonal. A variance that is zero but for rounding cannot be its own scale, so W lends
    a floor."""
    variances, weights = diagonal(cov), diagonal(weight)
    typical = np.abs(variances * weights).max(axis=-1, keepdims=True) / weights
    return np.maximum(variances, 1e-3 * typical)


def mean_direction(basis: Matrix | None, count: int) -> Floats:
    return np.ones(count) if basis is None else basis @ np.ones(count)


def common_error_cancels(direction: Floats, count: int) -> bool:
    """Whether the moments are differences already, as those of exhaustive cells are."""
    return bool(direction @ direction <= UNIDENTIFIED_KAPPA * count)


def weight_root(weight: Matrix) -> Matrix:
    """R with W = RR′."""
    factor = cholesky(symmetrised(weight), _SINGULAR_WEIGHT)
    if not factor.is_full_rank:
        raise InputError(
            "weight must be positive definite, but it is singular or indefinite. Remove redundant "
            "moments, or check how it was inverted."
        )
    return factor.root


def least_squares(root: Matrix, columns: Floats, names: Sequence[str]) -> Floats:
    """(X′WX)⁻¹X′R, from the singular values of R′X, since X′WX squares the condition number."""
    whitened = root.mT @ columns
    lengths = np.linalg.norm(whitened, axis=-2, keepdims=True)
    left, values, right = np.linalg.svd(
        whitened / np.where(lengths > 0, lengths, 1.0), full_matrices=False
    )
    if (is_lost := values <= _DEPENDENT_JACOBIAN).any():
        involved = np.flatnonzero(np.abs(right[is_lost]).max(axis=0) > 1e-6).tolist()
        raise InputError(
            f"jacobian must have full column rank, but the moments do not identify "
            f"{listing([names[k] for k in involved])}. Fix or remove a parameter."
        )
    return (right.mT / values[..., None, :] / lengths.mT) @ left.mT


def _require_semidefinite(cov: Floats, scale: Floats, factor: PivotedCholesky) -> None:
    root, rest = np.sqrt(np.where(scale > 0, scale, 1.0)), factor.dependent

    def is_semidefinite(matrix: Floats, root: Floats) -> bool:
        return bool(np.linalg.eigvalsh(matrix / np.outer(root, root))[0] >= _NEGATIVE_VARIANCE)

    # What the factor leaves is small, and no eigenvalue of the whole is more negative than its.
    explained = factor.whiten(cov[:, rest])
    left = cov[np.ix_(rest, rest)] - explained.T @ explained
    if not (is_semidefinite(left, root[rest]) or is_semidefinite(cov, root)):
        raise InputError("cov must be positive semidefinite, but it has a negative eigenvalue.")
