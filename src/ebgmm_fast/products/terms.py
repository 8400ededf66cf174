"""The terms of a linear model, and rows in the form in which they are summed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Codes, Floats, Ints
from ..data.numbering import look_up, number_groups
from ..data.spec import CONSTANT, InstrumentSet, Key, Spec
from ..kernels.columns import ColumnAddresses
from ..kernels.products import line_values


class CellTerm(NamedTuple):
    """One set of instruments: each cell's indicator times each of some entries of v.

    For judges the only entry is the 1. Its moments run through the entries, cell by cell.
    """

    cells: Key
    entries: range

    @property
    def at(self) -> slice:
        return slice(self.entries.start, self.entries.stop)

    @property
    def instruments(self) -> range:
        """The entries but for the 1."""
        return self.entries if self.entries.start else range(0)


@dataclass(frozen=True)
class Terms:
    """The instruments by cell, the indicators of each effect, and the columns taken as they are.

    A row's numbers are laid out as v = (1, instruments, columns).
    """

    sets: tuple[CellTerm, ...]
    instruments: tuple[str, ...]  # one set's after another's, so a name may repeat
    columns: tuple[str, ...]  # the controls, the outcome, then the treatments
    effects: tuple[Key, ...]

    @classmethod
    def of_iv(cls, spec: Spec) -> "Terms":
        sets, instruments = [], list[str]()
        for each in spec.sets:
            first = 1 + len(instruments)
            instruments += each.instruments
            sets.append(CellTerm(each.cells, range(first, 1 + len(instruments)) or range(1)))
        columns = spec.controls + spec.outcome + spec.treatment
        return cls(tuple(sets), tuple(instruments), columns, spec.effects or (CONSTANT,))

    @classmethod
    def of_ols(cls, spec: Spec) -> "Terms":
        """The treatments are their own instruments."""
        return cls.of_iv(replace(spec, sets=(InstrumentSet(spec.treatment),)))

    @cached_property
    def cell_keys(self) -> list[Key]:
        return list(dict.fromkeys(each.cells for each in self.sets))

    @cached_property
    def keys(self) -> list[Key]:
        """Those that have labels, with the cells first."""
        return [key for key in dict.fromkeys((*self.cell_keys, *self.effects)) if key != CONSTANT]

    @property
    def first_column(self) -> int:
        """Its place in v."""
        return 1 + len(self.instruments)

    @property
    def width(self) -> int:
        return self.first_column + len(self.columns)

    def layers(self, key: Key) -> int:
        """How many of the first entries of v multiply the key's indicators in its tables."""
        return self.first_column if key in self.cell_keys else 1

    def products(self, one: Key, other: Key) -> list[tuple[int, int]]:
        """The pairs of instruments, one by each key, whose products their table has layers for."""
        ours, theirs = (
            [j for each in self.sets if each.cells == key for j in each.instruments]
            for key in (one, other)
        )
        return sorted((min(j, k), max(j, k)) for j in ours for k in theirs)

    def origin(self, typical: Mapping[str, float]) -> Floats:
        """What to subtract from v before squaring it: a typical value, where the model allows.

        Shifting an instrument adds a multiple of each cell's indicator, which effects must span.
        """
        origin = np.array([0.0, *(typical[name] for name in self.instruments + self.columns)])
        for each in self.sets:
            origin[each.at] *= any(set(each.cells) <= set(effect) for effect in self.effects)
        return origin


@dataclass(frozen=True)
class Coding:
    """The levels of one key that occur in some rows, numbered from 0."""

    codes: Codes  # each row's level
    labels: list[Array]  # each level's label, in each of the key's columns
    numbers: Codes | None = None  # each level's number in all the data, once that is known

    @property
    def count(self) -> int:
        return len(self.labels[0])

    def take(self, at: Ints) -> "Coding":
        codes, first_rows = number_groups([before := self.codes.take(at)], len(at))
        kept = before[first_rows]
        numbers = None if self.numbers is None else self.numbers[kept]
        return Coding(codes, [each[kept] for each in self.labels], numbers)

    def in_all_data(self) -> Codes:
        """Each row's level by that number."""
        assert self.numbers is not None
        return look_up(self.numbers, self.codes)


@dataclass(frozen=True)
class Rows:
    """A chunk of complete rows, in the arrays and dtypes that they came in."""

    count: int
    columns: tuple[Array | None, ...]  # v is these less the origin, with None for its 1
    origin: Floats
    weights: Array | None
    codings: dict[Key, Coding]

    def value(self, j: int) -> Floats:
        """An entry of v."""
        if (column := self.columns[j]) is None:
            return np.broadcast_to(1.0, self.count)
        return np.subtract(column, self.origin[j], dtype=np.float64)

    def weighted(self, j: int) -> Floats:
        """The same times the weight."""
        if self.weights is None:
            return self.value(j)
        if self.columns[j] is None:
            return self.weights.astype(np.float64, copy=False)
        values = self.value(j)
        values *= self.weights
        return values

    def take(self, at: Ints) -> "Rows":
        """Some of the rows, with only the levels that occur in them."""

        def some(column: Array | None) -> Array | None:
            return None if column is None else column.take(at)

        codings = {key: coding.take(at) for key, coding in self.codings.items()}
        return Rows(
            len(at), tuple(map(some, self.columns)), self.origin, some(self.weights), codings
        )

    def with_values(self, values: Mapping[int, Floats]) -> "Rows":
        """With some entries of v replaced."""
        origin = self.origin.copy()
        origin[list(values)] = 0.0
        columns = tuple(values.get(j, column) for j, column in enumerate(self.columns))
        return replace(self, columns=columns, origin=origin)


def weighted_entries(weightings: Sequence[Rows], count: int) -> list[list[Floats]]:
    """For rows that differ only in their weights: each one's first `count` entries of w·v."""
    found = [[each.weighted(0)] for each in weightings]
    for j in range(1, count):
        values = weightings[0].value(j)
        for each, layers in zip(weightings, found, strict=True):
            room = values if layers is found[-1] else None  # no longer needed as it is
            layers.append(values if each.weights is None else np.multiply(values, layers[0], room))
    return found


@dataclass(frozen=True)
class Line:
    """A linear function of a row, such as a residual: slopes · v plus a value for each level."""

    slopes: Floats
    on_levels: dict[Key, Floats]
    # Slopes that vary with a key's level, by that key and their entry of v.
    level_slopes: dict[tuple[Key, int], Floats] = field(default_factory=dict)

    def at(self, rows: Rows) -> Floats:
        slopes, codes, entries, on_levels = self.slopes.copy(), [], [], [np.zeros(0)]
        intercepts = {(key, 0): values for key, values in self.on_levels.items()}
        for (key, j), values in chain(intercepts.items(), self.level_slopes.items()):
            if key == CONSTANT:
                slopes[j] += values[0]
            else:
                codes.append(rows.codings[key].codes)
                entries.append(j)
                on_levels.append(values[rows.codings[key].numbers])
        columns, result = ColumnAddresses([*rows.columns, *codes], rows.count), np.empty(rows.count)
        tables = np.concatenate(on_levels), np.cumsum(list(map(len, on_levels)))
        line_values(
            columns.places, rows.origin, slopes, *tables, np.array(entries, np.int64), result
        )
        return result
