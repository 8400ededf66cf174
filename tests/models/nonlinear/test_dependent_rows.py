"""`gmm` with clusters and with HAC."""

from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pytest
from linearmodels.iv import IV2SLS
from numpy.testing import assert_allclose

import ebgmm_fast as ebgmm
import reference
from ebgmm_fast import HAC
from serial_reference import panel
from support import BASE, assert_same, notes, rows_of

DATA = panel()
DATA = rows_of(DATA, np.argsort(DATA["tick"]))
FRAME = pd.DataFrame(DATA)
Y, T, Z, _ = reference.partialled(DATA, **BASE)
S = Z.T @ Z / len(Z)
RESCALED = Z @ np.linalg.inv(S)


def contributions(theta):
    return RESCALED * (Y - T @ theta)[:, None]


def gmm(steps=1, function=contributions, **options):
    return ebgmm.gmm(function, [0.0], jacobian=jacobian, weight=S, steps=steps, **options)


def jacobian(_):
    return -RESCALED.T @ T / len(T)


@pytest.mark.parametrize("differenced", [False, True])
@pytest.mark.parametrize("steps", [1, 2])
@pytest.mark.parametrize(
    "choice",
    [
        {"cluster": "firm"},
        {"cluster": ["family", "firm"]},
        {"hac": HAC(time="tick", lags=4, kernel="parzen")},
        {"hac": HAC(time="time", unit="unit", lags=4)},
        {"hac": HAC(time="time", lags=1, method="driscoll-kraay")},
    ],
    ids=["one way", "two ways", "series", "NW", "DK"],
)
def test_linear_moments_give_the_fit_of_iv(choice, steps, differenced):
    weighting = "efficient" if steps == 2 else "2sls"
    expected = ebgmm.iv(DATA, **BASE, **choice, weighting=weighting, differenced=differenced)
    if hac := choice.get("hac"):
        labels = {"hac": replace(hac, time=FRAME[hac.time], unit=DATA.get(hac.unit))}
    else:
        labels = {"cluster": FRAME[choice["cluster"]]}
    fit = gmm(steps, **labels, differenced=differenced)
    assert_same(fit, expected, 1e-6)
    assert fit.n_clusters == expected.n_clusters


def test_rows_in_time_order_equal_linearmodels():
    peer = IV2SLS(Y, None, T, Z).fit(cov_type="kernel", bandwidth=6)
    assert_allclose(gmm(hac=HAC(lags=6)).gmm.cov, peer.cov, 1e-8)


def test_labels_in_every_form():
    firm, family = DATA["firm"], DATA["family"]
    for one in (list(firm), firm.astype(str), pl.Series(firm), [firm], pd.Categorical(firm)):
        assert_same(gmm(cluster=one), gmm(cluster=firm))
    for two in (np.c_[firm, family], (list(firm), FRAME["family"]), pl.DataFrame([firm, family])):
        assert_same(gmm(cluster=two), gmm(cluster=[firm, family]))
    months = pd.date_range("1900", periods=1200, freq="ME")
    assert_same(gmm(hac=HAC(time=months, lags=3)), gmm(hac=HAC(lags=3)))


def test_an_indefinite_two_way_v_is_repaired_as_in_iv():
    fit, expected = gmm(cluster=FRAME[["year", "d"]]), ebgmm.iv(DATA, **BASE, cluster=["year", "d"])
    assert "not positive semidefinite" in notes(fit)
    assert_allclose([fit.gmm.cov, fit.bc.cov], [expected.gmm.cov, expected.bc.cov], 1e-6)


def test_moments_that_nest_in_the_clusters_leave_only_bc():
    fit, expected = gmm(cluster=DATA["cell"]), ebgmm.iv(DATA, **BASE, cluster="cell")
    assert "not identified" in fit.eb.withheld
    assert_allclose(fit.bc.cov, expected.bc.cov, 1e-6)


@pytest.mark.parametrize("choice", [{"cluster": DATA["firm"]}, {"hac": HAC(lags=30)}])
def test_the_doubt_of_noisy_weights_names_the_option_of_gmm(choice):
    with pytest.warns(ebgmm.InferenceWarning, match="Efficient weights .* Use steps=1"):
        gmm(2, **choice)


def test_noise_in_the_jacobian_allows_for_the_clusters():
    def repeated(theta):
        return contributions(theta).repeat(3, axis=0)

    fit = gmm(function=repeated, cluster=np.arange(1200).repeat(3))
    noise = fit.moments.source.sample.kappa_noise
    assert noise == pytest.approx(gmm().moments.source.sample.kappa_noise)


def indexed(theta):
    return pd.DataFrame(contributions(theta))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster": "firm"}, "Pass the column itself"),
        ({"cluster": ["firm", "year"]}, "Pass the column itself"),
        ({"hac": HAC(time="time", lags=1)}, "Pass the column itself"),
        ({"cluster": DATA["firm"][1:]}, "1,199 labels, but moment_function returns 1,200"),
        ({"cluster": FRAME["firm"].mask(FRAME.index == 5)}, "'firm' is missing in 1 row, .* 5"),
        ({"cluster": FRAME[["firm", "year", "d"]]}, "one column of labels or two, not 3"),
        ({"cluster": FRAME["firm"][::-1], "function": indexed}, "different indexes"),
        ({"cluster": np.zeros(1200)}, "one cluster"),
        ({"cluster": DATA["year"], "steps": 2}, "only 5 clusters for 9 moments. Use steps=1"),
        ({"hac": HAC(lags=200), "steps": 2}, "only 7 independent spans .* Use steps=1"),
        ({"hac": HAC(time=DATA["time"], lags=1)}, "repeat"),
        ({"hac": HAC(lags=1), "cluster": DATA["firm"]}, "not both"),
        ({"hac": 4}, "takes an ebgmm.HAC"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((ebgmm.InputError, ebgmm.InputTypeError), match=message):
        gmm(**options)
