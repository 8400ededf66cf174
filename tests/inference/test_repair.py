"""`repair`, from moments alone."""

import numpy as np
import pytest
from scipy import linalg, stats

import ebgmm_fast as ebgmm
import reference
from support import assert_same, notes, random_moments, repair, with_ones_in_the_jacobian


@pytest.mark.parametrize("dispersion", [0.2, 8])
@pytest.mark.parametrize(("m", "p"), [(3, 1), (12, 1), (4, 2), (12, 2), (5, 3), (40, 3)])
def test_matches_the_reference(m, p, dispersion):
    parts = random_moments(seed=m, m=m, p=p, dispersion=dispersion)
    fit = repair(parts)
    assert_same(fit, reference.repair(**parts))
    assert (fit.j_test.df, fit.hausman.df) == (m - p, min(p, m - p - 1))
    assert fit.j_test.pvalue == pytest.approx(stats.chi2.sf(fit.j_test.statistic, m - p))
    if m >= 12:
        assert (fit.sigma2 > 0) == (dispersion > 1)


def test_unidentified_mu_gives_pure_shrinkage_and_a_warning():
    parts = with_ones_in_the_jacobian()
    with pytest.warns(ebgmm.InferenceWarning, match="μ is not identified"):
        fit = repair(parts)
    assert_same(fit, reference.repair(**parts))
    assert (fit.mu, fit.mu_identified) == (0, False)


def test_the_choice_of_basis_does_not_matter():
    parts = random_moments(m=11)
    basis = linalg.null_space(np.arange(12.0)[None]).T
    turn = stats.ortho_group.rvs(11, random_state=0)
    turned = parts | {name: turn @ parts[name] for name in ("values", "jacobian")}
    turned |= {name: turn @ parts[name] @ turn.T for name in ("weight", "cov")}
    fit = repair(parts | {"basis": basis})
    assert_same(fit, reference.repair(**parts, basis=basis))
    assert_same(repair(turned | {"basis": turn @ basis}), fit)


@pytest.mark.parametrize("p", [1, 3])
def test_eb_is_generalised_least_squares(p):
    parts = random_moments(p=p, dispersion=8)
    fit = repair(parts)
    X = np.column_stack([parts["jacobian"], np.ones(12)])
    precision = np.linalg.inv(parts["cov"] + fit.sigma2 * np.eye(12))
    C = np.linalg.inv(X.T @ precision @ X)
    step = C @ X.T @ precision @ parts["values"]
    np.testing.assert_allclose(fit.eb.params, parts["params"] - step[:p], rtol=1e-9)
    np.testing.assert_allclose(fit.eb.cov, C[:p, :p] / parts["nobs"], rtol=1e-9)


def test_hausman_is_undefined_when_eb_equals_bc():
    fit = repair(random_moments(weight=np.eye(12), cov=2 * np.eye(12)))
    assert fit.hausman.df == 0
    assert np.isnan([fit.hausman.statistic, fit.hausman.pvalue]).all()
    assert "Hausman test is undefined" in notes(fit)


def test_a_rounded_weight_adds_no_degrees_of_freedom_to_hausman():
    cov = random_moments(m=20)["cov"]
    fit = repair(random_moments(m=20, p=3, dispersion=0, cov=cov, weight=linalg.inv(cov).round(6)))
    assert (fit.sigma2, fit.hausman.df) == (0, 1)


class TestSingularCovariance:
    root = 5 * np.random.default_rng(0).normal(size=(12, 4))

    def test_eb_is_withheld_when_no_dispersion_fills_the_gap(self):
        parts = random_moments(cov=self.root @ self.root.T)
        with pytest.warns(ebgmm.InferenceWarning, match="EB is withheld.*singular"):
            fit = repair(parts)
        assert fit.sigma2 == 0
        assert np.isfinite([fit.gmm.std_errors, fit.bc.std_errors]).all()
        assert np.isnan([*fit.eb.params, fit.j_test.statistic, fit.hausman.statistic]).all()
        assert fit.permutation_check().eb == {}
        assert "withheld" in str(fit)
        with pytest.raises(ebgmm.InputError, match="undefined at s = 0"):
            fit.shrinkage.matrix(0)
        with pytest.warns(ebgmm.InferenceWarning, match="EB is NaN"):
            path = fit.path([0, 1])
        assert np.isnan(path.params).tolist() == [[True, True], [False, False]]

    def test_eb_stands_when_dispersion_does(self):
        parts = random_moments(cov=self.root @ self.root.T, dispersion=50)
        fit = repair(parts)
        expected = reference.repair(**parts | {"cov": parts["cov"] + 1e-9 * np.eye(12)})
        np.testing.assert_allclose(fit.eb.params, expected["eb"], rtol=1e-7)
        assert fit.j_test.withheld

    def test_a_variance_of_rounding_error_counts_as_zero(self):
        fit = repair(random_moments(cov=np.diag([1e-30] + [1.0] * 11)))
        assert fit.j_test.withheld

    def test_eb_is_withheld_when_exact_moments_leave_it_no_variance(self):
        fit = repair(random_moments(p=1, cov=np.diag([0, 0] + [1e3] * 10)))
        assert fit.sigma2 == 0
        assert fit.eb.withheld


def test_one_degree_of_overidentification_is_refused():
    with pytest.raises(ebgmm.InputError, match="m - p ≥ 2"):
        repair(random_moments(m=3, p=2))
