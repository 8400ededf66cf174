"""`dispersion="robust"`: BC, EB, their tests and the debiased estimate."""

import dataclasses
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ebgmm_fast as ebgmm
import reference
import robust_reference
from ebgmm_fast.linalg.implicit import as_dense
from ebgmm_fast.simulation.varying_effects import Varying
from ebgmm_fast.simulation.weak_designs import CellDesign
from support import BASE, JUDGES, kinds_of_fit, notes, parts_of, random_moments, repair, sample

ROBUST = kinds_of_fit(dispersion="robust")
each_kind = pytest.mark.parametrize("fit", ROBUST.values(), ids=ROBUST)
DATA = sample(cells=12)


@each_kind
def test_bc_eb_and_the_tests_equal_the_reference(fit):
    parts = parts_of(fit)
    found = reference.repair(**parts, s=fit.sigma2)
    variance, rows = robust_reference.variance(parts, fit.sigma2), found["matrices"]
    assert fit.sigma2 == pytest.approx(repair(parts, dispersion="reml").sigma2)
    for name in ("bc", "eb"):
        estimate, (cov, df) = getattr(fit, name), variance(rows[name])
        assert_allclose(estimate.params, found[name], 1e-8)
        assert_allclose(estimate.cov * parts["nobs"], cov, 1e-7)
        assert_allclose(estimate.df, df, 1e-7)
    gap = np.sqrt(parts["nobs"]) * (found["eb"] - found["bc"])
    hausman = gap @ np.linalg.solve(variance(rows["bc"] - rows["eb"])[0], gap)
    assert fit.hausman.statistic == pytest.approx(hausman, rel=1e-6)

    x, feature = found["symbols"], np.cos(np.arange(len(fit.moments.labels)))
    weights = (feature - feature.mean()) @ x.D.T @ x.M @ x.M_mu
    tested = fit.feature_test(dict(zip(fit.moments.labels, feature, strict=True)))
    expected = weights @ x.r / variance(weights[None] @ x.D)[0].item() ** 0.5
    assert tested.tstats[0] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    "roles",
    [
        BASE | {"controls": "x0"},
        BASE | {"treatment": ["t0", "t1"], "cluster": "row"},
        BASE | {"differenced": True},
        JUDGES | {"absorb": "region", "weights": "weight"},
    ],
    ids=["cells", "two treatments", "differenced", "judges in courts"],
)
def test_the_debiased_estimate_equals_the_reference(roles):
    fit, plain = (ebgmm.iv(DATA, **roles, debias=True, dispersion=d) for d in ("robust", "reml"))
    found, joint, basis = fit.debiased, fit.moments.source.linear.joint, fit.moments.basis
    expected = robust_reference.debiased(
        joint.columns,
        np.array([[*map(as_dense, row)] for row in joint.cov]),
        as_dense(joint.pooled),
        joint.direction,
        np.eye(12) if basis is None else basis,
        found.params - joint.origin,
    )
    assert_allclose(found.params, plain.debiased.params, 1e-12)
    assert_allclose(found.cov, expected.cov, 1e-6)
    assert_allclose(found.df, expected.df, 1e-6)
    for steps in (-30, 1, 4):
        value = found.params + steps * found.std_errors
        statistic = expected.score(value - joint.origin)
        assert found.score_test(value).statistic == pytest.approx(statistic, rel=1e-6)
    assert str(pickle.loads(pickle.dumps(fit))) == str(fit)


def test_the_ends_of_the_set_are_where_the_robust_score_test_rejects():
    found = Varying(CellDesign(first_stage=6), 0.3).fit(0, 0, dispersion="robust", debias=True)
    ((low, high),) = found.debiased.conf_set()
    assert_allclose([found.debiased.score_test(end).pvalue for end in (low, high)], 0.05, 1e-7)


def test_without_noise_it_is_the_hc3_of_statsmodels():
    import statsmodels.api as sm

    rng = np.random.default_rng(0)
    stages, tiny = rng.lognormal(0, 0.6, 30), np.full(30, 1e-6)
    forms = 0.2 + stages * rng.normal(1, 0.3, 30)
    fit = ebgmm.from_summary(forms, stages, tiny, tiny, dispersion="robust")
    expected = sm.OLS(forms, sm.add_constant(stages)).fit(cov_type="HC3")
    for estimate in (fit.bc, fit.eb):
        found = [*estimate.params, *estimate.std_errors]
        assert_allclose(found, [expected.params[1], expected.bse[1]], 1e-6)


def test_a_court_of_two_judges_counts_once():
    """Such courts are the same as their differences, entered as moments of their own."""
    differences = random_moments(m=15, p=1)
    basis = np.kron(np.eye(15), [0.5**0.5, -(0.5**0.5)])
    pairs = repair(differences | {"basis": basis}, dispersion="robust")
    Omega, R = robust_reference.precision(
        differences["cov"] + pairs.sigma2 * np.eye(15), differences["jacobian"], np.eye(15)
    )
    r = 100 * differences["values"]
    tau2 = robust_reference.own_variances(pairs.sigma2, Omega @ r, Omega, R, np.eye(15))
    row = reference.repair(**differences)["symbols"].L[0]
    expected = row @ differences["cov"] @ row + max(row**2 @ tau2, 0)
    assert pairs.bc.cov.item() * 10_000 == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("roles", [BASE, JUDGES | {"absorb": "region"}], ids=["cells", "courts"])
