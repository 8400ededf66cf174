"""SparsePlusLowRank covariances, sparse effects, and designs that are too large."""

import dataclasses
import pickle
import tracemalloc
from contextlib import contextmanager

import numpy as np
import pytest
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, cg

import ebgmm_fast as ebgmm
import reference
from ebgmm_fast import memory
from ebgmm_fast.inference import shrinkage
from ebgmm_fast.linalg import blocks
from ebgmm_fast.linalg.low_rank import SparsePlusLowRank, block_diagonal
from ebgmm_fast.linalg.low_rank_factor import LowRankFactor
from ebgmm_fast.models import design, large_effects
from ebgmm_fast.products import pair_tables
from support import (
    BASE,
    DESIGNS,
    JUDGES,
    assert_matches_reference,
    assert_same,
    notes,
    parts_of,
    rows_of,
    sample,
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
    monkeypatch.setattr(design, "FEWEST_FOR_LOW_RANK", 0)
    monkeypatch.setattr(design, "THINNESS", 0)
    monkeypatch.setattr(shrinkage, "MOST_DECOMPOSED", 0)


@contextmanager
def peak_under(megabytes):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < megabytes * 1e6
    finally:
        tracemalloc.stop()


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

    @pytest.mark.parametrize("dispersion", ["j", "reml"])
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
    @pytest.mark.parametrize("dispersion", ["moments", "reml"])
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
    def test_reml_leaves_out_what_the_spectrum_would(self, quiet, options, monkeypatch):
        data = DATA | {name: DATA[name] * (DATA["cell"] >= quiet) for name in ("y", "t0", "x0")}
        with monkeypatch.context() as patch:
            patch.setattr(shrinkage, "restricted_spectrum", None)
            fit = ebgmm.iv(data, **BASE | options, dispersion="reml")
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


@pytest.mark.parametrize("tiny", [0, 1, 3])
@pytest.mark.parametrize("s", [0.0, 2.0])
def test_the_structured_factor_is_a_restricted_inverse(tiny, s):
    rng = np.random.default_rng(tiny)
    roots, thin = rng.normal(size=(20, 2, 4)), rng.normal(size=(40, 5))
    roots[:tiny] *= 1e-9  # the thin part and the excluded columns make up for these
    matrix = SparsePlusLowRank(block_diagonal(roots @ roots.mT), thin, thin)
    excluded = np.linalg.qr(rng.normal(size=(40, 2))).Q
    N = linalg.null_space(excluded.T)
    restricted = N.T @ (matrix.toarray() + s * np.eye(40)) @ N
    factor = LowRankFactor(matrix, 1e-12, s, excluded)
    inverse = (factor.whitener.mT @ factor.whitener).toarray()
    np.testing.assert_allclose(inverse, N @ np.linalg.solve(restricted, N.T), atol=1e-9)
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(restricted)[1])


@pytest.mark.parametrize("roles", DESIGNS.values(), ids=DESIGNS)
def test_sparse_products_equal_the_reference(roles, monkeypatch):
    monkeypatch.setattr(pair_tables, "DENSE_PLACES", 0)
    monkeypatch.setattr(pair_tables, "PLACES_PER_ENTRY", 0)
    monkeypatch.setattr(blocks, "JOINED_PLACES", 0)
    monkeypatch.setattr(blocks, "JOINED_PER_ENTRY", 0)
    assert_matches_reference(sample(), roles)


@pytest.mark.parametrize("dense_levels", [0, 5])
@pytest.mark.parametrize(
    "absorb", [["firm", "year"], ["cell", "firm", "year"], ["family", "firm", "region"]]
)
@pytest.mark.parametrize(
    "more", [{}, {"controls": ["x0", "d"], "weights": "weight"}, {"cluster": "firm"}]
)
def test_effects_solved_by_iteration_equal_the_reference(dense_levels, absorb, more, monkeypatch):
    roles = BASE | {"absorb": absorb} | more
    expected = ebgmm.iv(sample(), **roles)
    monkeypatch.setattr(design, "MOST_DENSE_LEVELS", dense_levels)
    fit = assert_matches_reference(sample(), roles)
    assert fit.first_stage_f == pytest.approx(expected.first_stage_f, rel=1e-9)


