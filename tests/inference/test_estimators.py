"""What holds of GMM, BC and EB in every kind of fit, and the oracles."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ebgmm_fast as ebgmm
import reference
from fits import KINDS, each_kind
from support import parts_of, random_moments, repair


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


@each_kind
def test_eb_never_has_more_variance_than_bc(fit):
    assert np.linalg.eigvalsh(fit.bc.cov - fit.eb.cov)[0] >= -1e-12 * fit.bc.cov.max()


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
