"""Clusters that hold whole cells, or are too few."""

import json

import numpy as np
import pytest

import ebgmm_fast as ebgmm
import reference
from support import BASE, JUDGES, notes, sample

DATA = sample()


DUMMIES = {f"z{k}": DATA["z"] * (DATA["cell"] == k) for k in range(9)}
NESTED = {
    "by cell": BASE | {"cluster": "cell"},
    "by region": BASE | {"cluster": "region", "controls": "x0"},
    "by judge": JUDGES | {"cluster": "cell"},
    "dummies made by hand": BASE
    | {"instruments": list(DUMMIES), "cells": None, "absorb": None, "cluster": "cell"},
}


@pytest.mark.parametrize("roles", NESTED.values(), ids=NESTED)
class TestCellsInsideClusters:
    @pytest.mark.parametrize("dispersion", ["moments", "j", "reml"])
    def test_what_needs_the_error_variance_is_withheld(self, roles, dispersion):
        with pytest.warns(ebgmm.InferenceWarning, match="σ² is not identified"):
            fit = ebgmm.iv(DATA | DUMMIES, **roles, dispersion=dispersion)
        parts = reference.iv_moments(DATA | DUMMIES, **roles)
        G, W = parts["jacobian"], parts["weight"]
        L = np.linalg.solve(G.T @ W @ G, G.T @ W)
        np.testing.assert_allclose(fit.gmm.params, parts["params"])
        np.testing.assert_allclose(fit.gmm.cov, L @ parts["cov"] @ L.T / 3000)
        for result in (fit.eb, fit.j_test):
            cause = "nest inside the clusters" if roles["cells"] else "rest on a single cluster"
            assert cause in result.withheld
        assert np.isnan([fit.sigma2, fit.sigma2_raw, *fit.eb.params, *fit.eb.std_errors]).all()
        assert "nan" not in str(fit)
        assert json.loads(json.dumps(fit.to_dict(), allow_nan=False))["sigma2"] is None

    def test_nothing_else_rests_on_that_covariance(self, roles):
        fit = ebgmm.iv(DATA | DUMMIES, **roles, dispersion="reml")
        for call in (
            lambda: fit.path([1.0]),
            lambda: fit.shrinkage,
            lambda: fit.oracle(0, 1),
            lambda: ebgmm.iv(DATA | DUMMIES, **roles, weighting="efficient"),
            *(fit.feature_test, fit.predicted_errors, fit.permutation_check, fit.sigma2_interval),
        ):
            with pytest.raises(ebgmm.InputError, match="σ² is not identified"):
                call()
        assert ebgmm.repair(fit.moments, differenced=True).eb.withheld


def test_a_few_cells_inside_clusters_draw_a_warning():
    data = DATA | {"block": np.where(DATA["cell"] == 3, -1, DATA["firm"])}
    with pytest.warns(ebgmm.InferenceWarning, match="under 10 clusters lie behind 1 moment: 3"):
        assert not ebgmm.iv(data, **BASE, cluster="block").eb.withheld


@pytest.mark.parametrize("cluster", ["half", "year"])
def test_fewer_clusters_than_moments(cluster):
    fit = ebgmm.iv(DATA, **BASE, cluster=cluster)
    assert "too few to estimate all of V" in notes(fit)
    assert "clusters for 9 moments" in fit.j_test.withheld
    assert fit.sigma2 > 0
    assert np.isfinite(fit.eb.params).all()
    assert np.isnan(fit.path([0.0]).params).all()


def test_eb_is_withheld_when_clusters_are_few_and_no_dispersion_is_found():
    fits = [ebgmm.iv(sample(seed, dispersion=0), **BASE, cluster="year") for seed in range(12)]
    assert {fit.sigma2 == 0 for fit in fits} == {False, True}
    for fit in fits:
        assert bool(fit.eb.withheld) == (fit.sigma2 == 0)
        assert np.isfinite(fit.bc.std_errors).all()


@pytest.mark.parametrize("dispersion", ["moments", "j", "reml"])
def test_j_and_what_rests_on_it_are_doubted_when_the_clusters_cap_it(dispersion):
    capped, free = (
        ebgmm.iv(DATA, **BASE, cluster=c, dispersion=dispersion) for c in ("firm", "row")
    )
    assert "a fifth of the number of clusters, 60" in notes(capped)
    assert ("biased toward zero" in notes(capped)) == (dispersion != "moments")
    assert "clusters" not in notes(free)


def test_nothing_inverts_v_with_as_many_clusters_as_moments():
    data, roles = DATA | {"firm": DATA["firm"] % 9}, BASE | {"cluster": "firm"}
    assert ebgmm.iv(data, **roles).j_test.withheld
    for option in ({"weighting": "efficient"}, {"dispersion": "j"}):
        with pytest.raises(ebgmm.InputError, match="only 9 clusters for 9 moments"):
            ebgmm.iv(data, **roles, **option)
    assert "error too small" in notes(ebgmm.iv(DATA, **roles, weighting="efficient"))
