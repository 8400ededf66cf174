"""Linear IV against the dense reference and against linearmodels."""

import numpy as np
import pytest
from linearmodels.iv import IV2SLS
from scipy import linalg

import ebgmm_fast as ebgmm
import reference
from support import (
    BASE,
    DENSE,
    DESIGNS,
    JUDGES,
    assert_matches_reference,
    assert_same,
    notes,
    sample,
)


@pytest.mark.usefixtures("short_chunks")
@pytest.mark.parametrize("p", [1, 2, 3])
@pytest.mark.parametrize("name", DESIGNS)
def test_matches_the_reference(name, p):
    roles = DESIGNS[name] | {"treatment": [f"t{k}" for k in range(p)]}
    assert_matches_reference(sample(seed=p), roles)


@pytest.mark.parametrize("p", [1, 2, 3])
def test_matches_the_reference_on_both_sides_of_the_truncation(p):
    roles = BASE | {"treatment": [f"t{k}" for k in range(p)]}
    truncated = set()
    for seed in range(8):
        data = sample(seed, dispersion=seed % 2)
        data["y"] -= sum(data[f"t{k}"] / (k + 1) for k in range(p, 3))  # no omitted treatments
        truncated.add(assert_matches_reference(data, roles).sigma2 == 0)
    assert truncated == {True, False}


@pytest.mark.usefixtures("short_chunks")
def test_a_design_too_wide_for_the_unrolled_kernel():
    data = sample()
    extra = {
        f"c{k}": column for k, column in enumerate(np.random.default_rng(0).random((20, 3000)))
    }
    assert_matches_reference(data | extra, BASE | {"controls": list(extra), "instruments": "w0"})


@pytest.mark.parametrize("name", ["cell effects", "mixed instruments", "a larger effect"])
def test_the_moments_themselves_match_the_reference(name):
    data, roles = sample(), DESIGNS[name]
    moments, expected = ebgmm.iv(data, **roles).moments, reference.iv_moments(data, **roles)
    for part in ("params", "values", "jacobian", "weight", "cov"):
        np.testing.assert_allclose(getattr(moments, part), expected[part], rtol=1e-8, atol=1e-9)


def independent_columns(matrix):
    _, triangle, order = linalg.qr(matrix, mode="economic", pivoting=True)
    return order[np.abs(triangle.diagonal()) > 1e-8]


@pytest.mark.parametrize("name", DESIGNS)
def test_2sls_equals_linearmodels(name):
    data, roles = sample(), DESIGNS[name] | {"treatment": ["t0", "t1"]}
    y, T, Z, X = reference.design(data, **roles)
    X = X[:, independent_columns(X)]
    Z = Z[:, independent_columns(Z - X @ np.linalg.lstsq(X, Z)[0])]
    peer = IV2SLS(y, X, T, Z).fit(cov_type="robust")
    gmm = ebgmm.iv(data, **roles).gmm
    np.testing.assert_allclose(gmm.params, peer.params.iloc[-2:], rtol=1e-8)
    np.testing.assert_allclose(gmm.cov, peer.cov.iloc[-2:, -2:], rtol=1e-7)
    np.testing.assert_allclose(gmm.conf_int(0.9), peer.conf_int(0.9).iloc[-2:], rtol=1e-7)
    np.testing.assert_allclose(gmm.pvalues, peer.pvalues.iloc[-2:], rtol=1e-6, atol=1e-12)


class TestJudges:
    def test_mu_is_unidentified_and_bc_is_gmm_with_a_wider_interval(self):
        fit = ebgmm.iv(sample(), **JUDGES)
        assert (fit.mu, fit.kappa, fit.mu_identified, fit.j_test.df) == (0, 0, False, 7)
        assert fit.bc.params == fit.gmm.params
        assert fit.bc.std_errors > fit.gmm.std_errors
        assert fit.moments.labels == tuple(range(9))

    @pytest.mark.parametrize("seed", range(4))
    def test_neither_the_order_nor_the_names_of_the_levels_matter(self, seed):
        data, roles = sample(), DESIGNS["judges, with controls"]
        rng = np.random.default_rng(seed)
        renamed = data | {"cell": rng.permutation(list("abcdefghi"))[data["cell"]]}
        order = rng.permutation(3000)
        shuffled = {name: column[order] for name, column in renamed.items()}
        assert_same(ebgmm.iv(shuffled, **roles), ebgmm.iv(data, **roles))

    def test_explicit_dummies_give_the_same_fit(self):
        data = sample()
        dummies = {f"judge{j}": data["cell"] == j for j in range(9)}
        fit = ebgmm.iv(data | dummies, outcome="y", treatment="t0", instruments=list(dummies))
        assert_same(fit, ebgmm.iv(data, **JUDGES))

    def test_a_judge_alone_in_a_court_is_removed_and_named(self):
        data = sample()
        data["region"] = np.where(data["cell"] == 4, 99, data["region"])
        fit = assert_matches_reference(data, JUDGES | {"absorb": "region"})
        assert "Dropped 1 moment with no variation left: 4." in fit.notes
        assert 4 not in fit.moments.labels


