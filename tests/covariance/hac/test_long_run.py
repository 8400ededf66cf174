"""HAC standard errors of `iv` and `ols`."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from linearmodels.iv import IV2SLS
from numpy.testing import assert_allclose, assert_array_equal

import ebgmm_fast as ebgmm
import reference
import serial_reference
from ebgmm_fast import HAC
from ebgmm_fast.covariance.hac import lag_weights
from ebgmm_fast.regression import block_layout
from serial_reference import panel
from support import BASE, DESIGNS, JUDGES, assert_same, notes, peer_arguments, rows_of

FULL = panel()
DATA = rows_of(FULL, FULL["row"] % 7 != 0)  # with gaps
SERIES = HAC(time="tick", lags=np.int64(5))
WITHIN = HAC(time="time", unit="unit", lags=3)
ACROSS = HAC(time="time", lags=3, method="driscoll-kraay")
each_method = pytest.mark.parametrize("hac", [SERIES, WITHIN, ACROSS], ids=["series", "NW", "DK"])


def assert_equals_reference(data, roles, hac):
    expected = reference.repair(**serial_reference.iv_moments(data, hac, **roles))
    fit = ebgmm.iv(data, **roles, hac=hac)
    if fit.j_test.withheld:
        expected["J"] = np.nan
    assert_allclose(fit.gmm.cov, expected["cov_gmm"], 1e-8)
    assert_allclose([fit.bc.cov, fit.eb.cov], [expected["cov_bc"], expected["cov_eb"]], 1e-7)
    assert_allclose(fit.eb.params, expected["eb"], 1e-7)
    assert_allclose([fit.sigma2_raw, fit.j_test.statistic], [expected["sigma2_raw"], expected["J"]])


@pytest.mark.parametrize("roles", DESIGNS.values(), ids=DESIGNS)
def test_every_design_equals_the_reference(roles):
    assert_equals_reference(DATA, roles, WITHIN)


@each_method
@pytest.mark.parametrize("kernel", lag_weights.KERNELS)
@pytest.mark.usefixtures("route")
def test_every_method_and_kernel_equals_the_reference(hac, kernel, monkeypatch):
    monkeypatch.setattr(lag_weights, "PAIRS_AT_ONCE", 50_000 if "-" in kernel else 1000)
    roles = BASE | {"treatment": ["t0", "t1"], "weights": "weight", "absorb": ["unit", "time"]}
    assert_equals_reference(DATA, roles, HAC(**vars(hac) | {"kernel": kernel}))


def test_several_sets_many_moments_and_iterated_effects(monkeypatch):
    sets = [ebgmm.InstrumentSet("z", "cell"), ebgmm.InstrumentSet("z", "year")]
    assert_equals_reference(DATA, BASE | {"instruments": sets, "cells": None}, WITHIN)
    assert_equals_reference(panel(units=50, cells=310), JUDGES, WITHIN)
    monkeypatch.setattr(block_layout, "MOST_DENSE_LEVELS", 0)
    assert_equals_reference(DATA, BASE | {"absorb": ["unit", "firm", "cell"]}, SERIES)


def test_rows_of_one_unit_and_time_are_summed():
    assert_equals_reference(DATA, BASE, HAC(time="time", unit="year", lags=2))
    repeated = rows_of(DATA, np.arange(len(DATA["y"])).repeat(DATA["count"]))
    counted = ebgmm.iv(DATA, **BASE, weights="count", weight_type="frequency", hac=WITHIN)
    assert_same(counted, ebgmm.iv(repeated, **BASE, hac=WITHIN))


@pytest.mark.parametrize(
    ("data", "hac", "expected"),
    [
        (FULL, WITHIN, 0.2373758041474),
        (FULL, ACROSS, 0.1805986129389),
        (FULL, SERIES, 0.2373237836074),
        (DATA, WITHIN, 0.2374547351097),
        (DATA, ACROSS, 0.176090662112),
    ],
)
def test_it_equals_fixest(data, hac, expected):
    """fixest 0.14.2, with NW(3) ~ unit + time, DK(3) ~ time or NW(5) ~ tick as v:

    f = feols(y ~ x0 | cell | t0 ~ i(cell, z), data, weights = ~weight)
    se(f, vcov = v, ssc = ssc(K.adj = FALSE, G.adj = FALSE))
    """
    fit = ebgmm.iv(data, **BASE, controls="x0", weights="weight", hac=hac)
    assert_allclose(fit.gmm.std_errors, expected, 1e-10)


def test_ols_equals_linearmodels():
    roles = BASE | {"treatment": ["t0", "w0"], "controls": "x0"}
    y, X, T, _ = peer_arguments(rows_of(FULL, np.argsort(FULL["tick"])), roles)
    peer = IV2SLS(y, np.c_[X, T], None, None).fit(cov_type="kernel", bandwidth=5)
    ols = ebgmm.ols(FULL, **roles, hac=SERIES)
    assert_allclose(ols.cov, peer.cov.iloc[-2:, -2:], 1e-8)
    assert "Newey-West (5 lags of tick) standard errors" in str(ols)


@pytest.mark.parametrize(
    ("hac", "cluster"),
    [
        (HAC(time="tick", lags=0, kernel="quadratic-spectral"), None),
        (HAC(time="time", unit="unit", lags=0), None),
        (HAC(time="time", unit="unit", lags=10**12), "unit"),
        (HAC(time="time", unit="unit", lags=0, method="driscoll-kraay"), "time"),
    ],
)
def test_no_lags_and_all_lags_are_other_covariances(hac, cluster):
    fit, expected = ebgmm.iv(DATA, **BASE, hac=hac), ebgmm.iv(DATA, **BASE, cluster=cluster)
    assert_same(fit, expected)
    assert fit.moments.source.limits.pieces == (expected.n_clusters or fit.nobs)


FRAME = pd.DataFrame(DATA).assign(
    time=lambda f: pd.date_range("1990-03-31", periods=40, freq="QE")[f["time"]],
    unit=lambda f: "firm " + f["unit"].astype(str),
)
PARTS = [FRAME[:300], FRAME[300:700], FRAME[700:]]
ROLES = BASE | {"controls": "x0"}


def written(path, write):
    write(path)
    return path


SOURCES = {
    "pandas": lambda _: FRAME,
    "an index": lambda _: FRAME.set_index(["unit", "time"]),
    "periods": lambda _: FRAME.assign(time=FRAME["time"].dt.to_period("Q")),
    "categories": lambda _: FRAME.astype({"time": "category", "unit": "category"}),
    "a time zone": lambda _: FRAME.assign(time=FRAME["time"].dt.tz_localize("Europe/Paris")),
    "Polars dates": lambda _: pl.from_pandas(FRAME).cast({"time": pl.Date}),
    "batches": lambda _: PARTS,
    "an iterator": lambda _: iter(PARTS),
    "Dask": lambda _: dd.from_pandas(FRAME, npartitions=3),
    "CSV": lambda folder: written(folder / "rows.csv", FRAME.to_csv),
    "CSV of periods": lambda f: written(f / "rows.csv", SOURCES["periods"](f).to_csv),
    "Parquet": lambda folder: written(folder / "rows.parquet", FRAME.to_parquet),
    "Parquet of periods": lambda f: written(f / "rows.parquet", SOURCES["periods"](f).to_parquet),
    "Stata": lambda f: written(
        f / "a.dta", lambda p: FRAME.to_stata(p, convert_dates={"time": "tq"})
    ),
}


@pytest.mark.parametrize("source", SOURCES.values(), ids=SOURCES)
def test_every_source_and_kind_of_time_gives_the_same_fit(source, tmp_path):
    for hac in (WITHIN, ACROSS):
        assert_same(ebgmm.iv(source(tmp_path), **ROLES, hac=hac), ebgmm.iv(DATA, **ROLES, hac=hac))


@pytest.mark.usefixtures("route", "short_chunks")
def test_threads_change_no_bit():
    one, many = (ebgmm.iv(FRAME, **BASE, hac=WITHIN, threads=k) for k in (1, 4))
    assert_array_equal(one.moments.cov, many.moments.cov)
    assert_same(one, ebgmm.iv(DATA, **BASE, hac=WITHIN))


def test_a_dropped_row_leaves_a_gap_and_the_summary_says_so():
    holes = FULL | {"y": np.where(FULL["row"] % 7, FULL["y"], np.nan)}
    fit = ebgmm.iv(holes, **BASE, hac=SERIES)
    assert_same(fit, ebgmm.iv(DATA, **BASE, hac=SERIES))
    assert "'tick' spans 1,200 periods, and no row lies in 172" in notes(fit)
    page = str(pickle.loads(pickle.dumps(ebgmm.iv(FRAME, **BASE, hac=WITHIN))))
    assert "Newey-West, 3 lags of time (steps of 1 quarter) within unit" in page
    assert "(ignores serial correlation)" in page
    assert pickle.loads(pickle.dumps(WITHIN)) == WITHIN


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hac": HAC(time="time", lags=2)}, "'time' repeat.* its unit.*'driscoll-kraay'"),
        ({"hac": SERIES, "weights": "count", "weight_type": "frequency"}, "'tick' repeat"),
        ({"hac": HAC(lags=2)}, "add a column that numbers them"),
        ({"hac": HAC(time="tim", lags=2)}, "Did you mean 'time'"),
        ({"hac": HAC(time="time", unit="time", lags=2)}, "at most one other as its unit"),
        ({"hac": HAC(time=["year", "time"], lags=2)}, "one column as its time"),
        ({"hac": HAC(time="one", lags=2, method="driscoll-kraay")}, "in one period"),
        ({"hac": SERIES, "cluster": "unit"}, "cluster or hac, not both"),
        ({"hac": SERIES, "debias": True}, "debias=True does not support hac"),
        ({"hac": SERIES, "outcome": "twice"}, "exact linear function"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ebgmm.InputError, match=message):
        ebgmm.iv(DATA | {"one": DATA["time"] * 0, "twice": 2 * DATA["t0"]}, **BASE | options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: HAC(lags=-1), "at least 0"),
        (lambda: HAC(lags=2.5), "whole number"),
        (lambda: HAC(lags=np.inf, kernel="quadratic-spectral"), "whole number"),
        (lambda: HAC(lags=2, kernel="qs"), "kernel must be one of"),
        (lambda: HAC(lags=2, time="t", method="DK"), "method must be one of"),
        (lambda: HAC(lags=2, unit="firm"), "needs the time"),
        (lambda: ebgmm.iv(DATA, **BASE, hac=4), "takes an ebgmm.HAC"),
        (lambda: ebgmm.iv(DATA, **BASE, hac=HAC(time=DATA["time"], lags=1)), "a column name"),
        (lambda: ebgmm.ujive(DATA, **BASE, hac=SERIES), "ujive does not support hac"),
        (lambda: ebgmm.cell_stats(DATA, **BASE, hac=SERIES), "cell_stats does not support hac"),
        (lambda: ebgmm.iv(DATA, **BASE, hac=SERIES).liml(), "LIML .* hac"),
        (lambda: ebgmm.iv(DATA, **BASE, hac=SERIES).mbtsls(), "MBTSLS .* hac"),
    ],
)
def test_bad_settings_and_what_does_not_support_them(make, message):
    with pytest.raises((ebgmm.InputError, ebgmm.InputTypeError), match=message):
        make()


def test_too_many_pairs_are_refused_at_once():
    units, periods = np.zeros(200_000, np.int32), np.arange(200_000.0)
    with pytest.raises(ebgmm.InputError, match="20,000,100,000 pairs"):
        next(lag_weights.half_weights(units, periods, "quadratic-spectral", 4))
