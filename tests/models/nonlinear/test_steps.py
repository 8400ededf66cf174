"""Nonlinear GMM, and the paper's two nonlinear examples."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from statsmodels.sandbox.regression.gmm import NonlinearIVGMM

import binary_choice
import ebgmm_fast as ebgmm
import equal_means
import reference
from support import BASE, assert_same, notes, sample

RNG = np.random.default_rng(0)
Z = np.c_[np.ones(4000), RNG.normal(size=(4000, 7))]
X = np.c_[np.ones(4000), Z[:, 1:] @ np.linspace(0.05, 0.3, 7) + RNG.normal(0, 0.3, 4000)]
Y = RNG.poisson(np.exp(X @ [0.5, 0.8] + Z[:, 1:] @ RNG.normal(0, 0.03, 7)))


def poisson(theta):
    return Z * (Y - np.exp(X @ theta))[:, None]


def poisson_jacobian(theta):
    return -Z.T @ (X * np.exp(X @ theta)[:, None]) / len(Y)


@pytest.mark.parametrize("steps", [1, 2])
@pytest.mark.parametrize("differenced", [False, True])
def test_linear_moments_give_the_fit_of_iv(steps, differenced):
    data, roles = sample(), BASE | {"treatment": ["t0", "t1"]}
    y, T, Z, _ = reference.partialled(data, **roles)
    S = Z.T @ Z / len(y)
    rescaled, options = Z @ np.linalg.inv(S), {"differenced": differenced, "dispersion": "reml"}
    fit = ebgmm.gmm(
        lambda theta: rescaled * (y - T @ theta)[:, None], [0, 0], weight=S, steps=steps, **options
    )
    expected = ebgmm.iv(data, **roles, weighting=["2sls", "efficient"][steps - 1], **options)
    assert_same(fit, expected, rtol=1e-6)


@pytest.mark.parametrize("jacobian", [None, poisson_jacobian])
def test_one_step_is_the_root_of_the_first_order_condition(jacobian):
    theta = optimize.fsolve(lambda t: poisson_jacobian(t).T @ poisson(t).mean(0), [0.5, 0.8])
    g = poisson(theta)
    parts = (theta, g.mean(0), poisson_jacobian(theta), np.eye(8), g.T @ g / len(g), len(g))
    fit = ebgmm.gmm(poisson, [0, 0], jacobian=jacobian, steps=1)
    assert_same(fit, reference.repair(*parts), rtol=1e-5)
    assert "jacobian" not in notes(fit)


def test_two_steps_equal_statsmodels():
    model = NonlinearIVGMM(Y, X, Z, lambda theta, x: np.exp(x @ theta))
    options = {"wargs": {"centered": False}, "optim_args": {"disp": 0, "gtol": 1e-12}}
    peer = model.fit([0.5, 0.8], maxiter=2, inv_weights=np.eye(8), **options)
    fit = ebgmm.gmm(poisson, [0, 0], param_names=["const", "x"], labels=list("abcdefgh"))
    assert_allclose(fit.gmm.params, peer.params, rtol=1e-6)
    assert fit.j_test.statistic == pytest.approx(peer.jval, rel=1e-5)
    assert (fit.moments.param_names, fit.moments.labels[0]) == (("const", "x"), "a")


@pytest.mark.parametrize("units", [(1e-7, 1e6), (1e9, 1e-9)])
@pytest.mark.parametrize("start", [(0, 0), (1e-12, -1), (3, 3)])
def test_units_and_starting_values_do_not_matter(units, start):
    fit = ebgmm.gmm(lambda theta: 1e-8 * poisson(theta / units), np.multiply(start, units))
    expected = ebgmm.gmm(poisson, [0, 0], jacobian=poisson_jacobian)
    assert_allclose(fit.eb.params / units, expected.eb.params, rtol=1e-6)
    assert_allclose(fit.eb.std_errors / units, expected.eb.std_errors, rtol=1e-6)


def test_the_search_steps_back_from_nan_and_survives_a_function_that_edits_theta():
    def in_levels(theta):
        theta[0] = np.log(theta[0] - 1.5)
        return poisson(theta)

    fit, expected = ebgmm.gmm(in_levels, [300, 0]), ebgmm.gmm(poisson, [0, 0])
    assert np.log(fit.gmm.params[0] - 1.5) == pytest.approx(expected.gmm.params[0], rel=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_a_control_in_dollars_does_not_stall_the_identity_step(seed):
    income = np.random.default_rng(seed).lognormal(10.5, 0.7, len(Y))
    z, x = np.c_[Z, income], np.c_[X, income]
    fit = ebgmm.gmm(lambda t: z * (Y - np.exp(x @ t))[:, None], np.zeros(3))
    assert fit.gmm.params[1] == pytest.approx(0.8, abs=0.1)


def test_a_pandas_model_in_float32_is_fitted_under_its_own_names():
    x, y = pd.Series(X[:, 1], dtype="float32"), pd.Series(Y, dtype="float32")
    z = pd.DataFrame(Z, columns=list("abcdefgh"))
    fit = ebgmm.gmm(lambda t: z.mul(y - t[0] - t[1] * x, axis=0), pd.Series({"c": 0, "slope": 0}))
    expected = ebgmm.gmm(lambda t: Z * (Y - X @ t)[:, None], [0, 0])
    assert_allclose(
        [fit.eb.params, fit.eb.std_errors], [expected.eb.params, expected.eb.std_errors], 1e-3
    )
    assert (fit.moments.param_names, fit.moments.labels) == (("c", "slope"), tuple("abcdefgh"))


DOLLARS = np.exp(10 + Z[:, :2] @ [[0], [0.7]]) ** [1, 2]
UNFITTABLE = {
    "differ in scale": (
        lambda t: np.c_[Z, DOLLARS] * (Y - np.c_[X, DOLLARS] @ t)[:, None],
        np.zeros(4),
        {},
    ),
    "Raise max_evaluations": (poisson, [3, 3], {"max_evaluations": 2}),
    "runs to infinity": (lambda t: (1 + Z**2) * np.exp(-t[0]), [0], {}),
    "do not identify 'theta2'": (lambda t: poisson(t[:2]), [0, 0, 0], {}),
    "do not identify 'theta1', 'theta2'": (lambda t: poisson([t[0], t[1] + t[2]]), [0, 0, 0], {}),
    "not smooth": (lambda t: Z * ((X @ t < np.log(Y + 0.5)) - 0.5)[:, None], [0.1, 0.1], {}),
    "jacobian disagrees": (poisson, [0, 0], {"jacobian": lambda t: -poisson_jacobian(t)}),
    "edge of where|did not converge": (
        lambda t: poisson(t) if t[0] < 0.2 else Z * np.nan,
        [0, 0],
        {},
    ),
    "do not change with any": (lambda t: poisson(t**2), [0, 0], {}),
}


@pytest.mark.parametrize(("cause", "case"), UNFITTABLE.items(), ids=UNFITTABLE)
def test_no_estimate_comes_from_a_search_that_fails(cause, case):
    function, start, options = case
    with pytest.raises(ebgmm.ConvergenceError, match=cause):
        ebgmm.gmm(function, start, **options)


def test_a_jacobian_that_is_off_by_a_factor_draws_a_warning():
    with pytest.warns(ebgmm.InferenceWarning, match="jacobian disagrees") as caught:
        ebgmm.gmm(poisson, [0, 0], jacobian=lambda theta: 1.1 * poisson_jacobian(theta))
    assert caught[0].filename == __file__


REFUSED = {
    "must be a function": {"moment_function": Z},
    "n × m array": {"moment_function": lambda t: poisson(t).mean(axis=0)},
    "more rows than moments": {"moment_function": lambda t: poisson(t).T},
    "NaN or infinity in 4,000 rows": {"moment_function": lambda t: Z * np.nan},
    "same rows": {"moment_function": lambda t: poisson(t)[: 3000 + bool(t.any())]},
    "m - p ≥ 2": {"moment_function": lambda t: poisson(t)[:, :3]},
    "start holds NaN": {"start": [0, np.nan]},
    r"of shape \(8, 2\)": {"jacobian": lambda t: poisson_jacobian(t).T},
    "weight must have shape": {"weight": np.eye(3)},
    "weight must be positive definite": {"weight": -np.eye(8)},
    "steps must be one of": {"steps": 3},
    "param_names has 1": {"param_names": ["a"]},
}


@pytest.mark.parametrize(("cause", "changes"), REFUSED.items(), ids=REFUSED)
def test_bad_arguments_are_refused(cause, changes):
    with pytest.raises((ebgmm.InputError, ebgmm.InputTypeError), match=cause):
        ebgmm.gmm(**{"moment_function": poisson, "start": [0, 0]} | changes)


def test_equal_means_leave_mu_unidentified():
    group, y = equal_means.simulate(np.random.default_rng(0), n=5000, m=12)
    with pytest.warns(ebgmm.InferenceWarning, match="μ is not identified"):
        fit = equal_means.fit(group, y, steps=1)
    with pytest.raises(ebgmm.InputError, match="leaves a parameter unidentified"):
        equal_means.fit(group, y, differenced=True)
    means, variances = np.bincount(group, y) / np.bincount(group), fit.moments.cov.diagonal()
    assert not fit.mu_identified
    assert fit.gmm.params[0] == fit.bc.params[0] == pytest.approx(means.mean())
    assert fit.eb.params[0] == pytest.approx(
        np.average(means, weights=1 / (variances + fit.sigma2))
    )


def test_mu_is_unidentified_in_the_population_logit_and_identified_in_the_probit():
    logit, probit = (binary_choice.fit(k, binary_choice.population(k)) for k in ("logit", "probit"))
    assert_allclose([logit.gmm.params, probit.gmm.params], binary_choice.TRUE_SLOPE)
    assert_allclose(logit.moments.jacobian, -1, rtol=1e-7)
    assert not logit.mu_identified
    assert probit.mu_identified

    menu, x, _ = binary_choice.population("probit")
    f, F = binary_choice.LINKS["probit"].pdf(x), binary_choice.LINKS["probit"].cdf(x)
    papers = -np.bincount(menu, f**2 / (F * (1 - F)) * x**2) / np.bincount(menu, f * x**2)
    assert_allclose(probit.moments.jacobian[:, 0], papers, rtol=1e-7)


@pytest.mark.parametrize("n", [1000, 5000, 40_000])
@pytest.mark.parametrize("seed", range(3))
def test_the_user_of_a_sample_logit_is_told_that_kappa_is_near_zero(n, seed):
    choices = binary_choice.simulate("logit", np.random.default_rng(seed), n)
    with pytest.warns(ebgmm.InferenceWarning, match="μ is weakly identified"):
        fit = binary_choice.fit("logit", choices)
    assert 0 < fit.kappa < 500 / n


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_differencing_a_sample_logit_does_not_hide_the_problem(seed):
    choices = binary_choice.simulate("logit", np.random.default_rng(seed), 20_000)
    with pytest.warns(ebgmm.InferenceWarning, match="leaves the parameters weakly identified"):
        binary_choice.fit("logit", choices, differenced=True)


@pytest.mark.slow
def test_a_sample_probit_identifies_mu():
    fit = binary_choice.fit("probit", binary_choice.simulate("probit", np.random.default_rng(0)))
    assert not fit.notes
    assert abs(fit.gmm.params[0] - 1) > 3 * fit.gmm.std_errors[0]
    assert abs(fit.eb.params[0] - 1) < 2 * fit.eb.std_errors[0]
