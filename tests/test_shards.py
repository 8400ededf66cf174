"""Statistics that add across shards and survive on disk."""

import datetime
import json
import os
import zipfile
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import ebgmm_fast as ebgmm
from support import BASE, JUDGES, ROOT, assert_same, rows_of, sample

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


def test_a_failed_save_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    stats, path = ebgmm.cell_stats(DATA, **BASE), tmp_path / "stats"
    path.write_text("old")
    odd = ebgmm.cell_stats(DATA | {"cell": [frozenset([k]) for k in DATA["cell"]]}, **BASE)
    with pytest.raises(ebgmm.InputTypeError, match="'cell' cannot be saved"):
        odd.save(path)

    def disk_full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match=r"No space.*stats"):
        stats.save(path)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


def rewritten(path, **changes):
    with np.load(path, allow_pickle=False) as archive:
        arrays = dict(archive)
    header = json.loads(arrays["header"].tobytes()) | changes.pop("header", {})
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    with path.open("wb") as file:
        np.savez(file, **arrays | changes)


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.write_bytes(path.read_bytes()[:-30]),
        lambda path: path.write_bytes(b""),
        lambda path: path.write_bytes(path.read_bytes()[:700] + b"x" + path.read_bytes()[701:]),
        lambda path: zipfile.ZipFile(path, "w").close(),
        lambda path: rewritten(path, codes0=np.full(18, 99)),
        lambda path: rewritten(path, sums0=np.zeros((18, 2))),
        lambda path: rewritten(path, levels0=np.arange(9).astype(object)),  # would need pickle
    ],
)
def test_a_damaged_file_is_refused_by_name(damage, tmp_path):
    ebgmm.cell_stats(DATA, **BASE).save(path := tmp_path / "census.stats")
    damage(path)
    with pytest.raises(ebgmm.InputError, match=r"census\.stats' is not a whole file"):
        ebgmm.CellStats.load(path)


def test_a_later_format_asks_for_an_upgrade(tmp_path):
    ebgmm.cell_stats(DATA, **BASE).save(path := tmp_path / "stats")
    rewritten(path, header={"version": 3})
    with pytest.raises(ebgmm.InputError, match=r"format version 3.*Upgrade"):
        ebgmm.CellStats.load(path)


def test_a_file_of_format_version_2_still_opens_whole():
    fit = ebgmm.CellStats.load(ROOT / "tests/stored/cell-stats-2.npz").fit()
    assert [*fit.gmm.params, *fit.bc.std_errors] == pytest.approx([1.44020349309, 0.3556514639])
    described = fit.to_dict()["model"]
    assert described["Instruments"] == "z by cell; z by year"
    assert described["Absorbed"] == "cell (9), year × half (10), d (3)"
    assert described["Clusters"] == "firm (60) and d (3)"


def test_a_model_that_version_1_can_hold_is_still_saved_in_it(tmp_path):
    ebgmm.cell_stats(DATA, formula="y ~ d + [t0 ~ z:C(cell)] | cell").save(tmp_path / "stats")
    with np.load(tmp_path / "stats") as archive:
        header = json.loads(archive["header"].tobytes())
    assert header["version"] == 1
    assert (header["spec"]["cells"], header["spec"]["absorb"]) == (["cell"], ["cell"])


def test_a_file_of_format_version_1_still_opens_whole():
    stats = ebgmm.CellStats.load(ROOT / "tests/stored/cell-stats-1.npz")
    assert (stats.nobs, stats.n_dropped) == (2937, 63)
    assert {str(label) for label in stats.groups["state"]} == set("ÅBCDEFGHI")
    assert set(stats.groups["day"]) == {np.datetime64(f"2020-01-0{k}") for k in (1, 2)}
    fit = stats.fit()
    found = [fit.gmm.params[0], fit.gmm.std_errors[0], fit.eb.params[0], fit.eb.std_errors[0]]
    assert found == pytest.approx(
        [1.46842284414, 0.16667177836, 1.30529863063, 0.36259779119], rel=1e-9
    )
    assert "weight of zero" in " ".join(fit.notes)
