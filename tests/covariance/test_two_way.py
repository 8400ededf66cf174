"""Two-way clusters."""

import json

import numpy as np
import pandas as pd
import pyfixest
import pytest
from linearmodels import IV2SLS

import ebgmm_fast as ebgmm
import reference
from ebgmm_fast import cli
from support import BASE, DENSE, DESIGNS, assert_same, notes, sample

DATA = sample()
DATA["many"] = np.random.default_rng(1).integers(150, size=3000)
FRAME = pd.DataFrame(DATA).astype({"z": float})
MANY, FEW = ["firm", "many"], ["firm", "year"]


@pytest.mark.slow
@pytest.mark.parametrize("roles", DESIGNS.values(), ids=DESIGNS)
@pytest.mark.parametrize(
    "options",
    [{"cluster": MANY}, {"cluster": FEW, "weights": "weight", "differenced": True}],
    ids=str,
)
@pytest.mark.usefixtures("short_chunks")
def test_the_fit_equals_the_reference_with_v_repaired_but_for_gmm(roles, options):
    fit, raw = (
        ebgmm.iv(DATA, **roles, **options),
        reference.two_way_moments(DATA, **roles, **options),
    )
    ridge = 1e-13 * np.trace(raw["cov"]) * np.eye(len(raw["cov"]))  # the reference inverts V for J
    repaired = reference.without_negative_eigenvalues(raw["cov"]) + ridge
    expected = reference.repair(**raw | {"cov": repaired})
    rows = np.linalg.solve(
        raw["jacobian"].T @ raw["weight"] @ raw["jacobian"], raw["jacobian"].T @ raw["weight"]
    )
    gmm = rows @ raw["cov"] @ rows.T / 3000
    np.testing.assert_allclose(fit.gmm.cov, gmm if gmm > 0 else expected["cov_gmm"], 1e-7)
    np.testing.assert_allclose(fit.bc.cov, expected["cov_bc"], 1e-7)
    assert fit.sigma2_raw == pytest.approx(expected["sigma2_raw"], rel=1e-7)
    if fit.sigma2:
        np.testing.assert_allclose(fit.eb.params, expected["eb"], 1e-6)
    assert ("not positive semidefinite" in notes(fit)) == (np.linalg.eigvalsh(raw["cov"])[0] < 0)


@pytest.mark.parametrize("cluster", [MANY, FEW])
def test_gmm_and_ols_equal_linearmodels_and_the_adapters_carry_them_over(cluster):
    exog, options = (
        FRAME[["x0"]].assign(one=1),
        {"cov_type": "clustered", "clusters": FRAME[cluster]},
    )
    roles = {"outcome": "y", "treatment": "t0", "controls": "x0", "instruments": DENSE}
    theirs = IV2SLS(FRAME["y"], exog, FRAME[["t0"]], FRAME[DENSE]).fit(**options)
    fit = ebgmm.iv(DATA, **roles, cluster=cluster)
    assert fit.gmm.std_errors[0] == pytest.approx(theirs.std_errors["t0"], rel=1e-9)
    assert fit.n_clusters == FRAME[cluster].nunique().min()
    ols = IV2SLS(FRAME["y"], exog.assign(t0=FRAME["t0"]), None, None).fit(**options)
    assert ebgmm.ols(DATA, **roles, cluster=cluster).std_errors[0] == pytest.approx(
        ols.std_errors["t0"]
    )

    formula = f"y ~ x0 | t0 ~ {'+'.join(DENSE)}"
    feols = pyfixest.feols(formula, FRAME, vcov={"CRV1": "+".join(cluster)})
    for carried in (ebgmm.from_linearmodels(theirs), ebgmm.from_pyfixest(feols)):
        np.testing.assert_allclose(
            [carried.gmm.cov, carried.bc.cov], [fit.gmm.cov, fit.bc.cov], 1e-8
        )


