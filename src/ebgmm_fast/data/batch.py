"""One table in memory, read as chunks whose bounds depend on its shape alone."""

from collections.abc import Callable, Collection, Generator, Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..threads import ordered_map
from .chunks import Chunk, WeightColumn, checked, rows_to_drop
from .frames import open_columns
from .kinds import SAMPLE_ROWS
from .limits import MOST_CELLS, too_many_cells
from .numbering import number_groups
from .selection import Needs, Selection
from .spec import Key

_Result = TypeVar("_Result")

CHUNK_VALUES = 1 << 22  # rows times columns, which bounds the memory of each thread
_SAMPLE_SLICES, _SAMPLE_SLICE_ROWS = 8, 512


@dataclass(frozen=True)
class Preview:
    """The complete rows of a few slices spread over a batch, from which a pass is planned."""

    labels: dict[str, Array]
    numbers: dict[str, Array]
    with_gaps: set[str]  # the columns that were seen to miss values


def typical(values: Array) -> float:
    """A value to measure others from. It is one of them, so that a dummy's stay whole."""
    return float(np.partition(values, len(values) // 2)[len(values) // 2]) if len(values) else 0.0


class Batch:
    """A user's table, or one of the tables that a larger source is read as."""

    def __init__(self, data: Any, selection: Selection, threads: int, first_row: int = 0) -> None:
        spec = self._spec = selection.spec
        self._threads = threads
        opened = open_columns(
            selection.derive(data, first_row), spec.numeric + spec.weights, spec.labels
        )
        numeric, labels = ([replace(c, first_row=first_row) for c in cs] for cs in opened)
        are_counts = spec.weight_type == "frequency"
        self._weights = WeightColumn(numeric.pop(), are_counts) if spec.weights else None
        self.numeric, self.labels = ({c.name: c for c in cs} for cs in (numeric, labels))
        self.size = numeric[0].size

    def preview(self) -> Preview | None:
        """None if there are no rows."""
        if not self.size:
            return None
        for each in self._spec.sets:
            self._refuse_row_identifier(each.cells)
        stride = max(_SAMPLE_SLICE_ROWS, -(-self.size // _SAMPLE_SLICES))
        starts = range(0, self.size, stride)
        chunks = [self.read(slice(at, at + _SAMPLE_SLICE_ROWS)).complete() for at in starts]
        return Preview(
            {name: np.concatenate([c.labels[name] for c in chunks]) for name in self.labels},
            {n: np.concatenate([c.numbers[n] for c in chunks]) for n in self.numeric},
            {name for chunk in chunks for name in chunk.dropped.missing},
        )

    def read(self, rows: slice, unscanned: Collection[str] = ()) -> Chunk:
        """NaNs and infinities are left in the `unscanned` numeric columns, for sums to reveal."""
        labels = {name: checked(c, rows, c.read(rows)) for name, c in self.labels.items()}
        numbers = {
            name: c.read(rows) if name in unscanned else checked(c, rows, c.read(rows))
            for name, c in self.numeric.items()
        }
        pieces, weights, is_zero = [*labels.items(), *numbers.items()], None, None
        if self._weights:
            piece, is_zero = self._weights.read(rows)
            pieces.append((self._weights.column.name, piece))
            weights = piece[0]
        missing = {name: absent for name, (_, absent) in pieces if absent is not None}
        return Chunk(
            {name: values for name, (values, _) in labels.items()},
            {name: values for name, (values, _) in numbers.items()},
            weights,
            *rows_to_drop(missing, is_zero),
        )

    def over_chunks(
        self, work: Callable[[slice], _Result], shortest: int, enough: int
    ) -> Generator[_Result, None, None]:
        """What `work` gives for each of `chunk_slices`, in order, from a thread pool."""
        chunks = chunk_slices(self.size, len(self.labels) + len(self.numeric), shortest, enough)
        return ordered_map(work, chunks, self._threads)

    def _refuse_row_identifier(self, key: Key) -> None:
        """From the first rows alone, before every thread has filled a chunk with cells."""
        if not key or self.size <= MOST_CELLS:
            return
        for rows in (_SAMPLE_SLICE_ROWS, MOST_CELLS + 1):
            chunk = self.read(slice(0, rows)).complete()
            cells = [chunk.labels[name] for name in key]
            if len(number_groups(cells, len(cells[0])).first_rows) < rows:
                return
        raise too_many_cells(key, f"over {MOST_CELLS:,} cells")


def chunk_slices(rows: int, columns: int, shortest: int, enough: int) -> Iterator[slice]:
    """The chunks of a table, which depend on its shape alone.

    Long chunks spend less of their time in Python and in merging. A table is cut shorter than
    memory requires, but not below `shortest` rows, only to have `enough` chunks to share out.
    """
    pieces = 1
    while pieces < enough and rows >= 2 * pieces * shortest:
        pieces *= 2
    needed = -(-rows // batch_rows(columns))
    pieces = pieces if needed <= pieces else needed + needed % 2
    step = max(1, -(-rows // pieces))
    return (slice(at, min(at + step, rows)) for at in range(0, rows, step))


def data_changed() -> InputError:
    return InputError(
        "A later pass did not find the rows of the first: the data changed while it was being "
        "fitted, or its source can be read only once. Give a source that repeats itself, or say "
        "that it does not by passing an iterator, as iter(batches)."
    )


def batch_rows(columns: int) -> int:
    """The rows of the longest chunk."""
    return max(1, CHUNK_VALUES // columns)


def rows_to_read(needs: Needs) -> int:
    """As many as a reader need decode at once."""
    return SAMPLE_ROWS if needs.undecided else batch_rows(len(needs.columns))
