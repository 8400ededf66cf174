"""Statistics that add across shards and survive on disk."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import ebgmm_fast as ebgmm
from support import BASE, JUDGES, assert_same, rows_of, sample

DATA = sample()
DATA["y"][::50] = np.nan
DATA["state"] = np.array(list("ÅBCDEFGHI"))[DATA["cell"]]
MODELS = {
    "plain": BASE,
    "judges": JUDGES | {"cells": ["state", "half"], "absorb": "year"},
    "weights": BASE | {"controls": "d", "weights": "weight"},
    "counts": BASE | {"weights": "count", "weight_type": "frequency"},
    "clusters": BASE | {"weights": "weight", "cluster": "firm"},
    "no labels": BASE | {"instruments": ["z", "dose", "half"], "cells": None, "absorb": None},
}
each_model = pytest.mark.parametrize("roles", MODELS.values(), ids=MODELS)


def reloaded(stats, folder):
    stats.save(folder / "stats")
    return ebgmm.CellStats.load(folder / "stats")


@each_model
@pytest.mark.parametrize("by", ["cell", "year", "t0"])
def test_shards_add_up_to_the_whole_in_any_order(roles, by):
    parts = np.array_split(np.argsort(DATA[by]), 5)
    a, b, c, d, e = (ebgmm.cell_stats(rows_of(DATA, rows), **roles) for rows in parts)
    before, expected = a.means.copy(), ebgmm.iv(DATA, **roles)
    for total in (sum([a, b, c, d, e]), (e + c) + (a + (d + b))):
        assert_same(total.fit(), expected)
        assert (total.nobs, total.n_dropped) == (expected.nobs, expected.n_dropped)
        assert total.fit().notes == expected.notes
    np.testing.assert_array_equal(a.means, before)


def test_shards_far_from_zero_keep_their_digits():
    shifted = DATA | {"y": DATA["y"] + 1e9}
    halves = (ebgmm.cell_stats(rows_of(shifted, DATA["half"] == k), **BASE) for k in range(2))
    assert_same(sum(halves).fit(), ebgmm.iv(shifted | {"y": shifted["y"] - 1e9}, **BASE), 1e-10)


@pytest.mark.parametrize(
    "change",
    [
        {"outcome": "x0"},
        {"treatment": ["t0", "t1"]},
        {"absorb": None},
        {"controls": "d"},
        {"cluster": "firm"},
        {"weights": "weight"},
        {"weight_type": "frequency"},
    ],
    ids=str,
)
def test_different_designs_are_refused(change):
    roles = BASE | {"weights": "count"}
    with pytest.raises(ebgmm.InputError, match=f"different designs: {next(iter(change))} is"):
        ebgmm.cell_stats(DATA, **roles) + ebgmm.cell_stats(DATA, **roles | change)


def test_other_things_do_not_add():
    stats = ebgmm.cell_stats(DATA, **BASE)
    with pytest.raises(ebgmm.InputTypeError, match=r"numbers in one part.*text in another"):
        stats + ebgmm.cell_stats(DATA | {"cell": DATA["cell"].astype(str)}, **BASE)
    with pytest.raises(TypeError):
        1 + stats


@each_model
def test_saved_statistics_refit_to_the_same_bits(roles, tmp_path):
    stats = ebgmm.cell_stats(DATA, **roles)
    assert reloaded(stats, tmp_path).fit().to_dict() == stats.fit().to_dict()
    assert [path.name for path in tmp_path.iterdir()] == ["stats"]


START = datetime.datetime(2020, 1, 1)
LABELS = {
    "huge integers": [2**70 + k for k in range(9)],
    "mixed": [1, "1", 2.5, True + 2, b"x", (1, "a"), np.int8(7), np.float32(0.1), "\0"],
    "decimals": [Decimal(k) / 10 for k in range(9)],
    "dates": [START.date() + datetime.timedelta(k) for k in range(9)],
    "times": [datetime.time(k) for k in range(9)],
    "durations": [datetime.timedelta(k) for k in range(9)],
    "nanoseconds": np.arange(9).astype("M8[ns]"),
    "coded nanoseconds": pd.Categorical(np.arange(9).astype("M8[ns]")),
    "zoned": pd.date_range(START, periods=9, tz="Europe/Oslo"),
    "periods": pd.period_range(START, periods=9, freq="Q"),
    "bins": pd.cut(np.arange(9), 9),
}


@pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)
def test_loaded_labels_still_match_fresh_ones(labels, tmp_path):
    column = [labels[k] for k in DATA["cell"]] if isinstance(labels, list) else labels[DATA["cell"]]
    stats = ebgmm.cell_stats(DATA | {"cell": column}, **BASE)
    loaded = reloaded(stats, tmp_path)
    assert list(loaded.groups["cell"]) == list(stats.groups["cell"])
    np.testing.assert_array_equal((loaded + stats).counts, 2 * stats.counts)


def test_cell_stats_take_the_same_options():
    options = {"dispersion": "reml", "weighting": "efficient", "differenced": True}
    fit = ebgmm.cell_stats(sample(), **BASE).fit(**options)
    assert fit.to_dict() == ebgmm.iv(sample(), **BASE, **options).to_dict()
