"""A Dask DataFrame: the same kernels on each partition, then a tree of merges.

Tasks change nothing outside themselves, so one that is run again after a worker is lost counts
no row twice.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..batch import Batch, Preview
from ..kinds import SAMPLE_ROWS
from ..names import has_name, match_names
from ..selection import Needs, Selection
from .base import Combine, Result, RowSource, Work, located, no_rows
from .looking_ahead import has_values_in

_FAN_IN = 8


class Partitions(RowSource):
    """A Dask DataFrame as a source, with a batch for each partition and `threads` for each task."""

    def __init__(self, frame: Any, threads: int) -> None:
        super().__init__(1)
        self._frame, self._threads = frame, threads  # the threads of each task

    def has_column(self, name: str) -> bool:
        """Whether the frame or its index has such a column."""
        return has_name(name, [*self._frame.columns, self._frame.index.name or ""])

    def sample(self, needs: Needs) -> Any:
        """The first rows of the undecided columns, from the first partition with values in all.

        If those are numeric and no term is to be tried on them, their types are enough.
        """
        frame = self._needed_columns(needs)[list(needs.undecided)]
        if not needs.written and all(dtype.kind in "biuf" for dtype in frame.dtypes):
            return {name: np.zeros(0) for name in needs.undecided}
        first = None
        for part in frame.to_delayed():
            if len(head := part.pipe(_first_rows).compute()):
                if has_values_in(head, needs.undecided):
                    return head
                first = head if first is None else first
        if first is None:
            raise no_rows()
        return first

    def select(self, selection: Selection) -> None:
        """Set the columns to read, and cut the frame down to them."""
        self.selection, self._parts = selection, self._needed_columns(selection.needs).to_delayed()

    def _needed_columns(self, needs: Needs) -> Any:
        frame = self._frame
        in_index = [n for n in [frame.index.name] if n is not None and n not in frame.columns]
        names = match_names(needs.columns, [*frame.columns, *in_index], self._notes)
        if any(name in names.values() for name in in_index):
            frame = frame.reset_index()
        frame = frame[list(names.values())]
        renamed = {own: name for name, own in names.items() if own != name}
        return frame.rename(columns=renamed) if renamed else frame

    def _first_preview(self) -> Preview | None:
        previews = (self._task(Batch.preview, k).compute() for k in range(len(self._parts)))
        return next(filter(None, previews), None)

    def reduce(self, work: Work[Result], combine: Combine[Result]) -> Result:
        """Run `work` as a task on each partition, and combine the results eight at a time."""
        from dask import delayed

        shared = delayed(partial(_combined, work, combine), traverse=False)  # sent only once
        tasks = [self._task(shared, number) for number in range(len(self._parts))]
        while True:
            tasks = [
                delayed(combine)(tasks[k : k + _FAN_IN]) for k in range(0, len(tasks), _FAN_IN)
            ]
            if len(tasks) == 1:
                return tasks[0].compute()

    def _task(self, work: Any, number: int) -> Any:
        from dask import delayed

        return delayed(_on_partition)(
            work, self._parts[number], number, self.selection, self._threads
        )


def _first_rows(table: Any) -> Any:
    """Some rows of a partition, with its complete ones first."""
    return table.iloc[np.argsort(table.isna().any(axis=1).to_numpy(), kind="stable")[:SAMPLE_ROWS]]


def _combined(work: Work[Result], combine: Combine[Result], batch: Batch) -> Result:
    return combine(work(batch))


def _on_partition(
    work: Callable[[Batch], Result], table: Any, number: int, selection: Selection, threads: int
) -> Result:
    with located(f"partition {number:,}"):
        return work(Batch(table, selection, threads))
