"""Each cluster's sums of w·ê times every term, as tables that add across chunks."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...data.spec import CONSTANT, Key
from ...linalg.blocks import Block, joined
from ...products.pair_tables import Entries, PairTable, as_block, condensed, listed, pairs_in
from ...products.tables import VALUES, Tables, level_sums
from ...products.terms import CellTerm, Coding, LinearFunction, Rows, Terms, weighted_entries
from ...regression.refinement import Refinement, Regression, centred_instruments
from ...regression.residuals import Residuals
from ...support.arrays import Codes, Floats, Ints


class ClusterSums(NamedTuple):
    """For each cluster, Σ wê times each instrument, control and effect's indicator."""

    z: Block  # (clusters, m)
    controls: Floats  # (clusters, k)
    effects: list[Block]  # (clusters, levels) for each effect, with the largest first
    lie_in_cells: bool  # there is one set of instruments, and each cluster lies in one cell

    def plus(self, other: "ClusterSums") -> "ClusterSums":
        """The sums for ê₁ + ê₂, from these for ê₁ and the `other` for ê₂."""
        effects = [a + b for a, b in zip(self.effects, other.effects, strict=True)]
        return ClusterSums(
            self.z + other.z, self.controls + other.controls, effects, self.lie_in_cells
        )


@dataclass(frozen=True)
class ClusterTabulator:
    """Sums chunks of rows into tables by cluster, and reads the merged tables.

    A table's rows are clusters, matched between chunks by label. Its columns are the levels of an
    effect or the cells, numbered as in the fit. It has layers for one residual after another: wê
    for an effect, and wê·(1, z) for cells.

    A table by cell ends with layers of wz², from which `Clusters.concentration` comes. Each
    instrument is squared as given and, where the effects allow, centred. Both are needed, as a
    dummy for one cluster seems to spread over all of them once it is centred. The intersection of
    two ways of clustering has no such layers.
    """

    key: Key  # the column of clusters, or two columns for their intersection
    terms: Terms  # without y and T
    levels: dict[Key, int]  # the number of cells, and of each effect's levels
    origin: Floats  # what the first pass subtracted from each entry of v
    centred: dict[int, LinearFunction]  # the centred instruments, by their entry of v
    refinement: Refinement  # what the rows go through before the residuals apply to them
    residuals: Residuals

    @classmethod
    def of(cls, regression: Regression, key: Key, residuals: Residuals) -> "ClusterTabulator":
        """The tabulator of a regression's `residuals`, for the clusters of `key`."""
        first_pass, layout = regression.first_pass, regression.layout
        return cls(
            key,
            layout.terms_without_y,
            layout.levels,
            first_pass.origin,
            centred_instruments(first_pass.tables, layout),
            regression.refinement,
            residuals,
        )

    def tabulate(self, rows: Rows) -> tuple[Tables, float]:
        """Sum a chunk of unrefined rows by cluster, and give its structural residual's Σ wê²."""
        terms, clusters, refined = self.terms, rows.codings[self.key], self.refinement(rows)
        residuals, weights = self.residuals.at(refined), rows.weighted(0)
        scored = [replace(refined, weights=each * weights) for each in residuals]
        inner = [k for k in self.levels if k not in terms.cell_keys and set(k) <= set(self.key)]
        by_cluster = np.empty((len(scored), clusters.count, 0))
        if terms.columns or inner:
            _, (by_cluster,) = level_sums(scored, terms.width, [clusters], [1], with_gram=False)
        controls = by_cluster[..., terms.first_column :]
        tables = Tables({self.key: clusters.labels}, {(self.key, VALUES): controls})

        given = replace(rows, origin=rows.origin - self.origin)
        for other, count in self.levels.items():
            codes = (
                np.zeros_like(clusters.codes)
                if other == CONSTANT
                else rows.codings[other].in_all_data()
            )
            if other in inner:
                tables.sums[self._sides(other)] = _one_each(clusters, codes, count, by_cluster)
                continue
            entries = weighted_entries(scored, terms.layers(other))
            layers = [layer for each in entries for layer in each]
            for j, is_centred in self._squared(other):
                z = self.centred[j].at(rows) if is_centred else given.value(j)
                layers.append(z * z * weights)
            table = Entries((clusters.count, count), clusters.codes, codes, layers)
            tables.sums[self._sides(other)] = condensed(table)
        return tables, float(np.einsum("n,n->", scored[0].weighted(0), residuals[0]))

    def sums(self, tables: Tables) -> list[ClusterSums]:
        """Read the `ClusterSums` of each residual from the tables of whole clusters."""
        terms, each = self.terms, []
        by_cell = tables.sums[self._sides(terms.sets[0].cells)]
        lie_in_cells = len(terms.sets) == 1 and _has_one_entry_a_row(by_cell)

        def block(key: Key, residual: int, entries: range = range(1)) -> Block:
            first = residual * terms.layers(key)
            layers = slice(first + entries.start, first + entries.stop)
            return as_block(tables.sums[self._sides(key)], layers)

        for k, controls in enumerate(tables.by_level(self.key)):
            z = joined([[block(cells, k, entries) for cells, entries in terms.sets]])
            effects = [block(effect, k) for effect in terms.effects]
            each.append(ClusterSums(z, controls, effects, lie_in_cells))
        return each

    def links(self, tables: Tables) -> Ints:
        """Bound the (cluster, level) pairs: for each effect, then for each set's cells."""
        keys = *self.terms.effects, *(each.cells for each in self.terms.sets)
        return np.array([pairs_in(tables.sums[self._sides(each)]) for each in keys])

    def squares(self, tables: Tables, term: CellTerm) -> Entries:
        """Each cluster's Σ wz² by cell, for one set of instruments.

        `tables` must be merged over the chunks. The result is (clusters, C), with a layer for each
        instrument as given, then one for each that can be centred.
        """
        by_cell, squared = listed(tables.sums[self._sides(term.cells)]), self._squared(term.cells)
        each = zip(squared, by_cell.layers[-len(squared) :], strict=True)
        return replace(by_cell, layers=[layer for (j, _), layer in each if j in term.entries])

    def spread(self, tables: Tables) -> Floats:
        """Σa and Σa² over the clusters, where a is a cluster's Σ wz² for one moment.

        The clusters must be whole. The result is (2, 2, m): by power of a, then by z as given or
        centred, then by moment.
        """
        by_set = []
        for term in self.terms.sets:
            squares = self.squares(tables, term)
            cells = squares.shape[1]
            totals = np.zeros((2, len(squares.layers), cells))
            for j, layer in enumerate(squares.layers):
                totals[:, j] = [np.bincount(squares.columns, s, cells) for s in (layer, layer**2)]
            by_way = totals.reshape(2, -1, len(term.entries), cells)[:, [0, -1]]
            by_set.append(by_way.mT.reshape(2, 2, -1))
        return np.concatenate(by_set, axis=-1)

    def _squared(self, key: Key) -> list[tuple[int, bool]]:
        """The entries of v whose squares end a key's table, and whether each is centred."""
        sets = self.terms.sets if len(self.key) == 1 else ()
        entries = [j for term in sets if term.cells == key for j in term.entries]
        return [(j, False) for j in entries] + [(j, True) for j in entries if j in self.centred]

    def _sides(self, other: Key) -> tuple[Key, str]:
        """A side given by name is not matched by label, even if it has the clusters' own key."""
        return self.key, f"numbered {other}"


def _one_each(clusters: Coding, codes: Codes, count: int, by_cluster: Floats) -> Entries:
    """The table of an effect that has a single level in each cluster, from the clusters' totals."""
    each, levels = np.arange(clusters.count, dtype=np.int32), np.empty(clusters.count, np.int32)
    levels[clusters.codes] = codes
    return Entries((clusters.count, count), each, levels, list(by_cluster[..., 0]))


def _has_one_entry_a_row(table: PairTable) -> bool:
    if isinstance(table, Entries):
        return len(table.rows) <= table.shape[0]
    return bool((np.count_nonzero(table.any(axis=0), axis=1) <= 1).all())
