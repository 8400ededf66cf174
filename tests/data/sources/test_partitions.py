"""Dask DataFrames, on the local scheduler and on a cluster of two processes."""

import os
from pathlib import Path

import dask
import dask.dataframe as dd
import distributed
import numpy as np
import pytest

import ebgmm_fast as ebgmm
from ebgmm_fast.products import routes
from rows import FRAME, STATES
from support import JUDGES, assert_same

MODELS = {
    "one pass": STATES | {"controls": "d", "weights": "weight"},
    "two passes": STATES | {"controls": "x0", "weights": "weight"},
    "clusters": JUDGES | {"controls": "x0", "cluster": "firm"},
}
each_model = pytest.mark.parametrize("roles", MODELS.values(), ids=MODELS)


def partitioned(count=20):
    """Each partition has the categories that occur in it."""
    return dd.from_pandas(FRAME, npartitions=count).astype({"state": "category"})


@pytest.fixture(scope="module")
def workers():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    with distributed.LocalCluster(**options, dashboard_address=None) as started:
        yield started


@pytest.fixture
def cluster(workers):
    """Makes two worker processes Dask's scheduler."""
    with distributed.Client(workers) as client:
        client.wait_for_workers(2, timeout=120)  # the last test may have lost one
        yield


def on_one_process(roles):
    with dask.config.set(scheduler="sync"):
        return ebgmm.iv(partitioned(), **roles)


@pytest.mark.slow
@each_model
@pytest.mark.parametrize("count", [1, 70])
def test_partitions_give_the_fit_of_the_whole(roles, count):
    fit, expected = ebgmm.iv(partitioned(count), **roles), ebgmm.iv(FRAME, **roles)
    assert_same(fit, expected)
    assert (fit.nobs, fit.notes) == (expected.nobs, expected.notes)


def test_empty_partitions_and_the_other_entry_points():
    frame, kept = partitioned(), FRAME[FRAME["cell"] < 6]
    frame = frame[frame["cell"] < 6]
    assert_same(ebgmm.cell_stats(frame, **STATES).fit(), ebgmm.iv(kept, **STATES))
    np.testing.assert_allclose(ebgmm.ols(frame, **STATES).cov, ebgmm.ols(kept, **STATES).cov)
    with pytest.raises(ebgmm.InputError, match="no rows"):
        ebgmm.iv(frame[frame["cell"] > 99], **STATES)


def test_too_many_groups_start_the_pass_again(monkeypatch):
    expected = ebgmm.iv(FRAME, **MODELS["one pass"])
    monkeypatch.setattr(routes, "MOST_GROUPS", 30)
    assert_same(ebgmm.iv(partitioned(), **MODELS["one pass"]), expected)


@pytest.mark.slow
@pytest.mark.usefixtures("cluster")
def test_a_cluster_gives_the_same_bits_as_one_process_and_the_same_errors():
    for roles in MODELS.values():
        assert ebgmm.iv(partitioned(), **roles).to_dict() == on_one_process(roles).to_dict()
    frame = partitioned().assign(weight=lambda f: 2999 - f["row"] * 1.001)
    with pytest.raises(ebgmm.InputError, match=r"In partition \d+: .* negative weight"):
        ebgmm.iv(frame, **STATES, weights="weight")


@pytest.mark.slow
@pytest.mark.usefixtures("cluster")
@pytest.mark.parametrize("lost_in_pass", [1, 2])
def test_a_lost_worker_changes_nothing(lost_in_pass, tmp_path):
    log, parent = str(tmp_path / "reads"), os.getpid()

    def read(part, partition_info=None):
        if os.getpid() != parent and partition_info["number"] == 13:
            with open(log, "a") as file:
                print(os.getpid(), file=file)
            if len(Path(log).read_text().split()) == lost_in_pass:
                os._exit(1)  # with the results of other partitions in its memory
        return part

    frame, roles = (
        partitioned().map_partitions(read, meta=partitioned()._meta),
        MODELS["two passes"],
    )
    fit = ebgmm.iv(frame, **roles)
    readers = Path(log).read_text().split()
    assert len(readers) >= 3
    assert readers[lost_in_pass - 1] not in readers[lost_in_pass:]
    assert fit.to_dict() == on_one_process(roles).to_dict()
    assert fit.nobs + fit.n_dropped == len(FRAME)
