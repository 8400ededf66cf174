"""A table of sums for each pair of terms. Tables add across chunks, files and workers."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations, product
from typing import NamedTuple, TypeAlias

import numpy as np

from ..data.levels import Combinations
from ..data.spec import CONSTANT, Key
from ..kernels.addresses import ColumnAddresses
from ..kernels.lanes import aligned_zeros, padded
from ..kernels.products import add_level_sums
from ..linalg.dense import from_lower_triangle
from ..support.arrays import Array, Codes, Floats
from ..support.errors import listing
from ..support.memory import COARSER, require_memory
from ..support.threads import ordered_map
from .pair_tables import (
    Entries,
    PairTable,
    RunningTable,
    Shape,
    condensed,
    ends_and_middle,
    listed,
    moved_to,
    shape_of,
    share_of_layers,
    summed,
    transposed,
)
from .terms import Coding, Rows, Terms, weighted_entries

# A side of a table: the levels of a key, matched by label; or, by name, a side that is the same
# in every chunk.
Side: TypeAlias = Key | str
VALUES = "values"  # the entries of v
COUNTS = "counts"  # (1, instruments), summed over rows that count as one whatever their weight
_CHUNKS_AT_ONCE = 4


@dataclass(frozen=True)
class Tables:
    """The weighted sums of some rows, in one table for each pair of terms.

    Let w be a row's weight and v its values, and let u = (1, instruments) for a key of cells but u
    = 1 for an effect. Layer 0 therefore has the sums under the plain weights.

        sides            layers     sums
        VALUES, VALUES   1          w·vv′
        key, VALUES      u          w·u·v by level
        key, key         u          w·u by pair of levels

    If both keys are cells, a layer follows for each of their `Terms.products`.

    Sums of the same rows under several weightings are one weighting's layers after another's, so
    that their levels are matched only once.

    Each table in `sums` is (layers, rows, columns). `labels` has a (levels,) array for each column
    of each key.
    """

    labels: dict[Key, list[Array]] = field(default_factory=dict)
    sums: dict[tuple[Side, Side], PairTable] = field(default_factory=dict)

    def by_weighting(self) -> list["Tables"]:
        """Split sums under several weightings into one `Tables` for each."""
        count = len(np.asarray(self.sums[VALUES, VALUES]))
        return [
            Tables(
                self.labels, {sides: share_of_layers(t, k, count) for sides, t in self.sums.items()}
            )
            for k in range(count)
        ]

    def count(self, key: Key) -> int:
        """Count a key's levels. The constant has one."""
        return 1 if key == CONSTANT else len(self.labels[key][0])

    def by_level(self, key: Key) -> Floats:
        """Get the sums of w·u·v by the levels of a key, as (layers, levels, width).

        The constant has one level and u = v, so its [:, 0] is Σ w·vv′.
        """
        table = np.asarray(self.sums[VALUES if key == CONSTANT else key, VALUES])
        return table[0, :, None] if key == CONSTANT else table

    def by_pair(self, rows: Key, columns: Key, layers: int = 1) -> PairTable:
        """Get the sums of w·u by the levels of any two keys, even equal or constant ones.

        `layers` is how many entries of u are needed. A stored table comes with all its layers.
        """
        if (rows, columns) in self.sums:
            return self.sums[rows, columns]
        if (columns, rows) in self.sums:
            return transposed(self.sums[columns, rows])
        sums = self.by_level(rows or columns)[0, :, :layers].T
        if rows == columns:
            each = np.arange(self.count(rows), dtype=np.int32)
            return summed(Entries((len(each), len(each)), each, each, list(sums), sorted_side=0))
        return sums[:, :, None] if columns == CONSTANT else sums[:, None, :]

    def summed(self, threads: int = 1) -> "Tables":
        """Add up the entries of each pair of levels, as every use but merging needs."""
        lists = {sides: t for sides, t in self.sums.items() if isinstance(t, Entries)}
        done = ordered_map(summed, lists.values(), threads)
        return Tables(self.labels, self.sums | dict(zip(lists, done, strict=True)))

    def ends_and_middle(self, key: Key, middle: slice) -> tuple["Tables", "Tables"]:
        """Split the tables into a key's levels outside a range and those inside it.

        The rows of every table must be that key's levels.
        """
        ends = Tables({key: [np.delete(each, middle) for each in self.labels[key]]})
        inner = Tables({key: [each[middle] for each in self.labels[key]]})
        for sides, table in self.sums.items():
            ends.sums[sides], inner.sums[sides] = ends_and_middle(table, middle)
        return ends, inner

    def renumbered(self, numbers: Mapping[Key, Codes], labels: dict[Key, list[Array]]) -> "Tables":
        """Move each key's levels to new numbers, adding up any that get the same one.

        `numbers` gives each level's new number, and `labels` is already in the new numbering.
        """
        counts = {key: len(each[0]) for key, each in labels.items()}
        moved = {k for k, at in numbers.items() if not np.array_equal(at, np.arange(counts[k]))}
        sums = dict(self.sums)
        for sides, table in self.sums.items():
            if not moved.intersection(sides):
                continue
            places, shape = _places(table, sides, numbers, counts)
            kept_side = table.sorted_side if isinstance(table, Entries) else None
            if kept_side is not None and sides[kept_side] not in moved and shape == table.shape:
                sums[sides] = replace(moved_to(listed(table), places, shape), sorted_side=kept_side)
            else:
                (total := _running_table(sides)).add(table, places, shape)
                sums[sides] = total.total()
        return Tables(labels, sums)


