"""Linear moments ĝ(θ) = δ - πθ, and their estimate under each weighting."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..inference.moments import Moments, Provenance
from ..inference.repair_maps import NEGLIGIBLE, common_error_cancels, cov_scale, mean_direction
from ..inference.sums_of_squares import SumsOfSquares
from ..linalg.dense import cholesky
from ..linalg.low_rank import Matrix, identity_like
from ..linalg.stacks import diagonal, outer, times
from ..support.arrays import Floats
from ..support.errors import InputError
from .differencing import Differencing

WEIGHTINGS = {"2sls": "2SLS", "efficient": "efficient two-step", "identity": "identity"}


@dataclass(frozen=True)
class ReducedForm:
    """The coefficients of y and T on the instruments: Kline (2026), section 9.2.

    Leading axes of the arrays, if any, run over a stack of separate models.

    Attributes
    ----------
    coefficients : (m, 1 + p) array
        δ, then π.
    second_moment : (m, m) matrix
        S.
    sums_of_squares : SumsOfSquares
        Those of (ỹ, T̃), in total and as explained by the instruments.
    param_names : sequence of p str
    labels : sequence
        The labels of the original moments that are kept.
    basis : (m, labels) matrix or None
        The combinations of those that the fit uses, if not the moments themselves.
    in_basis : callable
        Takes a covariance of all the original moments to that of the m in use.
    """

    coefficients: Floats
    second_moment: Matrix
    sums_of_squares: SumsOfSquares
    param_names: Sequence[str]
    labels: Sequence[Hashable]
    basis: Matrix | None = None
    in_basis: Callable[[Matrix], Matrix] = lambda cov: cov

    def differenced(self) -> "ReducedForm":
        """The model whose instruments are DS⁻¹z̃; or this one, if a common error cancels."""
        direction = mean_direction(self.basis, len(self.labels))
        if common_error_cancels(direction, len(self.labels)):
            return self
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

        Parameters
        ----------
        weighting : {"2sls", "efficient", "identity"}
            The choice of the weight matrix W.
        cov : matrix
            The original moments' V at `first_step`. Two-step GMM keeps it, so that W = V⁻¹.
        source : Provenance, optional
            The description of the fit, and its notes.

        Returns
        -------
        Moments

        Raises
        ------
        InputError
            If the weighting is efficient and V has no usable inverse.
        """
        coefficients, params = self.coefficients, self.first_step(weighting)
        cov = self.in_basis(cov)
        weight = (
            identity_like(self.second_moment) if weighting == "identity" else self.second_moment
        )
        if weighting == "efficient":
            if source and (reason := source.why_no_inverse(weight.shape[-1])):
                raise InputError(f"Efficient weighting is not available: {reason}.")
            weight = efficient_weight(cov, "weighting='2sls'", cov_scale(cov, weight))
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


def efficient_weight(cov: Matrix, remedy: str, scale: Floats | None = None) -> Matrix:
    """The efficient weight matrix V⁻¹.

    Parameters
    ----------
    cov : (m, m) matrix
        V.
    remedy : str
        The option that the error message suggests instead.
    scale : (m,) array, optional
        The variances against which V's rank is judged. By default its diagonal.

    Returns
    -------
    (m, m) matrix

    Raises
    ------
    InputError
        If V is singular.
    """
    factor = cholesky(cov, NEGLIGIBLE, scale)
    if not factor.is_full_rank:
        raise InputError(
            "Efficient weighting needs the inverse of the moment covariance, which is singular: "
            f"some moments have no sampling noise or repeat others. Remove them, or use {remedy}."
        )
    return factor.inverse()


def minimiser(form: Floats) -> Floats:
    """The θ that minimises (1, -θ′)A(1, -θ′)′, solved with A scaled to a unit diagonal.

    Parameters
    ----------
    form : (..., 1 + p, 1 + p) array
        A.

    Returns
    -------
    (..., p) array
    """
    lengths = np.sqrt(diagonal(form)[..., 1:])
    scaled = form[..., 1:, 1:] / outer(lengths, lengths)
    return np.linalg.solve(scaled, (form[..., 1:, 0] / lengths)[..., None])[..., 0] / lengths
