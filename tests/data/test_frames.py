"""Tables of every library, frames that wrap other frames, and columns of mixed types."""

import datetime
from decimal import Decimal

import narwhals
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import ebgmm_fast as ebgmm
from rows import FRAME, STATES, assert_same_fit, shards
from support import BASE, notes, sample

DATA = {name: sample()[name] for name in ("y", "t0", "z", "cell", "d", "x0")}


@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas, pa.table])
@pytest.mark.parametrize("dtype", ["category", "string"])
def test_narwhals_frames_and_series_with_null_labels(library, dtype):
    frame = narwhals.from_native(library(FRAME.astype({"state": dtype})))
    for data in (frame, [frame], frame.to_dict()):
        assert_same_fit(data, STATES)


@pytest.mark.parametrize("wrap", [pd.DataFrame, shards])
@pytest.mark.parametrize("controls", [None, "x0"])
@pytest.mark.parametrize("role", ["cells", "absorb", "cluster"])
@pytest.mark.parametrize("dtype", [object, "category"])
def test_a_number_and_its_text_draw_a_warning(wrap, controls, role, dtype):
    mixed = FRAME["firm"].astype(object).mask(FRAME["half"] == 1, FRAME["firm"].astype(str))
    data, roles = wrap(FRAME.assign(firm=mixed.astype(dtype))), BASE | {role: "firm"}
    with pytest.warns(ebgmm.InferenceWarning, match=r"'firm' holds both (\d+) and the text '\1'"):
        ebgmm.iv(data, **roles, controls=controls)


@pytest.mark.parametrize(
    ("pair", "is_doubted"),
    [
        ((1.0, "1"), True),
        ((1, "01"), True),
        ((True, "True"), True),
        ((b"a", "a"), True),
        ((datetime.date(2020, 1, 2), "2020-01-02"), True),
        ((1, "other"), False),
    ],
)
def test_other_labels_and_their_text(pair, is_doubted):
    cells = np.array([*pair, *range(12, 19)], object)[FRAME["cell"]]
    assert ("holds both" in notes(ebgmm.iv(FRAME.assign(cell=cells), **BASE))) == is_doubted


@pytest.mark.parametrize("controls", [None, "x0"])
def test_a_date_and_its_midnight_are_one_cluster(controls):
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(FRAME["firm"], "D")
    mixed = days.astype(object).mask(FRAME["half"] == 1, days.dt.date)
    assert_same_fit(FRAME.assign(firm=mixed), BASE | {"cluster": "firm", "controls": controls})


def test_a_decimal_and_its_float_draw_a_warning():
    halves = (
        FRAME.assign(firm=FRAME["firm"] / 10),
        FRAME.assign(firm=FRAME["firm"].map(Decimal) / 10),
    )
    with pytest.warns(ebgmm.InferenceWarning, match="both as a decimal and as a float"):
        ebgmm.iv(list(halves), **BASE, cluster="firm")


@pytest.mark.usefixtures("short_chunks")
@pytest.mark.parametrize(
    "table",
    [pd.DataFrame, pl.DataFrame, pa.table, pa.record_batch, lambda d: dict(pd.DataFrame(d))],
)
def test_every_table_gives_the_same_bits(table):
    expected = ebgmm.iv(DATA, **BASE, controls="x0").to_dict()
    assert ebgmm.iv(table(DATA), **BASE, controls="x0").to_dict() == expected
