"""Equal labels fall in one share, and different ones spread evenly."""

import datetime
from decimal import Decimal
from uuid import UUID

import numpy as np
import pandas as pd
import pytest

from ebgmm_fast.covariance.clusters.shares import in_share
from ebgmm_fast.support.labels import object_array

NOON = pd.Timestamp("2020-03-01 12:00", tz="UTC")


def shares_of(labels, shares=64):
    return np.argmax([in_share([labels], share, shares) for share in range(shares)], axis=0)


@pytest.mark.parametrize(
    "alike",
    [
        [6, 6.0, np.int8(6), np.float32(6), Decimal(6), "6", "6.0", " 06", "+6", "6e+00", b"6"],
        [0, -0.0, True, "1", "1.0", "T", "false"],
        [2**64 - 1, np.uint64(2**64 - 1), str(2**64 - 1)],
        [-(10**22), -1e22, "-1e+22", str(-(10**22))],
        ["Zürich", "Zu\u0308rich", " zürich."],
        [datetime.date(2020, 3, 1), pd.Timestamp("2020-03-01"), np.datetime64("2020-03", "M")],
        [NOON, NOON.tz_convert("Asia/Tokyo"), NOON.to_pydatetime()],
        [datetime.timedelta(1), pd.Timedelta(24, "h"), np.timedelta64(1440, "m")],
        [(1, "a"), (1.0, "a")],
        [UUID(int=5), str(UUID(int=5))],
    ],
)
def test_labels_that_are_or_look_equal_share_a_share(alike):
    typed = [np.array([each]) for each in alike if isinstance(each, np.generic | float)]
    assert len({*np.concatenate([shares_of(each) for each in (object_array(alike), *typed)])}) == 1


@pytest.mark.parametrize("form", ["{}", "{}.5", "H-{:06}", "2010060750101001{:010}"])
def test_text_spreads_evenly(form):
    counts = np.bincount(shares_of(object_array(list(map(form.format, range(4000)))), 4))
    assert counts == pytest.approx([1000] * 4, rel=0.1)


def test_a_label_has_the_same_share_in_every_process():
    assert shares_of(object_array(["Idaho", "Ohio", "Utah"])).tolist() == [12, 17, 56]
