"""Each cluster's sums of w·ê times every term, as tables that add across chunks."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..linalg.blocks import Block
from ..products.pair_tables import Entries, as_block, condensed, listed, pairs_in
from ..products.tables import VALUES, Tables, level_sums
from ..products.terms import CONSTANT, Key, Line, Rows, Terms, weighted_entries
from .regression import Refinement, Regression, centred_instruments
from .residuals import Residuals


class ClusterSums(NamedTuple):
    """For each cluster, Σ wê times each instrument, control and effect's indicator."""

    z: Block
    controls: Floats
    effects: list[Block]  # the largest first
    lie_in_cells: bool

    def plus(self, other: "ClusterSums") -> "ClusterSums":
        """Those of the sum of two residuals."""
        effects = [a + b for a, b in zip(self.effects, other.effects, strict=True)]
        return ClusterSums(
            self.z + other.z, self.controls + other.controls, effects, self.lie_in_cells
        )


@dataclass(frozen=True)
class ClusterTabulator:
    """The tables' rows are clusters, matched by label. Their columns are numbered as in the fit.

    Each table has layers for one residual after another. That by cell has wê·(1, z) for each.
    It ends with w·z² for each instrument, as it was given and, where the effects allow, centred.
    A dummy for one cluster, once centred, seems to spread over all of them.
    """

    key: Key
    terms: Terms
    levels: dict[Key, int]
    origin: Floats
    centred: list[Line]
    refinement: Refinement
    residuals: Residuals

    @classmethod
    def of(cls, regression: Regression, key: Key, residuals: Residuals) -> "ClusterTabulator":
        first_pass, design = regression.first_pass, regression.design
        centred = list(centred_instruments(first_pass.tables, design).values())
        return cls(
            key,
            design.terms_without_y,
            design.levels,
            first_pass.origin,
            centred,
            regression.refinement,
            residuals,
        )

    def tabulate(self, rows: Rows) -> tuple[Tables, float]:
        """The tables, and Σ wê² for the first residual."""
        terms, clusters, refined = self.terms, rows.codings[self.key], self.refinement(rows)
        residuals, weights = self.residuals.at(refined), rows.weighted(0)
        scored = [replace(refined, weights=each * weights) for each in residuals]
        _, (by_cluster,) = level_sums(scored, terms.width, [clusters], [1], with_gram=False)
        controls = by_cluster[..., terms.first_column :]
        tables = Tables({self.key: clusters.labels}, {(self.key, VALUES): controls})

        given = replace(rows, origin=rows.origin - self.origin)
        instruments = list(map(given.value, range(terms.width)[terms.multipliers]))
        instruments += [line.at(rows) for line in self.centred]
        for other, count in self.levels.items():
            codes = (
                np.zeros_like(clusters.codes)
                if other == CONSTANT
                else rows.codings[other].in_all_data()
            )
            entries = weighted_entries(scored, terms.first_column if other == terms.cells else 1)
            layers = [layer for each in entries for layer in each]
            if other == terms.cells:
                layers += [z * z * weights for z in instruments]
            table = Entries((clusters.count, count), clusters.codes, codes, layers)
            tables.sums[self._sides(other)] = condensed(table)
        return tables, float(np.einsum("n,n->", scored[0].weighted(0), residuals[0]))

    def sums(self, tables: Tables) -> list[ClusterSums]:
        """For each residual."""
        terms, by_cell = self.terms, tables.sums[self._sides(self.terms.cells)]
        lie_in_cells = len(listed(by_cell).rows) <= tables.count(self.key)
        multipliers, each = range(terms.first_column)[terms.multipliers], []
        for k, controls in enumerate(tables.by_level(self.key)):
            first, effects = k * terms.first_column, []
            for effect in terms.effects:
                layer = first if effect == terms.cells else k
                effects.append(as_block(tables.sums[self._sides(effect)], slice(layer, layer + 1)))
            z = as_block(by_cell, slice(first + multipliers.start, first + multipliers.stop))
            each.append(ClusterSums(z, controls, effects, lie_in_cells))
        return each

    def links(self, tables: Tables) -> Ints:
        """For each effect, at most the number of pairs of a cluster and a level that occur."""
        return np.array([pairs_in(tables.sums[self._sides(each)]) for each in self.terms.effects])

    def squares(self, tables: Tables) -> Entries:
        """Each cluster's Σ w·z² by cell, with a layer for each way of centring each instrument."""
        by_cell = listed(tables.sums[self._sides(self.terms.cells)])
        count = self.terms.moments_per_cell + len(self.centred)
        return replace(by_cell, layers=by_cell.layers[-count:])

    def spread(self, tables: Tables) -> Floats:
        """Σs and Σs² over the clusters' sums s of w·z²: (2, ways of centring, moments)."""
        squares = self.squares(tables)
        cells = squares.shape[1]
        totals = np.zeros((2, len(squares.layers), cells))
        for j, layer in enumerate(squares.layers):
            totals[:, j] = [np.bincount(squares.columns, each, cells) for each in (layer, layer**2)]
        by_instrument = totals.reshape(2, -1, self.terms.moments_per_cell, cells)
        return by_instrument.mT.reshape(2, -1, self.terms.moments_per_cell * cells)

    def _sides(self, other: Key) -> tuple[Key, str]:
        """A side given by name is not matched by label, even if it has the clusters' own key."""
        return self.key, f"numbered {other}"
