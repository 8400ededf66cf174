"""The debiased estimator's equations when each moment's error has a variance of its own.

ψ and its root are those of `equations`. In B, diag(τ_j²) from `unequal_variances` takes the place
of τ²I. The score test takes the residuals at the θ that it tests.
"""

import numpy as np

from ...linalg.dense import PivotedCholesky
from ...linalg.implicit import Matrix
from ...support.arrays import Floats
from ..joint import JointEstimates
from ..precision import Precision
from ..unequal_variances import UnequalVariances, positive_part
from .equations import EstimatingEquations, Score


class RobustEquations(EstimatingEquations):
    """The equations under `dispersion="robust"`, for moments that are in a `basis` D or in none."""

    def __init__(self, joint: JointEstimates, basis: Matrix | None) -> None:
        super().__init__(joint)
        self.basis = basis

    def _cov_and_df(
        self, combination: Floats, s: float, slopes: PivotedCholesky
    ) -> tuple[Floats, Floats]:
        """At the root the first stages have been fitted too, which shrinks the residuals."""
        columns, terms = self._in_original_moments(self.joint.columns), super()._terms(s)
        precision = self._precision(s, self.joint.columns[:, 1:])
        solved = precision.times(columns)
        errors = UnequalVariances(precision.also_fitting(columns[:, 1:], solved[:, 1:]), s)
        score = self._score(combination, s, terms + self._spread_terms(errors, columns, solved))
        noise, cov = (
            slopes.solve(slopes.solve(each).T)
            for each in (terms[-1] @ combination @ combination, score.cov)
        )
        return cov, errors.df(slopes.solve(solved[:, 1:].T), noise.diagonal(), cov.diagonal())

    def _score(self, combination: Floats, s: float, terms: list[Floats]) -> Score:
        """ψ, and B with the errors' part from the residuals.

        τ_j² is the excess over the pooled noise cP. Where C(θ) gives ψ less variance than that
        does, the difference goes back to the errors, so that none of it is lost.
        """
        signal, squares, noise, pooled, intercepts, slopes = terms
        noise, metric = noise @ combination @ combination, pooled + s * squares
        spread = intercepts + slopes @ combination @ combination
        spread += positive_part(pooled - noise, metric)
        return Score(signal @ combination, noise + positive_part(spread, metric))

    def _terms(self, s: float) -> list[Floats]:
        columns = self._in_original_moments(self.joint.columns)
        errors = UnequalVariances(self._precision(s, self.joint.columns[:, :0]), s)
        solved = errors.precision.times(columns)
        return super()._terms(s) + self._spread_terms(errors, columns, solved)

    @staticmethod
    def _spread_terms(errors: UnequalVariances, columns: Floats, solved: Floats) -> list[Floats]:
        """π̂′ΩPΩπ̂, and π̂′Ω diag(τ²)Ωπ̂ as a constant and a form in the combination.

        `solved` is Ω times the `columns`, both (m₀, 1 + p).
        """
        weights = solved[:, 1:]
        pairs = weights[:, :, None] * solved[:, None, :]
        return [
            weights.T @ (columns[:, 1:] - errors.s * weights),  # since Ω(P + sI)Ω = Ω
            weights.T @ (errors.intercepts[:, None] * weights),
            np.einsum("j,jku,jlv->kluv", errors.slopes, pairs, pairs),
        ]

    def _precision(self, s: float, fitted: Floats) -> Precision:
        """Ω at s, with the shares that a and some `fitted` columns (m, k) leave of each moment."""
        span = np.linalg.qr(np.hstack([self._excluded, fitted])).Q
        return Precision.of(self.inverses.at(s), self.basis, span)

    def _in_original_moments(self, columns: Floats) -> Floats:
        return columns if self.basis is None else self.basis.mT @ columns
