"""The meat of the sandwich, Σ ê²z̃z̃′ or its clustered form, from a later pass over the rows.

A standard error of linear IV is computed in five steps. `linear.iv_moments` runs the first four:

    1. `Regression.of` absorbs the effects (`absorber`) and the controls (`partial`) from the
       first pass's cross-products. That gives Z̃′Z̃ and Z̃′Ỹ, and from them θ̂ (`reduced`).
    2. `Partialled.residual` writes ê = ỹ - T̃θ̂ as a function of a raw row.
    3. `Covariance.meat` reads the rows again, or their groups. `Robust` sums the raw columns'
       cross-products under the weights ê², and `Partialled.reweighted` turns those into
       Σ ê²z̃z̃′. `Clustered` sums ê times the raw columns by cluster (`cluster_pass`), and
       turns those into scores (`cluster_scores`). Neither forms the n × m matrix Z̃.
    4. V = n(Z̃′Z̃)⁻¹·meat·(Z̃′Z̃)⁻¹, by `Partialled.zz.sandwich`, goes into `Moments`.
    5. `inference.estimators` gives GMM the covariance ΛVΛ′/n. BC and EB get L(V + σ̂²Q)L′/n,
       with L their own sensitivity: Kline (2026), section 8.2.

There is no small-sample factor. OLS takes steps 1 to 3 with the treatments as instruments, and its
covariance is (T̃′T̃)⁻¹·meat·(T̃′T̃)⁻¹.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from ..data.spec import CONSTANT, Spec
from ..linalg.implicit import Matrix, as_dense
from ..products.cross_products import cross_products
from ..products.tables import Tables
from ..products.terms import Rows
from ..regression.refinement import Refinement, Regression
from ..regression.residuals import Residuals, with_pairs
from ..support.errors import InputError, Note
from ..support.threads import ordered_map
from .clusters.passes import Clusters, sum_over_clusters
from .two_way import nesting

_NO_RESIDUAL = 1e-12  # the share of the outcome's sum of squares that is rounding error


class Meat(NamedTuple):
    """The meats that one pass has summed.

    Attributes
    ----------
    matrices : sequence of (m, m) matrices
        One for each of the `Residuals`, with ê first; then one for each of their `meat_pairs`.
    clusters : mapping from str to Clusters
        By the column's name, for each way of clustering that counts. Empty without clusters.
    notes : tuple of Note
        On how the clusters' labels were read, and on nested ways of clustering.
    """

    matrices: Sequence[Matrix]
    clusters: Mapping[str, Clusters] = {}
    notes: tuple[Note, ...] = ()

    @property
    def structural(self) -> Matrix:
        """The (m, m) meat of the structural residual ê, from which V is made."""
        return self.matrices[0]

    @property
    def counts(self) -> dict[str, int]:
        """The number of clusters in each way of clustering, by the column's name."""
        return {name: each.count for name, each in self.clusters.items()}


class Covariance(ABC):
    """An assumption on how the rows' errors covary, which decides how the meat is summed."""

    @staticmethod
    def of(spec: Spec) -> "Covariance":
        """`Robust`, `Clustered` or `TwoWay`, as the model has no, one or two cluster columns."""
        if not spec.cluster:
            return Robust()
        return Clustered(*spec.cluster) if len(spec.cluster) == 1 else TwoWay(*spec.cluster)

    @abstractmethod
    def meat(self, regression: Regression, residuals: Residuals) -> Meat:
        """Sum the meat of the partialled instruments with each residual.

        Parameters
        ----------
        regression : Regression
            The rows, and the coefficients that turn z into z̃.
        residuals : Residuals
            ê, and any others that share its pass.

        Returns
        -------
        Meat

        Raises
        ------
        InputError
            If ê is zero but for rounding, or all rows lie in one cluster.
        """


class Robust(Covariance):
    """Independent rows, whose errors may be heteroscedastic."""

    def meat(self, regression: Regression, residuals: Residuals) -> Meat:
        """Σ ê²z̃z̃′, with each term times its frequency weight or its squared sampling weight.

        This repeats the sums of the first pass under those weights. See `Covariance.meat` for the
        arguments.
        """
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


@dataclass(frozen=True)
class Clustered(Covariance):
    """Errors that may covary within the clusters of the column `name`."""

    name: str

    def meat(self, regression: Regression, residuals: Residuals) -> Meat:
        """Σ ss′ over the clusters' scores s = Σ wêz̃. See `Covariance.meat` for the arguments."""
        clusters = sum_over_clusters(regression, (self.name,), residuals)
        require_clusters(self.name, clusters.count)
        require_noise(regression, clusters.residual_squares)
        return Meat(clusters.meats, {self.name: clusters}, clusters.notes)


@dataclass(frozen=True)
class TwoWay(Covariance):
    """Errors that may covary within the clusters of either column, `first` or `second`."""

    first: str
    second: str

    def meat(self, regression: Regression, residuals: Residuals) -> Meat:
        """The sum of each way's meat, minus that of their intersection.

        This is the estimator of Cameron, Gelbach and Miller (2011), and need not be positive
        semidefinite. If one way nests in the other, the coarser one's meat is returned. See
        `Covariance.meat` for the arguments.
        """
        names = self.first, self.second
        one, other = ways = [Clustered(name).meat(regression, residuals) for name in names]
        is_second_finer = other.counts[self.second] > one.counts[self.first]
        both = sum_over_clusters(regression, names, residuals, leading=int(is_second_finer))
        notes = one.notes + other.notes
        if nested := nesting(one.counts | other.counts, both.count):
            coarser = ways[names.index(nested.coarser)]
            return coarser._replace(notes=(*notes, nested.note))
        regression.layout.require_memory(is_low_rank=False)  # the repair of V takes all of it
        each = zip(one.matrices, other.matrices, both.meats, strict=True)
        meats = [as_dense(a) + as_dense(b) - as_dense(ab) for a, b, ab in each]
        return Meat(meats, {**one.clusters, **other.clusters}, notes)


def require_clusters(name: str, count: int) -> int:
    """Return `count`, or raise InputError if the column `name` has a single cluster."""
    if count == 1:
        raise InputError(
            f"All rows lie in one cluster of {name!r}, which leaves no sampling error "
            "to measure. Cluster at a finer level."
        )
    return count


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


def require_noise(regression: Regression, residual_squares: float) -> None:
    """Raise InputError if the residuals' sum of squares is no more than rounding error.

    Parameters
    ----------
    regression : Regression
        The model, with its effects and controls partialled out.
    residual_squares : float
        Σ wê².
    """
    if residual_squares <= _NO_RESIDUAL * regression.partial.yy_scale[0]:
        raise InputError(
            f"The outcome {regression.first_pass.spec.outcome[0]!r} is an exact linear function of "
            "the treatment and controls, so there is no sampling error to measure."
        )
