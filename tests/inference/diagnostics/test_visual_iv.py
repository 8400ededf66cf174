"""Visual IV, and how it relates to BC."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import ebgmm_fast as ebgmm
import reference
from fits import KINDS, each_kind
from support import parts_of, sample


@each_kind
def test_visual_iv_is_the_gls_of_statsmodels(fit):
    moments, line, p = fit.moments, fit.visual_iv(), len(fit.gmm.params)
    X = reference.fixed_effects(parts_of(fit))[0]
    X = np.hstack([-X[:, :p], X[:, p:]])
    delta = moments.values - moments.jacobian @ moments.params
    peer = sm.GLS(delta, X, sigma=np.linalg.inv(moments.weight)).fit()
    assert_allclose(line.slope.params, peer.params[:p], rtol=1e-8)
    assert_allclose(line.slope.cov, peer.cov_params()[:p, :p], rtol=1e-8)
    assert_allclose(line.slope.conf_int(0.9), peer.conf_int(0.1)[:p], rtol=1e-8)
    assert line.first_stage.shape == (len(moments.labels), p)
    if fit.mu_identified:
        found = [line.intercept.params, line.intercept.std_errors, line.intercept.pvalues]
        assert_allclose(np.ravel(found), [peer.params[p], peer.bse[p], peer.pvalues[p]], rtol=1e-8)
        assert_allclose(line.mu.conf_int(), np.sqrt(fit.nobs) * line.intercept.conf_int())
    else:
        assert line.intercept.withheld == line.mu.withheld == "μ is not identified"
        assert np.isnan(line.mu.params).all()


def test_the_points_of_visual_iv_are_differences_of_cell_means():
    means = pd.DataFrame(sample(cells=12)).groupby(["z", "cell"])[["y", "t0"]].mean()
    line = KINDS["levels"].visual_iv()
    assert_allclose(np.c_[line.reduced_form, line.first_stage], means.loc[True] - means.loc[False])


@pytest.mark.parametrize("kind", ["levels", "two treatments", "partly tied", "dense"])
def test_the_gap_between_bc_and_visual_iv_is_that_between_their_intercepts(kind):
    fit = KINDS[kind]
    line, x = fit.visual_iv(), reference.repair(**parts_of(fit))["symbols"]
    gap = (line.mu.params - fit.mu) / np.sqrt(fit.nobs) * (x.L @ x.one)
    assert_allclose(fit.bc.params - line.slope.params, gap, rtol=1e-8)
    assert_allclose(ebgmm.repair(fit.moments, differenced=True).gmm.params, line.slope.params)
