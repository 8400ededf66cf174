"""Differenced moments."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import ebgmm_fast as ebgmm
from fits import KINDS
from support import BASE, JUDGES, assert_same, random_moments, repair, sample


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


def test_differencing_given_moments_does_not_pass_off_the_f_of_the_levels():
    fit = ebgmm.repair(KINDS["levels"].moments, differenced=True)
    assert fit.first_stage_f is None
    assert "those of the levels" in str(fit)
