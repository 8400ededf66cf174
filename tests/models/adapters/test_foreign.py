"""Models fitted by linearmodels and pyfixest."""

import numpy as np
import pandas as pd
import pyfixest
import pytest
from linearmodels.iv import IV2SLS, IVGMM, IVGMMCUE, IVLIML

import ebgmm_fast as ebgmm
from support import BASE, assert_same, notes, sample

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore:\\s*Inputs contain missing")

FRAME = pd.DataFrame(sample()).astype({"z": float}).set_axis(np.arange(3000)[::-1] * 2)
FRAME["y"] = FRAME["y"].mask(FRAME["row"] % 100 == 0)
Z = [f"z{k}" for k in range(9)]
FRAME[Z] = pd.get_dummies(FRAME["cell"]).mul(FRAME["z"], axis=0)
FRAME["late"] = FRAME["z"]
ROLES, COMPLETE = BASE | {"controls": "x0"}, FRAME.dropna()
REFERENCE = "less a reference level"


def model(kind=IV2SLS, exog="1 + x0 + C(cell)", endog="t0", instruments=Z, **options):
    formula = f"y ~ {exog} + [{endog} ~ {' + '.join(instruments)}]"
    return kind.from_formula(formula, FRAME, **options)


def feols(formula="y ~ x0 | cell | t0 ~ i(cell, z)", **options):
    return pyfixest.feols(formula, FRAME, **{"vcov": "hetero"} | options)


@pytest.mark.parametrize("weights", [None, "weight"])
@pytest.mark.parametrize("cluster", [None, "firm"])
def test_both_give_the_fit_of_iv(weights, cluster):
    expected = ebgmm.iv(
        FRAME, **ROLES, weights=weights, cluster=cluster, dispersion="reml", debias=True
    )
    errors = {"cov_type": "clustered", "clusters": COMPLETE[cluster]} if cluster else {}
    first = model(weights=FRAME[weights] if weights else None).fit(**errors)
    second = feols(weights=weights, vcov={"CRV1": cluster} if cluster else "hetero")
    for adapt, result in ((ebgmm.from_linearmodels, first), (ebgmm.from_pyfixest, second)):
        fit = adapt(result, dispersion="reml", debias=True)
        assert_same(fit, expected)
        # A degrees-of-freedom factor depends a little on whether the cells are known.
        closeness = 0.01 if weights or cluster else 1e-7
        np.testing.assert_allclose(fit.debiased.params, expected.debiased.params, closeness)
        np.testing.assert_allclose(fit.debiased.cov, expected.debiased.cov, closeness)
        assert (fit.nobs, fit.n_dropped, fit.n_clusters) == (2970, 30, expected.n_clusters)
        assert REFERENCE not in notes(fit)
        assert ("no small-sample factor" in notes(fit)) == (result is second)


def test_two_treatments_and_two_step_gmm():
    roles = ROLES | {"treatment": ["t0", "t1"]}
    fit = ebgmm.from_linearmodels(model(IVGMM, endog="t0 + t1").fit())
    assert_same(fit, ebgmm.iv(FRAME, **roles, weighting="efficient"))
    assert fit.moments.param_names == ("t0", "t1")


def test_frequency_weights_interacted_effects_and_transformed_columns():
    result = feols(
        "y ~ I(x0 ** 2) + C(d) | cell^half + year | t0 ~ i(cell, z)",
        weights="count",
        weights_type="fweights",
    )
    frame = FRAME.assign(square=FRAME["x0"] ** 2, both=2 * FRAME["cell"] + FRAME["half"])
    roles = BASE | {"controls": "square", "absorb": ["both", "year", "d"], "weights": "count"}
    assert_same(ebgmm.from_pyfixest(result), ebgmm.iv(frame, **roles, weight_type="frequency"))


def test_singletons_that_pyfixest_dropped_change_no_estimate():
    frame = FRAME.assign(firm=FRAME["firm"].mask(FRAME["row"] < 20, -FRAME["row"] - 1))
    result = pyfixest.feols("y ~ 1 | cell + firm | t0 ~ i(cell, z)", frame, vcov={"CRV1": "family"})
    fit = ebgmm.from_pyfixest(result)
    expected = ebgmm.iv(frame, **BASE | {"absorb": ["cell", "firm"]}, cluster="family")
    np.testing.assert_allclose(fit.eb.params, expected.eb.params)
    np.testing.assert_allclose(fit.eb.cov, expected.eb.cov)
    assert fit.nobs + fit.n_dropped == 3000


