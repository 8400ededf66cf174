"""Sampling weights, frequency weights and one-way clusters."""

import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS

import ebgmm_fast as ebgmm
import reference
from ebgmm_fast.covariance.clusters import scores
from support import BASE, DESIGNS, assert_matches_reference, assert_same, notes, rows_of, sample

DATA = sample()
each_design = pytest.mark.parametrize("roles", DESIGNS.values(), ids=DESIGNS)
each_scheme = pytest.mark.parametrize(
    "scheme",
    [
        {"weights": "weight"},
        {"cluster": "firm"},
        {"cluster": "family"},
        {"weights": "weight", "cluster": "firm"},
    ],
    ids=str,
)


@each_design
@each_scheme
@pytest.mark.usefixtures("short_chunks")
def test_fits_equal_the_reference(roles, scheme):
    assert_matches_reference(DATA, roles | scheme)


@pytest.mark.parametrize("cluster", ["firm", "family", "row"])
@pytest.mark.parametrize("absorb", [None, "cell", "town", ["firm", "year"]])
def test_clusters_too_many_for_one_block_of_scores(cluster, absorb, monkeypatch):
    monkeypatch.setattr(scores, "MOST_LOOKED_UP", 0)
    monkeypatch.setattr(scores, "BLOCK_ENTRIES", 100)
    roles = BASE | {"absorb": absorb, "controls": ["x0", "d"], "weights": "weight"}
    assert_matches_reference(DATA, roles | {"cluster": cluster})


@each_scheme
@pytest.mark.parametrize("controls", [["d"], ["d", "x0"]])
@pytest.mark.parametrize("function", [ebgmm.iv, ebgmm.ols])
def test_estimates_and_errors_equal_those_of_linearmodels(scheme, controls, function):
    roles = BASE | {"controls": controls}
    y, T, Z, X = reference.design(DATA, **roles)
    X = X[:, 1:]  # the cells' effects span the constant
    model = (X, T, Z) if function is ebgmm.iv else (np.hstack([X, T]), None, None)
    options = {"cov_type": "robust"}
    if "cluster" in scheme:
        options = {"cov_type": "clustered", "clusters": DATA[scheme["cluster"]]}
    theirs = IV2SLS(y, *model, weights=DATA.get(scheme.get("weights"))).fit(**options)
    ours = function(DATA, **roles, **scheme)
    ours = getattr(ours, "gmm", ours)
    assert ours.params[0] == pytest.approx(theirs.params.iloc[-1], rel=1e-9)
    assert ours.std_errors[0] == pytest.approx(theirs.std_errors.iloc[-1], rel=1e-9)


@each_design
@pytest.mark.parametrize("cluster", [None, "firm"])
def test_frequency_weights_equal_repeated_rows(roles, cluster):
    repeated = rows_of(DATA, np.repeat(DATA["row"], DATA["count"]))
    counted = {"weights": "count", "weight_type": "frequency"}
    fit, expected = (
        ebgmm.iv(d, **roles, cluster=cluster, **w) for d, w in [(DATA, counted), (repeated, {})]
    )
    assert_same(fit, expected)
    assert (fit.nobs, fit.notes) == (expected.nobs, expected.notes)
    assert fit.first_stage_f == pytest.approx(expected.first_stage_f)
    ols, plain = (
        ebgmm.ols(d, **roles, cluster=cluster, **w) for d, w in [(DATA, counted), (repeated, {})]
    )
    np.testing.assert_allclose(ols.cov, plain.cov, rtol=1e-8)


@pytest.mark.parametrize("controls", [None, "x0"])
@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_the_scale_of_sampling_weights_is_immaterial(controls, scale):
    roles = BASE | {"controls": controls, "weights": "weight"}
    fit, expected = (
        ebgmm.iv(DATA | {"weight": DATA["weight"] * scale}, **roles),
        ebgmm.iv(DATA, **roles),
    )
    assert_same(fit, expected)
    assert (fit.nobs, fit.notes) == (3000, expected.notes)
    assert fit.first_stage_f == pytest.approx(expected.first_stage_f)
    assert fit.feature_test().statistic == pytest.approx(expected.feature_test().statistic)


