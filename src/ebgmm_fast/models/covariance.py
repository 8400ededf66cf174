"""The meat of the sandwich, Σ ê²z̃z̃′ or its clustered form, from a later pass over the rows."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from ..data.spec import Spec
from ..errors import InputError, Note
from ..linalg.structured import Matrix
from ..products.cross_products import cross_products
from ..products.tables import Tables
from ..products.terms import CONSTANT, Key, Rows
from ..threads import ordered_map
from .cluster_pass import Clusters, sum_over_clusters
from .regression import Refinement, Regression
from .residuals import Residuals, with_pairs

_NO_RESIDUAL = 1e-12  # the share of the outcome's sum of squares that is rounding error


class Meat(NamedTuple):
    matrices: Sequence[Matrix]  # for each residual, and then for each of their `meat_pairs`
    clusters: Clusters | None = None

    @property
    def n_clusters(self) -> int | None:
        return self.clusters.count if self.clusters else None

    @property
    def notes(self) -> tuple[Note, ...]:
        return self.clusters.notes if self.clusters else ()


class Covariance(ABC):
    """How the rows' errors may covary."""

    @staticmethod
    def of(spec: Spec) -> "Covariance":
        return Clustered(spec.cluster) if spec.cluster else Robust()

    @abstractmethod
    def meat(self, regression: Regression, residuals: Residuals) -> Meat:
        """For the instruments, with each of the residuals, in one pass."""


class Robust(Covariance):
    """Independent rows: the sums of the first pass again, under weights ê²."""

    def meat(self, regression: Regression, residuals: Residuals) -> Meat:
        first_pass, terms = regression.first_pass, regression.design.terms_without_y
        weigh = partial(_times_squared_residuals, regression.refinement, residuals)
        each = first_pass.sum_again(terms, weigh, for_meat=True)
        mean_weight = first_pass.total_weight / first_pass.summary.nobs
        require_noise(regression, each[0].by_level(CONSTANT)[0, 0, 0] / mean_weight)

        def from_tables(tables: Tables) -> Matrix:
            products = cross_products(tables, terms, regression.design.sets)
            return regression.partial.reweighted(products, regression.design.is_structured)

        threads = 1 if regression.design.is_iterated else first_pass.threads  # to spare memory
        return Meat(list(ordered_map(from_tables, each, threads)))


@dataclass(frozen=True)
class Clustered(Covariance):
    """Σ ss′ over the clusters' scores s = Σ w ê z̃."""

    key: Key

    def meat(self, regression: Regression, residuals: Residuals) -> Meat:
        clusters = sum_over_clusters(regression, self.key, residuals)
        require_clusters(self.key, clusters.count)
        require_noise(regression, clusters.residual_squares)
        return Meat(clusters.meats, clusters)


def require_clusters(key: Key, count: int) -> int:
    if count == 1:
        raise InputError(
            f"All rows lie in one cluster of {key[0]!r}, which leaves no sampling error "
            "to measure. Cluster at a finer level."
        )
    return count


def _times_squared_residuals(
    refinement: Refinement, residuals: Residuals, rows: Rows
) -> list[Rows]:
    rows = refinement(rows)
    squares = with_pairs(residuals.at(rows))
    for weights in squares:
        weights *= weights
        if rows.weights is not None:
            weights *= rows.weights
    return [replace(rows, weights=weights) for weights in squares]


def require_noise(regression: Regression, residual_squares: float) -> None:
    if residual_squares <= _NO_RESIDUAL * regression.partial.yy_scale[0]:
        raise InputError(
            f"The outcome {regression.first_pass.spec.outcome[0]!r} is an exact linear function of "
            "the treatment and controls, so there is no sampling error to measure."
        )
