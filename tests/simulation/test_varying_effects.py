"""A small version of the study of effects that differ between cells, and the guide's remedy."""

import numpy as np
import pytest

import ebgmm_fast as ebgmm
from ebgmm_fast.simulation.varying_effects import VaryingSummaries, robust_rates
from support import notes


@pytest.mark.slow
def test_robust_intervals_hold_where_those_of_reml_fail_and_the_test_tells_the_two_apart():
    varied, same = (robust_rates(VaryingSummaries(s), draws=120, seed=0) for s in (0.3, 0.0))
    assert varied["reml"] > 0.15
    assert max(varied[name] for name in ("bc", "eb", "debiased", "score")) < 0.1
    assert varied["flags"] > 0.5
    assert same["flags"] < 0.04
    assert same["length"] < 1.3


def fits_without_and_with_regions(seed):
    rng, n = np.random.default_rng(seed), 20_000
    state, z, ability = rng.integers(48, size=n), rng.random(n) < 0.5, rng.normal(size=n)
    region = state // 12
    t = z * (0.5 + region / 2 + state % 12 / 8) + ability + rng.normal(size=n)
    y = t + z * (0.3 * region + rng.normal(0, 0.02, 48)[state]) + ability / 5 + rng.normal(size=n)
    data = {"y": y, "t": t, "z": z, "state": state, "region": region}
    return [
        ebgmm.iv(data, formula=f"y ~ {controls}[t ~ z:C(state)] | state", dispersion="robust")
        for controls in ("", "z:C(region) + ")
    ]


def test_z_by_region_among_the_controls_removes_a_mean_error_that_differs_by_region():
    pooled, by_region = zip(*map(fits_without_and_with_regions, range(30)), strict=True)
    assert np.mean([fit.eb.params for fit in pooled]) > 1.25
    assert np.mean([fit.eb.params for fit in by_region]) == pytest.approx(1, abs=0.02)
    assert sum(low < 1 < high for fit in by_region for low, high in fit.eb.conf_int()) >= 26
    assert by_region[0].bc.params == pytest.approx(by_region[0].gmm.params)
    assert "controls and effects already hold the sum of the instruments" in notes(by_region[0])