class RunningTables:
    """The sum of `Tables`, with each key's levels numbered in `levels` as they first appear."""

    def __init__(self) -> None:
        self.levels: dict[Key, Combinations] = {}
        self._totals: dict[tuple[Side, Side], RunningTable] = {}

    def add(self, part: Tables) -> None:
        """Add one part's tables, matching its levels to those so far by label."""
        numbers = {}
        for key, labels in part.labels.items():
            if key not in self.levels:
                self.levels[key] = Combinations(key)
            numbers[key] = self.levels[key].add(labels)
        counts = {key: len(levels) for key, levels in self.levels.items()}
        for sides, table in part.sums.items():
            if sides not in self._totals:
                self._totals[sides] = _running_table(sides)
            self._totals[sides].add(table, *_places(table, sides, numbers, counts))

    @property
    def floats(self) -> int:
        """About how many numbers the sums hold."""
        return sum(total.floats for total in self._totals.values())

    def total(self, threads: int = 1) -> Tables:
        """Finish the sums and return them. Call it only once."""
        labels = {key: levels.labels() for key, levels in self.levels.items()}
        is_slow = sum(total.is_listed for total in self._totals.values()) > 1
        totals = ordered_map(RunningTable.total, self._totals.values(), threads if is_slow else 1)
        return Tables(labels, dict(zip(self._totals, totals, strict=True)))


def merge_tables(threads: int, parts: Iterable[Tables]) -> Tables:
    """Add up the tables of chunks, files or workers, matching their levels by label.

    Levels are numbered as they first appear. The threads only sort lists of entries, at the end.
    """
    running = RunningTables()
    for part in parts:
        running.add(part)
    return running.total(threads)


