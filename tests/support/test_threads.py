"""The thread pool, and the limit on the threads of BLAS."""

import time

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import ebgmm_fast as ebgmm
from ebgmm_fast.support.threads import ordered_map, serial_blas
from support import BASE, sample


@pytest.fixture
def two_blas_threads():
    """With the one thread that `make test` allows, a limit that was never lifted would not show."""
    with threadpool_limits(2, user_api="blas"):
        yield


@pytest.mark.parametrize("threads", [1, 2, 4])
def test_the_first_failure_in_order_is_the_one_raised(threads):
    def work(task):
        time.sleep(0.02 * (task == 3))
        if task >= 3:
            raise ValueError(f"task {task}")
        return task

    results = ordered_map(work, range(20), threads)
    assert [next(results) for _ in range(3)] == [0, 1, 2]
    with pytest.raises(ValueError, match="task 3"):
        next(results)


@pytest.mark.usefixtures("two_blas_threads")
def test_blas_has_its_threads_back_after_a_fit():
    before = threadpool_info()
    ebgmm.iv(sample(), **BASE, controls="x0")
    assert threadpool_info() == before


def test_every_task_has_the_callers_error_state():
    with np.errstate(under="raise"):
        states = ordered_map(lambda _: time.sleep(0.002) or np.geterr()["under"], range(12), 3)
        assert set(states) == {"raise"}


@pytest.mark.usefixtures("two_blas_threads")
def test_blas_gets_its_threads_back_after_overlapping_studies():
    def counts():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    before, first, second = counts(), serial_blas(), serial_blas()
    first.__enter__()
    with second:
        first.__exit__(None, None, None)
        assert counts() <= {1}
    assert counts() == before