def test_equal_weights_and_a_cluster_for_each_row_change_nothing():
    data = DATA | {"weight": np.full(3000, 7, np.int8)}
    assert_same(ebgmm.iv(data, **BASE, weights="weight", cluster="row"), ebgmm.iv(data, **BASE))


@pytest.mark.usefixtures("short_chunks")
@pytest.mark.parametrize("controls", [None, "x0"])
@pytest.mark.parametrize("weight_type", ["sampling", "frequency"])
def test_zero_and_missing_weights_are_dropped_and_counted(controls, weight_type):
    weight = np.where(DATA["cell"] == 4, 0.0, DATA["count"])
    weight[:10] = np.nan
    roles = BASE | {"controls": controls, "weights": "weight", "weight_type": weight_type}
    data = DATA | {"weight": weight}
    fit = ebgmm.iv(data, **roles)
    assert_same(fit, ebgmm.iv(rows_of(data, weight > 0), **roles))
    assert fit.n_dropped == 10 + (zeros := np.sum(weight == 0))
    assert "10 rows with missing values (weight: 10)" in notes(fit)
    assert f"{zeros} rows with a weight of zero" in notes(fit)


@pytest.mark.parametrize(
    ("value", "options", "message"),
    [
        (-1.0, {}, "'weight' holds a negative weight at row 2,500"),
        (np.inf, {}, "'weight' holds an infinite value at row 2,500"),
        (1.5, {"weight_type": "frequency"}, "not whole at row 2,500"),
        (1e17, {"weight_type": "frequency"}, "more rows than can be counted"),
        (1e300, {}, "too large in magnitude"),
        (1.0, {"weight_type": "analytic"}, "weight_type must be one of"),
        (1.0, {"weights": None, "weight_type": "frequency"}, "weights names no column"),
        (1.0, {"weights": ["weight", "count"]}, "weights must name one column"),
        (1.0, {"cluster": ["firm", "year", "d"]}, "one column or two, not 3"),
        (1.0, {"cluster": "one"}, "one cluster of 'one'"),
        (1.0, {"weights": "zero"}, "every row has a weight of zero"),
    ],
)
@pytest.mark.usefixtures("short_chunks")
def test_refusals(value, options, message):
    data = DATA | {"weight": np.ones(3000), "one": np.ones(3000), "zero": np.zeros(3000)}
    data["weight"][2500] = value
    with pytest.raises(ebgmm.InputError, match=message):
        ebgmm.iv(data, **BASE | {"weights": "weight"} | options)


def test_small_cells_are_judged_by_rows_and_not_by_weight():
    data = rows_of(DATA, (DATA["cell"] > 0) | (DATA["row"] < 80))
    assert "Very few rows" in notes(ebgmm.iv(data, **BASE, weights="weight"))


def test_the_summary_names_weights_and_clusters():
    fit = ebgmm.iv(DATA, **BASE, weights="weight", cluster="firm")
    for words in ("weight (sampling)", "firm (60)", "ignores the clusters"):
        assert words in str(fit)
    assert fit.n_clusters == fit.to_dict()["n_clusters"] == 60
    assert "Clustered (60)" in str(ebgmm.ols(DATA, **BASE, cluster="firm"))
    with pytest.raises(ebgmm.InputError, match="MBTSLS assumes independent rows"):
        fit.mbtsls()


def test_text_clusters_with_missing_labels():
    frame = pd.DataFrame(DATA).assign(
        name=lambda f: ("f" + f["firm"].astype(str)).mask(f["row"] < 5)
    )
    fit = ebgmm.iv(frame, **BASE, cluster="name")
    assert_same(fit, ebgmm.iv(frame[5:], **BASE, cluster="firm"))
    assert fit.n_dropped == 5
