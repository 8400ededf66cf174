"""Structured covariances give the dense results, and large designs form no square matrix."""

import dataclasses
import pickle
from unittest import mock

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

import ebgmm_fast as ebgmm
import reference
from ebgmm_fast.linalg.low_rank import SparsePlusLowRank
from ebgmm_fast.linalg.operators import low_rank_form
from ebgmm_fast.linalg.operators.spectral import Spectral
from ebgmm_fast.regression import block_layout
from support import (
    BASE,
    DESIGNS,
    JUDGES,
    assert_matches_reference,
    assert_same,
    notes,
    parts_of,
    peak_under,
    sample,
    wide_rows,
)

DATA = sample(cells=40, n=6000)
DATA |= {f"dose{k}": DATA["dose"] == k / 2 for k in range(4)}
DATA["patchy"] = DATA["z"] | (DATA["cell"] < 3)
STRUCTURED = DESIGNS | {
    "judges in courts": JUDGES | {"absorb": "region", "controls": "x0"},
    "cells without variation": BASE | {"instruments": ["patchy", "w0"], "controls": "d"},
    "a full set of dummies in each cell": BASE | {"instruments": [f"dose{k}" for k in range(4)]},
    "dummies that only sum to the constant": BASE
    | {"instruments": [f"dose{k}" for k in range(4)], "absorb": None},
    "weights": BASE | {"weights": "weight", "controls": "x0"},
    "clusters inside cells": BASE | {"cluster": "family", "controls": "x0", "weights": "weight"},
    "judges with clusters inside them": JUDGES | {"cluster": "family"},
}
each_design = pytest.mark.parametrize("roles", STRUCTURED.values(), ids=STRUCTURED)


@pytest.fixture
def all_structured(monkeypatch):
    monkeypatch.setattr(block_layout, "FEWEST_FOR_LOW_RANK", 0)
    monkeypatch.setattr(block_layout, "THINNESS", 0)
    monkeypatch.setattr(
        block_layout, "FEWEST_SPARSE_LEVELS", np.inf
    )  # that route has its own tests
    monkeypatch.setattr(low_rank_form, "MOST_DECOMPOSED", 0)


def is_low_rank(fit):
    return isinstance(fit.moments._matrices.cov, SparsePlusLowRank)


def assert_same_analyses(fit, dense):
    s = [0.0, 3.0, 1e6, np.inf]
    x, feature = (
        np.cos(np.arange(len(fit.moments.values))),
        {k: i % 3 for i, k in enumerate(fit.moments.labels)},
    )
    for result in (
        lambda f: f.path(s).params,
        lambda f: f.path(s).std_errors,
        lambda f: [f.shrinkage.apply(each, x) for each in s],
        lambda f: f.oracle(1.0, 2.0).eb.cov,
        lambda f: f.feature_test(feature).statistic,
        lambda f: f.visual_iv().slope.cov,
        lambda f: f.predicted_errors().zscores,
        lambda f: f.predicted_errors().std_errors,
        lambda f: f.permutation_check(draws=10).quadratic.exact.variance,
    ):
        np.testing.assert_allclose(result(fit), result(dense), rtol=1e-6, atol=1e-9)


