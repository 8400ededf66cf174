"""The REML estimator of σ², and its interval."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import ebgmm_fast as ebgmm
import reference
from ebgmm_fast.inference import likelihood
from support import BASE, assert_same, kinds_of_fit, parts_of, repair, sample

BY_J = kinds_of_fit(dispersion="j")
BY_REML = kinds_of_fit(dispersion="reml")


def with_scores(variances, scores):
    """Moments whose λ and z are these."""
    m = len(scores) + 1
    K = linalg.helmert(m).T
    cov = K * variances @ K.T + np.mean(variances) * np.ones((m, m)) / m
    parts = {"params": np.zeros(1), "values": K @ scores / 100, "jacobian": np.ones((m, 1))}
    return parts | {"weight": np.eye(m), "cov": cov, "nobs": 10_000}


@pytest.mark.parametrize("fit", BY_REML.values(), ids=BY_REML)
def test_reml_minimises_the_textbook_likelihood_and_profiles_it(fit):
    parts, s = parts_of(fit), fit.sigma2
    best = reference.reml_deviance(parts, s)
    for factor in (0, 0.1, 0.9999, 1.0001, 10):
        assert reference.reml_deviance(parts, factor * s) > best
    low, high = fit.sigma2_interval(0.9)
    assert 0 < low < s < high
    rises = [reference.reml_deviance(parts, end) - best for end in (low, high)]
    assert_allclose(rises, stats.chi2.ppf(0.9, 1), rtol=1e-7)
    assert_same(fit, reference.repair(**parts, s=s) | {"sigma2_raw": s, "sigma2": s}, rtol=1e-7)


@pytest.mark.parametrize("fit", BY_REML.values(), ids=BY_REML)
def test_reml_gives_bc_and_eb_t_intervals(fit):
    parts, s = parts_of(fit), fit.sigma2
    N = linalg.null_space(reference.fixed_effects(parts)[0].T)
    information = np.sum((np.linalg.eigvalsh(N.T @ parts["cov"] @ N) + s) ** -2)
    for name in ("bc", "eb"):
        estimate, rows = getattr(fit, name), reference.repair(**parts, s=s)["matrices"][name]
        spread = rows.var(axis=1) * rows.shape[1]
        df = (fit.nobs * estimate.std_errors**2 / spread) ** 2 * information
        assert_allclose(estimate.df, df, rtol=1e-7)
        ends = stats.t.interval(0.9, df, estimate.params, estimate.std_errors)
        assert_allclose(estimate.conf_int(0.9), np.transpose(ends), rtol=1e-7)
        assert_allclose(estimate.pvalues, 2 * stats.t.sf(np.abs(estimate.tstats), df), rtol=1e-6)
    assert fit.gmm.df is None


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
def test_reml_has_a_closed_form_under_equal_variances(unit):
    scores = unit * np.array([3.0, -1, 4, 2])
    fit = repair(with_scores(np.full(4, 2 * unit**2), scores), dispersion="reml")
    assert fit.sigma2 == pytest.approx(5.5 * unit**2, rel=1e-10, abs=0)


@pytest.mark.parametrize("size", [0.0, 0.5])
def test_reml_stops_at_zero_and_so_does_its_interval(size):
    fit = repair(with_scores(np.ones(6), np.full(6, size)), dispersion="reml")
    assert fit.sigma2 == fit.sigma2_interval()[0] == 0 < fit.sigma2_interval()[1]


@pytest.mark.parametrize(("far", "is_high"), [(150, False), (250, True)])
def test_reml_finds_the_lower_of_two_minima(far, is_high):
    parts = with_scores(np.array([1.0] * 5 + [1e3] * 1), np.array([2.0] * 5 + [far]))
    grid = np.geomspace(1e-2, 1e7, 400)
    curve = np.array([reference.reml_deviance(parts, s) for s in grid])
    assert np.sum(np.diff(np.sign(np.diff(curve))) > 0) == 2
    sigma2 = repair(parts, dispersion="reml").sigma2
    assert sigma2 == pytest.approx(grid[curve.argmin()], rel=0.06)
    assert (sigma2 > 100) == is_high


def test_moments_without_noise_do_not_pin_reml_at_zero():
    data = sample(cells=14)
    still = data["cell"] >= 12
    data |= {"y": data["y"] * ~still, "t0": data["t0"] * ~still}
    with pytest.warns(ebgmm.InferenceWarning, match="REML leaves out 1 combination"):
        fit = ebgmm.iv(data, **BASE, dispersion="reml")
    rest = ebgmm.iv({k: v[~still] for k, v in data.items()}, **BASE, dispersion="reml")
    low, high = np.array(rest.sigma2_interval(0.5)) * fit.nobs / rest.nobs
    assert low < fit.sigma2 < high
    assert 5 < fit.eb.df[0] < 100


def test_a_fit_finds_its_minimum_and_its_interval_once(monkeypatch):
    calls, root = [], likelihood._root
    monkeypatch.setattr(likelihood, "_root", lambda *given: calls.append(1) or root(*given))
    fit = ebgmm.iv(sample(), **BASE, dispersion="reml")
    assert len(calls) == 1
    for use in (str, ebgmm.Fit.to_dict, ebgmm.Fit.sigma2_interval, ebgmm.Fit._repr_html_):
        use(fit)
    assert len(calls) == 3  # one more for each end
    assert fit.sigma2_interval(0.5) != fit.sigma2_interval()


def test_only_reml_has_an_interval():
    with pytest.raises(ebgmm.InputError, match="dispersion='reml'"):
        BY_J["dense"].sigma2_interval()
