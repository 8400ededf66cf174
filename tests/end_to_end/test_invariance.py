"""What must not change a result."""

import numpy as np
import pytest

import ebgmm_fast as ebgmm
from support import BASE, JUDGES, assert_same, numbers, random_moments, repair, sample

pytestmark = pytest.mark.usefixtures("short_chunks")

each_design = pytest.mark.parametrize(
    "roles",
    [
        BASE | {"controls": "d", "absorb": ["cell", "year"]},
        BASE | {"controls": "x0", "instruments": ["z", "w0"], "treatment": ["t0", "t1"]},
        BASE | {"absorb": None},
        JUDGES | {"absorb": "firm"},
    ],
    ids=["one pass", "two passes", "constant only", "judges"],
)


@each_design
def test_any_thread_count_gives_the_same_bits(roles):
    data = sample(n=20_000)
    data["cell"] = np.array([f"c{j}" for j in data["cell"]], dtype=object)
    data["y"][::11] = np.nan
    first, *others = (ebgmm.iv(data, **roles, threads=k) for k in (1, 2, 3, 8, None))
    for other in others:
        assert other.to_dict() == first.to_dict()
        assert other.moments.cov.tobytes() == first.moments.cov.tobytes()


def test_full_size_chunks_give_the_same_bits_too(monkeypatch):
    monkeypatch.undo()
    data = sample(n=700_000)
    one, many = (ebgmm.iv(data, **BASE, threads=k).to_dict() for k in (1, 3))
    assert one == many


@each_design
@pytest.mark.parametrize("by", ["x2", "cell", "y"])
def test_row_order(roles, by):
    data = sample()
    order = np.argsort(data[by])
    assert_same(ebgmm.iv({k: v[order] for k, v in data.items()}, **roles), ebgmm.iv(data, **roles))


@each_design
def test_labels(roles):
    data, rng = sample(), np.random.default_rng(1)
    renamed = data | {
        "cell": rng.integers(-(2**62), 2**62, 9)[data["cell"]],
        "firm": rng.normal(size=60)[data["firm"]],
        "year": data["year"].astype(str),
    }
    assert_same(ebgmm.iv(renamed, **roles), ebgmm.iv(data, **roles))


@each_design
@pytest.mark.parametrize(("y_unit", "t_unit", "z_unit"), [(1e8, 1e-8, 1), (1e-9, 1e5, 1e-4)])
def test_units(roles, y_unit, t_unit, z_unit):
    data = sample()
    z_unit = z_unit if "instruments" in roles else 1
    units = {"y": y_unit, "t0": t_unit, "t1": t_unit, "z": z_unit, "w0": z_unit}
    units |= {"x0": 1e8, "d": 1e-8}
    fit = ebgmm.iv(data, **roles)
    scaled = ebgmm.iv(data | {name: data[name] * unit for name, unit in units.items()}, **roles)
    slope, error = y_unit / t_unit, y_unit / z_unit
    factors = {"mu": error, "sigma2": error**2, "sigma2_raw": error**2}
    for name in ("gmm", "bc", "eb"):
        factors |= {name: slope, f"cov_{name}": slope**2, f"leverage_{name}": error**-2}
    assert_same(scaled, {k: v * factors.get(k, 1) for k, v in numbers(fit).items()})
    assert scaled.notes == fit.notes


def test_treatments_in_very_different_units():
    data, roles = sample(), BASE | {"treatment": ["t0", "t1"]}
    fit = ebgmm.iv(data, **roles)
    scaled = ebgmm.iv(data | {"t0": data["t0"] * 1e9, "t1": data["t1"] * 1e-9}, **roles)
    np.testing.assert_allclose(scaled.eb.params * [1e9, 1e-9], fit.eb.params, rtol=1e-9)
    assert scaled.hausman.df == 2
    assert scaled.hausman.statistic == pytest.approx(fit.hausman.statistic, rel=1e-9)


@each_design
@pytest.mark.parametrize("column", ["y", "t0", "x0", "d"])
def test_adding_a_billion_costs_only_the_rounding_of_the_input(roles, column):
    data = sample()
    shifted = data[column] + 1e9
    expected = ebgmm.iv(data | {column: shifted - 1e9}, **roles)  # exactly the same values
    assert_same(ebgmm.iv(data | {column: shifted}, **roles), expected, rtol=1e-10)


@pytest.mark.parametrize("instrument", ["z", "w0"])
def test_shifting_an_instrument_whose_cells_are_absorbed(instrument):
    data, roles = sample(), BASE | {"instruments": instrument, "absorb": ["cell", "firm"]}
    shifted = data[instrument] + 1e9
    expected = ebgmm.iv(data | {instrument: shifted - 1e9}, **roles)
    assert_same(ebgmm.iv(data | {instrument: shifted}, **roles), expected, rtol=1e-10)


def test_a_year_with_its_square():
    data, roles = sample(), BASE | {"controls": ["year", "square"]}
    centred = data | {"year": data["year"] - 1992, "square": (data["year"] - 1992) ** 2}
    fit = ebgmm.iv(data | {"square": data["year"] ** 2}, **roles)
    assert_same(fit, ebgmm.iv(centred, **roles), rtol=1e-7)


def test_absorbing_an_effect_equals_controlling_for_its_dummies():
    data = sample()
    dummies = {f"in{year}": data["year"] == year for year in range(1991, 1995)}
    fit = ebgmm.iv(data | dummies, **BASE, controls=list(dummies))
    assert_same(fit, ebgmm.iv(data, **BASE | {"absorb": ["cell", "year"]}))


@pytest.mark.parametrize("p", [1, 2, 3])
def test_eb_does_not_depend_on_the_weight_at_a_given_s_and_v(p):
    s = [0, 2.5, 400]
    fit, other = repair(random_moments(p=p)), repair(random_moments(p=p, weight=np.eye(12)))
    assert not np.allclose(fit.bc.params, other.bc.params)
    np.testing.assert_allclose(fit.path(s).params, other.path(s).params, rtol=1e-9)
    np.testing.assert_allclose(fit.path(s).std_errors, other.path(s).std_errors, rtol=1e-9)


@pytest.mark.parametrize("controls", [["d", "dose"], ["x0", "x1"]])
def test_controls_on_very_different_scales(controls):
    data = sample()
    scaled = data | {
        name: data[name] * unit for name, unit in zip(controls, (1e-8, 1e8), strict=True)
    }
    fit = ebgmm.iv(scaled, **BASE, controls=controls)
    assert_same(fit, ebgmm.iv(data, **BASE, controls=controls))
