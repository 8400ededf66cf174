"""The study of weak instruments."""

import numpy as np
import pytest

import ebgmm_fast as ebgmm
from ebgmm_fast.simulation.weak_designs import Paper
from ebgmm_fast.simulation.weak_study import study_runner


@pytest.mark.slow
def test_that_study_fits_each_draw_as_a_user_would_in_any_number_of_processes():
    scenario, found = Paper(n=1000, m=10, rho=0.9, first_stage=3), []
    for processes in (1, 2):
        with study_runner(52, 7, processes) as study:
            found.append(study(scenario, 0.5).columns)
    np.testing.assert_equal(found[0], found[1])
    debiased = ebgmm.iv(scenario.data(7, 51), **scenario.roles, debias=True).debiased
    assert found[0]["error", "debiased"][51] == pytest.approx(debiased.params[0] - 1)
    assert found[0]["false pvalue", "score"][51] == pytest.approx(debiased.score_test(0.5).pvalue)
