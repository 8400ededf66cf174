"""Cells crossed with a large effect give the dense route's results, and form no square matrix."""

import pickle
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import ebgmm_fast as ebgmm
from ebgmm_fast.covariance.clusters import scores
from ebgmm_fast.inference.debiased import equations, estimate
from ebgmm_fast.linalg import sparse_gram
from ebgmm_fast.regression import block_layout
from leniency import ROLES, cases, chain
from support import assert_matches_reference, assert_same, notes, peak_under, rows_of

DATA = cases()
THIN = cases(seed=1, judges=150, per_judge=4, per_office=5, movers=0.1)
# Whole rooms with one outcome and one treatment have no residual, which leaves V singular.
TIED = DATA | {k: np.where(DATA["office"] % 4, DATA[k], 1.0) for k in ("y", "t0")}
BY_CELL = ROLES | {"instruments": "z"}
EFFECTS = {"absorb": [("office", "period"), "offence"], "controls": ["x0", "x1"]}
BOTH = [ebgmm.InstrumentSet(None, "judge"), ebgmm.InstrumentSet("z", "judge")]
DESIGNS = {
    "judges": (DATA, ROLES),
    "controls and a small effect": (DATA, ROLES | EFFECTS),
    "a control that only varies by judge": (DATA, ROLES | {"controls": ["x0", "senior"]}),
    "sampling weights": (DATA, ROLES | {"weights": "weight", "controls": "x0"}),
    "frequency weights": (DATA, ROLES | {"weights": "count", "weight_type": "frequency"}),
    "two treatments": (DATA, ROLES | EFFECTS | {"treatment": ["t0", "t1"]}),
    "a dummy by judge": (DATA, BY_CELL | {"controls": "x0"}),
    "two columns by judge": (DATA, ROLES | {"instruments": ["z", "dose"]}),
    "a column by judge and the judges": (DATA, ROLES | {"instruments": BOTH, "cells": None}),
    "thin cells in many components": (THIN, ROLES),
    "thin cells with controls": (THIN, ROLES | EFFECTS),
    "thin cells with two columns": (THIN, ROLES | {"instruments": ["z", "dose"]}),
    "thin cells with two sets": (THIN, ROLES | {"instruments": BOTH, "cells": None}),
    "rooms without noise": (TIED, ROLES),
    "a long chain": (chain(120), ROLES | {"controls": "x0"}),
    "clustered by judge": (DATA, ROLES | EFFECTS | {"cluster": "judge"}),
    "clustered by office": (DATA, ROLES | {"cluster": "office"}),
    "clustered by room": (DATA, ROLES | {"cluster": "room", "controls": "x0"}),
    "fewer rooms than judges": (cases(per_office=15), ROLES | {"cluster": "room"}),
    "clustered by defendant": (DATA, ROLES | EFFECTS | {"cluster": "defendant"}),
    "clusters across components": (THIN, ROLES | {"cluster": "stranger"}),
    "a few clusters": (DATA, ROLES | {"cluster": "season"}),
    "two-way clusters": (DATA, ROLES | {"cluster": ["defendant", "season"]}),
    "identity weights": (DATA, ROLES | {"weighting": "identity"}),
    "efficient weights": (DATA, ROLES | {"weighting": "efficient", "controls": "x0"}),
    "differenced": (DATA, BY_CELL | {"differenced": True}),
}
each_design = pytest.mark.parametrize(("data", "roles"), DESIGNS.values(), ids=DESIGNS)


@pytest.fixture(autouse=True)
def sparse_however_small(monkeypatch):
    monkeypatch.setattr(block_layout, "FEWEST_FOR_LOW_RANK", 0)
    monkeypatch.setattr(block_layout, "THINNESS", 2)
    monkeypatch.setattr(sparse_gram, "_DENSE_ADVANTAGE", 1)


@contextmanager
def dense_route():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(block_layout, "FEWEST_FOR_LOW_RANK", 10**9)
        yield


def is_sparse(fit):
    return isinstance(fit.moments._matrices.cov, sparse_gram.Sandwich)


def both_routes(function, data, **roles):
    with dense_route():
        dense = function(data, **roles)
    return function(data, **roles), dense


