"""What the first pass shows of a model's structure, and how it is therefore to be solved."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise, product

from ..data.spec import Key
from ..errors import counted
from ..memory import require_memory
from ..products.first_pass import FirstPass
from ..products.pair_tables import pairs_in
from ..products.tables import Tables
from ..products.terms import CellTerm, Terms

MOST_DENSE_LEVELS = 2000  # of the effects beside the largest, together
MOST_SMALL_LEVELS = 128  # of those that stay dense once others are iterated on
# V is kept structured from this many moments on, if they outnumber its thin part by this factor.
FEWEST_FOR_LOW_RANK, THINNESS = 300, 16
# Of the largest dense matrices, and of a structured one's thin part, over a whole fit.
_DENSE_COPIES, _THIN_COPIES = 12, 100


@dataclass(frozen=True)
class BlockLayout:
    terms: Terms  # with the largest effect first, and none that another spans
    levels: dict[Key, int]  # of the cells and of each of those effects
    controls: int
    # For the cells that have one: the largest effect whose levels each lie in one cell.
    effect_within: dict[Key, Key]
    may_iterate: bool = True  # exact leverages need a factorisation, however large

    @classmethod
    def of(cls, first_pass: FirstPass, may_iterate: bool = True) -> "BlockLayout":
        tables, terms, effects = first_pass.tables, first_pass.terms, list[Key]()
        for effect in sorted(terms.effects, key=lambda effect: -tables.count(effect)):
            if not any(_determines(tables, finer, effect) for finer in effects):
                effects.append(effect)
        within = {}
        for cells, effect in product(terms.cell_keys, reversed(effects)):
            if _determines(tables, effect, cells):
                within[cells] = effect
        design = cls(
            replace(terms, effects=tuple(effects)),
            {key: tables.count(key) for key in (*terms.cell_keys, *effects)},
            len(first_pass.spec.controls),
            within,
            may_iterate,
        )
        design.require_memory(design.is_low_rank)
        return design

    @cached_property
    def places(self) -> dict[CellTerm, slice]:
        """Of each set of instruments among the moments."""
        sets = self.terms.sets
        ends = accumulate((self.levels[each.cells] * len(each.entries) for each in sets), initial=0)
        return {each: slice(*at) for each, at in zip(sets, pairwise(ends), strict=True)}

    @property
    def moments(self) -> int:
        return self.places[self.terms.sets[-1]].stop

    @property
    def block_size(self) -> int:
        """Of z′z, which is block diagonal by cell unless several sets cross."""
        return self.moments if len(self.terms.sets) > 1 else len(self.terms.sets[0].entries)

    @property
    def terms_without_y(self) -> Terms:
        """All that the meat needs."""
        return replace(self.terms, columns=self.terms.columns[: self.controls])

    @property
    def effect_levels(self) -> list[int]:
        return [self.levels[effect] for effect in self.terms.effects]

    @property
    def is_iterated(self) -> bool:
        return self.may_iterate and sum(self.effect_levels[1:]) > MOST_DENSE_LEVELS

    @property
    def sets(self) -> list[list[Key]]:
        """The effects beside the largest: any that are iterated on, then any that are dense."""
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
        """Whether the instruments of different cells stay orthogonal without the largest effect."""
        only, *others = self.terms.sets
        return not others and self.effect_within.get(only.cells) == self.terms.effects[0]

    @property
    def is_low_rank(self) -> bool:
        """Whether Z̃′Z̃ is block diagonal plus a thin product."""
        return not self.is_iterated and len(self.terms.sets) == 1 and self.stays_thin(0)

    def stays_thin(self, more_columns: int) -> bool:
        thin = self._thin_columns + more_columns
        return self.moments >= max(FEWEST_FOR_LOW_RANK, THINNESS * thin)

    def require_memory(self, is_low_rank: bool) -> None:
        m, others = self.moments, sum(self.effect_levels[1:])
        dense = len(self.terms.columns) + (MOST_SMALL_LEVELS if self.is_iterated else others)
        needed = _DENSE_COPIES * (m + dense) * (dense + (0 if is_low_rank else m))
        needed += _THIN_COPIES * m * self._thin_columns if is_low_rank else 0
        needed += 6 * others * (m + dense) if self.is_iterated else 0
        absorbed = counted(sum(self.effect_levels), "absorbed level")
        require_memory(
            needed,
            f"This design, with {m:,} moments and {absorbed},",
            "Use coarser cells or effects, and check that none of them is a row identifier.",
        )

    @property
    def _thin_columns(self) -> int:
        return self.controls + sum(self.effect_levels[self.keeps_cells_apart :])


def _determines(tables: Tables, finer: Key, coarser: Key) -> bool:
    """Whether each level of one lies within a level of the other."""
    return set(coarser) <= set(finer) or pairs_in(tables.by_pair(finer, coarser)) == tables.count(
        finer
    )
