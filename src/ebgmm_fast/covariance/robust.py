"""Independent rows, whose errors may be heteroscedastic."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from ..data.spec import CONSTANT
from ..linalg.implicit import Matrix
from ..products.cross_products import cross_products
from ..products.tables import Tables
from ..products.terms import Rows
from ..regression.refinement import Refinement, Regression
from ..regression.residuals import Residuals, with_pairs
from ..support.threads import ordered_map
from .assumption import Covariance, Meat, ScoreSums, require_noise


class Robust(Covariance):
    """The meat Σ ê²z̃z̃′, with each term times its frequency weight or squared sampling weight."""

    title = "robust"

    def meat(self, regression: Regression, residuals: Residuals) -> Meat:
        """Repeat the first pass's sums under the weights ê², and partial those out."""
        first_pass, terms = regression.first_pass, regression.layout.terms_without_y
        weigh = partial(_times_squared_residuals, regression.refinement, residuals)
        by_residual = first_pass.sum_again(terms, weigh, for_meat=True)
        mean_weight = first_pass.total_weight / first_pass.summary.nobs
        # The first residual is ê, and the sum of 1 × 1 under its weights is the sum of those.
        residual_squares = by_residual[0].by_level(CONSTANT)[0, 0, 0]
        require_noise(regression, residual_squares / mean_weight)

        def from_tables(tables: Tables) -> Matrix:
            products = cross_products(tables, terms, regression.layout.effect_sets)
            return regression.partial.reweighted(products, regression.layout.is_low_rank)

        threads = 1 if regression.layout.is_iterated else first_pass.threads  # to spare memory
        return Meat(list(ordered_map(from_tables, by_residual, threads)))

    def meat_of_sums(self, by_key: Sequence[ScoreSums]) -> Meat:
        """Σ ss′ over the rows of scores."""
        return Meat([each.sums.T @ each.sums for each in by_key])


def _times_squared_residuals(
    refinement: Refinement, residuals: Residuals, rows: Rows
) -> list[Rows]:
    """The refined rows once for each meat, with their weights times its squared residual."""
    rows = refinement(rows)
    squares = with_pairs(residuals.at(rows))
    for weights in squares:
        weights *= weights
        if rows.weights is not None:
            weights *= rows.weights
    return [replace(rows, weights=weights) for weights in squares]
