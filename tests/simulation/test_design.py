"""The paper's data-generating process."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ebgmm_fast as ebgmm
from ebgmm_fast.simulation import Design

ROLES = {"outcome": "y", "treatment": "t", "instruments": "z", "cells": "cell"}


def test_a_large_sample_has_the_population_matrices():
    design = Design(n=2_000_000, m=5, noise=2, rho=0.5, sigma=0, mu=0)
    data, population = design.sample().data, design.population
    moments = ebgmm.iv(data, **ROLES).moments
    assert_allclose(moments.jacobian, population.jacobian, atol=0.006)
    assert_allclose(moments.weight, population.weight, rtol=0.03)
    assert_allclose(moments.cov, population.cov, rtol=0.03)
    assert_allclose(population.cov @ population.weight, 4 * np.eye(5), atol=1e-12)
    errors = (data["y"] - 1 - data["t"])[~data["z"]]
    assert np.mean(errors * data["t"][~data["z"]]) == pytest.approx(
        1 / np.sqrt(2 * np.pi), abs=0.01
    )


def test_the_errors_share_one_chi_square_draw(baseline):
    variances = baseline.statistics["true_sigma2"]
    assert variances.mean() == pytest.approx(64, rel=0.1)
    assert np.log(variances).std() == pytest.approx(0.737, rel=0.06)  # 0.39 if independent
