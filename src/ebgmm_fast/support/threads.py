"""Serial kernels on a thread pool, with results in task order.

Tasks never depend on the thread count and are merged in order, so results are bit-identical for
any count. Each call has a pool of its own, which keeps it safe under fork and inside a caller's
pool, where Numba's threading layers abort the process.
"""

import math
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import copy_context
from functools import cache
from itertools import chain, islice
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from .cgroups import cgroup_cores
from .errors import require_count

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")

_blas_lock = threading.Lock()
_blas_users = set[object]()
_shared_counts = dict[Any, int]()  # the threads to give back to each BLAS when its last user leaves


def thread_count(threads: int | None) -> int:
    """The number of threads asked for, or by default as many as every limit on the process allows.

    Those are its cores, its quota of their time, and the two variables by which schedulers and
    pools of processes tell a library its share.
    """
    if threads is not None:
        return require_count("threads", threads)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [cores or 1, cgroup_cores()]
    for name in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"):
        with suppress(ValueError):  # OpenMP takes a list, whose first entry is the outermost level
            limits.append(int(os.environ.get(name, "").partition(",")[0]))
    return math.ceil(min(limit for limit in limits if limit > 0))


def allows_arrow_pool(threads: int) -> bool:
    """Whether PyArrow's one pool, whose size is the user's to set, is within so many threads."""
    arrow = sys.modules.get("pyarrow")
    return threads > 1 and (arrow is None or arrow.cpu_count() <= threads)


def several(tasks: Iterable[_Task]) -> tuple[bool, Iterator[_Task]]:
    """Look ahead to see whether there is more than one task, and give all of them back as well."""
    rest = iter(tasks)
    first = list(islice(rest, 2))
    return len(first) > 1, chain(first, rest)


def ordered_map(
    work: Callable[[_Task], _Result],
    tasks: Iterable[_Task],
    threads: int,
    stop: Callable[[], object] | None = None,
) -> Generator[_Result, None, None]:
    """Apply `work` to each task on a thread pool, and yield the results in task order.

    Tasks are drawn only as they are needed and few are in flight at once, which bounds memory and
    lets a failure stop the rest promptly. A task's error is raised in its turn. The caller's thread
    is one of the `threads`: it takes a task whenever it would have to wait.

    `stop` is for long tasks. It is called before the pool shuts down, so that those still running
    can give up. The caller's thread then takes no task, and so sees a failure at once.
    """
    has_several, tasks = several(tasks)
    if threads == 1 or not has_several:
        yield from map(work, tasks)
        return
    pool = ThreadPoolExecutor(threads if stop else threads - 1, thread_name_prefix="ebgmm")
    pending: deque[tuple[_Task, Future[_Result]]] = deque()

    def oldest() -> Future[_Result]:
        _, future = pending[0]
        return future

    def next_result() -> _Result:
        # Until the oldest task is done, run here any task that the pool has not started.
        for k in range(0 if stop else len(pending)):
            task, future = pending[k]
            if oldest().done():
                break
            if not future.done() and future.cancel():
                pending[k] = task, _run_here(work, task)
        _, future = pending.popleft()
        return future.result()

    try:
        for task in tasks:  # with the caller's context, such as NumPy's error state, on any thread
            pending.append((task, pool.submit(copy_context().run, work, task)))
            if len(pending) > 2 * threads:
                yield next_result()
        while pending:
            yield next_result()
    finally:
        if stop:
            stop()
        pool.shutdown(cancel_futures=True)


def read_ahead(items: Iterator[_Task]) -> Generator[_Task, None, None]:
    """Yield the items, while another thread fetches the next. None of them may be None."""
    with ThreadPoolExecutor(1, thread_name_prefix="ebgmm") as pool:
        coming = pool.submit(lambda: next(items, None))
        while (item := coming.result()) is not None:
            coming = pool.submit(lambda: next(items, None))
            yield item


def run_together(jobs: Iterable[Callable[[], _Result]], threads: int) -> list[_Result]:
    """Call functions of no arguments on `threads` threads, and list their results in order."""
    return list(ordered_map(lambda job: job(), jobs, threads))


def _run_here(work: Callable[[_Task], _Result], task: _Task) -> Future[_Result]:
    """Run a task on this thread, and hold its result or error in a finished future.

    An error waits its turn like a result, so that the one raised does not depend on timing.
    """
    future: Future[_Result] = Future()
    try:
        future.set_result(work(task))
    except Exception as error:
        future.set_exception(error)
    return future


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS from competing with a pool's threads.

    OpenBLAS on its own threads has one limit for the whole process, which is lifted when its last
    user leaves. That of MKL or OpenMP belongs to the thread that set it, which must lift it itself.
    """
    user, counts = object(), dict[Any, int]()
    try:
        with _blas_lock:
            _blas_users.add(user)
            for blas in _blas_libraries():
                if (count := blas.num_threads or 1) > 1:
                    layer = blas.internal_api, getattr(blas, "threading_layer", None)
                    (_shared_counts if layer == ("openblas", "pthreads") else counts)[blas] = count
                    _set_threads(blas, 1)
        yield
    finally:
        with _blas_lock:
            _blas_users.discard(user)
            _give_back(counts)
            if not _blas_users:
                _give_back(_shared_counts)


@cache  # finding them takes milliseconds, and NumPy's and SciPy's are loaded by now
def _blas_libraries() -> list[Any]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _give_back(counts: dict[Any, int]) -> None:
    while counts:
        blas, count = counts.popitem()
        if blas.num_threads == 1:  # or the user has since chosen another number
            _set_threads(blas, count)


def _set_threads(blas: Any, count: int) -> None:
    """Set a limit from any thread, and leave any other free to change it.

    Recent releases of threadpoolctl silently ignore all but the thread that first limited OpenBLAS.
    """
    release = getattr(blas, "clear_controlling_thread", lambda force: None)
    release(force=True)
    blas.set_num_threads(count)
    release(force=True)


def _after_fork() -> None:
    """Lift the limit in a child process, where the threads that would have done so do not exist."""
    global _blas_lock
    _blas_lock = threading.Lock()
    _blas_users.clear()
    _give_back(_shared_counts)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
