"""What is withheld or doubted when the periods are few for the lags."""

import pytest

import ebgmm_fast as ebgmm
from ebgmm_fast import HAC
from serial_reference import panel
from support import BASE, notes

DATA = panel(units=12, periods=100)


def across(lags):
    return HAC(time="time", lags=lags, method="driscoll-kraay")


def test_many_periods_draw_no_doubt():
    fit = ebgmm.iv(DATA, **BASE, hac=HAC(time="tick", lags=4), weighting="efficient")
    assert "span" not in notes(fit)


def test_few_spans_for_each_moment():
    with pytest.warns(ebgmm.InferenceWarning, match="only 21 independent spans.*report BC"):
        fit = ebgmm.iv(DATA, **BASE, hac=across(4), weighting="efficient")
    assert "Efficient weights from 21" in notes(fit)


def test_no_more_spans_than_moments():
    fit = ebgmm.iv(DATA, **BASE, hac=across(14))
    assert fit.j_test.withheld == "there are only 8 independent spans for 9 moments"
    with pytest.raises(ebgmm.InputError, match="Efficient weighting is not available"):
        ebgmm.iv(DATA, **BASE, hac=across(14), weighting="efficient")
    with pytest.warns(ebgmm.InferenceWarning, match="only 8 .* unreliable"):
        ebgmm.ols(DATA, **BASE, hac=across(14))


@pytest.mark.usefixtures("route")
def test_long_lags_absorb_the_errors_of_cells_that_nest_in_units():
    roles = BASE | {"cells": "unit", "absorb": "unit"}
    short, long, all_ = (
        ebgmm.iv(DATA, **roles, hac=HAC(time="time", unit="unit", lags=lags))
        for lags in (3, 30, 900)
    )
    assert "biases σ² down" not in notes(short)
    assert "lie behind 12 moments" in notes(long)
    assert "cluster by 'unit'" in all_.eb.withheld
    assert not ebgmm.iv(DATA, **roles, cluster="unit").bc.withheld


def test_so_do_any_lags_if_the_cells_are_periods():
    fit = ebgmm.iv(DATA, **BASE | {"cells": "time", "absorb": None}, hac=across(1))
    assert "σ² is not identified" in fit.eb.withheld


def test_a_weak_first_stage_does_not_advise_what_hac_refuses():
    with pytest.warns(ebgmm.InferenceWarning, match="first stage is weak"):
        fit = ebgmm.iv(DATA, **BASE | {"treatment": "x2"}, hac=across(1))
    assert "debias" not in notes(fit)
