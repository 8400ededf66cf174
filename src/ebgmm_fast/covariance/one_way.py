"""Errors that may covary within the clusters of one column."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..inference.provenance import CovarianceLimits
from ..regression.refinement import Regression
from ..regression.residuals import Residuals
from ..support.arrays import Floats, Mask
from ..support.errors import InputError, Note, counted
from .assumption import Covariance, Meat, Pieces, ScoreSums, require_noise
from .clusters.identification import FEW_CLUSTERS, cluster_doubts, number_moment_clusters
from .clusters.passes import Clusters, squares_by_cluster, sum_over_clusters


@dataclass(frozen=True)
class ClusteredMeat(Meat):
    """A meat summed by cluster. `ways` has each way of clustering that counts, by its column."""

    ways: Mapping[str, Clusters] = field(default_factory=dict)
    hold_cells: tuple[str, ...] = ()  # the ways in which most cells lie in one cluster each

    @property
    def title(self) -> str:
        """The kind of standard error, with the number of clusters."""
        return f"Clustered ({self.n_clusters:,})"

    @property
    def description(self) -> tuple[tuple[str, str], ...]:
        """The line that names each way, with its number of clusters."""
        return (("Clusters", " and ".join(f"{k} ({c.count:,})" for k, c in self.ways.items())),)

    @property
    def n_clusters(self) -> int:
        """The number of clusters, or the lesser of two."""
        return min(each.count for each in self.ways.values())

    @property
    def pieces(self) -> list[Pieces]:
        """The clusters of each way."""
        return [Pieces("cluster", each.concentration, each.links) for each in self.ways.values()]

    def limits(
        self, regression: Regression, residuals: Residuals, labels: list[Hashable], weighting: str
    ) -> tuple[CovarianceLimits, list[Note]]:
        """If the cells nest inside the clusters, another pass finds each moment's cluster."""
        limits, notes = super().limits(regression, residuals, labels, weighting)
        layout, varies = regression.layout, regression.partial.varies
        # Two ways, or several sets of instruments, link the clusters' moments.
        if limits.why_no_dispersion and len(self.ways) == len(layout.terms.sets) == 1:
            squares = squares_by_cluster(regression, tuple(self.ways), residuals)
            nests = number_moment_clusters(squares, layout.block_size, varies)
            limits = replace(limits, moment_pieces=nests)
        return limits, notes

    def support(
        self, labels: list[Hashable], varies: Mask, rank: int, weighting: str
    ) -> tuple[CovarianceLimits, list[Note]]:
        """σ² is not identified if the cells nest inside the clusters, and few of them limit V⁻¹."""
        reason, notes = cluster_doubts(self.ways, self.hold_cells, labels, varies, rank, weighting)
        return CovarianceLimits(reason, self.n_clusters, "cluster"), notes

    def checked(self, cov: Floats) -> tuple[Floats, list[Note]]:
        """Warn of few clusters."""
        few = {name: each.count for name, each in self.ways.items() if each.count < FEW_CLUSTERS}
        described = (f"{counted(count, 'cluster')} of {name!r}" for name, count in few.items())
        return cov, [Note(f"With {d}, standard errors are unreliable.", True) for d in described]


@dataclass(frozen=True)
class OneWay(Covariance):
    """The meat Σ ss′ over the scores s = Σ wêz̃ of the clusters in the column `name`."""

    name: str
    title = "clustered"

    @property
    def columns(self) -> tuple[str, ...]:
        """The column of clusters."""
        return (self.name,)

    def meat(self, regression: Regression, residuals: Residuals) -> ClusteredMeat:
        """Sum ê times the raw columns by cluster, and turn those sums into scores."""
        clusters = sum_over_clusters(regression, self.columns, residuals)
        meat = self._meat(clusters)
        require_noise(regression, clusters.residual_squares)
        sets, levels = regression.layout.terms.sets, regression.layout.levels
        links = zip(sets, clusters.links[-len(sets) :], strict=True)
        holds_cells = any(each.cells and pairs < 1.5 * levels[each.cells] for each, pairs in links)
        return replace(meat, hold_cells=self.columns if holds_cells else ())

    def meat_of_sums(self, by_key: Sequence[ScoreSums]) -> ClusteredMeat:
        """Σ ss′ over the clusters' sums."""
        ((_, sums, squares, _),) = by_key
        clusters = Clusters(len(sums), [sums.T @ sums])
        if squares is not None:
            spread = np.array([[squares.sum(axis=0)], [(squares**2).sum(axis=0)]])
            clusters = replace(clusters, spread=spread)
        return self._meat(clusters)

    def _meat(self, clusters: Clusters) -> ClusteredMeat:
        if clusters.count == 1:
            raise InputError(
                f"All rows lie in one cluster of {self.name!r}, which leaves no sampling error "
                "to measure. Cluster at a finer level."
            )
        return ClusteredMeat(clusters.meats, clusters.notes, {self.name: clusters})
