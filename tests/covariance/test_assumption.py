"""The meat of the sandwich, robust or clustered."""

import numpy as np
import pandas as pd
import pytest

import reference
from ebgmm_fast.covariance.assumption import ScoreSums
from ebgmm_fast.covariance.choice import covariance_of
from ebgmm_fast.regression.refinement import Regression
from ebgmm_fast.regression.residuals import Residuals
from first_passes import CROSSED, first_pass
from support import sample

DATA = sample()


@pytest.mark.usefixtures("route", "short_chunks")
@pytest.mark.parametrize("cluster", [None, "family"])
def test_a_covariance_gives_its_meat_at_any_value_of_the_effect(cluster):
    roles = CROSSED | {"weights": "weight"}
    y, T, Z, _ = reference.partialled(DATA, **roles)
    scores = (y - 0.3 * T[:, 0])[:, None] * Z * DATA["weight"].mean()
    if cluster:
        scores = reference.dummies(pd.DataFrame(DATA), [cluster]).T @ scores
    regression = Regression.of(first_pass(roles | {"cluster": cluster}))
    residuals = Residuals(regression.partial.residual(np.array([0.3])))
    meat = covariance_of(cluster).meat(regression, residuals)
    np.testing.assert_allclose(meat.matrices[0], scores.T @ scores, rtol=1e-8)
    assert meat.n_clusters == (len(scores) if cluster else None)
    from_sums = covariance_of(cluster).meat_of_sums([ScoreSums([], scores)])
    np.testing.assert_allclose(from_sums.structural, meat.structural, rtol=1e-8)
