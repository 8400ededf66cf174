"""The test of whether the errors grow with the first stage, and its warning."""

import numpy as np
import pytest
from scipy import stats

import ebgmm_fast as ebgmm
import robust_reference
from ebgmm_fast.simulation.varying_effects import Varying
from ebgmm_fast.simulation.weak_designs import CellDesign
from fits import NESTED
from support import BASE, JUDGES, notes, parts_of, random_moments, repair, sample

DATA = sample(n=6000, cells=21)
FITS = {
    "levels": ebgmm.iv(DATA, **BASE, controls="x0"),
    "two treatments": ebgmm.iv(DATA, **BASE | {"treatment": ["t0", "t1"]}, dispersion="reml"),
    "differenced": ebgmm.iv(DATA, **BASE, differenced=True),
    "judges in courts": ebgmm.iv(DATA, **JUDGES, absorb="region"),
    "low rank": ebgmm.iv(sample(n=9000, cells=300), **JUDGES, controls="x0"),
    "dense": repair(random_moments(m=20), dispersion="j"),
    "σ̂² = 0": repair(random_moments(m=20, dispersion=0.2)),
}


@pytest.mark.parametrize("fit", FITS.values(), ids=FITS)
def test_it_equals_the_reference(fit):
    statistic, df = robust_reference.variance_test(parts_of(fit), fit.sigma2)
    assert fit.to_dict()["variance_test"] == pytest.approx(
        {"statistic": statistic, "df": df, "pvalue": stats.t.sf(statistic, df), "withheld": None}
    )
    assert f"t({df}) = {statistic:.2f}" in str(fit)


def test_it_is_withheld_with_a_reason():
    stages, ones = np.resize([1.0, -1.0], 20), np.ones(20)
    alike = ebgmm.from_summary(np.cos(np.arange(20)), 9 * stages, ones, ones)
    for fit, reason in (
        (NESTED, "it needs EB"),
        (repair(random_moments(m=8, p=1)), "there are too few moments"),
        (alike, "first stages or residuals are all alike"),
        (repair(random_moments(m=20, dispersion=0.0)), "first stages or residuals are all alike"),
    ):
        assert np.isnan(fit.variance_test.pvalue)
        assert fit.to_dict()["variance_test"]["statistic"] is None
        assert f"withheld: {reason}" in str(fit)
    assert not repair(random_moments(m=9, p=1)).variance_test.withheld


def test_a_moment_that_is_fitted_exactly_is_left_out():
    jacobian = np.column_stack([np.arange(20.0), np.arange(20) == 3])
    assert repair(random_moments(m=20, jacobian=jacobian)).variance_test.df == 19 - 4


def test_it_warns_with_a_remedy_that_ends_the_warning():
    design = Varying(CellDesign(m=60, first_stage=12, is_skewed=True), 0.3)
    with pytest.warns(ebgmm.InferenceWarning, match="much too small: fit with dispersion='robust'"):
        fit = design.fit(0, 0)
    assert "Weak-instrument" not in notes(fit)
    robust = design.fit(0, 0, dispersion="robust")
    assert robust.variance_test.pvalue < 0.01
    assert "variance test" not in notes(robust)
    assert robust.eb.std_errors > 1.5 * fit.eb.std_errors
    assert "Variance test, p" in str(ebgmm.table([fit, robust]))


def test_the_warning_names_weak_instruments_where_they_may_be_the_cause():
    weak = CellDesign(m=200, rows=100, first_stage=2, is_skewed=True, error_spread=0)
    assert "Weak-instrument bias can cause this too" in notes(Varying(weak).fit(0, 1))
