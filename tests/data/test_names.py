"""Where a column is found: under another case, under an integer, or in an index."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import ebgmm_fast as ebgmm
from rows import FRAME, STATES, assert_same_fit, shards
from support import BASE, assert_same, notes

UPPER = FRAME.rename(columns=str.upper)


@pytest.mark.parametrize("kind", ["frame", "batches", "dask", "csv", "parquet", "feather", "stata"])
def test_a_name_that_differs_only_in_case_is_read_with_a_note(kind, tmp_path):
    sources = {"frame": UPPER, "batches": shards(UPPER), "dask": dd.from_pandas(UPPER, 3)}
    if (data := sources.get(kind)) is None:
        data = tmp_path / f"a.{'dta' if kind == 'stata' else kind}"
        getattr(UPPER, f"to_{kind}")(data)
    fit = assert_same_fit(data, STATES | {"controls": "x0"})
    assert "'x0' is read from the column 'X0'" in notes(fit)


def test_case_decides_where_it_is_all_that_differs():
    assert_same_fit(FRAME.assign(Y=FRAME["x0"]), BASE)
    with pytest.raises(ebgmm.InputError, match=r"no column 'CELL'\. Did you mean 'cell' or 'Cell'"):
        ebgmm.iv(FRAME.assign(Cell=1), **BASE | {"cells": "CELL"})
    with pytest.raises(ebgmm.InputError, match=r"no column 'Z'\. Did you mean 'z'"):
        ebgmm.iv(FRAME, **BASE, controls="Z")


@pytest.mark.parametrize("wrap", [pd.DataFrame.copy, dict, lambda f: dd.from_pandas(f, 2)])
def test_columns_named_by_integers(wrap):
    frame = FRAME[["y", "t0", "z", "cell", "x0", "x1"]].set_axis(range(6), axis=1)
    roles = {"outcome": 0, "treatment": np.int64(1), "instruments": [2], "cells": 3, "absorb": "3"}
    fit = ebgmm.iv(wrap(frame), **roles, controls=frame.columns[4:])
    assert_same(fit, ebgmm.iv(FRAME, **BASE, controls=["x0", "x1"]))


@pytest.mark.parametrize("index", ["state", ["year", "state", "z"], ["y", "row"]], ids=str)
def test_columns_held_in_the_index(index):
    assert_same_fit(FRAME.set_index(index), STATES)
    assert_same_fit(shards(FRAME.set_index(index)), STATES)
    formula = "I(y + 1) ~ [t0 ~ z:C(state)] | state + I(year // 2)"
    assert_same(ebgmm.iv(FRAME.set_index(index), formula=formula), ebgmm.iv(FRAME, formula=formula))


def test_a_dask_index_and_a_column_that_hides_an_index():
    assert_same_fit(dd.from_pandas(FRAME.set_index("cell"), 3), BASE)
    assert_same_fit(FRAME.rename_axis("cell"), BASE)
