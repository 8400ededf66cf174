"""2SLS alone."""

import numpy as np
import pandas as pd
import pyfixest
import pytest
from linearmodels.iv import IV2SLS
from numpy.testing import assert_allclose

import ebgmm_fast as ebgmm
from support import BASE, DESIGNS, JUDGES, peer_arguments, sample

DATA = sample(n=1000)
POOLED = BASE | {"cells": None, "controls": "x0"}
ERRORS = {
    "robust": ({}, {"cov_type": "robust"}),
    "clustered": ({"cluster": "firm"}, {"cov_type": "clustered", "clusters": DATA["firm"]}),
    "HAC": ({"hac": ebgmm.HAC(time="row", lags=3)}, {"cov_type": "kernel", "bandwidth": 3}),
}


@pytest.mark.parametrize(("ours", "theirs"), ERRORS.values(), ids=ERRORS)
@pytest.mark.parametrize(
    "roles",
    [POOLED, POOLED | {"treatment": ["t0", "t1"], "instruments": ["z", "w0"]}, BASE],
    ids=["one instrument", "two treatments", "over-identified"],
)
def test_it_equals_linearmodels(roles, ours, theirs):
    peer = IV2SLS(*peer_arguments(DATA, roles), weights=DATA["weight"]).fit(**theirs)
    found = ebgmm.tsls(DATA, **roles, **ours, weights="weight")
    p = len(found.params)
    assert_allclose(found.params, peer.params.iloc[-p:], 1e-8)
    assert_allclose(found.cov, peer.cov.iloc[-p:, -p:], 1e-8)


@pytest.mark.parametrize("cluster", [None, "family", ["family", "firm"]], ids=str)
def test_it_equals_pyfixest(cluster):
    frame, plain = pd.DataFrame(DATA), pyfixest.ssc(k_adj=False, G_adj=False)
    vcov = {"CRV1": "+".join(np.atleast_1d(cluster))} if cluster else "hetero"
    formula = "y ~ x0 | cell + year | t0 ~ w0"
    peer = pyfixest.feols(formula, frame, vcov=vcov, ssc=plain, fixef_tol=1e-12)
    found = ebgmm.tsls(frame, formula=formula, cluster=cluster)
    assert_allclose([*found.params, *found.std_errors], [peer.coef()["t0"], peer.se()["t0"]], 1e-7)


@pytest.mark.parametrize(
    ("data", "roles"),
    [*((DATA, roles) for roles in DESIGNS.values()), (sample(cells=320), JUDGES)],
    ids=[*DESIGNS, "low rank"],
)
def test_it_is_the_gmm_estimate_of_iv(data, roles):
    found, fit = ebgmm.tsls(data, **roles), ebgmm.iv(data, **roles)
    assert_allclose([found.params, *found.cov], [fit.gmm.params, *fit.gmm.cov], 1e-8)
    assert found.first_stage_f == pytest.approx(fit.first_stage_f)


def test_a_discrete_instrument_takes_one_pass():
    roles = BASE | {"cells": None}
    assert str(ebgmm.tsls(iter([DATA]), **roles)) == str(ebgmm.tsls(DATA, **roles))


def test_a_weak_first_stage_warns_at_the_users_line():
    with pytest.warns(ebgmm.InferenceWarning, match="first stage is weak") as caught:
        found = ebgmm.tsls(DATA, **POOLED | {"instruments": "x2"})
    assert caught[0].filename == __file__
    assert f"{found.first_stage_f:.2f}" in str(found)


@pytest.mark.parametrize(
    ("message", "columns", "change"),
    [
        ("cannot identify the effects of 2", {}, {"treatment": ["t0", "t1"]}),
        ("no instruments", {}, {"instruments": None}),
        ("have no variation", {}, {"instruments": "region"}),
        ("exact linear function", {"y": 2 * DATA["t0"]}, {}),
        (
            "do not identify",
            {"z": DATA["row"] % 2, "t0": DATA["row"] // 2},
            {"absorb": None, "controls": None},
        ),
    ],
)
def test_bad_input(message, columns, change):
    with pytest.raises(ebgmm.InputError, match=message):
        ebgmm.tsls(DATA | columns, **POOLED | change)


def test_iv_points_here_when_it_has_too_few_moments():
    with pytest.raises(ebgmm.InputError, match=r"use ebgmm\.tsls"):
        ebgmm.iv(DATA, **POOLED)