def test_a_dropped_reference_level_draws_a_warning():
    judges = pd.get_dummies(COMPLETE["cell"], prefix="j", drop_first=True, dtype=float)
    mixed = COMPLETE[["cell", "w0"]].astype({"cell": "category"})
    by_hand = IV2SLS(COMPLETE["y"], np.ones(2970), COMPLETE["t0"], judges).fit()
    for adapt, result in [
        (ebgmm.from_linearmodels, by_hand),
        (ebgmm.from_linearmodels, model(exog="1 + z + C(cell)", instruments=Z[1:]).fit()),
        (ebgmm.from_pyfixest, feols("y ~ 1 | year | t0 ~ C(cell)")),
        (ebgmm.from_pyfixest, feols("y ~ 1 | t0 ~ i(cell)")),
        (ebgmm.from_pyfixest, feols("y ~ 1 | region | t0 ~ C(cell)")),
        (ebgmm.from_pyfixest, feols("y ~ 1 | t0 ~ i(cell) + w0")),
        (ebgmm.from_pyfixest, feols("y ~ 1 | t0 ~ C(cell, contr.sum)")),
        (
            ebgmm.from_linearmodels,
            IV2SLS(COMPLETE["y"], np.ones(2970), COMPLETE["t0"], mixed).fit(),
        ),
    ]:
        with pytest.warns(ebgmm.InferenceWarning, match=REFERENCE):
            adapt(result)


def test_no_such_warning_when_no_level_is_missing():
    all_levels = ebgmm.from_pyfixest(feols("y ~ late | cell | t0 ~ i(cell, z)"))
    assert_same(all_levels, ebgmm.iv(FRAME, **BASE, controls="late"))
    constant_only = ebgmm.from_linearmodels(model(exog="1").fit())
    continuous = ebgmm.from_linearmodels(model(instruments=["w0", "w1", "w2"]).fit())
    worded = ebgmm.from_pyfixest(feols("y ~ 1 | cell | t0 ~ C(z):C(cell)"))
    one = IV2SLS(
        COMPLETE["y"], np.ones(2970), COMPLETE["t0"], COMPLETE[["w0", "w1", "w2"]].to_numpy()
    )
    for fit in (all_levels, constant_only, continuous, worded, ebgmm.from_linearmodels(one.fit())):
        assert REFERENCE not in notes(fit)


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (lambda: model(IVLIML).fit(), "LIML"),
        (lambda: model(IVGMMCUE, exog="1").fit(), "continuously updated"),
        (lambda: model(IVGMM).fit(iter_limit=9), "its estimate is .* and iv gives"),
        (lambda: model(exog="0 + x0").fit(), "no constant"),
        (lambda: model(IVGMM).fit(cov_type="kernel", bandwidth=9), "the weights of its errors"),
    ],
)
def test_what_linearmodels_cannot_hand_over(result, message):
    with pytest.raises(ebgmm.InputError, match=f"cannot be carried over: .*{message}"):
        ebgmm.from_linearmodels(result())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lean": True}, "kept no data"),
        ({"store_data": False}, "kept no data"),
        ({"formula": "y ~ x0 - 1 | t0 ~ w0 + w1 + w2"}, "no constant"),
    ],
)
def test_what_pyfixest_cannot_hand_over(options, message):
    with pytest.raises(ebgmm.InputError, match=f"cannot be carried over: .*{message}"):
        ebgmm.from_pyfixest(feols(**options))


@pytest.mark.parametrize(
    "errors",
    [
        {"cov_type": "KernelCovariance", "bandwidth": 2},
        {"kernel": "Newey-West", "bandwidth": 0},
        {"kernel": "gallant", "bandwidth": 7},
        {"kernel": "qs", "bandwidth": 2.5},
        {"kernel": "bartlett"},
        {"kernel": "parzen"},
        {"kernel": "andrews"},
    ],
    ids=str,
)
def test_the_kernels_and_automatic_bandwidths_of_linearmodels(errors):
    rows = COMPLETE[:600]
    peer = IV2SLS(
        rows["y"], rows[["x0"]].assign(one=1), rows["t0"], rows[Z], weights=rows["weight"]
    )
    result = peer.fit(**{"cov_type": "kernel"} | errors)
    fit = ebgmm.from_linearmodels(result)
    np.testing.assert_allclose(fit.gmm.std_errors, result.std_errors["t0"], 1e-8)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("options", [{"bandwidth": 4}, {"kernel": "parzen", "optimal_bw": True}])
