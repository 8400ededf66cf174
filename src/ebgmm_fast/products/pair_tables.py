"""Sums by a pair of codes: an array where that is small or well filled, and else a list.

A table has layers, such as the sums of w and of w·z, so an array is (layers, rows, columns).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import TypeAlias

import numpy as np

from ..data.numbering import look_up
from ..kernels.products import add_pairs, add_table, merge_pairs, take_places
from ..kernels.sparse import row_starts
from ..linalg.blocks import Block
from ..linalg.implicit import sparse_module
from ..support.arrays import Array, Codes, Floats, read_only
from ..support.errors import InputError
from ..support.memory import COARSER, require_memory

Shape: TypeAlias = tuple[int, int]

# A table is an array if it has up to this many places, or up to this many for each entry.
DENSE_PLACES, PLACES_PER_ENTRY = 1 << 18, 4
# So many entries are added at most before their sum joins the total. That bounds a list's length,
# and the rounding error of an array's running sums.
LONGEST_RUN = 1 << 22
_MOST_ENTRIES = (1 << 31) - 1
_COPIES = 4  # of a table, while it is merged and used


@dataclass(frozen=True)
class Entries:
    """A table as a list of entries, in which those of the same pair are to be added up.

    `sorted_side` is set once each pair is listed just once. It is 0 if the entries are in order of
    row, and 1 if they are in order of column.
    """

    shape: Shape  # the table's numbers of rows and columns
    rows: Codes
    columns: Codes
    layers: Sequence[Floats]  # each has a value for every entry
    sorted_side: int | None = None


PairTable: TypeAlias = Floats | Entries


def condensed(entries: Entries) -> PairTable:
    """Sum entries into an array if they are at least as many as its places, for merging."""
    places = entries.shape[0] * entries.shape[1]
    return summed(entries) if places <= len(entries.rows) else entries


def summed(table: PairTable) -> PairTable:
    """Add up the entries of each pair, into an array or a sorted list as the table's fill suits."""
    if isinstance(table, np.ndarray):
        return table
    if _is_dense(table.shape, len(table.rows)):
        array = np.zeros((len(table.layers), *table.shape))
        if table.sorted_side is None:
            _add_entries(array, table)
        else:  # no pair repeats, so many a fit need not compile the kernel
            array[:, table.rows, table.columns] += table.layers
        return array
    return table if table.sorted_side is not None else _sorted([table])


def listed(table: PairTable) -> Entries:
    """Convert a table to entries. An array gives those that are nonzero in some layer."""
    if isinstance(table, Entries):
        return table
    rows, columns = np.nonzero(table.any(axis=0))
    layers = [layer[rows, columns] for layer in table]
    return Entries(shape_of(table), rows.astype(np.int32), columns.astype(np.int32), layers, 0)


def transposed(table: PairTable) -> PairTable:
    """Swap a table's rows and columns, without copying."""
    if isinstance(table, np.ndarray):
        return table.mT
    side = None if table.sorted_side is None else 1 - table.sorted_side
    return Entries(table.shape[::-1], table.columns, table.rows, table.layers, side)


def shape_of(table: PairTable) -> Shape:
    """The numbers of a table's rows and columns."""
    return table.shape[-2], table.shape[-1]


def pairs_in(table: PairTable) -> int:
    """Count the pairs that occur in a summed table whose first layer holds positive weights."""
    return int(np.count_nonzero(table[0])) if isinstance(table, np.ndarray) else len(table.rows)


def ends_and_middle(table: PairTable, middle: slice) -> tuple[PairTable, PairTable]:
    """Split a table into the rows outside a range and those inside it, each numbered from 0.

    Unless they are sorted by column, entries must list the rows before the range, then those in it,
    and then those after it.
    """
    height, inner = shape_of(table)[0], middle.stop - middle.start
    if isinstance(table, np.ndarray):
        return np.delete(table, middle, axis=1), table[:, middle]
    table = _sorted([table], side=0) if table.sorted_side == 1 else table
    start, stop = np.searchsorted(table.rows, np.array([middle.start, middle.stop], np.int32))

    def part(at: Array | slice, height: int, rows: Codes) -> Entries:
        layers = [each[at] for each in table.layers]
        return Entries((height, table.shape[1]), rows, table.columns[at], layers)

    ends = np.r_[:start, stop : len(table.rows)]
    return (
        part(ends, height - inner, np.append(table.rows[:start], table.rows[stop:] - inner)),
        part(slice(start, stop), inner, table.rows[start:stop] - middle.start),
    )