def assert_close(found, expected, path="", rtol=1e-7):
    """Compare nested results, number by number and word by word."""
    if isinstance(expected, dict):
        assert found.keys() == expected.keys(), path
        for key in expected:
            assert_close(found[key], expected[key], f"{path}/{key}", rtol)
    elif isinstance(expected, list):
        assert len(found) == len(expected), f"{path}: {found} against {expected}"
        for one, other in zip(found, expected, strict=True):
            assert_close(one, other, path, rtol)
    elif isinstance(expected, float):
        floor = 1e-6 if "variance_test" in path else 1e-9  # a t statistic is in standard errors
        rtol *= 100 ** ("pvalue" in path)
        assert found == pytest.approx(expected, rel=rtol, abs=floor), path
    else:
        assert found == expected, path


@each_design
def test_the_fit_and_its_analyses_are_those_of_the_dense_route(data, roles):
    fit, dense = both_routes(ebgmm.iv, data, **roles, debias=True)
    stays_sparse = not (roles.get("differenced") or isinstance(roles.get("cluster"), list))
    assert (is_sparse(fit), is_sparse(dense)) == (stays_sparse, False)
    assert_close(fit.to_dict(), dense.to_dict())
    assert str(fit.visual_iv()) == str(dense.visual_iv())
    if fit.eb.withheld:
        return
    s, feature = (
        [fit.sigma2, 3.0, 1e7, np.inf],
        {label: k % 3 for k, label in enumerate(fit.moments.labels)},
    )
    found, expected = (
        {
            "path": np.array([f.path(s).params, f.path(s).std_errors]),
            "errors": f.predicted_errors().deviations,
            "their spread": f.predicted_errors().deviation_std_errors,
            "z": f.predicted_errors().zscores,
            "features": f.feature_test(feature, cell_noise=True).tstats,
            "shrunk": f._maps.in_original_moments(f.shrinkage.apply(50.0, f.moments.values)),
        }
        for f in (fit, dense)
    )
    for name, values in expected.items():
        floor = 1e-7 * np.nanmax(np.abs(values[np.isfinite(values)]))
        np.testing.assert_allclose(found[name], values, 1e-6, floor, err_msg=name)


@each_design
def test_reml_is_that_of_the_dense_route(data, roles):
    fit, dense = both_routes(ebgmm.iv, data, **roles, dispersion="reml")
    found, expected = fit.to_dict(), dense.to_dict()
    if fit.sigma2 == 0 and "REML leaves out" in notes(fit):  # where BC's df has three digits
        assert_close(found.pop("bc"), expected.pop("bc"), rtol=1e-3)
    assert_close(found, expected, rtol=1e-6)


@each_design
def test_robust_errors_are_those_of_the_dense_route(data, roles):
    fit, dense = both_routes(ebgmm.iv, data, **roles, dispersion="robust", debias=True)
    assert_close(fit.to_dict(), dense.to_dict(), rtol=1e-6)


@pytest.mark.parametrize(
    "name", [k for k, (_, r) in DESIGNS.items() if not {*r} & {"weighting", "differenced"}]
)
def test_ujive_is_that_of_the_dense_route(name):
    data, roles = DESIGNS[name]
    fit, dense = both_routes(ebgmm.ujive, data, **roles)
    assert_close(fit.to_dict(), dense.to_dict())


@pytest.mark.parametrize("roles", [ROLES | EFFECTS, BY_CELL], ids=["judges", "a dummy by judge"])
def test_the_other_estimators_and_the_arrays_of_the_moments(roles):
    fit, dense = both_routes(ebgmm.iv, DATA, **roles, dispersion="j")
    assert_same(fit, dense)
    for estimator in ("liml", "mbtsls"):
        assert_close(getattr(fit, estimator)().to_dict(), getattr(dense, estimator)().to_dict())
    assert str(fit.permutation_check(draws=50)) == str(dense.permutation_check(draws=50))
    moments = fit.moments
    arrays = {name: getattr(moments, name) for name in ("labels", "basis")}
    given = moments.params, moments.values, moments.jacobian, moments.weight, moments.cov
    assert_same(ebgmm.repair(ebgmm.Moments(*given, moments.nobs, **arrays), dispersion="j"), dense)


