"""`repair`, Π(s) and the path, from moments alone."""

import numpy as np
import pytest
from scipy import linalg, stats

import ebgmm_fast as ebgmm
import reference
from support import assert_same, notes, random_moments, repair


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


def with_ones_in_the_jacobian():
    return random_moments(jacobian=np.column_stack([np.arange(12.0), 3 - np.arange(12.0)]))


each_kind = pytest.mark.parametrize(
    "parts", [random_moments(), with_ones_in_the_jacobian()], ids=["identified", "unidentified"]
)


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


@each_kind
@pytest.mark.parametrize("s", [0, 0.3, 50])
def test_shrinkage_and_path_match_the_pseudoinverse(parts, s):
    fit, expected = repair(parts), reference.repair(**parts, s=s)
    matrix, x = expected["matrices"]["Pi"], np.sin(np.arange(24)).reshape(12, 2)
    np.testing.assert_allclose(fit.shrinkage.matrix(s), matrix, atol=1e-9)
    np.testing.assert_allclose(fit.shrinkage.apply(s, x), matrix @ x, atol=1e-9)
    np.testing.assert_allclose(fit.shrinkage.apply(s, x[:, 0]), matrix @ x[:, 0], atol=1e-9)
    path = fit.path([s, fit.sigma2])
    np.testing.assert_allclose(path.params, [expected["eb"], fit.eb.params], rtol=1e-8)
    errors = [np.sqrt(expected["cov_eb"].diagonal()), fit.eb.std_errors]
    np.testing.assert_allclose(path.std_errors, errors, rtol=1e-8)


@each_kind
def test_infinite_s_is_the_limit(parts):
    fit, far = repair(parts), reference.repair(**parts, s=1e9)
    np.testing.assert_allclose(fit.shrinkage.matrix(np.inf), far["matrices"]["Pi"], atol=1e-6)
    path = fit.path([np.inf])
    np.testing.assert_allclose(path.params[0], far["eb"], rtol=1e-6)
    assert np.isposinf(path.std_errors).all()


def test_a_mean_of_equal_weights_has_a_finite_error_at_infinite_s():
    parts = random_moments(p=1, jacobian=-np.ones((12, 1)))
    expected = np.sqrt(parts["cov"].mean() / parts["nobs"])
    assert repair(parts).path([np.inf]).std_errors.item() == pytest.approx(expected)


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


def test_one_eigendecomposition_serves_every_s(monkeypatch):
    calls, eigh = [], linalg.eigh
    monkeypatch.setattr(linalg, "eigh", lambda *a, **k: calls.append(1) or eigh(*a, **k))
    fit = repair(random_moments())
    assert str(fit)
    assert not calls
    assert fit.path(np.linspace(0, 9, 50)).params.shape == (50, 2)
    assert fit.shrinkage.matrix(3).shape == (12, 12)
    assert len(calls) == 1


@pytest.mark.parametrize("s", [-1, np.nan])
def test_s_must_be_a_variance(s):
    fit = repair(random_moments())
    for call in (fit.shrinkage.matrix, lambda s: fit.path([0, s])):
        with pytest.raises(ebgmm.InputError, match="is a variance"):
            call(s)


def test_hausman_is_undefined_when_eb_equals_bc():
    fit = repair(random_moments(weight=np.eye(12), cov=2 * np.eye(12)))
    assert fit.hausman.df == 0
    assert np.isnan([fit.hausman.statistic, fit.hausman.pvalue]).all()
    assert "Hausman test is undefined" in notes(fit)


def test_a_rounded_weight_adds_no_degrees_of_freedom_to_hausman():
    cov = random_moments(m=20)["cov"]
    fit = repair(random_moments(m=20, p=3, dispersion=0, cov=cov, weight=linalg.inv(cov).round(6)))
    assert (fit.sigma2, fit.hausman.df) == (0, 1)


def test_any_parameter_names_print():
    assert "(1, 2)" in str(repair(random_moments() | {"param_names": [0, (1, 2)]}))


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


def changed(matrix, index, value):
    matrix = matrix.copy()
    matrix[index] = value
    return matrix


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("values", lambda g: g[:-1], r"jacobian must have shape \(11, 2\)"),
        ("values", lambda g: g[:, None], "values must be a non-empty vector"),
        ("jacobian", np.transpose, r"jacobian must have shape \(12, 2\)"),
        ("weight", np.diagonal, "weight must have shape"),
        ("cov", lambda V: V[1:, 1:], "cov must have shape"),
        ("params", lambda x: x * np.nan, "params holds NaN"),
        ("cov", lambda V: changed(V, (0, 0), np.inf), "cov holds NaN or infinite"),
        ("weight", lambda W: changed(W, (0, 1), 9), r"weight must be symmetric.*\(0, 1\)"),
        ("cov", lambda V: changed(V, (2, 1), 9), "cov must be symmetric"),
        ("weight", np.negative, "weight must be positive definite"),
        ("weight", np.ones_like, "weight must be positive definite"),
        ("cov", lambda V: changed(V, (3, 3), -1), "cov must be positive semidefinite"),
        ("cov", lambda V: changed(V, ([0, 1], [1, 0]), 99), "cov must be positive semidefinite"),
        ("cov", np.zeros_like, "no sampling variance"),
        ("jacobian", lambda G: G[:, [0, 0]] * [1, 1e9], "full column rank.*'theta0', 'theta1'"),
        ("jacobian", lambda G: G * [1, 0], "do not identify 'theta1'"),
        ("nobs", lambda n: 0, "nobs must be at least 1"),
        ("labels", lambda _: "abc", "labels has 3 entries"),
        ("param_names", lambda _: ["a"], "param_names has 1 entries"),
        ("param_names", lambda _: ["a", "a"], "repeats a name"),
        ("basis", lambda _: 2 * np.eye(12), "must be orthonormal"),
    ],
)
def test_bad_moments_are_refused(name, change, message):
    parts = random_moments()
    with pytest.raises(ebgmm.InputError, match=message):
        repair(parts | {name: change(parts.get(name))})


def test_wrong_types_are_refused():
    parts = random_moments()
    for name, value in {"nobs": 10.5, "values": ["1"] * 12, "cov": parts["cov"] * 1j}.items():
        with pytest.raises(ebgmm.InputTypeError, match=name):
            repair(parts | {name: value})
    with pytest.raises(ebgmm.InputTypeError, match="not dict"):
        ebgmm.repair(parts)


def test_one_degree_of_overidentification_is_refused():
    with pytest.raises(ebgmm.InputError, match="m - p ≥ 2"):
        repair(random_moments(m=3, p=2))


def test_scalars_vectors_and_lists_are_accepted_for_one_parameter():
    parts = random_moments(p=1)
    loose = parts | {"params": parts["params"][0], "jacobian": list(parts["jacobian"][:, 0])}
    assert_same(repair(loose | {"nobs": 1e4}), repair(parts))


def test_a_fit_is_cut_off_from_its_input_and_cannot_be_changed():
    parts = random_moments()
    fit = repair(parts)
    before = fit.to_dict()
    parts["params"][:] = 0
    assert fit.to_dict() == before
    with pytest.raises(ValueError, match="read-only"):
        fit.bc.params[0] = 0
    with pytest.raises(AttributeError):
        fit.moments.nobs = 1
