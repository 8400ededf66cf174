"""Rounding error must not decide a rank, nor cost a fit its digits."""

import numpy as np
import pytest

import ebgmm_fast as ebgmm
from ebgmm_fast.products import routes
from support import BASE, JUDGES, assert_same, rows_of, sample

each_order = pytest.mark.parametrize("order", range(6))
each_polynomial = pytest.mark.parametrize(("start", "degree"), [(2010, 2), (40, 3), (40, 4)])

DATA = sample()


@pytest.fixture(params=["groups", "rows"])
def rtol(request, monkeypatch):
    if request.param == "rows":
        monkeypatch.setattr(routes, "MOST_GROUPS", 0)
    return 1e-7


def with_powers(order, start, degree):
    """The rows in some order, with the powers of the cell number raw and centred."""
    rows = np.random.default_rng(order).permutation(3000)
    data = {name: column[rows] for name, column in sample(cells=10).items()}
    powers = range(1, degree + 1)
    raw = {f"p{k}": (data["cell"] + start) ** k / 3 for k in powers}
    centred = {f"p{k}": (data["cell"] - 4.5) ** k for k in powers}
    return data | raw, data | centred, list(raw)


@each_order
@each_polynomial
def test_controls_that_span_some_of_the_cells(order, start, degree, rtol):
    raw, centred, controls = with_powers(order, start, degree)
    fit = ebgmm.iv(raw, **JUDGES, controls=controls)
    assert len(fit.moments.values) == 9 - degree
    assert_same(fit, ebgmm.iv(centred, **JUDGES, controls=controls), rtol)


@each_order
@each_polynomial
def test_controls_that_span_an_instrument(order, start, degree, rtol):
    raw, centred, controls = with_powers(order, start, degree)
    roles = {"outcome": "y", "treatment": "t0", "controls": controls}
    dense = ["w0", "w1", "w2", "w3"]
    fit = ebgmm.iv(
        raw | {"spanned": centred[controls[-1]]}, **roles, instruments=[*dense, "spanned"]
    )
    assert fit.moments.labels == tuple(dense)
    assert_same(fit, ebgmm.iv(centred, **roles, instruments=dense), rtol)


@each_order
@each_polynomial
@pytest.mark.usefixtures("rtol")
def test_controls_that_span_the_treatment(order, start, degree):
    raw, centred, controls = with_powers(order, start, degree)
    with pytest.raises(ebgmm.InputError, match="'t0' has no variation"):
        ebgmm.iv(raw | {"t0": centred[controls[-1]]}, **JUDGES, controls=controls)


@each_order
def test_instruments_that_span_a_control(order):
    raw, centred, powers = with_powers(order, 2010, 2)
    roles = {"outcome": "y", "treatment": "t0", "controls": "spanned"}
    fit = ebgmm.iv(raw | {"spanned": centred["p2"]}, **roles, instruments=[*powers, "w0", "w1"])
    plain = ebgmm.iv(raw | {"spanned": centred["p2"]}, **roles, instruments=["p1", "w0", "w1"])
    assert len(fit.moments.values) == 3
    np.testing.assert_allclose(fit.gmm.params, plain.gmm.params, rtol=1e-7)
    np.testing.assert_allclose(fit.gmm.cov, plain.gmm.cov, rtol=1e-6)


@each_order
def test_a_control_that_a_second_effect_nearly_spans(order):
    data = with_powers(order, 0, 1)[0]
    roles = JUDGES | {"absorb": ["firm", "year"], "controls": "x"}
    pattern = data["cell"] % 2
    fit = ebgmm.iv(data | {"x": pattern + 2e4 * data["year"]}, **roles)
    assert_same(fit, ebgmm.iv(data | {"x": pattern}, **roles))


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