def test_two_step_gmm_with_kernel_weights(options):
    result = model(IVGMM, weight_type="kernel", **options).fit(cov_type="kernel", **options)
    fit = ebgmm.from_linearmodels(result)
    np.testing.assert_allclose(fit.gmm.params, result.params["t0"], 1e-8)
    np.testing.assert_allclose(fit.j_test.statistic, result.j_stat.stat, 1e-8)
    with pytest.raises(ebgmm.InputError, match="debias=True does not support hac"):
        ebgmm.from_linearmodels(result, debias=True)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("NW", {"lag": 3, "time_id": "row"}),
        ("NW", {"lag": 2, "time_id": "period", "panel_id": "unit"}),
        ("DK", {"lag": 2, "time_id": "period", "panel_id": "unit"}),
    ],
)
def test_the_lags_of_pyfixest_which_closes_the_gaps_that_dropped_rows_leave(kind, options):
    frame = FRAME.assign(unit=FRAME["row"] % 37, period=FRAME["row"] // 37)
    plain = pyfixest.ssc(k_adj=False, G_adj=False)
    formula = "y ~ x0 | cell | t0 ~ i(cell, z)"
    result = pyfixest.feols(formula, frame, ssc=plain).vcov(kind, vcov_kwargs=options)
    np.testing.assert_allclose(ebgmm.from_pyfixest(result).gmm.std_errors, result.se()["t0"], 1e-8)


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("I({0} / {0}.std())", lambda z: z / z.std()),
        ("I({0} / {0}.mean())", lambda z: z / z.mean()),
        ("I({0}.rank())", lambda z: z.rank()),
        ("I({}.shift(1))", lambda z: z.shift(1)),
    ],
)
@pytest.mark.parametrize("effects", [["cell"], ["cell", "firm"], []], ids=str)
def test_terms_are_as_pyfixest_evaluated_them_before_it_dropped_rows(term, column, effects):
    frame = FRAME.assign(y=FRAME["y"].mask(FRAME["w0"] + FRAME["w1"] > 3))
    names = ["w0", "w1", "w2", "w3"]
    parts = ["y ~ scale(x0)", " + ".join(effects), f"t0 ~ {' + '.join(map(term.format, names))}"]
    result = pyfixest.feols(" | ".join(filter(None, parts)), frame, weights="weight")
    roles = {"instruments": names, "cells": None, "absorb": effects, "weights": "weight"}
    expected = ebgmm.iv(frame.assign(**frame[names].apply(column)), **ROLES | roles)
    assert_same(ebgmm.from_pyfixest(result), expected, 1e-7)


def test_cells_that_nest_in_pyfixest_clusters_are_seen_to():
    result = feols("y ~ 1 | region | t0 ~ i(cell, z)", vcov={"CRV1": "cell"})
    assert "rest on a single cluster" in ebgmm.from_pyfixest(result).eb.withheld


@pytest.mark.parametrize(
    ("options", "errors", "ours"),
    [
        ({}, {"cov_type": "homo"}, {}),
        ({}, {"cov_type": "HeteroskedasticCovariance"}, {}),
        ({}, {"cov_type": "one-way", "clusters": COMPLETE["firm"]}, {"cluster": "firm"}),
        ({"kind": IVLIML, "kappa": 1}, {}, {}),
        ({"kind": IVGMM, "weight_type": "unadjusted"}, {}, {}),
        ({"kind": IVGMM, "weight_type": "homoskedastic"}, {}, {}),
        ({"kind": IVGMM, "weight_type": "heteroskedastic"}, {}, {"weighting": "efficient"}),
        (
            {"kind": IVGMM, "weight_type": "one-way", "clusters": COMPLETE["family"]},
            {"cov_type": "clustered", "clusters": COMPLETE["family"]},
            {"weighting": "efficient", "cluster": "family"},
        ),
    ],
)
def test_every_spelling_of_a_covariance_or_weight(options, errors, ours):
    fit = ebgmm.from_linearmodels(model(**options).fit(**errors))
    assert_same(fit, ebgmm.iv(FRAME, **ROLES, **ours))


def test_other_objects_are_refused():
    for adapt, wrong in [
        (ebgmm.from_linearmodels, model()),
        (ebgmm.from_linearmodels, IV2SLS.from_formula("y ~ 1 + t0", FRAME).fit()),
        (ebgmm.from_pyfixest, feols("y ~ t0")),
        (ebgmm.from_pyfixest, None),
    ]:
        with pytest.raises(ebgmm.InputTypeError, match=f"takes .* not {type(wrong).__name__}"):
            adapt(wrong)
