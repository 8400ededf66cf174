"""What the entry points accept and refuse."""

import inspect

import numpy as np
import pandas as pd
import polars as pl
import pytest

import ebgmm_fast as ebgmm
from support import BASE, assert_same, sample

DATA = {name: sample()[name] for name in ("y", "t0", "z", "cell", "d", "x0")}


@pytest.mark.parametrize(
    "option", [{"dispersion": "REML"}, {"weighting": ["2sls"]}, {"differenced": "no"}]
)
def test_an_unknown_option_is_refused_before_the_data_is_read(option):
    with pytest.raises(ebgmm.InputError, match=f"{next(iter(option))} must be one of"):
        ebgmm.iv(None, **BASE, **option)


@pytest.mark.usefixtures("short_chunks")
@pytest.mark.parametrize(
    ("data", "roles", "message"),
    [
        (DATA, {"cells": "cel"}, "no column 'cel'. Did you mean 'cell'"),
        (pl.DataFrame(DATA), {"controls": "age"}, "no column 'age'. It has 'y'"),
        (DATA | {"z": DATA["z"][1:]}, {}, "same length"),
        (DATA | {"z": DATA["z"][:, None]}, {}, "'z' must be one-dimensional"),
        (pd.DataFrame(DATA).iloc[:0], {}, "no rows"),
        (DATA | {"y": DATA["y"] * np.nan}, {}, "every row has a missing value in 'y'"),
        (pd.DataFrame(DATA).rename(columns={"d": "y"}), {}, "repeats a column name"),
        (DATA | {"y": pd.Series(DATA["y"]), "z": pd.Series(DATA["z"])[::-1]}, {}, "indexes"),
        (DATA, {"controls": "t0"}, "'t0' is listed under both controls and treatment"),
        (DATA, {"instruments": "t0"}, "'t0' is listed under both instruments and treatment"),
        (DATA | {"t0": np.ones(3000)}, {}, "treatment 't0' has no variation"),
        (DATA, {"instruments": ["z", "z"]}, "listed twice"),
        (DATA, {"outcome": ["y", "d"]}, "outcome must name one column"),
        (DATA, {"treatment": []}, "at least one"),
        (DATA, {"instruments": None, "cells": None}, "no instruments"),
        (DATA, {"threads": 0}, "threads must be at least 1"),
    ],
)
def test_bad_input_is_refused(data, roles, message):
    with pytest.raises(ebgmm.InputError, match=message):
        ebgmm.iv(data, **BASE | roles)


@pytest.mark.usefixtures("short_chunks")
@pytest.mark.parametrize(
    ("data", "roles", "message"),
    [
        (np.ones((5, 5)), {}, "not ndarray"),
        (DATA, {"cells": DATA["cell"]}, "cells takes a column name"),
        (DATA, {"outcome": DATA["y"]}, "outcome takes a column name"),
        (DATA, {"threads": 1.5}, "threads must be a whole number"),
    ],
)
def test_wrong_types_are_refused(data, roles, message):
    with pytest.raises(ebgmm.InputTypeError, match=message):
        ebgmm.iv(data, **BASE | roles)


@pytest.mark.usefixtures("short_chunks")
@pytest.mark.parametrize(
    "name", ["weights", "w", "_weight", "per wt", "größe", "count", "index", ""]
)
def test_a_weight_column_of_any_name(name):
    frame = pd.DataFrame(DATA | {name: 1 + DATA["d"]})
    expected = ebgmm.iv(DATA | {"d": 1 + DATA["d"]}, **BASE, weights="d")
    assert_same(ebgmm.iv(frame, **BASE, weights=name), expected)


def out_of_memory(*_):
    return np.zeros(2**57)


def test_memory_that_runs_out_is_a_refusal(monkeypatch):
    for entry in (ebgmm.iv, ebgmm.ols, ebgmm.ujive, ebgmm.cell_stats):
        with pytest.raises(ebgmm.InputError, match="Memory ran out"):
            entry(out_of_memory, **BASE)
    fit = ebgmm.iv(DATA, **BASE)
    monkeypatch.setattr("ebgmm_fast.inference.shrinkage.Spectrum.path", out_of_memory)
    with pytest.raises(ebgmm.InputError, match="Memory ran out"):
        fit.path(1.0)


def test_every_entry_point_has_that_guard_and_shows_its_own_signature():
    named = (getattr(each, name) for each in (ebgmm, ebgmm.backend) for name in each.__all__)
    for entry in set(filter(inspect.isfunction, named)) - {ebgmm.table}:
        assert inspect.signature(entry) == inspect.signature(entry.__wrapped__)
        assert entry.__doc__ == entry.__wrapped__.__doc__


def test_a_doubt_points_at_the_users_line():
    for entry in (ebgmm.iv, ebgmm.ols, ebgmm.ujive):
        with pytest.warns(ebgmm.InferenceWarning) as caught:
            entry(DATA, **BASE, cluster="cell")
        assert {each.filename for each in caught} == {__file__}