def test_iteration_finds_what_the_effects_span(monkeypatch):
    monkeypatch.setattr(design, "MOST_DENSE_LEVELS", 0)
    data = sample()
    data["spanned"] = np.sin(data["firm"]) + data["year"]
    roles = JUDGES | {"absorb": ["firm", "year", "region"]}
    fit = ebgmm.iv(data, **roles, controls="spanned")
    assert "Dropped as collinear" in notes(fit)
    assert_same(fit, reference.repair(**reference.iv_moments(data, **roles)), 1e-7)
    monkeypatch.setattr(large_effects, "PLAIN_ITERATIONS", 2)
    monkeypatch.setattr(large_effects, "MOST_ITERATIONS", 2)
    with pytest.raises(ebgmm.ConvergenceError, match="could not be separated in 2 iterations"):
        ebgmm.iv(data, **roles)


def wide_rows(n, **levels):
    rng = np.random.default_rng(0)
    data = {name: rng.permutation(np.arange(n) % count) for name, count in levels.items()}
    data |= {"z": rng.random(n) < 0.5, "x": rng.normal(size=n), "e": rng.normal(size=n)}
    t = (2 + np.sin(data["cell"])) * (1 + data["z"]) + data["e"] + rng.normal(size=n)
    effect = sum(np.cos(data[name] * 1.0) for name in levels if name != "cell")
    return data | {"t0": t, "y": t / 2 + data["e"] + data["x"] + effect}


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


@pytest.mark.parametrize("function", [ebgmm.iv, ebgmm.cell_stats])
def test_a_row_identifier_as_cells_is_refused_early(function):
    n = 20_000_000
    data = dict.fromkeys(["y", "t0"], np.broadcast_to(1.0, n)) | {
        "cell": np.arange(n, dtype=np.int32)
    }
    with (
        peak_under(60),
        pytest.raises(ebgmm.InputError, match=r"'cell'\. The limit is 250,000 cells"),
    ):
        function(data, **JUDGES, threads=2)


def test_too_many_cells_are_refused_wherever_they_turn_up():
    data = dict.fromkeys(["y", "t0"], np.ones(600_000)) | {"cell": np.arange(600_000) // 2}
    for source in (data, [rows_of(data, slice(k, k + 200_000)) for k in (0, 200_000, 400_000)]):
        with pytest.raises(ebgmm.InputError, match="at least 300,000 cells"):
            ebgmm.iv(source, **JUDGES)


def test_a_row_identifier_as_cells_is_refused_in_a_small_table():
    with pytest.raises(
        ebgmm.InputError, match=r"as many cells as rows, 6,000, in 'row'\. The limit"
    ):
        ebgmm.iv(DATA, **JUDGES | {"cells": "row"})


def test_what_cannot_fit_in_memory_is_refused_with_the_limit(monkeypatch):
    data = wide_rows(100_000, cell=10_000, town=3000)
    fit = ebgmm.iv(data, **JUDGES)
    monkeypatch.setattr(memory, "memory_limit", lambda: 1e9)
    for call in (
        lambda: ebgmm.iv(data, **JUDGES, absorb="town"),
        lambda: fit.moments.cov,
        lambda: fit.shrinkage.matrix(1.0),
        fit.permutation_check,
    ):
        with peak_under(100), pytest.raises(ebgmm.InputError, match=r"needs about .* GB.* 1.0 GB"):
            call()


def test_reml_with_thousands_of_quiet_cells_forms_no_square_matrix():
    data = sample(cells=6000, n=120_000)
    data |= {name: data[name] * (data["cell"] % 3 > 0) for name in ("y", "t0")}
    with peak_under(100):  # one such matrix takes 288 MB
        fit = ebgmm.iv(data, **BASE, dispersion="reml")
        low, high = fit.sigma2_interval()
    assert "REML leaves out 1,99" in notes(fit)
    assert 0 < low < fit.sigma2 < high
