"""Chunks count their missing rows, refuse infinities and copy no column whole."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import ebgmm_fast as ebgmm
from support import BASE, assert_same, notes, sample

DATA = {name: sample()[name] for name in ("y", "t0", "z", "cell", "d", "x0")}


@pytest.mark.parametrize("controls", [None, "x"])
def test_no_column_is_copied_whole(controls, monkeypatch):
    n, rng = 2_000_000, np.random.default_rng(0)
    monkeypatch.setattr("ebgmm_fast.data.batch.CHUNK_VALUES", 1 << 15)
    frame = pd.DataFrame({name: rng.random(n, np.float32) for name in ("y", "t0", "x")})
    frame["z"] = frame["t0"] > 0.5
    frame["cell"] = pd.Categorical.from_codes(rng.integers(5, size=n), list("abcde"))
    ebgmm.iv(frame, **BASE, controls=controls)  # compiles
    tracemalloc.start()
    ebgmm.iv(frame, **BASE, controls=controls, threads=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n  # under a byte a row


@pytest.mark.usefixtures("short_chunks")
@pytest.mark.parametrize("controls", ["d", "x0"])
def test_missing_rows_are_counted_once_and_by_column(controls):
    frame = pd.DataFrame(DATA, index=np.zeros(3000, int)).astype(float)
    frame.iloc[:1000, frame.columns.get_loc("y")] = np.nan  # whole chunks
    frame.iloc[990:1010, frame.columns.get_loc("cell")] = np.nan
    fit = ebgmm.iv(frame, **BASE, controls=controls)
    assert_same(fit, ebgmm.iv(frame.dropna(), **BASE, controls=controls))
    assert "Dropped 1,010 rows with missing values" in notes(fit)
    assert "y: 1,000" in notes(fit)
    assert "cell: 20" in notes(fit)


@pytest.mark.usefixtures("short_chunks")
@pytest.mark.parametrize("beside_a_gap", [False, True])
@pytest.mark.parametrize("name", DATA)
def test_infinities_are_refused_wherever_they_are(name, beside_a_gap):
    data = {key: np.tile(column, 4).astype(float) for key, column in DATA.items()}
    data["t0"][7000] = np.nan if beside_a_gap else 0
    data[name][7000] = -np.inf  # between the slices that are sampled first
    with pytest.raises(ebgmm.InputError, match=f"'{name}' holds an infinite value at row 7,000"):
        ebgmm.iv(data, **BASE, controls=["d", "x0"])