def test_ujive_equals_the_reference():
    roles = BASE | {"cluster": MANY, "weights": "weight"}
    np.testing.assert_allclose(
        ebgmm.ujive(DATA, **roles).cov, reference.ujive(DATA, **roles)[1], 1e-8
    )


def test_the_order_of_the_two_is_free():
    one, other = (ebgmm.iv(DATA, **BASE, cluster=each, debias=True) for each in (MANY, MANY[::-1]))
    assert_same(one, other)
    np.testing.assert_allclose(one.debiased.cov, other.debiased.cov, 1e-8)


@pytest.mark.parametrize("cluster", [["firm", "row"], ["town", "cell"]])
def test_a_way_that_lies_within_the_other_changes_nothing(cluster):
    coarser = min(cluster, key=lambda name: len(set(DATA[name])))
    for estimator in (ebgmm.iv, ebgmm.ols, ebgmm.ujive):
        both, one = (estimator(DATA, **BASE, cluster=each) for each in (cluster, coarser))
        assert "so only the latter count" in notes(both)
        assert both.n_clusters == one.n_clusters
        np.testing.assert_allclose(getattr(both, "bc", both).cov, getattr(one, "bc", one).cov, 1e-9)


def test_cells_inside_one_way_leave_only_gmm():
    fit = ebgmm.iv(DATA, **BASE, cluster=["cell", "many"])
    assert "nest inside the clusters of 'cell'" in fit.bc.withheld == fit.eb.withheld
    assert "one-way clusters" in notes(fit)


def test_few_clusters_draw_a_warning():
    with pytest.warns(ebgmm.InferenceWarning, match="There are 5 clusters for 9 moments"):
        ebgmm.iv(DATA, **BASE, cluster=FEW)
    with pytest.warns(ebgmm.InferenceWarning, match="only 60 clusters for 9 moments"):
        ebgmm.iv(DATA, **BASE, cluster=MANY)
    for estimator in (ebgmm.ols, ebgmm.ujive):
        with pytest.warns(ebgmm.InferenceWarning, match="With 5 clusters of 'year'"):
            estimator(DATA, **BASE, cluster=FEW)


def test_a_negative_variance_of_ols_is_refused_or_repaired():
    outcomes = set()
    for seed in range(30):
        data = sample(seed, n=200)
        for treatment in (["t0"], ["t0", "t1"]):
            try:
                found = ebgmm.ols(data, outcome="y", treatment=treatment, cluster=["half", "d"])
            except ebgmm.InputError as error:
                outcomes.add(str(error).partition(",")[0])
            else:
                assert np.linalg.eigvalsh(found.cov)[0] > -1e-12 * found.cov.max()
                outcomes.add("not positive semidefinite" in notes(found))
    assert outcomes == {False, True, "The two-way clustered variance is negative"}


@pytest.mark.parametrize(
    "flags",
    [
        ["--cluster", "firm", "many"],
        ["--cluster", "firm,many"],
        ["--cluster", "firm", "--cluster", "many"],
    ],
)
def test_the_command(flags, tmp_path, capsys):
    FRAME.to_csv(path := tmp_path / "a.csv")
    assert (
        cli.main(["fit", str(path), "--formula", "y ~ [t0 ~ z:C(cell)] | cell", "--json", *flags])
        == 0
    )
    found, expected = json.loads(capsys.readouterr().out), ebgmm.iv(DATA, **BASE, cluster=MANY)
    assert found["model"]["Clusters"] == "firm (60) and many (150)"
    np.testing.assert_allclose(found["eb"]["cov"], expected.eb.cov, 1e-8)


def test_one_cluster_may_still_precede_the_files_or_have_a_comma_in_its_name(tmp_path, capsys):
    FRAME.assign(**{"firm,many": FRAME["firm"]}).to_csv(path := tmp_path / "a.csv")
    roles = ["--outcome", "y", "--treatment", "t0", "--cells", "cell", "--json"]
    assert cli.main(["fit", *roles, "--cluster", "firm,many", str(path)]) == 0
    assert json.loads(capsys.readouterr().out)["model"]["Clusters"] == "firm,many (60)"
