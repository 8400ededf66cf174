"""A fit's permutation check."""

import numpy as np
import pytest
from scipy import stats

import ebgmm_fast as ebgmm
import reference
from ebgmm_fast import permutation
from support import BASE, JUDGES, assert_moments_of, quadratic_forms, random_moments, repair, sample


def test_a_seed_fixes_the_result_at_any_thread_count():
    fit = repair(random_moments())
    first, second = (fit.permutation_check(seed=7, threads=k) for k in (1, 3))
    assert (first.bc, first.quadratic.simulated) == (second.bc, second.quadratic.simulated)
    assert first.bc != fit.permutation_check(seed=8).bc


@pytest.mark.parametrize("roles", [BASE, JUDGES], ids=["levels", "judges"])
def test_the_check_agrees_with_enumeration(roles):
    data, draws = sample(cells=7), 40_000
    b = np.array([0, 1, 1.5, 2, 3, 4, 20])
    check = ebgmm.iv(data, **roles).permutation_check(b, draws=draws, level=0.9)
    matrices = reference.repair(**reference.iv_moments(data, **roles))["matrices"]
    rows = reference.all_permutations(b)
    assert check.noether_ratio == pytest.approx((rows[0] ** 2).max() / (rows[0] ** 2).sum())

    forms = [(check.quadratic, quadratic_forms(matrices["M"].T @ matrices["M"], rows))]
    for name in ("bc", "eb"):
        form, weights = getattr(check, name)["t0"], matrices[name][0]
        values = rows @ weights
        forms.append((form, values))
        misses = np.mean(np.abs(values) > stats.norm.ppf(0.95) * values.std())
        assert form.miss_rate == pytest.approx(misses, abs=4 * np.sqrt(misses / draws))
        assert form.noether_ratio == pytest.approx((weights**2).max() / (weights**2).sum())
    for form, values in forms:
        assert_moments_of(form.exact, values)
        errors = np.array([values.std(), ((values - values.mean()) ** 2).std()]) / np.sqrt(draws)
        assert form.simulated.mean == pytest.approx(values.mean(), abs=4 * errors[0])
        assert form.simulated.variance == pytest.approx(values.var(), abs=4 * errors[1])


def test_the_default_permutes_the_centred_moment_residuals():
    parts = random_moments()
    expected = reference.repair(**parts)
    b = 100 * parts["values"] - expected["mu"] * expected["matrices"]["M"].sum(axis=1)
    check = repair(parts).permutation_check()
    exact = permutation.linear_moments(expected["matrices"]["eb"][1], b)
    assert check.eb["theta1"].exact.variance == pytest.approx(exact.variance)
    assert "not a test of exchangeability" in " ".join(str(check).split())


def test_a_form_that_permuting_cannot_move_has_no_miss_rate():
    fit = repair(random_moments(p=1, jacobian=-np.ones((12, 1)), weight=np.eye(12)))
    form = fit.permutation_check().bc["theta0"]
    assert form.exact.variance == 0
    assert np.isnan(form.miss_rate)
