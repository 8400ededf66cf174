"""A small version of the study of HAC."""

import pytest

from ebgmm_fast.simulation.serial_study import SerialDesign


@pytest.mark.slow
def test_bc_keeps_its_size_where_eb_loses_it_and_is_warned_of():
    rates = SerialDesign(100, 6, error_spread=2).rejections(draws=80, seed=0)
    assert rates["bc"] < 0.12
    assert rates["eb"] > 0.25
    assert rates["warned"] == 1
