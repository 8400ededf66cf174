"""One table in memory, read as chunks whose bounds depend on its shape alone."""

from collections.abc import Callable, Collection, Generator, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from ..support.arrays import Array
from ..support.errors import InputError
from ..support.threads import ordered_map
from .chunks import Chunk, WeightColumn, read_checked, rows_to_drop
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
    """The complete rows of a few slices spread over a batch, from which a pass is planned.

    The values are as `Column.read` gives them, so labels may be codes.
    """

    labels: dict[str, Array]
    numbers: dict[str, Array]
    with_missing: set[str]  # the columns that had a missing value in those slices


def typical(values: Array) -> float:
    """A median of a column's sample, to subtract from the column before it is squared.

    It is one of the values itself, so that a shifted dummy stays whole, or zero if there are none.
    """
    return float(np.partition(values, len(values) // 2)[len(values) // 2]) if len(values) else 0.0


class Batch:
    """One table in memory: the user's own, or one of those that a larger source is read as.

    `data` has the columns of `selection.needs` under the model's names, and `first_row` is its
    first row in its file, for messages. `numeric` and `labels` hold the spec's columns by name, and
    the weights are kept apart. `size` counts all rows, complete or not.
    """

    def __init__(self, data: Any, selection: Selection, threads: int, first_row: int = 0) -> None:
        spec = self._spec = selection.spec
        self._threads = threads
        table = selection.derive(data, first_row)
        numeric, labels = open_columns(
            table, spec.numeric + spec.weights, spec.labels, first_row, selection.needs.if_labels
        )
        are_counts = spec.weight_type == "frequency"
        self._weights = WeightColumn(numeric.pop(), are_counts) if spec.weights else None
        self.numeric = {column.name: column for column in numeric}
        self.labels = {column.name: column for column in labels}
        self.size = numeric[0].size

    def preview(self) -> Preview | None:
        """Read a few slices spread over the batch. Return None if it has no rows."""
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
        """Read some rows of every column, and mark those that are to be dropped.

        An infinite value or an invalid weight raises InputError. To save time, the numeric columns
        in `unscanned` are not searched for NaN and infinity, so the caller must notice those in its
        sums.
        """
        labels = {name: read_checked(c, rows) for name, c in self.labels.items()}
        numbers = {
            name: c.read(rows) if name in unscanned else read_checked(c, rows)
            for name, c in self.numeric.items()
        }
        pieces, weights, is_zero = [*labels.items(), *numbers.items()], None, None
        if self._weights:
            piece, is_zero = self._weights.read(rows)
            pieces.append((self._weights.column.name, piece))
            weights, _ = piece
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
        """Run `work` on each chunk's slice of rows, on a thread pool, and yield results in order.

        See `chunk_slices` for `shortest` and `enough`.
        """
        chunks = chunk_slices(self.size, len(self.labels) + len(self.numeric), shortest, enough)
        return ordered_map(work, chunks, self._threads)

    def _refuse_row_identifier(self, key: Key) -> None:
        """Refuse cells that differ in every one of the first rows, before threads fill memory."""
        if not key or self.size <= MOST_CELLS:
            return
        for rows in (_SAMPLE_SLICE_ROWS, MOST_CELLS + 1):
            chunk = self.read(slice(0, rows)).complete()
            cells = [chunk.labels[name] for name in key]
            if len(number_groups(cells, len(cells[0])).first_rows) < rows:
                return
        raise too_many_cells(key, f"over {MOST_CELLS:,} cells")


def chunk_slices(rows: int, columns: int, shortest: int, enough: int) -> Iterator[slice]:
    """Cut a table into chunks whose bounds depend on its shape alone, and not on the threads.

    Long chunks spend less of their time in Python and in merging. So a table is cut shorter than
    memory requires only to have chunks to share among threads. It aims for `enough` chunks, but
    cuts none below `shortest` rows for that purpose.
    """
    pieces = 1
    while pieces < enough and rows >= 2 * pieces * shortest:
        pieces *= 2
    needed = -(-rows // batch_rows(columns))
    pieces = pieces if needed <= pieces else needed + needed % 2
    step = max(1, -(-rows // pieces))
    return (slice(at, min(at + step, rows)) for at in range(0, rows, step))


def data_changed() -> InputError:
    """Build the error for a later pass that meets other rows than the first pass did."""
    return InputError(
        "A later pass did not find the rows of the first: the data changed while it was being "
        "fitted, or its source can be read only once. Give a source that repeats itself, or say "
        "that it does not by passing an iterator, as iter(batches)."
    )


def batch_rows(columns: int) -> int:
    """The most rows that a chunk of this many columns may have."""
    return max(1, CHUNK_VALUES // columns)


def rows_to_read(needs: Needs) -> int:
    """How many rows a file reader should decode at once: few, while it is only sampling."""
    return SAMPLE_ROWS if needs.undecided else batch_rows(len(needs.columns))
