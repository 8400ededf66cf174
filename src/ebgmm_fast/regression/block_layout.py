"""What the first pass shows of a model's structure, and how it is therefore to be solved."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise, product

import numpy as np

from ..data.spec import CONSTANT, Key
from ..linalg.blocks import as_sparse
from ..linalg.sparse_factor import Elimination, least_work
from ..linalg.sparse_gram import most_work
from ..products.first_pass import FirstPass
from ..products.pair_tables import as_block, pairs_in
from ..products.tables import Tables
from ..products.terms import CellTerm, Terms
from ..support import memory
from ..support.errors import counted
from ..support.memory import require_memory

MOST_DENSE_LEVELS = 2000  # of the effects beside the largest, together
MOST_SMALL_LEVELS = 128  # of those that stay dense once others are iterated on
# V is kept in low-rank form from this many moments on, if they outnumber the columns of its
# low-rank part by this factor.
FEWEST_FOR_LOW_RANK, THINNESS = 300, 16
FEWEST_SPARSE_LEVELS = 16  # of the largest effect; fewer are always cheaper in the low-rank part
# How many copies a fit may hold of its largest dense matrix, and of a low-rank part.
_DENSE_COPIES, _THIN_COPIES = 12, 100


@dataclass(frozen=True)
class BlockLayout:
    """The sizes of a linear model's blocks, and the choice of solver that follows from them.

    `effect_within` gives, for the cells that have one, the largest effect whose levels each lie in
    one cell.
    """

    terms: Terms  # with the largest effect first, and without any effect that another spans
    # the number of cells of each set of instruments, and of each effect's levels
    levels: dict[Key, int]
    controls: int  # k
    effect_within: dict[Key, Key]
    may_iterate: bool = True  # False forces a factorisation however large, as exact leverages need
    # If the cells are crossed with a large effect and Z̃′Z̃ stays sparse, the analysis of its
    # pattern.
    analysis: Elimination | None = None

    @classmethod
    def of(cls, first_pass: FirstPass, may_iterate: bool = True) -> "BlockLayout":
        """Work out the layout from a first pass, refusing a design that would not fit in memory."""
        tables, terms, effects = first_pass.tables, first_pass.terms, list[Key]()
        for effect in sorted(terms.effects, key=lambda effect: -tables.count(effect)):
            if not any(_determines(tables, finer, effect) for finer in effects):
                effects.append(effect)
        within = {}
        for cells, effect in product(terms.cell_keys, reversed(effects)):
            if _determines(tables, effect, cells):
                within[cells] = effect
        layout = cls(
            replace(terms, effects=tuple(effects)),
            {key: tables.count(key) for key in (*terms.cell_keys, *effects)},
            len(first_pass.spec.controls),
            within,
            may_iterate,
        )
        layout = replace(layout, analysis=layout._sparse_analysis(tables))
        layout.require_memory(layout.is_low_rank)
        return layout

    @cached_property
    def places(self) -> dict[CellTerm, slice]:
        """The slice of the m moments that each set of instruments takes."""
        sets = self.terms.sets
        ends = accumulate((self.levels[each.cells] * len(each.entries) for each in sets), initial=0)
        return {each: slice(*at) for each, at in zip(sets, pairwise(ends), strict=True)}

    @property
    def moments(self) -> int:
        """The number m of instrument columns, before any is dropped."""
        return self.places[self.terms.sets[-1]].stop

    @property
    def block_size(self) -> int:
        """The size of the diagonal blocks of z′z: a cell's instruments, or m for several sets."""
        return self.moments if len(self.terms.sets) > 1 else len(self.terms.sets[0].entries)

    @property
    def terms_without_y(self) -> Terms:
        """The terms without the outcome and treatments, which the meat does not need."""
        return replace(self.terms, columns=self.terms.columns[: self.controls])

    @property
    def effect_levels(self) -> list[int]:
        """The number of levels of each effect, with the largest first."""
        return [self.levels[effect] for effect in self.terms.effects]

    @property
    def is_iterated(self) -> bool:
        """Whether some of the effects are solved by conjugate gradients."""
        return self.may_iterate and sum(self.effect_levels[1:]) > MOST_DENSE_LEVELS

    @property
    def effect_sets(self) -> list[list[Key]]:
        """The effects other than the largest, in up to two sets that are each solved as one.

        Any that are solved by iteration come first, then any that are factorised.
        """
        iterated, dense = list(self.terms.effects[1:]), list[Key]()
        if not self.is_iterated:
            return [iterated] if iterated else []
        while (
            len(iterated) > 1
            and sum(map(self.levels.__getitem__, [iterated[-1], *dense])) <= MOST_SMALL_LEVELS
        ):
            dense.insert(0, iterated.pop())
        return [iterated, dense] if dense else [iterated]

    @property
    def keeps_cells_apart(self) -> bool:
        """Whether different cells' instruments stay orthogonal once the largest effect is out."""
        only, *others = self.terms.sets
        return not others and self.effect_within.get(only.cells) == self.terms.effects[0]

    @property
    def is_low_rank(self) -> bool:
        """Whether Z̃′Z̃ is held as a sparse or block-diagonal matrix plus a low-rank one."""
        is_blocks = not self.is_iterated and len(self.terms.sets) == 1 and self.stays_thin(0)
        return is_blocks or self.is_sparse

    @property
    def is_sparse(self) -> bool:
        """Whether the largest effect stays in the sparse part of Z̃′Z̃, which is then factorised."""
        return self.analysis is not None

    def stays_thin(self, more_columns: int) -> bool:
        """Whether the low-rank form would still pay with `more_columns` in its low-rank part."""
        thin = self._thin_columns + more_columns
        return self.moments >= max(FEWEST_FOR_LOW_RANK, THINNESS * thin)

    def require_memory(self, is_low_rank: bool) -> None:
        """Refuse a design that would not fit in memory, with V in low-rank form or dense."""
        absorbed = counted(sum(self.effect_levels), "absorbed level")
        subject = f"This design, with {self.moments:,} moments and {absorbed},"
        remedy = "Use coarser cells or effects, and check that none of them is a row identifier."
        if self.is_sparse and not is_low_rank:
            remedy = (
                "That is for a dense V, which two-way clusters, hac, efficient weights and "
                "differencing need. Without those it stays sparse."
            )
        require_memory(self._floats(is_low_rank), subject, remedy)

    @property
    def fits_dense(self) -> bool:
        """Whether there is memory for a dense V."""
        return 8 * self._floats(is_low_rank=False) <= memory.memory_limit()

    def _floats(self, is_low_rank: bool) -> int:
        m, others = self.moments, sum(self.effect_levels[1:])
        dense = len(self.terms.columns) + (MOST_SMALL_LEVELS if self.is_iterated else others)
        needed = _DENSE_COPIES * (m + dense) * (dense + (0 if is_low_rank else m))
        needed += _THIN_COPIES * m * self._thin_columns if is_low_rank else 0
        return needed + (6 * others * (m + dense) if self.is_iterated else 0)

    @property
    def _thin_columns(self) -> int:
        levels = self.effect_levels[self.keeps_cells_apart or self.is_sparse :]
        return self.controls + sum(levels)

    def _sparse_analysis(self, tables: Tables) -> Elimination | None:
        """Analyse the graph that links the cells which share a level of the largest effect.

        It gives None where another route is faster, as when the factor would fill in.
        """
        (cells, *other_cells), main, m = self.terms.cell_keys, self.terms.effects[0], self.moments
        thin = self.controls + sum(self.effect_levels[1:])
        if (
            m < max(FEWEST_FOR_LOW_RANK, THINNESS * thin)
            or self.effect_levels[0] < FEWEST_SPARSE_LEVELS
            or CONSTANT in (cells, main)
            or other_cells
            or self.keeps_cells_apart
            or self.is_iterated
        ):
            return None
        limit = min(most_work(m), m * self._thin_columns**2 if self.is_low_rank else np.inf)
        links = as_sparse(as_block(tables.by_pair(main, cells)))
        of_moments = [
            np.arange(links.shape[1]).repeat(len(each.entries)) for each in self.terms.sets
        ]
        if m > links.shape[1]:
            links = links[:, np.concatenate(of_moments)]
        by_moment = as_sparse(links.T)
        if least_work(lambda moments: by_moment[moments] @ links, m) > limit:
            return None
        return Elimination.of(by_moment @ links, limit)


def _determines(tables: Tables, finer: Key, coarser: Key) -> bool:
    """Whether each level of one lies within a level of the other."""
    if set(coarser) <= set(finer):
        return True
    return pairs_in(tables.by_pair(finer, coarser)) == tables.count(finer)