def share_of_layers(table: PairTable, k: int, count: int) -> PairTable:
    """Split a table's layers into `count` equal runs, and return the kth as a table."""
    size = len(table if isinstance(table, np.ndarray) else table.layers) // count
    at = slice(k * size, (k + 1) * size)
    return table[at] if isinstance(table, np.ndarray) else replace(table, layers=table.layers[at])


def as_block(table: PairTable, layers: slice = slice(1)) -> Block:
    """Lay some layers of a summed table side by side as one matrix, interleaving their columns.

    With k layers the matrix is (rows, columns · k), and column j of layer i is at j·k + i. It is
    sparse if the table is a list.
    """
    if isinstance(table, np.ndarray):
        return table[layers].transpose(1, 2, 0).reshape(table.shape[1], -1)
    table = replace(table, layers=table.layers[layers])
    table = table if table.sorted_side == 0 else _sorted([table], side=0)
    (height, width), count = table.shape, len(table.layers)
    columns: Array = table.columns
    values = table.layers[0]
    if count > 1:
        columns = (columns[:, None] * count + np.arange(count, dtype=np.int32)).ravel()
        values = np.stack(table.layers, axis=1).ravel()
    starts = row_starts(read_only(table.rows), height) * count
    parts = values, columns, starts.astype(np.int32 if len(columns) <= _MOST_ENTRIES else np.int64)
    return sparse_module().csr_array(parts, shape=(height, width * count))


class RunningTable:
    """The sum of tables that each number their rows and columns in their own way.

    Unless `is_always_dense`, it moves between an array and lists as its fill changes. `subject` is
    what an error about its size calls it, and `floats` is about how many numbers it holds.
    """

    def __init__(self, subject: str, is_always_dense: bool) -> None:
        self._subject, self._is_always_dense, self._shape = subject, is_always_dense, (0, 0)
        self._arrays: list[Floats] = []  # of the runs before, and of this one; with room to grow
        self._lists: list[Entries] = []
        self._entries = self._entries_before_run = 0
        self.floats = 0

    def add(self, table: PairTable, places: tuple[Codes, Codes], shape: Shape) -> None:
        """Add a table to the sum, in which its rows and its columns lie at `places`.

        `shape` is the shape that the sum now has, which never shrinks.
        """
        self._shape, layers = shape, len(table if isinstance(table, np.ndarray) else table.layers)
        self._entries += table[0].size if isinstance(table, np.ndarray) else len(table.rows)
        is_dense = self._is_always_dense or _is_dense(shape, self._entries)
        self.floats = layers * shape[0] * shape[1] if is_dense else (layers + 1) * self._entries
        require_memory(_COPIES * self.floats, self._subject, COARSER)
        if is_dense:
            self._add_to_array(table, places, layers)
        else:
            self._add_to_lists(listed(table), places)

    @property
    def is_listed(self) -> bool:
        """Whether the sum is held as lists of entries, and not as an array."""
        return not self._arrays

    def total(self) -> PairTable:
        """Finish the sum and return it. Call it only once, since it gives up any lists."""
        if self.is_listed:
            return self._summed_lists()
        height, width = self._shape
        return reduce(np.add, (array[:, :height, :width] for array in self._arrays))

    def _add_to_array(self, table: PairTable, places: tuple[Codes, Codes], layers: int) -> None:
        self._arrays = [_grown(array, self._shape) for array in self._arrays]
        if not self._arrays:
            self._arrays = [np.zeros((layers, *self._shape))]
        while self._lists:
            _add_entries(self._arrays[-1], self._lists.pop(0))
        if isinstance(table, np.ndarray):
            rows, columns = map(read_only, places)
            for total, layer in zip(self._arrays[-1], table, strict=True):
                add_table(total, rows, columns, _plain(layer))
            return
        if self._entries > self._entries_before_run + LONGEST_RUN:
            self._entries_before_run = self._entries
            self._arrays = [reduce(np.add, self._arrays), np.zeros_like(self._arrays[0])]
        _add_entries(self._arrays[-1], moved_to(table, places, self._shape))

    def _add_to_lists(self, table: Entries, places: tuple[Codes, Codes]) -> None:
        if self._arrays:  # the levels have outgrown it
            self._lists, self._arrays = [listed(self.total())], []
        # A source may reuse its buffers, so no view of one is kept.
        layers = [a if a.flags.owndata or _is_ones(a) else a.copy() for a in table.layers]
        self._lists.append(moved_to(replace(table, layers=layers), places, self._shape))
        if self._entries > 2 * self._entries_before_run + LONGEST_RUN:
            self._lists.append(self._lists.pop(0))  # the large sums join last, and round only once
            self._lists = [self._summed_lists()]
            self._entries = self._entries_before_run = len(self._lists[0].rows)

    def _summed_lists(self) -> Entries:
        if self._entries > _MOST_ENTRIES:
            raise InputError(f"{self._subject} takes over 2³¹ entries. {COARSER}")
        self._lists = [replace(each, shape=self._shape) for each in self._lists]
        return _sorted(self._lists)


