"""Linear moments ĝ(θ) = δ - πθ, and their estimate under each weighting."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..inference.moments import Moments
from ..inference.provenance import Provenance
from ..inference.repair_maps import NEGLIGIBLE, common_error_cancels, cov_scale, mean_direction
from ..inference.sums_of_squares import SumsOfSquares
from ..linalg.implicit import Matrix
from ..linalg.low_rank import identity_like
from ..linalg.operators import Operator, metric_of, operator_of
from ..linalg.stacks import diagonal, outer, times
from ..support.arrays import Floats
from ..support.errors import InputError
from .differencing import Differencing

WEIGHTINGS = {"2sls": "2SLS", "efficient": "efficient two-step", "identity": "identity"}


@dataclass(frozen=True)
class ReducedForm:
    """The coefficients of y and T on the instruments: Kline (2026), section 9.2.

    Leading axes of the arrays, if any, run over a stack of separate models. `in_basis` takes a
    covariance of all the original moments to that of the m in use.
    """

    coefficients: Floats  # (m, 1 + p): δ, then π
    second_moment: Matrix  # (m, m): S
    sums_of_squares: SumsOfSquares  # of (ỹ, T̃), in total and as the instruments explain them
    param_names: Sequence[str]
    labels: Sequence[Hashable]  # of the m₀ original moments that are kept
    basis: Matrix | None = None  # (m, m₀): the combinations of them that the fit uses, if any
    in_basis: Callable[[Matrix], Matrix] = lambda cov: cov

    @property
    def common_error_cancels(self) -> bool:
        """Whether an error common to all the original moments leaves those in use as they are."""
        return common_error_cancels(mean_direction(self.basis, len(self.labels)), len(self.labels))

    def differenced(self) -> "ReducedForm":
        """The model whose instruments are DS⁻¹z̃; or this one, if a common error cancels."""
        if self.common_error_cancels:
            return self
        direction = mean_direction(self.basis, len(self.labels))
        differencing = Differencing(direction, len(self.param_names))
        lost = times(self.coefficients.mT, differencing.removed(self.second_moment))
        sums_of_squares = replace(
            self.sums_of_squares,
            explained=self.sums_of_squares.explained - outer(lost, lost),
            instruments=self.sums_of_squares.instruments - 1,
        )
        return replace(
            self,
            coefficients=differencing.columns(self.coefficients),
            second_moment=differencing.weight(self.second_moment),
            in_basis=lambda cov: differencing.cov(self.in_basis(cov)),
            sums_of_squares=sums_of_squares,
            basis=differencing.basis(self.basis, self.second_moment),
        )

    def first_step(self, weighting: str) -> Floats:
        """The (p,) θ at whose residuals V is taken: 2SLS, unless `weighting` is "identity"."""
        if weighting == "identity":
            return minimiser(self.coefficients.mT @ self.coefficients)
        return minimiser(self.sums_of_squares.explained)

    def moments(self, weighting: str, cov: Matrix, source: Provenance | None = None) -> Moments:
        """The moments at the GMM estimate.

        `cov` is V at `first_step`, already `in_basis`. Efficient two-step GMM keeps it, so that
        W = V⁻¹, and raises `InputError` if it has no usable inverse.
        """
        coefficients, params = self.coefficients, self.first_step(weighting)
        weight = (
            identity_like(self.second_moment) if weighting == "identity" else self.second_moment
        )
        if weighting == "efficient":
            if source and (reason := source.limits.why_no_inverse(weight.shape[-1])):
                raise InputError(f"Efficient weighting is not available: {reason}.")
            noise = operator_of(cov)
            scale = cov_scale(noise, metric_of(weight))
            weight = efficient_weight(noise, "weighting='2sls'", scale)
            params = minimiser(coefficients.mT @ weight @ coefficients)
        return Moments(
            params=params,
            values=coefficients[..., 0] - times(coefficients[..., 1:], params),
            jacobian=-coefficients[..., 1:],
            weight=weight,
            cov=cov,
            nobs=self.sums_of_squares.nobs,
            param_names=self.param_names,
            labels=self.labels,
            basis=self.basis,
            source=source,
        )


def efficient_weight(cov: Operator, remedy: str, scale: Floats | None = None) -> Matrix:
    """The efficient weight matrix V⁻¹.

    If V is singular it raises `InputError`, which suggests the option `remedy` instead. V's rank is
    judged against the variances `scale` (m,), by default its diagonal.
    """
    factor = cov.factor(NEGLIGIBLE, scale)
    if not factor.is_full_rank:
        raise InputError(
            "Efficient weighting needs the inverse of the moment covariance, which is singular: "
            f"some moments have no sampling noise or repeat others. Remove them, or use {remedy}."
        )
    return factor.inverse()


def minimiser(form: Floats) -> Floats:
    """The θ that minimises (1, -θ′)A(1, -θ′)′, solved with A scaled to a unit diagonal.

    A is `form` (..., 1 + p, 1 + p), and θ is (..., p).
    """
    lengths = np.sqrt(diagonal(form)[..., 1:])
    scaled = form[..., 1:, 1:] / outer(lengths, lengths)
    return np.linalg.solve(scaled, (form[..., 1:, 0] / lengths)[..., None])[..., 0] / lengths
