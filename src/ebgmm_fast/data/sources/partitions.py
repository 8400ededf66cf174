"""A Dask DataFrame: the same kernels on each partition, then a tree of merges.

Tasks change nothing outside themselves, so one that is run again after a worker is lost counts
no row twice.
"""

from collections.abc import Callable
from typing import Any

from ..batch import Batch
from ..frames import require_names
from ..spec import Spec
from .base import Combine, Result, Source, Work, located

_FAN_IN = 8


class Partitions(Source):
    def __init__(self, frame: Any, spec: Spec, threads: int) -> None:
        require_names(spec.columns, list(frame.columns))
        self._parts, self._spec, self._threads = frame[spec.columns].to_delayed(), spec, threads

    def peek(self, look: Callable[[Batch], Result | None]) -> Result | None:
        seen = (self._task(look, number).compute() for number in range(len(self._parts)))
        return next((each for each in seen if each is not None), None)

    def reduce(self, work: Work[Result], combine: Combine[Result]) -> Result:
        from dask import delayed

        shared = delayed(work, traverse=False)  # sent once, not with every task
        tasks = [self._task(shared, number) for number in range(len(self._parts))]
        while True:
            tasks = [
                delayed(combine)(tasks[k : k + _FAN_IN]) for k in range(0, len(tasks), _FAN_IN)
            ]
            if len(tasks) == 1:
                return tasks[0].compute()

    def _task(self, work: Any, number: int) -> Any:
        from dask import delayed

        return delayed(_on_partition)(work, self._parts[number], number, self._spec, self._threads)


def _on_partition(work: Work[Result], table: Any, number: int, spec: Spec, threads: int) -> Result:
    with located(f"partition {number:,}"):
        return work(Batch(table, spec, threads))