def test_hac_and_tsls_are_those_of_the_dense_route():
    hac = ebgmm.HAC(time="stranger", lags=2, method="driscoll-kraay")
    for function, options in (
        (ebgmm.iv, {"hac": hac}),
        (ebgmm.tsls, {}),
        (ebgmm.tsls, {"cluster": "room"}),
    ):
        fit, dense = both_routes(function, DATA, **ROLES | EFFECTS | options)
        assert_close(fit.to_dict(), dense.to_dict())


def test_it_equals_the_literal_reference():
    roles = {"outcome": "y", "treatment": "t0", "cells": "judge", "absorb": ["room", "offence"]}
    assert is_sparse(assert_matches_reference(DATA, roles | {"controls": "x0"}))


def test_a_judge_who_is_alone_in_every_room_is_dropped():
    data = DATA | {"office": np.where(DATA["judge"] == 7, 99, DATA["office"])}
    fit, dense = both_routes(ebgmm.iv, data, **ROLES, debias=True)
    assert "Dropped 1 moment with no variation left: 7." in fit.notes
    assert_close(fit.to_dict(), dense.to_dict())


def test_eb_keeps_its_digits_on_a_chain_too_long_for_the_dense_route():
    """At σ² = 0, EB is GMM on Z̃′ê under the inverse of the meat, which needs no solve with S."""
    rows = pd.DataFrame(chain(3000, per_judge=30))
    y, t = (rows[k] - rows.groupby("office")[k].transform("mean") for k in ("y", "t0"))
    fit = ebgmm.iv(rows, **ROLES)
    judges, offices = (
        sparse.csr_array((np.ones(len(rows)), (rows.index, rows[k]))) for k in ("judge", "office")
    )
    means = sparse.diags_array(1 / offices.sum(axis=0)) @ offices.T @ judges
    z = (judges - offices @ means)[:, 1:]
    meat = z.T @ sparse.diags_array((y - t * fit.gmm.params[0]).to_numpy() ** 2) @ z
    weights = spsolve(meat.tocsc(), z.T @ t)
    expected, error = weights @ (z.T @ y) / (weights @ (z.T @ t)), (weights @ (z.T @ t)) ** -0.5
    assert fit.sigma2 == 0
    np.testing.assert_allclose(
        [*fit.eb.params, *fit.eb.std_errors], [expected, error], 0, 1e-4 * error
    )


def test_interpolated_traces_give_the_same_confidence_set(monkeypatch):
    exact = ebgmm.iv(THIN, **ROLES | EFFECTS, debias=True).debiased.conf_set()
    monkeypatch.setattr(equations, "_WORTH_INTERPOLATING", 0)
    found = ebgmm.iv(THIN, **ROLES | EFFECTS, debias=True).debiased
    np.testing.assert_allclose(found.conf_set(), exact, 0, 5e-7 * found.std_errors[0])
    assert found.conf_set() != exact


def test_a_summary_does_not_wait_for_a_slow_confidence_set(monkeypatch):
    monkeypatch.setattr(estimate, "_SLOW_SCORE", 0)
    fit = ebgmm.iv(DATA, **ROLES, debias=True)
    assert fit.to_dict()["debiased"]["conf_set"] is None
    assert "call debiased.conf_set()" in str(fit)
    assert fit.debiased.conf_set() == [tuple(fit.to_dict()["debiased"]["conf_set"][0])]
    assert "call debiased.conf_set()" not in str(fit)


def test_a_pickled_fit_stays_sparse_and_whole():
    fit = ebgmm.iv(DATA, **ROLES | EFFECTS, debias=True)
    copy = pickle.loads(pickle.dumps(fit))
    assert is_sparse(copy)
    assert str(copy) == str(fit)
    np.testing.assert_allclose(copy.path([5.0]).params, fit.path([5.0]).params, 1e-10)


