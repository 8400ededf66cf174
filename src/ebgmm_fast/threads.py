"""Serial kernels on a thread pool, with results in task order.

Tasks never depend on the thread count and are merged in order, so results are bit-identical for
any count. Each call has a pool of its own, which keeps it safe under fork and inside a caller's
pool, where Numba's threading layers abort the process.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from itertools import chain, islice
from typing import TypeVar

from .errors import require_count

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")

_blas_lock, _blas_limit, _blas_users = threading.Lock(), ExitStack(), 0


def thread_count(threads: int | None) -> int:
    """The number asked for, or by default every core this process may use."""
    if threads is not None:
        return require_count("threads", threads)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def several(tasks: Iterable[_Task]) -> tuple[bool, Iterator[_Task]]:
    """Whether there is more than one task, and all of them."""
    rest = iter(tasks)
    first = list(islice(rest, 2))
    return len(first) > 1, chain(first, rest)


def ordered_map(
    work: Callable[[_Task], _Result],
    tasks: Iterable[_Task],
    threads: int,
    stop: Callable[[], object] = lambda: None,
) -> Generator[_Result, None, None]:
    """Like `map`. Few tasks are in flight at once, which bounds memory and stops promptly.

    `stop` is called before waiting for the tasks that still run, so that long ones can give up.
    """
    has_several, tasks = several(tasks)
    if threads == 1 or not has_several:
        yield from map(work, tasks)
        return
    pool = ThreadPoolExecutor(threads, thread_name_prefix="ebgmm")
    pending: deque[Future[_Result]] = deque()
    try:
        for task in tasks:
            pending.append(pool.submit(work, task))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        stop()
        pool.shutdown(cancel_futures=True)


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS from competing with a pool's threads, if threadpoolctl is installed.

    The limit holds for the whole process, so it is lifted only when its last user leaves.
    """
    global _blas_users
    with _blas_lock:
        if not _blas_users and find_spec("threadpoolctl") is not None:
            from threadpoolctl import threadpool_limits

            _blas_limit.enter_context(threadpool_limits(1, user_api="blas"))
        _blas_users += 1
    try:
        yield
    finally:
        with _blas_lock:
            _blas_users -= 1
            if not _blas_users:
                _blas_limit.close()
