"""The thread pool, and the limit on the threads of BLAS."""

import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import ebgmm_fast as ebgmm
from ebgmm_fast.support import threads
from ebgmm_fast.support.threads import ordered_map, serial_blas, thread_count
from support import BASE, sample


@pytest.fixture
def two_blas_threads():
    """With the one thread that `make test` allows, a limit that was never lifted would not show."""
    with threadpool_limits(2, user_api="blas"):
        yield


@pytest.mark.parametrize("count", [1, 2, 4])
def test_the_first_failure_in_order_is_the_one_raised(count):
    def work(task):
        time.sleep(0.02 * (task == 3))
        if task >= 3:
            raise ValueError(f"task {task}")
        return task

    results = ordered_map(work, range(20), count)
    assert [next(results) for _ in range(3)] == [0, 1, 2]
    with pytest.raises(ValueError, match="task 3"):
        next(results)


def test_every_task_has_the_callers_error_state():
    with np.errstate(under="raise"):
        states = ordered_map(lambda _: time.sleep(0.002) or np.geterr()["under"], range(12), 3)
        assert set(states) == {"raise"}


@pytest.mark.parametrize(
    ("omp", "numba", "expected"),
    [("", "", 8), ("3", "", 3), ("", " 2", 2), ("4,2", "6", 4), ("64", "", 8), ("0", "all", 8)],
)
def test_the_default_count_respects_the_environment(omp, numba, expected, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.setattr(threads, "cgroup_cores", lambda: np.inf)
    monkeypatch.setenv("OMP_NUM_THREADS", omp)
    monkeypatch.setenv("NUMBA_NUM_THREADS", numba)
    assert (thread_count(None), thread_count(12)) == (expected, 12)


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.mark.usefixtures("two_blas_threads")
def test_blas_has_its_threads_back_after_a_fit_or_a_refusal():
    data, roles = sample(cells=150), BASE | {"controls": "x0"}
    ebgmm.iv(data, **roles)
    assert blas_threads() == {2}
    with pytest.raises(ebgmm.InputError, match="no variation"):
        ebgmm.iv(data | {"t0": data["x0"]}, **roles)
    assert blas_threads() == {2}


def overlapping(count):
    """What `count` gives on two threads, after the first to limit BLAS leaves, and after both."""
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        first, second, seen = serial_blas(), serial_blas(), []
        one.submit(first.__enter__).result()
        other.submit(second.__enter__).result()
        for thread, limit in ((one, first), (other, second)):
            thread.submit(limit.__exit__, None, None, None).result()
            seen.append([each.submit(count).result() for each in (one, other)])
    return seen


@pytest.mark.usefixtures("two_blas_threads")
def test_the_last_to_leave_lifts_a_limit_that_another_thread_set():
    (_, still_inside), after = overlapping(blas_threads)
    assert (still_inside, after) == ({1}, [{2}, {2}])


def test_each_thread_lifts_a_limit_that_is_its_own(monkeypatch):
    class Mkl(threading.local):
        internal_api, num_threads = "mkl", 4

        def set_num_threads(self, count):
            self.num_threads = count

    mkl = Mkl()
    monkeypatch.setattr(threads, "_blas_libraries", lambda: [mkl])
    assert overlapping(lambda: mkl.num_threads) == [[4, 1], [4, 4]]


@pytest.mark.usefixtures("two_blas_threads")
def test_a_number_that_the_user_sets_meanwhile_stands():
    with serial_blas():
        threadpool_limits(3, user_api="blas")
    assert blas_threads() == {3}


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.usefixtures("two_blas_threads")
def test_a_child_forked_during_a_fit_has_its_threads():
    with serial_blas():
        if not (child := os.fork()):
            os._exit(max(blas_threads()))
        assert blas_threads() == {1}
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 2
