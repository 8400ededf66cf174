"""One table in memory, read as chunks whose bounds depend on its shape alone."""

from collections.abc import Callable, Collection, Generator, Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from ..support.arrays import Array
from ..support.errors import InputError
from ..support.threads import ordered_map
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
    """The complete rows of a few slices spread over a batch, from which a pass is planned.

    Attributes
    ----------
    labels, numbers : dict of str to (rows,) array
        Each column's values, as `Column.read` gives them.
    with_missing : set of str
        The columns that had a missing value in those slices.
    """

    labels: dict[str, Array]
    numbers: dict[str, Array]
    with_missing: set[str]


def typical(values: Array) -> float:
    """A median of the values, to subtract from a column before it is squared.

    Parameters
    ----------
    values : (k,) array
        A sample of the column.

    Returns
    -------
    float
        One of the values itself, so that a shifted dummy stays whole. Zero if there are none.
    """
    return float(np.partition(values, len(values) // 2)[len(values) // 2]) if len(values) else 0.0


class Batch:
    """One table in memory: the user's own, or one of those that a larger source is read as.

    Parameters
    ----------
    data : table or mapping
    selection : Selection
        The columns to open or derive.
    threads : int
        How many `over_chunks` may use.
    first_row : int
        The table's first row in its file, for messages.

    Attributes
    ----------
    numeric, labels : dict of str to Column
        The spec's numeric and label columns. The weights are kept apart.
    size : int
        The number of rows, complete or not.
    """

    def __init__(self, data: Any, selection: Selection, threads: int, first_row: int = 0) -> None:
        spec = self._spec = selection.spec
        self._threads = threads
        opened = open_columns(
            selection.derive(data, first_row), spec.numeric + spec.weights, spec.labels
        )
        numeric = [replace(column, first_row=first_row) for column in opened.numeric]
        labels = [replace(column, first_row=first_row) for column in opened.labels]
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
        """Read and check some rows of every column.

        Parameters
        ----------
        rows : slice
            Which rows of the batch.
        unscanned : collection of str
            Numeric columns that are not searched for NaN and infinity, which saves time. The caller
            must notice those in its sums.

        Returns
        -------
        Chunk
            With all the rows. Those to be dropped are marked.

        Raises
        ------
        InputError
            If a value is infinite, or a weight is not valid.
        """
        labels = {name: checked(c, rows, c.read(rows)) for name, c in self.labels.items()}
        numbers = {
            name: c.read(rows) if name in unscanned else checked(c, rows, c.read(rows))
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
        """Run some work on every chunk, on a thread pool.

        Parameters
        ----------
        work : callable
            Takes a slice of rows.
        shortest, enough : int
            The rows below which a chunk is not cut just to share the work, and the number of chunks
            to aim for. See `chunk_slices`.

        Returns
        -------
        generator
            The results, in the order of the rows.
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
    memory requires only to have chunks to share among threads.

    Parameters
    ----------
    rows, columns : int
        The table's shape.
    shortest : int
        The rows below which a chunk is not cut for the sake of sharing.
    enough : int
        The number of chunks to aim for.

    Returns
    -------
    iterator of slice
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
