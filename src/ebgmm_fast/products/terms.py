"""The terms of a linear model, and rows in the form in which they are summed."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np

from ..data.numbering import look_up, number_groups
from ..data.spec import CONSTANT, InstrumentSet, Key, Spec
from ..kernels.addresses import ColumnAddresses
from ..kernels.products import line_values
from ..support.arrays import Array, Codes, Floats, Ints


class CellTerm(NamedTuple):
    """One set of instruments: each cell's indicator times each of some entries of v.

    For judges the only entry is the 1. Its moments run through the entries, cell by cell.
    """

    cells: Key
    entries: range  # places in v

    @property
    def at(self) -> slice:
        """The entries, as a slice of v."""
        return slice(self.entries.start, self.entries.stop)

    @property
    def instruments(self) -> range:
        """The entries that are instruments: none if the only entry is the 1."""
        return self.entries if self.entries.start else range(0)


@dataclass(frozen=True)
class Terms:
    """The instruments by cell, the indicators of each effect, and the columns taken as they are.

    A row's numbers are laid out as v = (1, instruments, columns).
    """

    sets: tuple[CellTerm, ...]
    instruments: tuple[str, ...]  # one set's after another's, so a name may repeat
    columns: tuple[str, ...]  # the controls, the outcome, then the treatments
    effects: tuple[Key, ...]  # only the constant, if nothing is absorbed

    @classmethod
    def of_iv(cls, spec: Spec) -> "Terms":
        """Lay out the terms of an IV model."""
        sets, instruments = [], list[str]()
        for each in spec.sets:
            first = 1 + len(instruments)
            instruments += each.instruments
            sets.append(CellTerm(each.cells, range(first, 1 + len(instruments)) or range(1)))
        columns = spec.controls + spec.outcome + spec.treatment
        return cls(tuple(sets), tuple(instruments), columns, spec.effects or (CONSTANT,))

    @classmethod
    def of_ols(cls, spec: Spec) -> "Terms":
        """Lay out the terms of OLS, in which the treatments are their own instruments."""
        return cls.of_iv(replace(spec, sets=(InstrumentSet(spec.treatment),)))

    @cached_property
    def cell_keys(self) -> list[Key]:
        """The distinct keys of the sets' cells. A set without cells has the constant."""
        return list(dict.fromkeys(each.cells for each in self.sets))

    @cached_property
    def keys(self) -> list[Key]:
        """The distinct keys of the cells and then of the effects, without the constant."""
        return [key for key in dict.fromkeys((*self.cell_keys, *self.effects)) if key != CONSTANT]

    @property
    def first_column(self) -> int:
        """The place in v of the first of `columns`, after the 1 and the instruments."""
        return 1 + len(self.instruments)

    @property
    def width(self) -> int:
        """The length of v."""
        return self.first_column + len(self.columns)

    def layers(self, key: Key) -> int:
        """How many of the first entries of v multiply the key's indicators in its tables."""
        return self.first_column if key in self.cell_keys else 1

    def products(self, one: Key, other: Key) -> list[tuple[int, int]]:
        """List the products of instruments that the table of two keys of cells has layers for.

        Each takes one instrument from each key's sets, and is given by their places j ≤ k in v. The
        list is sorted.
        """
        ours, theirs = (
            [j for each in self.sets if each.cells == key for j in each.instruments]
            for key in (one, other)
        )
        return sorted((min(j, k), max(j, k)) for j in ours for k in theirs)

    def origin(self, typical: Mapping[str, float]) -> Floats:
        """Choose what to subtract from each column before it is squared, to keep precision.

        The (width,) result holds each column's typical value, with 0 for the 1. Shifting an
        instrument adds a multiple of each cell's indicator, so it too gets 0 unless an effect spans
        those.
        """
        origin = np.array([0.0, *(typical[name] for name in self.instruments + self.columns)])
        for each in self.sets:
            origin[each.at] *= any(set(each.cells) <= set(effect) for effect in self.effects)
        return origin


