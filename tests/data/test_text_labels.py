"""Labels read from text, whose kind is known only once all are seen."""

import numpy as np
import polars as pl
import pytest

import ebgmm_fast as ebgmm
from rows import FRAME, assert_same_fit, shards
from support import BASE

pytestmark = pytest.mark.usefixtures("short_blocks")


@pytest.mark.parametrize("controls", [None, "x0"])
def test_numbers_in_text_are_the_same_labels_however_they_are_written(controls, tmp_path):
    shuffled = FRAME.sample(frac=1, random_state=0)
    for k, (shard, kind) in enumerate(zip(shards(shuffled), (int, float, int), strict=True)):
        shard.astype({"cell": kind}).to_csv(tmp_path / f"{k}.csv")
    assert_same_fit(tmp_path, BASE | {"controls": controls})


def test_text_that_changes_kind_late_in_a_file(tmp_path):
    frame = FRAME.assign(
        cell=FRAME["cell"].map(lambda k: f"0{k}" if k else "X"),
        t0=np.where(FRAME.index < 2000, FRAME["t0"].round(), FRAME["t0"]),
    )
    (path := tmp_path / "late.csv").write_text(frame.to_csv().replace(".0,", ","))
    assert_same_fit(path, BASE, frame)


@pytest.mark.parametrize(
    "twins",
    [("250.1", "250.10"), ("01", "001"), ("2020-01-01", "2020-01-01T00:00:00")],
)
def test_codes_that_differ_only_in_spelling_stay_apart_with_a_warning(twins, tmp_path):
    frame = FRAME.assign(cell=np.array([*twins, *"2345678"])[FRAME["cell"]])
    frame.to_csv(path := tmp_path / "a.csv")
    with pytest.warns(ebgmm.InferenceWarning, match="'cell' is read as text"):
        assert_same_fit(path, BASE, frame)


def test_booleans_from_different_writers_are_the_same_labels(tmp_path):
    frame, roles = FRAME.astype({"half": bool}), BASE | {"cells": ["cell", "half"]}
    frame[:1500].to_csv(tmp_path / "a.csv")
    pl.from_pandas(frame[1500:]).write_csv(tmp_path / "b.csv")
    assert_same_fit(tmp_path, roles, frame)
