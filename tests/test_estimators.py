"""Weightings, differencing, visual IV, the oracles, MBTSLS and OLS."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from linearmodels.iv import IV2SLS, IVGMM, IVLIML
from numpy.testing import assert_allclose
from scipy import linalg, stats

import ebgmm_fast as ebgmm
import reference
from support import (
    BASE,
    JUDGES,
    assert_same,
    kinds_of_fit,
    parts_of,
    random_moments,
    repair,
    sample,
)

DESIGNS = {
    "cells absorbed": BASE,
    "constant only": BASE | {"absorb": None},
    "two passes": BASE | {"controls": ["x0", "d"], "absorb": ["cell", "year"]},
    "continuous instruments": {
        "outcome": "y",
        "treatment": "t0",
        "instruments": [f"w{k}" for k in range(6)],
        "controls": "x1",
    },
    "judges": JUDGES | {"controls": "d"},
}
each_design = pytest.mark.parametrize("roles", DESIGNS.values(), ids=DESIGNS)
KINDS = kinds_of_fit()
each_kind = pytest.mark.parametrize("fit", KINDS.values(), ids=KINDS)


def peer_arguments(data, roles):
    y, T, Z, X = reference.design(data, **roles)
    return y, linalg.orth(X), T, Z


@each_design
@pytest.mark.parametrize("treatment", ["t0", ["t0", "t1"]])
@pytest.mark.parametrize("weighting", ["2sls", "efficient", "identity"])
@pytest.mark.parametrize("differenced", [False, True])
def test_each_weighting_in_levels_and_differences(roles, treatment, weighting, differenced):
    data, roles = sample(), roles | {"treatment": treatment}
    fit = ebgmm.iv(data, **roles, weighting=weighting, differenced=differenced)
    columns = reference.partialled(data, **roles)[:3]
    moments = reference.partialled_moments(*columns, weighting, differenced)
    assert_same(fit, reference.repair(**moments), rtol=1e-7)


def test_cell_stats_take_the_same_options():
    options = {"dispersion": "reml", "weighting": "efficient", "differenced": True}
    fit = ebgmm.cell_stats(sample(), **BASE).fit(**options)
    assert fit.to_dict() == ebgmm.iv(sample(), **BASE, **options).to_dict()


def test_two_step_gmm_and_hansens_j_equal_linearmodels():
    data, roles = sample(), DESIGNS["two passes"]
    fit = ebgmm.iv(data, **roles, weighting="efficient")
    peer = IVGMM(*peer_arguments(data, roles)).fit()
    assert fit.gmm.params[0] == pytest.approx(peer.params.iloc[-1], rel=1e-8)
    assert fit.j_test.statistic == pytest.approx(peer.j_stat.stat, rel=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_bc_is_differenced_gmm_under_identity_weights(seed):
    roles = BASE | {"treatment": ["t0", "t1"], "weighting": "identity"}
    levels, differences = (ebgmm.iv(sample(seed), **roles, differenced=d) for d in (False, True))
    assert_allclose(levels.bc.params, differences.gmm.params, rtol=1e-10)
    assert not np.allclose(levels.gmm.params, differences.gmm.params)


def test_differenced_gmm_has_naive_and_aware_standard_errors():
    fit = KINDS["differenced"]
    G, W, V = fit.moments.jacobian, fit.moments.weight, fit.moments.cov
    L = -np.linalg.solve(G.T @ W @ G, G.T @ W)
    assert fit.sigma2 > 0
    assert_allclose(fit.bc.params, fit.gmm.params)
    assert_allclose(fit.nobs * fit.gmm.cov, L @ V @ L.T)
    assert_allclose(fit.nobs * fit.bc.cov, L @ (V + fit.sigma2 * np.eye(len(V))) @ L.T)


@pytest.mark.parametrize("seed", range(3))
def test_no_result_depends_on_the_choice_of_d(seed):
    parts = random_moments(seed)
    for rotation in (np.eye(11), stats.ortho_group.rvs(11, random_state=seed)):
        D = rotation @ linalg.helmert(12)
        G, W = D @ parts["jacobian"], np.linalg.inv(D @ np.linalg.inv(parts["weight"]) @ D.T)
        step = -np.linalg.solve(G.T @ W @ G, G.T @ W @ D @ parts["values"])
        by_hand = {"jacobian": G, "weight": W, "cov": D @ parts["cov"] @ D.T, "basis": D}
        by_hand |= {"params": parts["params"] + step, "values": D @ parts["values"] + G @ step}
        assert_same(repair(parts, differenced=True), repair(parts | by_hand))


@pytest.mark.parametrize("dispersion", ["moments", "j", "reml"])
@pytest.mark.parametrize("differenced", [False, True])
def test_a_common_shift_of_the_moments_moves_only_gmm_and_mu(dispersion, differenced):
    parts, options = random_moments(), {"dispersion": dispersion, "differenced": differenced}
    G, W, g = parts["jacobian"], parts["weight"], parts["values"] + 0.3
    step = -np.linalg.solve(G.T @ W @ G, G.T @ W @ g)
    shifted = parts | {"params": parts["params"] + step, "values": g + G @ step}
    before, after = repair(parts, **options), repair(shifted, **options)
    assert after.mu - before.mu == pytest.approx(0 if differenced else 30)
    assert np.allclose(after.gmm.params, before.gmm.params) == differenced
    for quantity in (
        lambda fit: [*fit.bc.params, *fit.eb.params, *fit.eb.std_errors, fit.sigma2],
        lambda fit: fit.visual_iv().slope.params,
        lambda fit: fit.predicted_errors().deviations,
        lambda fit: fit.feature_test(np.arange(12)).tstats,
    ):
        assert_allclose(quantity(after), quantity(before), rtol=1e-8)


def test_differencing_changes_nothing_for_judges():
    assert_same(ebgmm.iv(sample(cells=12), **JUDGES, differenced=True), KINDS["judges"])
    assert_same(ebgmm.repair(KINDS["judges"].moments, differenced=True), KINDS["judges"])


def test_differencing_that_leaves_too_little_is_refused():
    with pytest.raises(ebgmm.InputError, match="leaves a parameter unidentified"):
        ebgmm.repair(KINDS["unidentified"].moments, differenced=True)
    data = sample()
    with pytest.raises(ebgmm.InputError, match="leaves a parameter unidentified"):
        ebgmm.iv(data | {"t0": 1.0 * data["z"]}, **BASE, differenced=True)
    with pytest.raises(ebgmm.InputError, match="Differencing 3 moments leaves 2"):
        ebgmm.iv(sample(cells=3), **BASE, differenced=True)


@each_kind
def test_eb_never_has_more_variance_than_bc(fit):
    assert np.linalg.eigvalsh(fit.bc.cov - fit.eb.cov)[0] >= -1e-12 * fit.bc.cov.max()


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


@each_kind
@pytest.mark.parametrize(("mu", "sigma2"), [(0, 0), (-3.0, 40.0)])
def test_the_oracles(fit, mu, sigma2):
    oracle = fit.oracle(mu, sigma2)
    found = (oracle.bc.params, oracle.bc.cov, oracle.eb.params, oracle.eb.cov)
    for ours, literal in zip(found, reference.oracle(parts_of(fit), mu, sigma2), strict=True):
        assert_allclose(ours, literal, rtol=1e-7)


@pytest.mark.parametrize(("mu", "sigma2"), [(np.nan, 1), (0, -1), (0, np.inf), ([1, 2], 1)])
def test_the_oracles_refuse_impossible_hyperparameters(mu, sigma2):
    with pytest.raises(ebgmm.InputError, match=r"mu|sigma2"):
        KINDS["dense"].oracle(mu, sigma2)


def test_an_oracle_that_cannot_be_computed_is_withheld():
    root = 5 * random_moments()["cov"][:, :4]
    fit = repair(random_moments(cov=root @ root.T))
    with pytest.warns(ebgmm.InferenceWarning, match="Oracle EB is withheld") as caught:
        assert np.isnan(fit.oracle(1, 0).eb.params).all()
    assert caught[0].filename == __file__


@each_design
@pytest.mark.parametrize("differenced", [False, True])
@pytest.mark.parametrize("dispersion", [0, 0.5])
def test_mbtsls(roles, differenced, dispersion):
    data = sample(dispersion=dispersion)
    estimate = ebgmm.iv(data, **roles, differenced=differenced).mbtsls()
    expected = reference.mbtsls(*reference.partialled(data, **roles), differenced)
    assert_allclose([estimate.params[0], estimate.std_errors[0]], expected, rtol=1e-8)


def test_mbtsls_and_the_first_stage_f_equal_linearmodels():
    data, roles = sample(), DESIGNS["two passes"]
    fit, (y, X, T, Z) = ebgmm.iv(data, **roles), peer_arguments(data, roles)
    k = (len(y) - X.shape[1]) / (len(y) - X.shape[1] - Z.shape[1])
    peer = IVLIML(y, X, T, Z, kappa=k).fit()
    assert fit.mbtsls().params[0] == pytest.approx(peer.params.iloc[-1], rel=1e-8)
    f_statistic = sm.OLS(T, np.c_[X, Z]).fit().compare_f_test(sm.OLS(T, X).fit())[0]
    assert fit.first_stage_f == pytest.approx(f_statistic)


def test_mbtsls_says_when_it_has_no_answer():
    with pytest.raises(ebgmm.InputError, match="one treatment"):
        KINDS["two treatments"].mbtsls()
    with pytest.raises(ebgmm.InputError, match="linear IV"):
        KINDS["dense"].mbtsls()
    fits = (ebgmm.iv(sample(seed), **BASE | {"treatment": "x2"}) for seed in range(20))
    fit = next(fit for fit in fits if fit.first_stage_f < 1)
    with pytest.warns(ebgmm.InferenceWarning, match="F is at most 1"):
        assert np.isnan(fit.mbtsls().params[0])


@each_design
@pytest.mark.parametrize("with_instruments", [False, True])
@pytest.mark.usefixtures("short_chunks")
def test_ols_equals_linearmodels(roles, with_instruments):
    data, roles = sample(), roles | {"treatment": ["t0", "t1"]}
    y, X, T, _ = peer_arguments(data, roles)
    peer = IV2SLS(y, np.c_[X, T], None, None).fit(cov_type="robust")
    roles = roles if with_instruments else roles | {"instruments": None, "cells": None}
    ols = ebgmm.ols(data | {"y": data["y"] + 1e4, "t1": data["t1"] - 1e4}, **roles)
    assert_allclose(ols.params, peer.params.iloc[-2:], rtol=1e-8)
    assert_allclose(ols.cov, peer.cov.iloc[-2:, -2:], rtol=1e-8)


def test_ols_drops_and_reports_the_rows_that_iv_drops():
    data = sample()
    data["z"] = np.where(np.arange(3000) < 7, np.nan, data["z"])
    ols = ebgmm.ols(data, **BASE)
    assert (ols.nobs, ols.n_dropped) == (ebgmm.iv(data, **BASE).nobs, 7)
    assert "Dropped 7 rows" in str(ols)
    with pytest.raises(ebgmm.InputError, match="no variation"):
        ebgmm.ols(data, outcome="y", treatment="region", absorb="cell")


@pytest.mark.parametrize(
    "option", [{"dispersion": "REML"}, {"weighting": ["2sls"]}, {"differenced": "no"}]
)
def test_an_unknown_option_is_refused_before_the_data_is_read(option):
    with pytest.raises(ebgmm.InputError, match=f"{next(iter(option))} must be one of"):
        ebgmm.iv(None, **BASE, **option)


def test_efficient_weighting_refuses_a_singular_covariance():
    data = sample()
    still = np.where(data["cell"] == 0, 0.0, 1.0)
    with pytest.raises(ebgmm.InputError, match="Efficient weighting needs the inverse"):
        ebgmm.iv(
            data | {"y": data["y"] * still, "t0": data["t0"] * still}, **BASE, weighting="efficient"
        )


def test_no_standard_error_is_made_of_rounding_error():
    data = sample()
    rows = np.arange(3000)
    data |= {"t0": 1.0 * (rows == 0), "firm": np.where(rows < 2, -1, data["firm"])}
    with pytest.raises(ebgmm.InputError, match="only in rows that are fitted exactly"):
        ebgmm.ols(data, outcome="y", treatment="t0", absorb="firm")
    with pytest.raises(ebgmm.InputError, match="exactly on a line"):
        ebgmm.repair(ebgmm.simulation.Design().population).visual_iv()


def test_differencing_given_moments_does_not_pass_off_the_f_of_the_levels():
    fit = ebgmm.repair(KINDS["levels"].moments, differenced=True)
    assert fit.first_stage_f is None
    assert "those of the levels" in str(fit)