def test_with_many_moments_the_pairs_left_out_hardly_move_an_interval(roles):
    data = sample(n=20_000, cells=200)
    fit = ebgmm.iv(data | {"region": data["cell"] // 2}, **roles, dispersion="robust")
    rows = reference.repair(**parts_of(fit), s=fit.sigma2)["matrices"]["eb"]
    _, df = robust_reference.variance(parts_of(fit), fit.sigma2)(rows)
    assert df < fit.eb.df < 1.2 * df
    exact = dataclasses.replace(fit.eb, df=df)
    assert np.ptp(fit.eb.conf_int()) == pytest.approx(np.ptp(exact.conf_int()), rel=0.003)


def test_nothing_depends_on_the_units_or_mixture_of_the_parameters_or_the_moments_order():
    parts, mixing = random_moments(m=16, dispersion=1.0), np.array([[1e4, 3.0], [2.0, -1e-3]])
    order = np.random.default_rng(0).permutation(16)
    changed = {
        "params": np.linalg.solve(mixing, parts["params"]),
        "values": parts["values"][order],
        "jacobian": parts["jacobian"][order] @ mixing,
        **{name: parts[name][np.ix_(order, order)] for name in ("weight", "cov")},
    }
    fit, other = (repair(each, dispersion="robust") for each in (parts, parts | changed))
    assert_allclose(mixing @ other.eb.cov @ mixing.T, fit.eb.cov, 1e-5)
    assert other.variance_test.statistic == pytest.approx(fit.variance_test.statistic, rel=1e-5)


def test_no_variance_falls_below_that_of_the_noise():
    fit = repair(random_moments(dispersion=0.0), dispersion="robust")
    assert_allclose(fit.eb.cov, repair(random_moments(dispersion=0.0)).eb.cov, 1e-9)


def test_a_moment_that_alone_decides_a_parameter_keeps_the_common_variance():
    jacobian = np.column_stack([np.arange(12.0), np.arange(12) == 3])
    parts = random_moments(jacobian=jacobian, cov=np.eye(12), weight=np.eye(12))
    fit = repair(parts, dispersion="robust")
    assert fit.sigma2 + 1 < fit.eb.cov[1, 1] * 10_000 < 2 * (fit.sigma2 + 1)


def test_bc_stands_where_eb_is_withheld_for_a_singular_v():
    data = sample(cells=12, dispersion=0)
    data |= {name: np.where(data["cell"] < 4, 1.0, data[name]) for name in ("y", "t0")}
    data["y"] = data["t0"] + (data["cell"] >= 4) * data["w3"]
    fit, reml = (ebgmm.iv(data, **BASE, dispersion=each) for each in ("robust", "reml"))
    assert "singular" in fit.eb.withheld
    assert reml.bc.std_errors <= fit.bc.std_errors * (1 + 1e-9) < 2 * reml.bc.std_errors


def test_few_clusters_do_not_pull_sigma2_to_zero_and_are_warned_of():
    design = Varying(CellDesign(m=30, first_stage=12, crossed_clusters=(60,)), 0.3)
    fit, default, reml = (design.fit(0, 0, dispersion=d) for d in ("robust", "moments", "reml"))
    assert fit.sigma2 == default.sigma2 > 10 * reml.sigma2
    assert "With only 60 clusters for 30 moments" in notes(fit)
    assert "Use dispersion='moments'" not in notes(fit)


def test_cells_with_several_moments_are_warned_of_and_the_remedy_works():
    roles = BASE | {"instruments": ["z", "dose"], "dispersion": "robust"}
    with pytest.warns(ebgmm.InferenceWarning, match="cluster by 'cell' and report BC"):
        ebgmm.iv(DATA, **roles)
    clustered = ebgmm.iv(DATA, **roles, cluster="cell")
    assert not clustered.bc.withheld
    assert "robust" not in str(clustered)


def test_what_assumes_one_variance_is_as_under_reml_or_refused():
    fit, reml = ROBUST["levels"], ebgmm.iv(DATA, **BASE, dispersion="reml")
    assert_allclose(fit.path([fit.sigma2]).std_errors[0], reml.eb.std_errors, 1e-8)
    assert_allclose(fit.oracle(1, 2).eb.cov, reml.oracle(1, 2).eb.cov, 1e-12)
    assert str(fit.predicted_errors()) == str(reml.predicted_errors())
    assert "sigma2_interval" not in fit.to_dict()
    with pytest.raises(ebgmm.InputError, match="one variance"):
        fit.sigma2_interval()


def test_a_nonlinear_model_takes_it_too():
    z = np.column_stack([DATA["cell"] == k for k in range(12)])
    y = np.exp(0.3 * DATA["cell"] / 12) + DATA["w3"] - 1 + 0.2 * np.cos(DATA["cell"])
    fit = ebgmm.gmm(
        lambda theta: z * (y - np.exp(theta[0] * DATA["cell"] / 12))[:, None],
        [0.1],
        dispersion="robust",
    )
    rows = reference.repair(**parts_of(fit), s=fit.sigma2)["matrices"]["eb"]
    cov, _ = robust_reference.variance(parts_of(fit), fit.sigma2)(rows)
    assert_allclose(fit.eb.cov * fit.nobs, cov, 1e-7)