@pytest.mark.usefixtures("all_structured")
class TestStructured:
    @each_design
    def test_fits_equal_the_reference(self, roles):
        fit = assert_matches_reference(DATA, roles)
        assert is_low_rank(fit)
        assert_same_analyses(
            fit, ebgmm.repair(ebgmm.Moments(**parts_of(fit), labels=fit.moments.labels))
        )

    @pytest.mark.parametrize("weighting", ["2sls", "efficient", "identity"])
    @pytest.mark.parametrize("differenced", [False, True])
    @pytest.mark.parametrize("roles", [BASE | {"controls": "x0"}, JUDGES], ids=["cells", "judges"])
    def test_options(self, roles, weighting, differenced):
        options = {"weighting": weighting, "differenced": differenced}
        assert is_low_rank(assert_matches_reference(DATA, roles | options))

    @pytest.mark.parametrize("dispersion", ["j", "reml", "robust"])
    @pytest.mark.parametrize("roles", [BASE | {"controls": "x0"}, JUDGES], ids=["cells", "judges"])
    def test_other_estimators_of_dispersion(self, roles, dispersion):
        fit = ebgmm.iv(DATA, **roles, dispersion=dispersion)
        dense = ebgmm.repair(dataclasses.replace(fit.moments), dispersion=dispersion)
        assert is_low_rank(fit)
        assert not is_low_rank(dense)
        assert_same(fit, dense)
        assert str(fit) == str(dense)

    def test_differencing_moments_and_pickling_keep_the_structure(self):
        moments = pickle.loads(pickle.dumps(ebgmm.iv(DATA, **BASE))).moments
        fit = ebgmm.repair(moments, differenced=True)
        assert is_low_rank(fit)
        assert_same(fit, ebgmm.repair(dataclasses.replace(moments), differenced=True))

    @pytest.mark.parametrize("quiet", [1, 2, 3, 6])
    @pytest.mark.parametrize("controls", [None, "x0"])
    @pytest.mark.parametrize("dispersion", ["moments", "reml", "robust"])
    def test_cells_without_noise(self, quiet, controls, dispersion):
        data = DATA | {
            name: np.where(DATA["cell"] < quiet, 1.0, DATA[name]) for name in ("y", "t0")
        }
        fit = ebgmm.iv(data, **BASE, controls=controls, dispersion=dispersion)
        dense = ebgmm.repair(dataclasses.replace(fit.moments), dispersion=dispersion)
        assert str(fit) == str(dense)
        np.testing.assert_allclose(fit.path([0, 1]).params, dense.path([0, 1]).params, rtol=1e-6)

    @pytest.mark.parametrize(
        ("quiet", "options"),
        [
            (3, {}),
            (25, {}),
            (12, {"controls": "x0"}),
            (12, {"instruments": ["z", "w0"]}),
            (0, {"cluster": "firm", "instruments": ["z", "w0"]}),
            (0, {"cluster": "year"}),
        ],
    )
    def test_reml_leaves_out_what_the_spectrum_would(self, quiet, options):
        data = DATA | {name: DATA[name] * (DATA["cell"] >= quiet) for name in ("y", "t0", "x0")}
        with mock.patch.object(low_rank_form, "Spectral", wraps=Spectral) as decomposed:
            fit = ebgmm.iv(data, **BASE | options, dispersion="reml")
        assert all(
            call[0][0] is not fit.moments._matrices.cov for call in decomposed.call_args_list
        )
        dense = ebgmm.repair(dataclasses.replace(fit.moments), dispersion="reml")
        assert "REML leaves out" in notes(fit)
        assert fit.notes == dense.notes
        assert fit.sigma2 == pytest.approx(dense.sigma2, rel=1e-7)
        assert fit.sigma2_interval() == pytest.approx(dense.sigma2_interval(), rel=1e-7)

    @pytest.mark.parametrize("cluster", ["year", "region", "cell"])
    def test_few_clusters(self, cluster):
        roles = BASE | {"cluster": cluster, "controls": "x0"}
        fit = ebgmm.iv(DATA, **roles)
        assert is_low_rank(fit)
        np.testing.assert_allclose(
            fit.moments.cov, reference.iv_moments(DATA, **roles)["cov"], atol=1e-7
        )
        assert str(fit) == str(ebgmm.repair(dataclasses.replace(fit.moments)))


@pytest.mark.parametrize(
    "roles", [BASE, BASE | {"absorb": None}, JUDGES], ids=["absorbed", "constant", "judges"]
)
def test_twenty_thousand_moments_form_no_square_matrix(roles):
    data = wide_rows(600_000, cell=20_000)
    with peak_under(250):  # one such matrix takes 3,200
        fit = ebgmm.iv(data, **roles, controls="x")
        assert "withheld" not in str(fit)
        assert fit.path([fit.sigma2]).params[0] == pytest.approx(fit.eb.params)
        assert np.isfinite(fit.predicted_errors().zscores).all()
    moments = fit.moments  # EB is GLS, here by SciPy's iterative solver
    cov = moments._matrices.cov
    total = LinearOperator(cov.shape, lambda x: cov @ x + fit.sigma2 * x)
    scale = sparse.diags_array(1 / (cov.diagonal() + fit.sigma2))
    X = moments.jacobian if roles is JUDGES else np.c_[moments.jacobian, np.ones(20_000)]
    solved = np.array([cg(total, column, rtol=1e-11, M=scale)[0] for column in X.T])
    step = np.linalg.solve(solved @ X, solved @ moments.values)[0]
    assert fit.eb.params[0] == pytest.approx(fit.gmm.params[0] - step, rel=1e-7)


@pytest.mark.parametrize(
    "absorb", [["worker"], ["worker", "town"], ["worker", "firm", "town", "cell"]]
)
def test_a_hundred_thousand_levels_form_no_square_matrix(absorb):
    data = wide_rows(500_000, cell=8, worker=100_000, firm=100_000, town=1000)
    with peak_under(600):  # levels by towns alone takes 800
        fit = ebgmm.iv(data, **BASE | {"absorb": absorb})

    dummies = [
        sparse.csr_array((np.ones(500_000), (np.arange(500_000), data[name]))) for name in absorb
    ]
    y, T, Z, _ = reference.design(data, **BASE)
    columns = np.column_stack([y, T, Z])
    for _ in range({1: 1, 2: 25, 4: 50}[len(absorb)]):  # alternating projections
        for each in dummies:
            columns -= each @ (each.T @ columns / each.sum(axis=0)[:, None])
    expected = reference.partialled_moments(columns[:, 0], columns[:, 1:2], columns[:, 2:])
    assert_same(fit, reference.repair(**expected), rtol=1e-5)


def test_reml_with_thousands_of_quiet_cells_forms_no_square_matrix():
    data = sample(cells=6000, n=120_000)
    data |= {name: data[name] * (data["cell"] % 3 > 0) for name in ("y", "t0")}
    with peak_under(100):  # one such matrix takes 288 MB
        fit = ebgmm.iv(data, **BASE, dispersion="reml")
        low, high = fit.sigma2_interval()
    assert "REML leaves out 1,99" in notes(fit)
    assert 0 < low < fit.sigma2 < high