@pytest.mark.usefixtures("short_batches")
@pytest.mark.parametrize("options", [{"debias": True}, {"cluster": "defendant"}])
def test_files_batches_and_dask_give_the_same_fit_on_any_threads(tmp_path, options):
    import dask.dataframe as dd

    frame, roles = pd.DataFrame(DATA), ROLES | EFFECTS | options
    frame.to_parquet(tmp_path / "cases.parquet", row_group_size=500)
    expected = ebgmm.iv(frame, **roles).to_dict()
    batches = [rows_of(DATA, slice(k, k + 700)) for k in range(0, len(frame), 700)]
    for source in (
        frame,
        tmp_path / "cases.parquet",
        batches,
        dd.from_pandas(frame, npartitions=3),
    ):
        one, three = (ebgmm.iv(source, **roles, threads=threads) for threads in (1, 3))
        assert is_sparse(one)
        assert one.to_dict() == three.to_dict()
        assert_close(one.to_dict(), expected)


class TestWhatCannotStaySparse:
    ROLES = ROLES | EFFECTS | {"cluster": "stranger"}

    @pytest.fixture(autouse=True)
    def links_too_many_cells(self, monkeypatch, sparse_however_small):
        monkeypatch.setattr(sparse_gram, "_DENSE_ADVANTAGE", 30)

    @pytest.fixture(params=["is formed", "is not formed"])
    def meat(self, request, monkeypatch):
        if request.param == "is formed":
            monkeypatch.setattr(scores, "least_work", lambda *_: 0)

    def test_a_meat_that_fills_in_is_made_dense(self, meat):
        fit, dense = both_routes(ebgmm.iv, DATA, **self.ROLES, debias=True)
        assert isinstance(fit.moments._matrices.weight, sparse_gram.Gram)
        assert not is_sparse(fit)
        assert_close(fit.to_dict(), dense.to_dict())

    @pytest.mark.parametrize("cluster", ["stranger", ["defendant", "stranger"]])
    def test_with_no_room_for_that_gmm_stands(self, meat, cluster, monkeypatch):
        monkeypatch.setattr(block_layout.BlockLayout, "fits_dense", False)
        fit, dense = both_routes(ebgmm.iv, DATA, **self.ROLES | {"cluster": cluster}, debias=True)
        assert_close(fit.gmm.to_dict(), dense.gmm.to_dict())
        assert "V cannot stay sparse" in fit.eb.withheld
        assert "V cannot stay sparse" in notes(fit)
        assert "withheld" in str(pickle.loads(pickle.dumps(fit)))


class TestAtSize:
    @pytest.fixture(autouse=True)
    def sparse_however_small(self):
        """The package's own choice of route."""

    @pytest.mark.slow
    def test_many_judges_form_no_square_matrix(self):
        data = cases(judges=6000, per_judge=15, per_office=10)
        ebgmm.iv(cases(judges=600), **ROLES, debias=True)  # so that no compiler runs below
        with peak_under(150):  # one square matrix would take 288 MB
            fit = ebgmm.iv(data, **ROLES | EFFECTS, debias=True)
            assert np.isfinite(fit.predicted_errors().deviations).all()
            assert np.isfinite(ebgmm.ujive(data, **ROLES).params).all()
        assert abs(fit.debiased.params[0] - 0.5) < 4 * fit.debiased.std_errors[0]

    def test_cells_that_meet_at_random_keep_the_dense_route(self):
        data = cases(judges=400)
        assert is_sparse(ebgmm.iv(data, **ROLES))
        data["room"] = np.random.default_rng(0).integers(500, size=len(data["y"]))
        assert not is_sparse(ebgmm.iv(data, **ROLES | {"absorb": "room"}))

    @pytest.mark.parametrize("option", [{"weighting": "efficient"}, {"differenced": True}])
    def test_an_option_that_needs_a_dense_v_says_so(self, monkeypatch, option):
        monkeypatch.setattr("ebgmm_fast.support.memory.memory_limit", lambda: 2e7)
        data = cases(judges=900)
        assert is_sparse(ebgmm.iv(data, **BY_CELL))
        with pytest.raises(ebgmm.InputError, match="Without those it stays sparse"):
            ebgmm.iv(data, **BY_CELL | option)
