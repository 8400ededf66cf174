"""The passes over one table in memory: fixed-size chunks on a thread pool, merged in order."""

from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Floats, Ints, read_only
from ..errors import InputError
from ..kernels.sums import merge_records, squared_residuals, summarise_groups
from ..threads import ordered_map
from .chunks import Chunk, WeightColumn, checked, read_chunk
from .columns import Column
from .frames import open_columns
from .grouping import KeyLayout, number_groups
from .plan import MOST_CELLS, Plan, too_many_cells
from .spec import Spec
from .table import Dropped, Factor, GroupTable, Sums
from .totals import Totals

# Long chunks spend less of their time in Python and in merging; a table is cut shorter than its
# memory allows only to have something to share out.
_SHORTEST_CHUNK, _ENOUGH_CHUNKS = 1 << 18, 16
CHUNK_VALUES = 1 << 22  # rows times columns, which bounds the memory of each thread
_SAMPLE_SLICES, _SAMPLE_SLICE_ROWS = 8, 512


class Batch:
    """A user's table, or one of the tables that a larger source is read as."""

    def __init__(self, data: Any, spec: Spec, threads: int, first_row: int = 0) -> None:
        self._spec, self._threads = spec, threads
        opened = open_columns(data, spec.numeric + spec.weights, spec.labels)
        numeric, self._labels = ([replace(c, first_row=first_row) for c in cs] for cs in opened)
        are_counts = spec.weight_type == "frequency"
        self._weights = WeightColumn(numeric.pop(), are_counts) if spec.weights else None
        self._numeric, self.size = {column.name: column for column in numeric}, numeric[0].size
        # A scan for NaNs costs a read, so it starts only once the sums of some chunk reveal one.
        self._scans_values = False

    def samples(self) -> dict[str, Floats] | None:
        """Values from slices spread over each numeric column. None if there are no rows."""
        if not self.size:
            return None
        self._refuse_row_identifier()
        # Only a column that may or may not be discrete is worth more than one slice.
        names = self._spec.instruments + self._spec.controls
        return {
            name: _sample(column, _SAMPLE_SLICES if name in names and column.dtype != bool else 1)
            for name, column in self._numeric.items()
        }

    def first_pass(self, plan: Plan) -> GroupTable:
        """Count and sum the rows by group."""
        self._plan, self._keys = plan, self._labels + [self._numeric[n] for n in plan.fixed]
        self._layout = KeyLayout([column.dtype for column in self._keys])
        widths = plan.widths

        def summarise(chunk: Chunk) -> tuple[list[Floats], Ints, Dropped]:
            plan.check_groups(self._layout.unpack(chunk.keys), len(chunk.keys))
            records = [self._records(chunk, chunk.weights)]
            if len(widths) > 1:
                records.append(np.bincount(chunk.groups)[chunk.present, None].astype(np.float64))
            if len(widths) > 2 and chunk.weights is not None:
                with np.errstate(over="ignore"):  # such weights are refused after the pass
                    records.append(self._records(chunk, chunk.weights**2))
            return records, chunk.keys, chunk.dropped

        totals = Totals(plan, self._layout)
        with closing(self._over_chunks(summarise)) as results:
            for records, keys, dropped in results:
                totals.add(keys, records, dropped)
        self._index, (sums, *others) = totals.index, totals.sums()

        columns, factors = totals.keys(), {}
        for column in self._labels:
            values = columns.pop(0)
            codes, first_rows = number_groups([values], len(values))
            factors[column.name] = Factor(codes, column.decode(values[first_rows]))
        fixed = {name: columns.pop(0).astype(np.float64) for name in plan.fixed}
        return GroupTable(
            plan.spec, factors, fixed, plan.varying, plan.origin, sums, totals.dropped, (*others,)
        )

    def second_pass(self, slopes: Floats, intercepts: Floats) -> Sums:
        """The sums of the first pass again, each row weighted as it is in V, by ê² above all.

        A residual is `intercepts[group] + slopes · (row - origin)`.
        """
        origin, power = self._plan.origin, 2 if self._spec.has_sampling_weights else 1

        def summarise(chunk: Chunk) -> tuple[list[Floats], Any]:
            groups = self._index.find(chunk.keys)
            if groups is None:
                raise data_changed()
            local = np.zeros(len(chunk.first_rows))
            local[chunk.present] = intercepts[groups]
            weights = squared_residuals(chunk.groups, chunk.values, origin, slopes, local)
            if chunk.weights is not None:
                weights *= chunk.weights**power
            return [self._records(chunk, weights)], groups

        totals = Sums.zeros(self._index.count, len(origin))
        with closing(self._over_chunks(summarise)) as results:
            for (records,), groups in results:
                merge_records(totals.records, groups, records, totals.width)
        return totals

    def _refuse_row_identifier(self) -> None:
        """From the first rows alone, before every thread has filled a chunk with cells."""
        cells = self._labels[: len(self._spec.cells)]
        if not cells or self.size <= MOST_CELLS:
            return
        layout, values = KeyLayout([c.dtype for c in cells]), list(self._numeric.values())
        for rows in (_SAMPLE_SLICE_ROWS, MOST_CELLS + 1):
            chunk = read_chunk(cells, layout, values, self._weights, slice(0, rows), True)
            if len(chunk.keys) < rows:
                return
        raise too_many_cells(self._spec, f"over {MOST_CELLS:,} cells")

    def _records(self, chunk: Chunk, weights: Floats | None) -> Floats:
        weights = None if weights is None else read_only(weights)
        groups = chunk.groups, chunk.first_rows, chunk.present
        return summarise_groups(*groups, chunk.values, weights, read_only(self._plan.origin))

    def _over_chunks(self, summarise: Callable[[Chunk], Any]) -> Generator[Any, None, None]:
        """What `summarise` gives for each chunk: a tuple that starts with a list of records."""
        keys, values = self._keys, [self._numeric[name] for name in self._plan.varying]

        def work(rows: slice) -> Any:
            while True:  # a chunk whose sums are not finite is read again, with the scan
                scan = self._scans_values
                chunk = read_chunk(keys, self._layout, values, self._weights, rows, scan)
                # Incomplete rows must not cause a refusal.
                if scan or len(chunk.keys) <= MOST_CELLS:
                    summary = summarise(chunk)
                    if scan or np.isfinite(summary[0][0]).all():
                        return summary
                self._scans_values = True

        return ordered_map(work, _slices(self.size, len(keys) + len(values)), self._threads)


def data_changed() -> InputError:
    return InputError(
        "A later pass did not find the rows of the first: the data changed while it was being "
        "fitted, or its source can be read only once. Give a source that repeats itself."
    )


def batch_rows(columns: int) -> int:
    """The rows of one chunk, which is as many as a reader need decode at once."""
    return max(1, CHUNK_VALUES // columns)


def _slices(size: int, columns: int) -> list[slice]:
    """The chunks of a table, which depend on its shape alone."""
    pieces = 1
    while pieces < _ENOUGH_CHUNKS and size >= 2 * pieces * _SHORTEST_CHUNK:
        pieces *= 2
    step = max(1, min(-(-size // pieces), batch_rows(columns)))
    return [slice(start, min(start + step, size)) for start in range(0, size, step)]


def _sample(column: Column, slices: int) -> Floats:
    stride = max(_SAMPLE_SLICE_ROWS, -(-column.size // slices))
    parts = []
    for start in range(0, column.size, stride):
        rows = slice(start, start + _SAMPLE_SLICE_ROWS)
        values, missing = checked(column, rows, column.read(rows))
        parts.append(values if missing is None else values[~missing])
    return np.concatenate(parts, dtype=np.float64)
