"""Files of statistics: their versions, and damage to them."""

import json
import os
import zipfile

import numpy as np
import pytest

import ebgmm_fast as ebgmm
from support import BASE, ROOT, sample

DATA = sample()
DATA["y"][::50] = np.nan
DATA["state"] = np.array(list("ÅBCDEFGHI"))[DATA["cell"]]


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