def _is_dense(shape: Shape, entries: int) -> bool:
    return shape[0] * shape[1] <= max(DENSE_PLACES, PLACES_PER_ENTRY * entries)


def _is_ones(layer: Floats) -> bool:
    """Whether a layer is a single 1 broadcast to every entry, as unweighted rows give."""
    return layer.strides == (0,) and len(layer) > 0 and layer[0] == 1


def moved_to(entries: Entries, places: tuple[Codes, Codes], shape: Shape) -> Entries:
    """Renumber a list's rows and columns by `places`, within a table of the new `shape`.

    The result shares the old layers, and is not marked as sorted.
    """
    row_places, column_places = places
    rows, columns = look_up(row_places, entries.rows), look_up(column_places, entries.columns)
    return Entries(shape, rows, columns, entries.layers)


def _add_entries(array: Floats, entries: Entries) -> None:
    rows, columns = read_only(entries.rows), read_only(entries.columns)
    for total, layer in zip(array, entries.layers, strict=True):
        add_pairs(total, rows, columns, _values(layer))


def _grown(array: Floats, shape: Shape) -> Floats:
    """Enlarge an array to hold `shape`, with a quarter to spare on each side that must grow."""
    held = shape_of(array)
    if shape[0] <= held[0] and shape[1] <= held[1]:
        return array
    room = (old if new <= old else 5 * new // 4 for new, old in zip(shape, held, strict=True))
    grown = np.zeros((len(array), *room))
    grown[:, : held[0], : held[1]] = array
    return grown


def _sorted(parts: list[Entries], side: int | None = None) -> Entries:
    """Add up some lists into one, sorted by row (side 0), by column (1), or by the longer side.

    It empties `parts` as it goes, to free their memory.
    """
    shape, count = parts[0].shape, sum(len(each.rows) for each in parts)
    if side == 1 or (side is None and shape[1] > shape[0]):
        parts[:] = [listed(transposed(each)) for each in parts]
        return listed(transposed(_sorted(parts, side=0)))
    ends, places = np.zeros(shape[0] + 1, np.int64), np.empty(count, np.int64)
    for part in parts:
        take_places(ends[1:], read_only(part.rows), places)
    ends = ends.cumsum()[:-1]  # where each row starts, until its entries have taken their places
    rows, columns = np.empty(count, np.int32), np.empty(count, np.int32)
    layers = np.empty((len(parts[0].layers), count))
    while parts:
        part = parts.pop(0)
        take_places(ends, read_only(part.rows), at := places[: len(part.rows)])
        columns[at] = part.columns
        for layer, values in zip(layers, part.layers, strict=True):
            layer[at] = values
    pairs = merge_pairs(ends, rows, columns, layers, np.full(shape[1], -1))

    def used(array: Array) -> Array:
        return array[:pairs].copy() if 2 * pairs < count else array[:pairs]

    return Entries(shape, used(rows), used(columns), list(map(used, layers)), sorted_side=0)


def _values(layer: Floats) -> Floats | None:
    """A layer as the kernels take it, with None for all ones."""
    return None if _is_ones(layer) else _plain(layer)


def _plain(array: Floats) -> Floats:
    """Make an array contiguous and read-only, since Numba compiles anew for each mix of flags."""
    return read_only(np.ascontiguousarray(array))