@dataclass(frozen=True)
class Coding:
    """The levels of one key that occur in some rows, numbered from 0."""

    codes: Codes  # (n,), each row's level
    labels: list[Array]  # a (levels,) array for each of the key's columns
    numbers: Codes | None = None  # each level's number in all the data, once that is known

    @property
    def count(self) -> int:
        """The number of levels."""
        return len(self.labels[0])

    def take(self, at: Ints) -> "Coding":
        """Select the rows `at`, and number afresh the levels that occur in them."""
        codes, first_rows = number_groups([before := self.codes.take(at)], len(at))
        kept = before[first_rows]
        numbers = None if self.numbers is None else self.numbers[kept]
        return Coding(codes, [each[kept] for each in self.labels], numbers)

    def in_all_data(self) -> Codes:
        """Give each row's level by its number in all the data, as an (n,) array."""
        assert self.numbers is not None
        return look_up(self.numbers, self.codes)


@dataclass(frozen=True)
class Rows:
    """A chunk of complete rows, in the arrays and dtypes that they came in."""

    count: int  # the number of rows, n
    columns: tuple[Array | None, ...]  # v is these minus the origin; None stands for its 1
    origin: Floats  # (width,)
    weights: Array | None
    codings: dict[Key, Coding]
    # By column, where the codings' labels are only codes, which may depend on the threads' timing.
    decoders: Mapping[str, Callable[[Array], Array]] = field(default_factory=dict)

    def labels(self, key: Key, j: int) -> Array:
        """The user's own label of each level of a key, in its jth column."""
        return self.decoders.get(key[j], np.asarray)(self.codings[key].labels[j])

    def value(self, j: int) -> Floats:
        """Compute entry j of v for every row, as an (n,) array."""
        if (column := self.columns[j]) is None:
            return np.broadcast_to(1.0, self.count)
        return np.subtract(column, self.origin[j], dtype=np.float64)

    def weighted(self, j: int) -> Floats:
        """Compute w times entry j of v for every row. Entry 0 is the 1, so it gives the weights."""
        if self.weights is None:
            return self.value(j)
        if self.columns[j] is None:
            return self.weights.astype(np.float64, copy=False)
        values = self.value(j)
        values *= self.weights
        return values

    def take(self, at: Ints) -> "Rows":
        """Select the rows `at`, with only the levels that occur in them."""

        def some(column: Array | None) -> Array | None:
            return None if column is None else column.take(at)

        codings = {key: coding.take(at) for key, coding in self.codings.items()}
        columns, weights = tuple(map(some, self.columns)), some(self.weights)
        return replace(self, count=len(at), columns=columns, weights=weights, codings=codings)

    def with_values(self, values: Mapping[int, Floats]) -> "Rows":
        """Replace some entries of v, given as (n,) arrays by place. Their origin becomes 0."""
        origin = self.origin.copy()
        origin[list(values)] = 0.0
        columns = tuple(values.get(j, column) for j, column in enumerate(self.columns))
        return replace(self, columns=columns, origin=origin)


def weighted_entries(weightings: Sequence[Rows], count: int) -> list[list[Floats]]:
    """Compute the first `count` entries of w·v, for the same rows under several sets of weights.

    The result holds (n,) arrays, by weighting and then by entry.
    """
    found = [[each.weighted(0)] for each in weightings]
    for j in range(1, count):
        values = weightings[0].value(j)
        for each, layers in zip(weightings, found, strict=True):
            room = values if layers is found[-1] else None  # the last weighting may overwrite it
            layers.append(values if each.weights is None else np.multiply(values, layers[0], room))
    return found


@dataclass(frozen=True)
class LinearFunction:
    """A linear function of a row, such as a residual: slopes · v plus a value for each level.

    For each key, `on_levels` has an intercept for each of its levels in all the data. For a key and
    a place in v, `level_slopes` has a further slope on that entry for each level.
    """

    slopes: Floats
    on_levels: dict[Key, Floats]
    level_slopes: dict[tuple[Key, int], Floats] = field(default_factory=dict)

    def at(self, rows: Rows) -> Floats:
        """Evaluate the function at each of n rows, which gives an (n,) array."""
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
        coefficients, ends = np.concatenate(on_levels), np.cumsum(list(map(len, on_levels)))
        multipliers = np.array(entries, np.int64)
        line_values(columns.places, rows.origin, slopes, coefficients, ends, multipliers, result)
        return result
