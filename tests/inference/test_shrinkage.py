"""Π(s), and the path of EB along s."""

import numpy as np
import pytest
from scipy import linalg

import ebgmm_fast as ebgmm
import reference
from support import identified_or_not, random_moments, repair


@identified_or_not
@pytest.mark.parametrize("s", [0, 0.3, 50])
def test_shrinkage_and_path_match_the_pseudoinverse(parts, s):
    fit, expected = repair(parts), reference.repair(**parts, s=s)
    matrix, x = expected["matrices"]["Pi"], np.sin(np.arange(24)).reshape(12, 2)
    np.testing.assert_allclose(fit.shrinkage.matrix(s), matrix, atol=1e-9)
    np.testing.assert_allclose(fit.shrinkage.apply(s, x), matrix @ x, atol=1e-9)
    np.testing.assert_allclose(fit.shrinkage.apply(s, x[:, 0]), matrix @ x[:, 0], atol=1e-9)
    path = fit.path([s, fit.sigma2])
    np.testing.assert_allclose(path.params, [expected["eb"], fit.eb.params], rtol=1e-8)
    errors = [np.sqrt(expected["cov_eb"].diagonal()), fit.eb.std_errors]
    np.testing.assert_allclose(path.std_errors, errors, rtol=1e-8)


@identified_or_not
def test_infinite_s_is_the_limit(parts):
    fit, far = repair(parts), reference.repair(**parts, s=1e9)
    np.testing.assert_allclose(fit.shrinkage.matrix(np.inf), far["matrices"]["Pi"], atol=1e-6)
    path = fit.path([np.inf])
    np.testing.assert_allclose(path.params[0], far["eb"], rtol=1e-6)
    assert np.isposinf(path.std_errors).all()


def test_a_mean_of_equal_weights_has_a_finite_error_at_infinite_s():
    parts = random_moments(p=1, jacobian=-np.ones((12, 1)))
    expected = np.sqrt(parts["cov"].mean() / parts["nobs"])
    assert repair(parts).path([np.inf]).std_errors.item() == pytest.approx(expected)


def test_one_eigendecomposition_serves_every_s(monkeypatch):
    calls, eigh = [], linalg.eigh
    monkeypatch.setattr(linalg, "eigh", lambda *a, **k: calls.append(1) or eigh(*a, **k))
    fit = repair(random_moments())
    assert str(fit)
    assert not calls
    assert fit.path(np.linspace(0, 9, 50)).params.shape == (50, 2)
    assert fit.shrinkage.matrix(3).shape == (12, 12)
    assert len(calls) == 1


@pytest.mark.parametrize("s", [-1, np.nan])
def test_s_must_be_a_variance(s):
    fit = repair(random_moments())
    for call in (fit.shrinkage.matrix, lambda s: fit.path([0, s])):
        with pytest.raises(ebgmm.InputError, match="is a variance"):
            call(s)
