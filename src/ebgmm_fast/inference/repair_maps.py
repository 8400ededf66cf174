"""The linear maps of the repair: Λ, M and M_μ (Kline 2026, sections 1.1, 6.1 and 7.3).

    Λ = -(G′WG)⁻¹G′W    the sensitivity of GMM to the moments
    M = I + GΛ          the residual maker, which masks whatever a change in θ can fit
    M_μ = I - aw′       the centring matrix, with w = M′Ma/‖Ma‖²

a is the direction in which a common error moves the moments: ones, or D1 if the m moments are
combinations, under a basis D, of m₀ original ones. Q = I - aa′/m₀ and r = √n·ĝ(θ̂). K is an
orthonormal basis of the complement of span[G, a], with K′VK = diag(λ). M and M_μ are the identity
plus a matrix of low rank, and are applied without being formed.

Leading axes of the arrays are a stack of separate problems, here and in all that builds on
`RepairMaps`. That is how the Monte Carlo driver runs many draws through one call. Shapes are given
for one problem. L stands for any (k, m) array of rows, and X for any (m, k) array of columns.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..linalg.dense import symmetrised
from ..linalg.implicit import Matrix
from ..linalg.operators import Factor, Inverse, Metric, Operator, metric_of, operator_of
from ..linalg.stacks import outer, times, with_column
from ..support.arrays import Floats, Numbers
from ..support.errors import InputError, listing
from .moments import Moments

# At or below this κ̂, μ is unidentified. A numerical Jacobian leaves κ̂ near 1e-16 in that case.
UNIDENTIFIED_KAPPA = 1e-10
# A variance below this share of its scale is rounding error.
NEGLIGIBLE = 1e-11
# Eigenvalues carry an absolute error of about 1e-16 times the largest variance.
_SINGULAR = 1e-12
# Weights on the moments count as equal if their variance is below this share of their square.
EQUAL_WEIGHTS = 1e-20
_SINGULAR_WEIGHT, _DEPENDENT_JACOBIAN = 1e-13, 1e-10


class RepairMaps:
    """The maps and estimates that follow from a `Moments` before σ² is known.

    `moments` must have passed `check_layout`. It raises `InputError` if W is not positive definite,
    V is indefinite, or G lacks full column rank.

    Attributes
    ----------
    jacobian, cov, basis : matrices
        G (m, p), V (m, m), and D (m, m₀) or None.
    root_n : float
    n_original : int
        m₀, the number of original moments.
    residuals, centred_residuals : (m,) arrays
        r, and r - μ̂Ma.
    sensitivity, bc_sensitivity : (p, m) arrays
        Λ, and Λ_BC = ΛM_μ.
    direction, mean_weights : (m,) arrays
        a, and w, which is 0 if μ is unidentified.
    mu_identified : bool
        Whether κ̂ is above `UNIDENTIFIED_KAPPA`, in every problem of a stack.
    mu, kappa : scalars
        μ̂ = (Ma)′r/‖Ma‖² and κ̂ = ‖Ma‖²/m₀. Both are 0 if μ is unidentified.
    bias_per_mu, bc_params : (p,) arrays
        Λa, and θ̂_BC = θ̂ - μ̂Λa/√n.
    span : (m, p + 1) array
        An orthonormal basis of span[G, a]; or (m, p), of G alone, if μ is unidentified.
    cov_scale : (m,) array
        The scale against which each variance is judged to be zero.
    variance_floor : (1,) array
        A λ + s at or below it is rounding error.
    """

    def __init__(self, moments: Moments) -> None:
        self.moments = moments
        weight, cov, self.basis = moments._matrices
        self.jacobian, self.cov, metric = moments.jacobian, operator_of(cov), metric_of(weight)
        self.root_n = float(np.sqrt(moments.nobs))
        self.residuals = self.root_n * moments.values  # r
        root = weight_root(metric)
        self.sensitivity = least_squares(root, -self.jacobian, moments.param_names) @ root.mT  # Λ

        self.cov_scale = cov_scale(self.cov, metric)
        if isinstance(cov, np.ndarray) and self.cov.is_indefinite(self.cov_factor, self.cov_scale):
            raise InputError("cov must be positive semidefinite, but it has a negative eigenvalue.")

        self.n_original = len(moments.labels)
        self.direction = mean_direction(self.basis, self.n_original)
        self.bias_per_mu = self.sensitivity @ self.direction
        masked = self.direction + times(self.jacobian, self.bias_per_mu)
        length = np.vecdot(masked, masked)
        self.mu_identified = bool((length > UNIDENTIFIED_KAPPA * self.n_original).all())
        self.kappa = length / self.n_original * self.mu_identified
        slopes = masked / length[..., None] if self.mu_identified else np.zeros_like(masked)
        self.mean_weights = self.masked_rows(slopes[..., None, :])[..., 0, :]  # w
        self.mu = np.vecdot(slopes, self.residuals)

        self.bc_sensitivity = self.centred_rows(self.sensitivity)
        self.bc_params = self.corrected(self.mu)
        self.centred_residuals = self.residuals - self.mu[..., None] * masked

        fitted = with_column(self.jacobian, masked) if self.mu_identified else self.jacobian
        self.span: Floats = np.linalg.qr(fitted).Q  # of [G, a], or of G if μ is unidentified
        self.variance_floor = _SINGULAR * self.cov.scale.max(axis=-1, keepdims=True)

    @cached_property
    def cov_factor(self) -> Factor:
        """The factorisation of V, with its rank."""
        return self.cov.factor(NEGLIGIBLE, self.cov_scale)

    def inverse(self, s: Numbers) -> Inverse:
        """Factorise R(s) = K diag(1/(λ + s)) K′ for one error variance s."""
        return self.cov.inverse(self.span, s, self.variance_floor)

    def in_span(self, rows: Floats) -> Floats:
        """L(I - KK′): the rows (k, m) projected on `span`."""
        return (rows @ self.span) @ self.span.mT

    def corrected(self, mu: Numbers) -> Floats:
        """θ̂ - μΛa/√n (p,): the estimate without the bias from a mean error of `mu`."""
        return self.moments.params - np.asarray(mu)[..., None] * self.bias_per_mu / self.root_n

    def mask(self, columns: Floats) -> Floats:
        """MX: the residuals of the columns (m, k) from their GLS fit on G."""
        return columns + self.jacobian @ (self.sensitivity @ columns)

    def centre(self, columns: Floats) -> Floats:
        """M_μX: the columns (m, k), each with its estimated common error taken out."""
        return columns - outer(self.direction, times(columns.mT, self.mean_weights))

    def masked_rows(self, rows: Floats) -> Floats:
        """LM: the rows (k, m) times the residual maker."""
        return rows + (rows @ self.jacobian) @ self.sensitivity

    def centred_rows(self, rows: Floats) -> Floats:
        """LM_μ: the rows (k, m) times the centring matrix."""
        return rows - outer(rows @ self.direction, self.mean_weights)

    def in_original_moments(self, rows: Floats) -> Floats:
        """LD: the rows (k, m) as weights (k, m₀) on the original moments."""
        return rows if self.basis is None else rows @ self.basis

    def noise_variance(self, sensitivity: Floats) -> Floats:
        """LVL′ (k, k): the variance that sampling noise gives a sensitivity L (k, m)."""
        return symmetrised(sensitivity @ self.cov @ sensitivity.mT)

    def contrasts(self, sensitivity: Floats) -> Floats:
        """The weights (k, m₀) that L puts on the original moments, with each row centred."""
        rows = self.in_original_moments(sensitivity)
        return rows - rows.sum(axis=-1, keepdims=True) / self.n_original

    def dispersion_variance(self, sensitivity: Floats) -> Floats:
        """LQL′ (k, k): the variance that the errors b give a sensitivity L, per unit of σ²."""
        rows = self.contrasts(sensitivity)
        return rows @ rows.mT

    def variance(self, sensitivity: Floats, s: Numbers) -> Floats:
        """L(V + sQ)L′ (k, k): the variance from noise and from errors of variance s."""
        spread = np.asarray(s)[..., None, None] * self.dispersion_variance(sensitivity)
        return self.noise_variance(sensitivity) + spread

    def rounding_variance(self, sensitivity: Floats) -> Floats:
        """The level (k,) at or below which each diagonal entry of LVL′ is rounding error."""
        return NEGLIGIBLE * times(sensitivity**2, self.cov_scale)


def cov_scale(cov: Operator, weight: Metric) -> Floats:
    """Choose the scale against which each moment's variance is judged to be zero.

    It is V's diagonal, with a floor in proportion to 1/W_jj: a variance that is zero but for
    rounding cannot be its own scale.
    """
    variances, weights = cov.scale, weight.scale
    typical = np.abs(variances * weights).max(axis=-1, keepdims=True) / weights
    return np.maximum(variances, 1e-3 * typical)


def mean_direction(basis: Matrix | None, count: int) -> Floats:
    """The direction a (m,) of an error common to `count` original moments: ones, or D1."""
    return np.ones(count) if basis is None else basis @ np.ones(count)


def common_error_cancels(direction: Floats, count: int) -> bool:
    """Whether a = 0 for `count` original moments, as with differences or exhaustive cells."""
    return bool(direction @ direction <= UNIDENTIFIED_KAPPA * count)


def weight_root(weight: Metric) -> Matrix:
    """A root R (m, m) with W = RR′. It raises `InputError` unless W is positive definite."""
    if (root := weight.root(_SINGULAR_WEIGHT)) is None:
        raise InputError(
            "weight must be positive definite, but it is singular or indefinite. Remove redundant "
            "moments, or check how it was inverted."
        )
    return root


def least_squares(root: Matrix, columns: Floats, names: Sequence[str]) -> Floats:
    """Compute the GLS map (X′WX)⁻¹X′R, which turns whitened data R′y into coefficients.

    It comes from the singular values of R′X, since forming X′WX squares the condition number. R is
    `root` (m, m), with W = RR′, and X is `columns` (m, k). The map is (k, m). If X lacks full
    column rank it raises `InputError`, using the k coefficients' `names`.
    """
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
