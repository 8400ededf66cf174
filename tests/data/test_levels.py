"""Labels are matched by value across batches."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import ebgmm_fast as ebgmm
from rows import FRAME, assert_same_fit, shards
from support import BASE, assert_same

pytestmark = pytest.mark.usefixtures("short_batches")


def test_dates_match_across_units_and_libraries():
    frame = FRAME.assign(cell=pd.Timestamp("2020-01-01") + pd.to_timedelta(FRAME["cell"], "D"))
    a, b, c = shards(frame.sample(frac=1, random_state=0))
    batches = [
        a.astype({"cell": "M8[ns]"}),
        b.astype({"cell": "M8[s]"}),
        pl.from_pandas(c).cast({"cell": pl.Date}),
    ]
    assert_same(ebgmm.iv(batches, **BASE, controls="x0"), ebgmm.iv(FRAME, **BASE, controls="x0"))


def test_whole_labels_then_fractions_and_huge_ones():
    labels = np.array([0.5, 2**53 + 1, 2**53, 2**63 + 1, -1, 5, 6, 7, 8], object)
    frame = FRAME.assign(cell=labels[FRAME["cell"]])
    assert_same_fit(shards(frame, 12), BASE | {"controls": "x0"}, frame)


def test_numbers_in_one_batch_and_text_in_another_are_refused():
    with pytest.raises(ebgmm.InputTypeError, match=r"'cell' holds numbers in one part.* text in"):
        ebgmm.iv([FRAME, FRAME.astype({"cell": str})], **BASE)


def test_labels_that_only_look_alike_across_batches_are_refused():
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(FRAME["cell"], "D")
    tenths = FRAME["cell"] / 10
    for one, other in [(days, days.dt.tz_localize("UTC")), (tenths, tenths.astype(np.float32))]:
        with pytest.raises(ebgmm.InputTypeError, match="Give it one type"):
            ebgmm.iv([FRAME.assign(cell=one), FRAME.assign(cell=other)], **BASE)
