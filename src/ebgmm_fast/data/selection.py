"""The columns that a model reads from its source, and those that it derives from them."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any, TypeAlias

import numpy as np

from ..support.arrays import Mask
from ..support.errors import Note
from ..support.labels import as_list, label_key
from .chunks import read_checked
from .columns import Column, Piece
from .frames import open_columns
from .numbering import number_groups
from .spec import Spec, distinct

# Takes a batch's columns by name, and returns new columns by name.
Transform: TypeAlias = Callable[[Mapping[str, Any]], Mapping[str, Any]]


@dataclass(frozen=True)
class Needs:
    """The columns that a reader is to decode.

    A column may be among both `numbers` and `labels`. For an `undecided` column, a sample of the
    first rows is to show which of the two it holds.

    A file's reader may hide what a column looked like, as when it turns Yes into True, or gives
    Stata's codes for their labels. For the columns in `written` it then adds the hidden form to
    each batch, under the name `as_written(name)`.
    """

    numbers: tuple[str, ...]
    labels: tuple[str, ...]
    undecided: tuple[str, ...] = ()
    written: tuple[str, ...] = ()
    # For each column whose role could take labels, a sentence that says how to declare them.
    if_labels: tuple[tuple[str, str], ...] = ()

    @property
    def columns(self) -> list[str]:
        """Every column that is needed, each once."""
        return list(distinct([self.numbers, self.undecided, self.labels, self.written]))

    def may_be_either(self, name: str) -> bool:
        """Whether a column is undecided, and no other role requires it to hold numbers."""
        return name in self.undecided and name not in self.numbers


def as_written(name: str) -> str:
    """The name in a batch of a column's form in its file. See `Needs`."""
    return name + "\0"


@dataclass(frozen=True)
class Product:
    """A derived column: some numeric columns times the indicators of some levels.

    It is made a slice at a time, so no matrix of dummies is ever held. `levels` gives, for each
    indicator, its label column and all the ways in which the source spells its level.
    """

    name: str
    numbers: tuple[str, ...]
    levels: tuple[tuple[str, frozenset[Hashable]], ...] = ()

    def column(self, found: Mapping[str, Any], first_row: int) -> Column:
        """Open the product on a batch's columns, which include those that transforms have made.

        It is boolean if every factor is, and otherwise float64. A row that lacks a factor is
        missing. `first_row` is the batch's first row in its file, for messages.
        """
        label_names = [name for name, _ in self.levels]
        numbers, labels = open_columns(found, self.numbers, label_names, first_row)
        is_dummy = all(column.dtype == bool for column in numbers)

        def read(rows: slice) -> Piece:
            pieces = [read_checked(column, rows) for column in numbers]
            for column, (_, spellings) in zip(labels, self.levels, strict=True):
                pieces.append(_is_level(column, rows, spellings))
            values, *others = (each for each, _ in pieces)
            with np.errstate(over="ignore"):  # an overflow is refused later, as an infinity
                for other in others:
                    values = values & other if is_dummy else np.multiply(values, other, dtype=float)
            gaps = [missing for _, missing in pieces if missing is not None]
            return values, reduce(np.logical_or, gaps) if gaps else None

        size = (numbers + labels)[0].size
        return Column(self.name, size, np.dtype(bool if is_dummy else np.float64), read)


@dataclass(frozen=True)
class Selection:
    """A model's columns, and how to get them from a source."""

    spec: Spec
    needs: Needs  # the source's own columns, from which the spec's come
    transforms: tuple[Transform, ...] = ()  # they compute a formula's expressions on a batch
    products: tuple[Product, ...] = ()  # made from the source's columns and the transforms' results
    notes: tuple[Note, ...] = ()  # what the user should know of how the model was understood

    def derive(self, table: Mapping[str, Any], first_row: int) -> Mapping[str, Any]:
        """Turn a batch with the columns of `needs` into one with every column of `spec`.

        `first_row` is the batch's first row in its file, for messages.
        """
        found = dict(table)
        for transform in self.transforms:
            found |= transform(table)
        return found | {each.name: each.column(found, first_row) for each in self.products}


def _is_level(column: Column, rows: slice, spellings: frozenset[Hashable]) -> Piece:
    """The indicator of one level in some rows, and the mask of rows whose label is missing."""
    raw, missing = read_checked(column, rows)
    groups, first_rows = number_groups([raw] if missing is None else [raw, missing], len(raw))
    is_level: Mask = np.ones(len(first_rows), bool) if missing is None else ~missing[first_rows]
    labels = as_list(column.decode(raw[first_rows[is_level]]))
    is_level[is_level] = [label_key(label) in spellings for label in labels]
    return is_level[groups], missing
