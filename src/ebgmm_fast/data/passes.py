"""The passes over the rows: fixed-size chunks on a thread pool, merged in order."""

from collections import Counter
from collections.abc import Callable
from contextlib import closing
from typing import Any

import numpy as np

from ..arrays import Floats, Ints
from ..errors import InputError, listing
from ..kernels.sums import merge_records, squared_residuals, summarise_groups
from ..threads import ordered_map, thread_count
from .chunks import Chunk, checked, read_chunk
from .columns import Column
from .frames import open_columns
from .grouping import KeyIndex, KeyLayout, number_groups
from .spec import Spec
from .table import Factor, GroupTable, Sums

# Long chunks spend less of their time in Python and in merging; a table is cut shorter than its
# memory allows only to have something to share out.
_SHORTEST_CHUNK, _ENOUGH_CHUNKS = 1 << 17, 16
CHUNK_VALUES = 1 << 21  # rows times columns, which bounds the memory of each thread
_SAMPLE_SLICES, _SAMPLE_SLICE_ROWS = 8, 512
_SAMPLE_ROWS = _SAMPLE_SLICES * _SAMPLE_SLICE_ROWS
# Discrete columns that split the rows more finely than this are cheaper to treat as continuous.
MOST_GROUPS = 1 << 18


class Rows:
    """A user's table, ready to be passed over."""

    def __init__(self, data: Any, spec: Spec, threads: int | None) -> None:
        self._spec = spec
        self._threads = thread_count(threads)
        self._numeric, self._labels = open_columns(data, spec.numeric, spec.labels)
        self._samples = {column.name: _sample(column) for column in self._numeric}
        self._most_values = max(16, min(self._numeric[0].size, _SAMPLE_ROWS) // 4)
        regressors = spec.instruments + spec.controls
        self._group_by([name for name in regressors if self._is_discrete(self._samples[name])])

    def only_pass(self) -> GroupTable:
        """The first pass, for a design that must not need a second."""
        self._refuse([c.name for c in self._varying[: -1 - len(self._spec.treatment)]])
        table = self.first_pass(may_regroup=False)
        # A sample of sorted rows can miss values, and row order must not decide the matter.
        self._refuse([name for name, v in table.fixed.items() if not self._is_discrete(v)])
        return table

    def first_pass(self, may_regroup: bool = True) -> GroupTable:
        """Count and sum the rows by group.

        If the discrete columns make too many groups and it `may_regroup`, it starts again with
        the controls, and failing that the instruments too, treated as continuous.
        """
        missing: Counter[str] = Counter()
        most_groups = MOST_GROUPS if may_regroup and self._fixed else None
        sums = self._reduce(lambda chunk: None, most_groups, missing)
        if sums is None:
            instruments = [c.name for c in self._fixed if c.name in self._spec.instruments]
            self._group_by(instruments if len(instruments) < len(self._fixed) else [])
            return self.first_pass()
        if not len(sums.records):
            raise InputError(
                f"No rows are left: every row has a missing value in {listing(list(missing))}."
            )

        keys = self._layout.unpack(self._index.keys)
        factors = {}
        for column in self._labels:
            column_keys = keys.pop(0)
            codes, first_rows = number_groups([column_keys], len(column_keys))
            factors[column.name] = Factor(codes, column.decode(column_keys[first_rows]))
        fixed = {c.name: keys.pop(0).astype(np.float64) for c in self._fixed}
        dropped = self._numeric[0].size - int(sums.weights.sum())
        return GroupTable(
            self._spec,
            factors,
            fixed,
            self._varying_names,
            self._origin,
            sums,
            dropped,
            {**missing},
        )

    def second_pass(self, slopes: Floats, intercepts: Floats) -> Sums:
        """The sums of the first pass again, each row weighted by its squared residual.

        A residual is `intercepts[group] + slopes · (row - origin)`.
        """

        def weigh(chunk: Chunk) -> Floats:
            groups = self._index.find(chunk.keys)
            if groups is None:
                raise InputError("The data changed while it was being fitted. Fit it again.")
            local = np.zeros(len(chunk.first_rows))
            local[chunk.present] = intercepts[groups]
            return squared_residuals(chunk.groups, chunk.values, self._origin, slopes, local)

        sums = self._reduce(weigh, None, Counter())
        assert sums is not None
        return sums

    def _is_discrete(self, values: Floats) -> bool:
        ordered = np.sort(values, kind="stable")  # a sample is sorted already
        return bool(np.count_nonzero(ordered[1:] != ordered[:-1]) < self._most_values)

    def _refuse(self, continuous: list[str]) -> None:
        if continuous:
            raise InputError(
                f"The design cannot be reduced in one pass: there are over {self._most_values:,} "
                f"distinct values in {listing(continuous)}. Use iv, which takes a second pass."
            )

    def _group_by(self, discrete: list[str]) -> None:
        self._fixed = [column for column in self._numeric if column.name in discrete]
        self._varying = [column for column in self._numeric if column.name not in discrete]
        self._varying_names = tuple(column.name for column in self._varying)
        self._origin = np.array([_middle(self._samples[name]) for name in self._varying_names])
        self._layout = KeyLayout([column.dtype for column in self._labels + self._fixed])
        self._index = KeyIndex(self._layout.width)

    def _reduce(
        self,
        weigh: Callable[[Chunk], Floats | None],
        most_groups: int | None,
        missing: Counter[str],
    ) -> Sums | None:
        keys, width = self._labels + self._fixed, len(self._varying)

        def summarise(rows: slice) -> tuple[Ints, Floats, dict[str, int]]:
            for scan_values in (False, True):  # most chunks are clean, and a scan costs a read
                chunk = read_chunk(keys, self._layout, self._varying, rows, scan_values)
                records = summarise_groups(
                    chunk.groups, chunk.first_rows, chunk.values, weigh(chunk), self._origin
                )
                if scan_values or np.isfinite(records).all():
                    break
            return chunk.keys, records.take(chunk.present, axis=0), chunk.missing

        size, columns = self._numeric[0].size, len(keys) + width
        # Starting threads costs more than they would save on a table this small.
        threads = self._threads if size * columns > CHUNK_VALUES else 1
        totals = np.zeros((0, 1 + width + width * (width + 1) // 2))
        with closing(ordered_map(summarise, _slices(size, columns), threads)) as results:
            for chunk_keys, records, chunk_missing in results:
                groups = self._index.add(chunk_keys)
                if most_groups is not None and self._index.count > most_groups:
                    return None
                if self._index.count > len(totals):
                    grown = np.zeros((3 * self._index.count // 2, totals.shape[1]))
                    grown[: len(totals)] = totals
                    totals = grown
                merge_records(totals, groups, records, width)
                missing.update(chunk_missing)
        return Sums(totals[: self._index.count], width)


def _slices(size: int, columns: int) -> list[slice]:
    """The chunks of a table, which depend on its shape alone."""
    pieces = 1
    while pieces < _ENOUGH_CHUNKS and size >= 2 * pieces * _SHORTEST_CHUNK:
        pieces *= 2
    step = min(-(-size // pieces), CHUNK_VALUES // columns)
    return [slice(start, min(start + step, size)) for start in range(0, size, step)]


def _sample(column: Column) -> Floats:
    """Sorted values from slices spread over the column."""
    stride = max(_SAMPLE_SLICE_ROWS, -(-column.size // _SAMPLE_SLICES))
    parts = []
    for start in range(0, column.size, stride):
        rows = slice(start, start + _SAMPLE_SLICE_ROWS)
        values, missing = checked(column, rows, column.read(rows))
        parts.append(values if missing is None else values[~missing])
    return np.sort(np.concatenate(parts, dtype=np.float64))


def _middle(sample: Floats) -> float:
    return float(sample[len(sample) // 2]) if len(sample) else 0.0
