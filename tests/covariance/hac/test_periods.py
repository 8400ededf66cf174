"""How times become periods."""

import numpy as np
import pandas as pd
import pytest

import ebgmm_fast as ebgmm
from ebgmm_fast.covariance.hac.periods import periods_of

KEPT = np.array([9, 0, 1, 2, 3, 5, 6, 30, 29, 14, 15, 16])


def dates(start, freq, **options):
    return pd.date_range(start, periods=31, freq=freq, **options)


TIMES = {
    "5": [1900 + 5 * np.arange(31), (1900 + 5 * np.arange(31)).astype(str)],
    "0.25": [1990 + np.arange(31) / 4],
    "0.0833": [np.round(1990 + np.arange(31) / 12, 3), np.float32(1990 + np.arange(31) / 12)],
    "1 year": [dates("1950", "YE"), np.arange(31).astype("M8[Y]")],
    "1 quarter": [
        dates("1960", "BQE"),
        dates("1960", "QS").date,
        dates("1960", "QS").to_period("Q").astype(str),
    ],
    "1 month": [
        dates("2000", "ME"),
        dates("2000", "BMS").astype(str),
        [f"{1990 + k // 12}m{k % 12 + 1}" for k in range(31)],
    ],
    "2 quarters": [dates("2000", "6MS")],
    "1 week": [dates("1969-11-07", "W-FRI") - pd.to_timedelta(np.arange(31) % 5 // 4, "D")],
    "5 weeks": [dates("2000", "35D")],
    "1 weekday": [dates("2024", "B")],
    "1 day": [dates("2024-03-20", "D", tz="Europe/Paris"), pd.to_timedelta(np.arange(31), "D")],
    "1 hour": [dates("2024-10-27", "h", tz="Europe/Paris")],
    "5 minutes": [dates("2024", "5min"), dates("2024", "5min").astype(str)],
    "1 period": [pd.period_range("1200-01", periods=31, freq="M")],
}


@pytest.mark.parametrize(("step", "times"), [(k, t) for k, each in TIMES.items() for t in each])
def test_gaps_are_counted_in_the_step_of_the_times(step, times):
    times = np.asarray(times)
    periods = periods_of("time", (times.astype(object) if times.dtype.kind == "U" else times)[KEPT])
    assert (periods.numbers.tolist(), periods.step) == (KEPT.tolist(), step)


@pytest.mark.parametrize(
    ("times", "is_doubt"),
    [
        ([1, 2, 3, 5, 6], [False]),
        ([1, 2, 3], []),
        ([10 * year + quarter for year in range(1990, 1995) for quarter in (1, 2, 3, 4)], [True]),
        ([199011, 199012, 199101], [True]),
    ],
)
def test_times_that_leave_many_periods_empty_draw_a_warning(times, is_doubt):
    assert [note.is_doubt for note in periods_of("t", np.array(times)).gaps("t")] == is_doubt


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["03/04/2001", "04/04/2001"], "cannot read '03/04/2001'"),
        (["2001-13"], "cannot read"),
        ([1, "2"], "mixed or unknown"),
        ([pd.Period("2000Q1"), pd.Period("2000-05")], "mixed or unknown"),
        ([0.0, 1.0, 2.5, 3.9], "not evenly spaced"),
    ],
)
def test_times_that_have_no_order_or_step_are_refused(times, message):
    with pytest.raises((ebgmm.InputError, ebgmm.InputTypeError), match=message):
        periods_of("t", np.array(times, object))