class TestRedundancy:
    @pytest.mark.parametrize("level", [0, 1, 0.1])
    @pytest.mark.parametrize("instrument", ["z", "w0"])
    def test_a_cell_whose_instrument_never_varies(self, instrument, level):
        data = sample()
        data[instrument] = np.where(data["cell"] == 2, level, data[instrument])
        fit = assert_matches_reference(data, BASE | {"instruments": ["dose", instrument]})
        assert f"no variation left: (2, '{instrument}')" in notes(fit)

    def test_an_instrument_equal_to_another_plus_a_constant(self):
        data = sample()
        data["again"] = data["w1"] + 5
        roles = DESIGNS["dense instruments"] | {"instruments": [*DENSE, "again"]}
        fit = assert_matches_reference(data, roles)
        assert "'w1', 'again' are linearly dependent" in notes(fit)

    def test_a_dependence_that_leaves_mu_identified(self):
        data = sample()
        data["z0"] = data["z"] & (data["cell"] < 2)
        fit = assert_matches_reference(data, BASE | {"controls": "z0"})
        assert fit.mu_identified
        assert len(fit.moments.values) == 8

    @pytest.mark.parametrize(
        "redundant",
        [
            lambda d: np.full(3000, 0.1),
            lambda d: np.sqrt(d["cell"]),
            lambda d: np.log(d["year"]),
            lambda d: (np.sqrt(d["firm"]) + d["x2"]) - d["x2"],
            lambda d: 0.3 * d["x0"] + d["year"],
        ],
        ids=["constant", "absorbed", "absorbed second", "absorbed but for rounding", "collinear"],
    )
    def test_a_redundant_control_is_dropped_and_named(self, redundant):
        data, roles = sample(), DESIGNS["a larger effect"]
        fit = ebgmm.iv(data | {"extra": redundant(data)}, **roles | {"controls": ["x0", "extra"]})
        assert_same(fit, ebgmm.iv(data, **roles))
        assert "collinear with the other controls and effects: 'extra'" in notes(fit)

    def test_a_control_that_is_also_absorbed_is_dropped_and_named(self):
        data, roles = sample(), BASE | {"absorb": ["cell", "year"]}
        fit = ebgmm.iv(data, **roles, controls="year")
        assert_same(fit, ebgmm.iv(data, **roles))
        assert "Dropped as collinear with the other controls and effects: 'year'" in str(fit)

    def test_singleton_levels_change_no_estimate(self):
        data = sample()
        data["firm"][:50] = 1000 + np.arange(50)
        roles = BASE | {"absorb": ["cell", "firm"]}
        fit = assert_matches_reference(data, roles)
        without = ebgmm.iv({name: column[50:] for name, column in data.items()}, **roles)
        np.testing.assert_allclose(fit.eb.params, without.eb.params, rtol=1e-9)
        np.testing.assert_allclose(fit.eb.cov, without.eb.cov, rtol=1e-9)


@pytest.mark.parametrize(
    ("changes", "roles", "message"),
    [
        (lambda d: {"t0": d["cell"] * 0.1}, BASE, "treatment 't0' has no variation"),
        (lambda d: {"t0": d["cell"] * 0.1 + 1 + d["x0"] - d["x0"]}, BASE, "'t0' has no variation"),
        (lambda d: {"y": d["x0"] * 3}, BASE | {"controls": "x0"}, "outcome 'y' has no variation"),
        (lambda d: {"y": 0.3 * d["t0"] + d["cell"]}, BASE, "exact linear function"),
        (lambda d: {"t1": 2 * d["t0"]}, BASE | {"treatment": ["t0", "t1"]}, "is collinear with"),
        (lambda d: {}, JUDGES | {"absorb": "cell"}, "cannot be absorbed"),
        (lambda d: {}, BASE | {"cells": "half"}, "2 independent moments for 1 parameter"),
        (lambda d: {}, JUDGES | {"cells": "region"}, "m - p ≥ 2"),
        (lambda d: {"id": np.arange(3000)}, BASE | {"absorb": "id"}, "use up all 3,000 rows"),
        (lambda d: {"y": d["y"] * 1e200}, BASE, "'y' is too large"),
        (lambda d: {"t0": d["t0"] * 1e-200}, BASE, "'t0' is too small"),
    ],
)
def test_a_design_without_an_answer_is_refused(changes, roles, message):
    data = sample()
    with pytest.raises(ebgmm.InputError, match=message):
        ebgmm.iv(data | changes(data), **roles)


def test_a_zero_first_stage_is_refused():
    grid = np.indices((5, 2, 2, 10)).reshape(4, -1)
    data = {"cell": grid[0], "z": grid[1], "t0": grid[2], "y": np.sin(np.arange(200))}
    with pytest.raises(ebgmm.InputError, match="first stage is zero"):
        ebgmm.iv(data, **BASE)
