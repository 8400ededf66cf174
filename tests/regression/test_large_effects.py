"""Effects that are solved for by iteration, however poorly they are linked."""

import numpy as np
import pytest

import ebgmm_fast as ebgmm
import reference
from ebgmm_fast.regression import block_layout, large_effects
from support import BASE, JUDGES, assert_matches_reference, assert_same, notes, sample

each_shape = pytest.mark.parametrize("shape", ["chain", "band", "grid", "pairs"])
LINKED = BASE | {"absorb": ["worker", "firm", "cell"], "weights": "weight"}


def poorly_linked(shape, firms, seed=0):
    """Two workers a firm with four rows each, of which one is at a firm nearby."""
    rng, n = np.random.default_rng(seed), 8 * firms
    home, side = np.arange(n) // 8, int(firms**0.5)
    steps = {"chain": [1], "band": [1, 2, 3], "grid": [1, side], "pairs": [0]}[shape]
    away = home ^ 1 if shape == "pairs" else np.minimum(home + rng.choice(steps, n), firms - 1)
    firm = rng.permutation(firms)[np.where(np.arange(n) % 4, home, away)]
    cell, z = rng.integers(6, size=n), rng.random(n) < 0.5
    t = z * (1 + cell) + rng.normal(size=n)
    data = {"worker": np.arange(n) // 4, "firm": firm, "cell": cell, "z": z, "t0": t}
    return data | {"y": t + home / 9 + rng.normal(size=n), "weight": rng.lognormal(0, 2, n)}


@each_shape
def test_poorly_linked_effects_equal_the_reference(shape, monkeypatch):
    data = poorly_linked(shape, 150)
    expected = ebgmm.iv(data, **LINKED).first_stage_f
    monkeypatch.setattr(block_layout, "MOST_DENSE_LEVELS", 0)
    assert assert_matches_reference(data, LINKED).first_stage_f == pytest.approx(expected, rel=1e-8)


@pytest.mark.slow
@each_shape
def test_they_converge_in_few_steps_however_many_they_are(shape, monkeypatch):
    monkeypatch.setattr(large_effects, "MOST_ITERATIONS", 100)  # a plain one needs about 20,000
    data = poorly_linked(shape, 20_000)
    data["spanned"] = np.sin(data["worker"]) + np.cos(data["firm"])
    fit = ebgmm.iv(data, **LINKED, controls="spanned")
    assert "collinear with the other controls and effects: 'spanned'" in notes(fit)
    assert_same(fit, ebgmm.iv(data | {"y": data["y"] + data["spanned"]}, **LINKED), 1e-6)


def test_a_third_effect_that_nearly_follows_the_second_converges_too(monkeypatch):
    monkeypatch.setattr(large_effects, "MOST_ITERATIONS", 100)
    data, rng = poorly_linked("band", 8000), np.random.default_rng(0)
    data["job"] = np.where(
        rng.random(64_000) < 1e-3, rng.integers(300, size=64_000), data["firm"] % 300
    )
    roles = LINKED | {"absorb": ["worker", "firm", "job"]}
    shifted = data | {"y": data["y"] + np.sin(data["job"])}
    assert_same(ebgmm.iv(shifted, **roles), ebgmm.iv(data, **roles), 1e-6)


def test_judges_whom_poorly_linked_effects_span_are_found_out():
    data = poorly_linked("chain", 3000)
    data["cell"] = np.where(data["firm"] % 7, data["cell"], 6)  # a judge for some firms alone
    fit = ebgmm.iv(data, **JUDGES, absorb=["worker", "firm"])
    assert "Dropped 1 moment with no variation left: 6." in fit.notes
    assert len(fit.moments.values) == 5


@pytest.mark.slow
@pytest.mark.parametrize("dense_levels", [0, 5])
@pytest.mark.parametrize(
    "absorb", [["firm", "year"], ["cell", "firm", "year"], ["family", "firm", "region"]]
)
@pytest.mark.parametrize(
    "more", [{}, {"controls": ["x0", "d"], "weights": "weight"}, {"cluster": "firm"}]
)
def test_effects_solved_by_iteration_equal_the_reference(dense_levels, absorb, more, monkeypatch):
    roles = BASE | {"absorb": absorb} | more
    expected = ebgmm.iv(sample(), **roles)
    monkeypatch.setattr(block_layout, "MOST_DENSE_LEVELS", dense_levels)
    fit = assert_matches_reference(sample(), roles)
    assert fit.first_stage_f == pytest.approx(expected.first_stage_f, rel=1e-9)


def test_iteration_finds_what_the_effects_span(monkeypatch):
    monkeypatch.setattr(block_layout, "MOST_DENSE_LEVELS", 0)
    data = sample()
    data["spanned"] = np.sin(data["firm"]) + data["year"]
    roles = JUDGES | {"absorb": ["firm", "year", "region"]}
    fit = ebgmm.iv(data, **roles, controls="spanned")
    assert "Dropped as collinear" in notes(fit)
    assert_same(fit, reference.repair(**reference.iv_moments(data, **roles)), 1e-7)
    monkeypatch.setattr(large_effects, "PLAIN_ITERATIONS", 2)
    monkeypatch.setattr(large_effects, "MOST_ITERATIONS", 2)
    with pytest.raises(ebgmm.ConvergenceError, match="could not be separated in 2 iterations"):
        ebgmm.iv(data, **roles)
