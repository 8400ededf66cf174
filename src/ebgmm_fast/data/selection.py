"""The columns that a model reads from its source, and those that it derives from them."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, TypeAlias

import numpy as np

from ..arrays import Mask
from ..errors import Note
from ..labels import as_list, label_key
from .chunks import checked
from .columns import Column, Piece
from .frames import open_columns, select
from .numbering import number_groups
from .spec import Spec, distinct

# From a batch's columns by name, to more of them.
Transform: TypeAlias = Callable[[Mapping[str, Any]], Mapping[str, Any]]


@dataclass(frozen=True)
class Needs:
    """What a reader is to decode. A column may be among both the numbers and the labels."""

    numbers: tuple[str, ...]
    labels: tuple[str, ...]
    undecided: tuple[str, ...] = ()  # a sample is to show which of the two they are

    @property
    def columns(self) -> list[str]:
        return list(distinct([self.numbers, self.undecided, self.labels]))


@dataclass(frozen=True)
class Product:
    """Some numeric columns times the indicator of one level in each of some label columns.

    It is made a slice at a time, so no matrix of dummies is ever held.
    """

    name: str
    numbers: tuple[str, ...]
    levels: tuple[tuple[str, frozenset[Hashable]], ...] = ()  # a column, and a level's spellings

    def column(self, found: Mapping[str, Any], first_row: int) -> Column:
        opened = open_columns(found, self.numbers, [name for name, _ in self.levels])
        numbers, labels = ([replace(c, first_row=first_row) for c in each] for each in opened)
        is_dummy = all(column.dtype == bool for column in numbers)

        def read(rows: slice) -> Piece:
            pieces = [checked(column, rows, column.read(rows)) for column in numbers]
            for column, (_, spellings) in zip(labels, self.levels, strict=True):
                pieces.append(_is_level(column, rows, spellings))
            values, *others = (each for each, _ in pieces)
            with np.errstate(over="ignore"):  # which is then refused, as any infinity is
                for other in others:
                    values = values & other if is_dummy else np.multiply(values, other, dtype=float)
            gaps = [missing for _, missing in pieces if missing is not None]
            return values, reduce(np.logical_or, gaps) if gaps else None

        size = (numbers + labels)[0].size
        return Column(self.name, size, np.dtype(bool if is_dummy else np.float64), read)


@dataclass(frozen=True)
class Selection:
    spec: Spec
    needs: Needs
    transforms: tuple[Transform, ...] = ()
    products: tuple[Product, ...] = ()  # of the source's columns, and of the transforms'
    notes: tuple[Note, ...] = ()  # on how the model was understood

    def derive(self, table: Any, first_row: int) -> Any:
        """A table that has every column of the spec."""
        if not (self.transforms or self.products):
            return table
        given = select(table, self.needs.columns)
        found = given.copy()
        for transform in self.transforms:
            found |= transform(given)
        return found | {each.name: each.column(found, first_row) for each in self.products}


def _is_level(column: Column, rows: slice, spellings: frozenset[Hashable]) -> Piece:
    raw, missing = checked(column, rows, column.read(rows))
    groups, first_rows = number_groups([raw] if missing is None else [raw, missing], len(raw))
    is_level: Mask = np.ones(len(first_rows), bool) if missing is None else ~missing[first_rows]
    labels = as_list(column.decode(raw[first_rows[is_level]]))
    is_level[is_level] = [label_key(label) in spellings for label in labels]
    return is_level[groups], missing
