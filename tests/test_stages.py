"""The parts of the engine that can be replaced: a first pass, the absorber and the covariance."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import ebgmm_fast as ebgmm
import reference
from ebgmm_fast.linalg.low_rank import as_dense
from ebgmm_fast.models import design, large_effects
from ebgmm_fast.models.absorber import Absorber
from ebgmm_fast.models.covariance import Clustered, Robust
from ebgmm_fast.models.regression import Regression
from ebgmm_fast.models.residuals import Residuals
from ebgmm_fast.products import routes
from ebgmm_fast.products.cross_products import cross_products
from ebgmm_fast.products.from_groups import FromGroups
from ebgmm_fast.products.from_rows import FromRows
from ebgmm_fast.products.terms import Terms
from ebgmm_fast.stating.roles import open_model
from ebgmm_fast.stating.statement import Roles, stated
from support import BASE, JUDGES, assert_matches_reference, assert_same, notes, rows_of, sample

DATA = sample()
CROSSED = BASE | {"instruments": ["z", "dose"], "controls": "d", "absorb": ["firm", "year", "cell"]}


def first_pass(roles, data=DATA):
    given = Roles(*map(roles.get, Roles._fields))
    statement = stated(None, given, roles.get("weights"), cluster=roles.get("cluster"))
    source = open_model(data, statement, None)
    return routes.first_pass(source, Terms.of_iv(source.spec))


def passes_over(data, **roles):
    calls = []
    ebgmm.iv(lambda: calls.append(1) or [data], **roles)
    return len(calls)


@pytest.fixture(params=[FromGroups, FromRows])
def route(request, monkeypatch):
    monkeypatch.setattr(routes, "MOST_GROUPS", 10**6 * (request.param is FromGroups))
    monkeypatch.setattr(routes, "FEW_GROUPS", 10**6)
    return request.param


class TestFirstPass:
    @pytest.mark.usefixtures("short_chunks")
    def test_its_tables_are_the_cross_products_of_the_indicators(self, route):
        first = first_pass(CROSSED | {"weights": "weight"})
        assert isinstance(first, route)
        found = cross_products(first.tables, first.terms, [[("year",)], [("cell",)]])
        y, T, Z, _ = reference.design(DATA, **CROSSED)
        shifts = np.repeat(reference.dummies(pd.DataFrame(DATA), ["cell"]), 2, axis=1)
        Z, X = Z - shifts * np.tile(first.origin[1:3], 9), np.c_[DATA["d"], y, T] - first.origin[3:]

        def indicators(name):  # in order of appearance
            return np.eye(len(set(DATA[name])))[pd.factorize(DATA[name])[0]]

        F, E, C = indicators("firm"), indicators("year"), shifts[:, ::2]
        years = found.sets[0]
        for block, left, right in [
            *[(found.zz, Z, Z), (found.zx, Z, X), (found.xx, X, X), (np.diag(found.ff), F, F)],
            *[(found.fz, F, Z), (found.fx, F, X), (years.fe, F, E), (years.ez, E, Z)],
            *[(years.ex, E, X), (years.ee, E, E), (found.between_sets, E, C)],
        ]:
            np.testing.assert_allclose(as_dense(block), left.T * DATA["weight"] @ right, atol=1e-6)

    def test_a_later_pass_is_the_same_sums_under_other_weights(self, route):
        first = first_pass(CROSSED)
        each = first.sum_again(
            first.terms, lambda rows: [replace(rows, weights=rows.weighted(0) * k) for k in (3, 5)]
        )
        for factor, again in zip((3, 5), each, strict=True):
            for sides, table in first.tables.sums.items():
                np.testing.assert_allclose(again.sums[sides], factor * table, atol=1e-8)

    def test_the_route_follows_from_the_data(self):
        many = sample(n=20_000)
        assert isinstance(first_pass(BASE | {"controls": "d"}, many), FromGroups)
        for finer in ({"controls": "x0"}, {"cluster": "row"}, {"absorb": ["family", "firm"]}):
            assert isinstance(first_pass(BASE | finer, many), FromRows)

    @pytest.mark.parametrize(
        ("control", "passes"),
        [
            (DATA["x1"] + 1e6, 2),
            (DATA["x0"] * 2 + 1, 2),  # plainly redundant
            (DATA["x0"] + 1e-3 * DATA["x1"], 3),
            (DATA["x1"] + 1e6 * DATA["cell"], 3),
        ],
    )
    def test_only_lost_digits_cost_another_pass(self, control, passes):
        assert passes_over(DATA | {"more": control}, **BASE, controls=["x0", "more"]) == passes

    def test_a_dummy_that_is_constant_in_a_cell_costs_none(self):
        z = np.where(DATA["cell"] < 2, DATA["cell"], DATA["z"])
        assert passes_over(DATA | {"z": z}, **BASE, controls="x0") == 2


@pytest.mark.parametrize("column", ["x0", "y", "t0", "w0"])
@pytest.mark.parametrize("effect", ["cell", "town"])
def test_levels_far_apart_cost_only_one_rounding_of_each_value(column, effect):
    roles = BASE | {"instruments": "w0", "controls": "x0", "absorb": [effect, "year"]}
    exact = np.round(DATA[column] * 2**20) / 2**20  # so that the shift itself rounds nothing
    fit = ebgmm.iv(DATA | {column: exact + 1e8 * DATA[effect]}, **roles)
    assert_same(fit, ebgmm.iv(DATA | {column: exact}, **roles))


@pytest.mark.parametrize("controls", ["d", "x0"])
@pytest.mark.parametrize("column", ["y", "t0", "dose"])
def test_a_wild_code_in_dropped_rows_changes_nothing(column, controls):
    out, roles = (
        DATA["row"] % 500 < 400,
        BASE | {"instruments": ["z", "dose"], "controls": controls},
    )
    data = DATA | {column: np.where(out, 1e15, DATA[column]), "count": DATA["count"] * ~out}
    expected = ebgmm.iv(rows_of(data, ~out), **roles, weights="count")
    assert_same(ebgmm.iv(data, **roles, weights="count"), expected)


def test_ols_keeps_its_digits_when_a_control_nearly_spans_the_treatment():
    roles = BASE | {"controls": "x0"}
    found = ebgmm.ols(DATA | {"t0": DATA["t0"] + 2e5 * DATA["x0"]}, **roles)
    np.testing.assert_allclose(found.cov, ebgmm.ols(DATA, **roles).cov, rtol=1e-8)


@pytest.mark.parametrize(("dense", "small"), [(2000, 0), (0, 0), (0, 5)])
def test_the_absorber_leaves_what_least_squares_does(dense, small, monkeypatch):
    monkeypatch.setattr(design, "MOST_DENSE_LEVELS", dense)
    monkeypatch.setattr(design, "MOST_SMALL_LEVELS", small)
    first = first_pass(CROSSED)
    structure = design.BlockLayout.of(first)
    products = cross_products(first.tables, structure.terms, structure.sets)
    absorber = Absorber(products, structure, 1)
    y, T, Z, effects = reference.design(DATA, **CROSSED | {"controls": None})
    both = np.c_[Z, DATA["d"], y, T]
    both -= effects @ np.linalg.lstsq(effects, both, rcond=1e-10)[0]
    found, expected = absorber.absorbed, both.T @ both
    unweighted = linalg.block_diag(*found.cell_blocks) - found.root @ found.root.T
    for zz, zx, xx in [(unweighted, found.zx, found.xx), absorber.reweighted(products, False)]:
        np.testing.assert_allclose(np.block([[zz, zx], [zx.T, xx]]), expected, 1e-9, 1e-7)
    assert found.rank == np.linalg.matrix_rank(effects)


@pytest.mark.usefixtures("route", "short_chunks")
@pytest.mark.parametrize("cluster", [None, "family"])
def test_a_covariance_gives_its_meat_at_any_value_of_the_effect(cluster):
    roles = CROSSED | {"weights": "weight"}
    y, T, Z, _ = reference.partialled(DATA, **roles)
    scores = (y - 0.3 * T[:, 0])[:, None] * Z * DATA["weight"].mean()
    if cluster:
        scores = reference.dummies(pd.DataFrame(DATA), [cluster]).T @ scores
    regression = Regression.of(first_pass(roles | {"cluster": cluster}))
    residuals = Residuals(regression.partial.residual(np.array([0.3])))
    meat = (Clustered(cluster) if cluster else Robust()).meat(regression, residuals)
    np.testing.assert_allclose(meat.matrices[0], scores.T @ scores, rtol=1e-8)
    assert meat.counts == ({cluster: len(scores)} if cluster else {})


def poorly_linked(shape, firms, seed=0):
    """Two workers a firm with four rows each, of which one is at a firm nearby."""
    rng, n = np.random.default_rng(seed), 8 * firms
    home, side = np.arange(n) // 8, int(firms**0.5)
    steps = {"chain": [1], "band": [1, 2, 3], "grid": [1, side], "pairs": [0]}[shape]
    away = home ^ 1 if shape == "pairs" else np.minimum(home + rng.choice(steps, n), firms - 1)
    firm = rng.permutation(firms)[np.where(np.arange(n) % 4, home, away)]
    cell, z = rng.integers(6, size=n), rng.random(n) < 0.5
    t = z * (1 + cell) + rng.normal(size=n)
    data = {"worker": np.arange(n) // 4, "firm": firm, "cell": cell, "z": z, "t0": t}
    return data | {"y": t + home / 9 + rng.normal(size=n), "weight": rng.lognormal(0, 2, n)}


each_shape = pytest.mark.parametrize("shape", ["chain", "band", "grid", "pairs"])
LINKED = BASE | {"absorb": ["worker", "firm", "cell"], "weights": "weight"}


@each_shape
def test_poorly_linked_effects_equal_the_reference(shape, monkeypatch):
    data = poorly_linked(shape, 150)
    expected = ebgmm.iv(data, **LINKED).first_stage_f
    monkeypatch.setattr(design, "MOST_DENSE_LEVELS", 0)
    assert assert_matches_reference(data, LINKED).first_stage_f == pytest.approx(expected, rel=1e-8)


@each_shape
def test_they_converge_in_few_steps_however_many_they_are(shape, monkeypatch):
    monkeypatch.setattr(large_effects, "MOST_ITERATIONS", 100)  # a plain one needs about 20,000
    data = poorly_linked(shape, 20_000)
    data["spanned"] = np.sin(data["worker"]) + np.cos(data["firm"])
    fit = ebgmm.iv(data, **LINKED, controls="spanned")
    assert "collinear with the other controls and effects: 'spanned'" in notes(fit)
    assert_same(fit, ebgmm.iv(data | {"y": data["y"] + data["spanned"]}, **LINKED), 1e-6)


def test_a_third_effect_that_nearly_follows_the_second_converges_too(monkeypatch):
    monkeypatch.setattr(large_effects, "MOST_ITERATIONS", 100)
    data, rng = poorly_linked("band", 8000), np.random.default_rng(0)
    data["job"] = np.where(
        rng.random(64_000) < 1e-3, rng.integers(300, size=64_000), data["firm"] % 300
    )
    roles = LINKED | {"absorb": ["worker", "firm", "job"]}
    shifted = data | {"y": data["y"] + np.sin(data["job"])}
    assert_same(ebgmm.iv(shifted, **roles), ebgmm.iv(data, **roles), 1e-6)


def test_judges_whom_poorly_linked_effects_span_are_found_out():
    data = poorly_linked("chain", 3000)
    data["cell"] = np.where(data["firm"] % 7, data["cell"], 6)  # a judge for some firms alone
    fit = ebgmm.iv(data, **JUDGES, absorb=["worker", "firm"])
    assert "Dropped 1 moment with no variation left: 6." in fit.notes
    assert len(fit.moments.values) == 5


def test_statistics_too_fine_for_memory_point_to_iv(monkeypatch):
    monkeypatch.setattr("ebgmm_fast.memory.memory_limit", lambda: 2e7)
    data, roles = sample(n=60_000), BASE | {"absorb": ["family", "firm", "year"]}
    with pytest.raises(ebgmm.InputError, match=r"combinations of .* too fine .* Use iv"):
        ebgmm.cell_stats(data, **roles)
    assert ebgmm.iv(data, **roles).nobs == 60_000
    assert ebgmm.cell_stats(rows_of(data, slice(5000)), **roles).nobs == 5000
