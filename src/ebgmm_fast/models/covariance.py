"""The meat of the sandwich, Σ ê²z̃z̃′ or its clustered form, from a later pass over the rows."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from ..data.spec import CONSTANT, Spec
from ..errors import InputError, Note
from ..linalg.low_rank import Matrix, as_dense
from ..products.cross_products import cross_products
from ..products.tables import Tables
from ..products.terms import Rows
from ..threads import ordered_map
from .cluster_pass import Clusters, sum_over_clusters
from .regression import Refinement, Regression
from .residuals import Residuals, with_pairs
from .two_way import nesting

_NO_RESIDUAL = 1e-12  # the share of the outcome's sum of squares that is rounding error


class Meat(NamedTuple):
    matrices: Sequence[Matrix]  # for each residual, and then for each of their `meat_pairs`
    clusters: Mapping[str, Clusters] = {}  # by column, for each way of clustering that counts
    notes: tuple[Note, ...] = ()

    @property
    def counts(self) -> dict[str, int]:
        return {name: each.count for name, each in self.clusters.items()}


class Covariance(ABC):
    """How the rows' errors may covary."""

    @staticmethod
    def of(spec: Spec) -> "Covariance":
        return (Robust, Clustered, TwoWay)[len(spec.cluster)](*spec.cluster)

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
            return regression.partial.reweighted(products, regression.design.is_low_rank)

        threads = 1 if regression.design.is_iterated else first_pass.threads  # to spare memory
        return Meat(list(ordered_map(from_tables, each, threads)))


@dataclass(frozen=True)
class Clustered(Covariance):
    """Σ ss′ over the clusters' scores s = Σ w ê z̃."""

    name: str

    def meat(self, regression: Regression, residuals: Residuals) -> Meat:
        clusters = sum_over_clusters(regression, (self.name,), residuals)
        require_clusters(self.name, clusters.count)
        require_noise(regression, clusters.residual_squares)
        return Meat(clusters.meats, {self.name: clusters}, clusters.notes)


@dataclass(frozen=True)
class TwoWay(Covariance):
    """The meats of each way, less that of their intersection (Cameron, Gelbach and Miller 2011)."""

    first: str
    second: str

    def meat(self, regression: Regression, residuals: Residuals) -> Meat:
        names = self.first, self.second
        one, other = ways = [Clustered(name).meat(regression, residuals) for name in names]
        is_second_finer = other.counts[self.second] > one.counts[self.first]
        both = sum_over_clusters(regression, names, residuals, leading=int(is_second_finer))
        notes = one.notes + other.notes
        if nested := nesting(one.counts | other.counts, both.count):
            coarser = ways[names.index(nested.coarser)]
            return coarser._replace(notes=(*notes, nested.note))
        regression.design.require_memory(is_low_rank=False)  # the repair of V takes all of it
        each = zip(one.matrices, other.matrices, both.meats, strict=True)
        meats = [as_dense(a) + as_dense(b) - as_dense(ab) for a, b, ab in each]
        return Meat(meats, {**one.clusters, **other.clusters}, notes)


def require_clusters(name: str, count: int) -> int:
    if count == 1:
        raise InputError(
            f"All rows lie in one cluster of {name!r}, which leaves no sampling error "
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
