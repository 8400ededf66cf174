"""Lags within units, which respect gaps in time."""

import numpy as np
import pandas as pd
import pytest

import ebgmm_fast as ebgmm
from support import notes

RNG = np.random.default_rng(0)
PANEL = pd.DataFrame({"firm": np.repeat([*"ABCDEFGHIJ"], 12), "year": np.tile(range(12), 10)})
PANEL = PANEL.assign(x=RNG.normal(size=120), y=RNG.normal(size=120), k=RNG.integers(9, size=120))
PANEL = PANEL.sample(frac=0.8, random_state=0)
PANEL.loc[::17, "x"] = np.nan
PANEL["month"] = pd.to_datetime((pd.Period("1999-07") + PANEL["year"]).astype(str))


def earlier(column, periods):
    known = dict(zip(zip(PANEL["firm"], PANEL["year"], strict=True), column, strict=True))
    return np.array([known.get((firm, year - periods), np.nan) for firm, year in known])


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("lag(x, unit=firm, time=year)", earlier(PANEL["x"], 1)),
        ("lag(k, 2, unit='firm', time='year')", earlier(PANEL["k"], 2)),
        ("lag(x, -1, unit=[firm > 'C', firm], time=year)", earlier(PANEL["x"], -1)),
        ("lag(x, unit=firm, time=month.dt.to_period('M'))", earlier(PANEL["x"], 1)),
        ("lag(x > 0, unit=firm, time=year)", earlier(np.heaviside(PANEL["x"], 0), 1)),
        ("diff(k, unit=firm, time=year)", PANEL["k"] - earlier(PANEL["k"], 1)),
        ("lag(x, time=firm.map(ord) * 99 + year)", earlier(PANEL["x"], 1)),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_lag_is_the_units_own_value_in_that_period(term, values):
    found = ebgmm.ols(PANEL, formula=f"y ~ {term} | firm")
    expected = ebgmm.ols(PANEL.assign(made=values), formula="y ~ made | firm")
    assert (found.nobs, found.params) == (expected.nobs, pytest.approx(expected.params))
    assert "order of the rows" not in notes(found)


@pytest.mark.parametrize(
    "term",
    [
        "lag(y)",
        "y.shift(2)",
        "y.diff()",
        "diff(y)",
        "np.roll(y, 1)",
        "x.ffill()",
        "y.rolling(2).sum()",
    ],
)
def test_going_by_position_keeps_its_value_but_warns_in_a_panel(term):
    plain = ebgmm.ols(PANEL, formula=f"k ~ {term}")
    with pytest.warns(ebgmm.InferenceWarning, match=r"lag\(x, 1, unit=firm, time=year\)"):
        clustered = ebgmm.ols(PANEL, formula=f"k ~ {term}", cluster="firm")
    assert clustered.params == pytest.approx(plain.params)
    assert "order of the rows" in notes(ebgmm.ols(PANEL, formula=f"k ~ {term} + firm"))
    assert "order of the rows" not in notes(plain)


def test_other_terms_do_not_warn():
    terms = "scale(y) + poly(x, 2) + y.rank() + y.groupby(firm).shift() + x.clip(0, 1)"
    assert "order of the rows" not in notes(ebgmm.ols(PANEL, formula=f"k ~ {terms} | firm"))


@pytest.mark.parametrize(
    ("term", "cause"),
    [
        ("lag(x, time=year)", r"several rows have \d+ as their time"),
        (
            "lag(x, unit=firm, time=year // 2)",
            r"several rows have \w and \d as their unit and time",
        ),
        ("lag(x, unit=firm)", "a unit but no time"),
        ("lag(x, unit=firm, time=month)", "say what a period is"),
        ("lag(x, unit=firm, time=year / 4)", "whole numbers"),
        ("lag(x, firm)", "second argument must be a whole number"),
    ],
)
def test_a_lag_that_has_no_one_meaning_is_refused(term, cause):
    with pytest.raises(ebgmm.InputError, match=cause):
        ebgmm.ols(PANEL, formula=f"y ~ {term}")
