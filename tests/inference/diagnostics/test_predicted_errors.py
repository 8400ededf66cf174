"""The predicted error of each moment."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ebgmm_fast as ebgmm
import reference
from support import kinds_of_fit, parts_of, random_moments, repair

BY_REML = kinds_of_fit(dispersion="reml")


@pytest.mark.parametrize("fit", BY_REML.values(), ids=BY_REML)
def test_predicted_errors_solve_the_mixed_model_equations(fit):
    found = fit.predicted_errors()
    b, b_variance, deviations, variance = reference.predicted_errors(parts_of(fit), fit.sigma2)
    assert found.labels == fit.moments.labels
    assert_allclose(found.deviations, deviations, rtol=1e-6, atol=1e-8)
    assert_allclose(found.deviation_std_errors**2, variance, rtol=1e-6)
    explained = fit.sigma2 * (1 - 1 / len(b)) - variance
    assert_allclose(found.zscores, deviations / np.sqrt(explained), rtol=1e-6)
    if fit.mu_identified:
        assert_allclose(found.values, b, rtol=1e-6)
        assert_allclose(found.std_errors**2, b_variance, rtol=1e-6)
    else:
        assert np.isnan([found.values, found.std_errors]).all()


def test_a_planted_error_stands_out_first():
    data = ebgmm.simulation.Design(sigma=2).sample().data
    data["y"] += 0.8 * data["z"] * (data["cell"] == 33)
    roles = {"outcome": "y", "treatment": "t", "instruments": "z", "cells": "cell"}
    found = ebgmm.iv(data, **roles, dispersion="reml").predicted_errors()
    assert found.labels[found.deviations.argmax()] == 33
    assert str(found).splitlines()[3].startswith("33 ")


def test_without_dispersion_no_error_is_predicted_to_differ():
    found = repair(random_moments(dispersion=0.1)).predicted_errors()
    assert not found.deviations.any()
    assert np.isfinite(found.zscores).all()
    assert "estimated as 0" in str(found)


def test_errors_are_not_predicted_from_a_singular_covariance():
    root = 5 * random_moments()["cov"][:, :4]
    with pytest.raises(ebgmm.InputError, match="cannot be predicted"):
        repair(random_moments(cov=root @ root.T)).predicted_errors()
