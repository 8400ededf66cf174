"""The terms of a linear model, and rows in the form in which they are summed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import TypeAlias

import numpy as np

from ..arrays import Array, Codes, Floats, Ints
from ..data.numbering import look_up, number_groups
from ..data.spec import Spec
from ..kernels.columns import ColumnAddresses
from ..kernels.products import line_values

# Label columns, whose combinations are the levels of a term. With none, there is one level.
Key: TypeAlias = tuple[str, ...]
CONSTANT: Key = ()


@dataclass(frozen=True)
class Terms:
    """The instruments by cell, the indicators of each effect, and the columns taken as they are.

    A row's numbers are laid out as v = (1, instruments, columns).
    """

    cells: Key
    instruments: tuple[str, ...]
    columns: tuple[str, ...]  # the controls, the outcome, then the treatments
    effects: tuple[Key, ...]

    @classmethod
    def of_iv(cls, spec: Spec) -> "Terms":
        effects = tuple((name,) for name in spec.absorb) or (CONSTANT,)
        columns = spec.controls + spec.outcome + spec.treatment
        return cls(spec.cells, spec.instruments, columns, effects)

    @classmethod
    def of_ols(cls, spec: Spec) -> "Terms":
        """The treatments are their own instruments."""
        terms = cls.of_iv(spec)
        return cls(CONSTANT, spec.treatment, terms.columns, terms.effects)

    @cached_property
    def keys(self) -> list[Key]:
        """Those that have labels."""
        return [key for key in dict.fromkeys((self.cells, *self.effects)) if key != CONSTANT]

    @property
    def first_column(self) -> int:
        """Its place in v."""
        return 1 + len(self.instruments)

    @property
    def width(self) -> int:
        return self.first_column + len(self.columns)

    @property
    def multipliers(self) -> slice:
        """The entries of v that multiply a cell's indicator: for judges, the 1."""
        return slice(1, self.first_column) if self.instruments else slice(0, 1)

    @property
    def moments_per_cell(self) -> int:
        return max(1, len(self.instruments))

    def origin(self, typical: Mapping[str, float]) -> Floats:
        """What to subtract from v before squaring it: a typical value, where the model allows.

        Shifting an instrument adds a multiple of each cell's indicator, which effects must span.
        """
        is_spanned = any(set(self.cells) <= set(effect) for effect in self.effects)
        on_instruments = [typical[name] * is_spanned for name in self.instruments]
        return np.array([0.0, *on_instruments, *(typical[name] for name in self.columns)])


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