def sum_rows(weightings: Sequence[Rows], terms: Terms) -> Tables:
    """Sum one chunk of rows into a table for each pair of terms.

    `weightings` is the same rows under one or more sets of weights. A list of entries in the result
    may still repeat a pair: see `Tables.summed`.
    """
    rows, keys, sums = weightings[0], terms.keys, dict[tuple[Side, Side], PairTable]()
    layers = {key: terms.layers(key) for key in keys}
    weighted = weighted_entries(weightings, max(layers.values())) if len(keys) > 1 else []
    for first, second in combinations(keys, 2):  # cells are second only to other cells
        a, b, values = rows.codings[first], rows.codings[second], list[Floats]()
        for each in weighted:
            values += each[: layers[first]]
            values += [each[j] * rows.value(k) for j, k in terms.products(first, second)]
        sums[first, second] = condensed(Entries((a.count, b.count), a.codes, b.codes, values))

    def added_over_cells(table: Floats) -> Floats:
        return table.sum(axis=1).reshape(len(weightings), -1, table.shape[2])

    # If v holds only the instruments, the cells' tables hold all its sums, and need only adding up.
    cells, *other_cells = terms.cell_keys
    is_implied = cells != CONSTANT and not (terms.columns or other_cells)
    for key in keys[1:] if is_implied else []:
        if isinstance(with_cells := sums[cells, key], np.ndarray):
            sums[key, VALUES] = added_over_cells(with_cells).mT
    rest = [key for key in keys if (key, VALUES) not in sums]
    codings = [rows.codings[key] for key in rest]
    grams, by_level = level_sums(
        weightings, terms.width, codings, [layers[k] for k in rest], not is_implied
    )
    sums |= {(key, VALUES): table for key, table in zip(rest, by_level, strict=True)}
    sums[VALUES, VALUES] = added_over_cells(by_level[0]) if is_implied else grams
    return Tables({key: rows.codings[key].labels for key in keys}, sums)


class LevelSums(NamedTuple):
    """The result of `level_sums`, with one weighting's layers after another's."""

    grams: Floats  # Σ w·vv′, (weightings, width, width); empty if it was not asked for
    by_level: list[Floats]  # Σ w·u·v for each coding, (weightings · layers, levels, width)


def level_sums(
    weightings: Sequence[Rows],
    width: int,
    codings: Sequence[Coding],
    layers: Sequence[int],
    with_gram: bool = True,
) -> LevelSums:
    """Sum w·vv′ over all rows, and w·u·v by the levels of each coding, in one read.

    `weightings` is the same rows under one or more sets of weights w. Only the first `width`
    entries of v are used. For each coding, `layers` says how many of the first entries of v make up
    u. Without `with_gram`, w·vv′ is not summed.
    """
    rows, plan, first = weightings[0], [], 0
    for column, (coding, count) in enumerate(zip(codings, layers, strict=True)):
        for k, j in product(range(len(weightings)), range(count)):
            plan.append((width + len(weightings) + column, j, first, coding.count, k))
            first += coding.count
    subject = f"Summing {width - 1:,} columns by {first:,} levels and moments"
    require_memory(_CHUNKS_AT_ONCE * first * padded(width), subject, COARSER)
    shape = len(weightings), padded(width) * with_gram, padded(width)
    sums = aligned_zeros(first, width)
    grams = aligned_zeros(shape[0] * shape[1], width).reshape(shape)
    weights, codes = (each.weights for each in weightings), (each.codes for each in codings)
    columns = ColumnAddresses([*rows.columns[:width], *weights, *codes], rows.count)
    tables = np.array(plan, np.int64).reshape(-1, 5)
    add_level_sums(sums, grams, columns.places, rows.origin[:width], rows.count, tables)

    by_level = []
    for coding, count in zip(codings, layers, strict=True):
        table, sums = np.split(sums, [len(weightings) * count * coding.count])
        by_level.append(table[:, :width].reshape(-1, coding.count, width))
    symmetric = [from_lower_triangle(each[:width, :width]) for each in grams]
    return LevelSums(np.array(symmetric), by_level)


def _running_table(sides: tuple[Side, Side]) -> RunningTable:
    names = [name for side in sides if isinstance(side, tuple) for name in side]
    return RunningTable(
        f"Keeping sums by {listing(names)}", is_always_dense=sides[1] in (VALUES, COUNTS)
    )


def _places(
    table: PairTable,
    sides: tuple[Side, Side],
    numbers: Mapping[Key, Codes],
    counts: Mapping[Key, int],
) -> tuple[tuple[Codes, Codes], Shape]:
    """Find where a table's rows and columns go under a new numbering, and its new shape."""
    (rows, height), (columns, width) = (
        (np.arange(size, dtype=np.int32), size)
        if isinstance(side, str)
        else (numbers[side], counts[side])
        for side, size in zip(sides, shape_of(table), strict=True)
    )
    return (rows, columns), (height, width)
