"""Several sets of instruments, categorical instruments and controls, and interacted effects."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import ebgmm_fast as ebgmm
import reference
from ebgmm_fast import InstrumentSet as Set
from support import BASE, JUDGES, assert_matches_reference, assert_same, notes, rows_of, sample

DATA = sample()
FRAME = pd.DataFrame(DATA).assign(kind=np.array(["low", "mid", "high"])[DATA["d"]])
MODEL = {"outcome": "y", "treatment": "t0"}
TABLE_VII = MODEL | {
    "instruments": [Set(cells=["d", "year"]), Set(cells=["d", "cell"])],
    "absorb": ["year", "cell"],
}
SETS = {
    "as in Table VII": TABLE_VII,
    "one instrument by two labels": MODEL
    | {"instruments": [Set("z", "cell"), Set("z", "year")], "absorb": ["cell", "year"]},
    "a continuous one, nothing absorbed": MODEL
    | {"instruments": [Set("w0", "cell"), Set("w0", "year")], "controls": "x0"},
    "two that do not overlap": MODEL
    | {"instruments": [Set(["z", "w0"], "cell"), Set(["dose", "w1"], "year")], "absorb": "town"},
    "one without cells": MODEL
    | {"instruments": [Set(["w1", "w2"]), Set("w0", "cell")], "absorb": [("year", "half")]},
    "levels and slopes of the same cells": MODEL
    | {"instruments": [Set(cells="cell"), Set("z", "cell")], "absorb": "firm"},
    "three": MODEL
    | {"instruments": [Set(cells="year"), Set("z", "cell"), Set("z", "d")], "absorb": "region"},
}
each_design = pytest.mark.parametrize("roles", SETS.values(), ids=SETS)


@pytest.mark.slow
@each_design
@pytest.mark.parametrize("scheme", [{}, {"weights": "weight"}, {"cluster": "firm"}], ids=str)
@pytest.mark.usefixtures("short_chunks")
def test_every_estimate_equals_the_reference(roles, scheme):
    roles = roles | scheme
    assert_matches_reference(DATA, roles)
    params, cov, _ = reference.ujive(DATA, **roles)
    ujive = ebgmm.ujive(DATA, **roles)
    np.testing.assert_allclose([*ujive.params, *ujive.cov[0]], [*params, *cov[0]], 1e-7)


@each_design
def test_so_do_the_debiased_estimate_and_liml(roles):
    fit = ebgmm.iv(DATA, **roles, debias=True)
    expected = reference.debiased(**reference.joint_estimates(DATA, **roles))
    assert fit.debiased.strength == pytest.approx(expected.strength, rel=1e-6)
    assert fit.debiased.score_test(1).statistic == pytest.approx(expected.score([1]), rel=1e-6)
    params, _ = reference.liml(*reference.partialled(DATA, **roles)[:3])
    np.testing.assert_allclose(fit.liml().params, params, 1e-7)


@each_design
def test_no_order_of_sets_levels_or_rows_matters(roles):
    rng = np.random.default_rng(0)
    data = rows_of(DATA, rng.permutation(3000))
    data |= {name: rng.permutation(2000)[data[name]] for name in ("cell", "year", "d")}
    found = ebgmm.iv(data, **roles | {"instruments": roles["instruments"][::-1]})
    assert_same(found, ebgmm.iv(DATA, **roles), 1e-7)


def test_each_set_may_have_a_mean_of_its_own_if_they_act_alike():
    """Here both sets' common errors are a direct effect of z."""
    roles = SETS["one instrument by two labels"]
    fit, moved = (ebgmm.iv(DATA | {"y": DATA["y"] + k * DATA["z"]}, **roles) for k in (0, 5))
    np.testing.assert_allclose(moved.bc.params, fit.bc.params, 1e-9)
    assert (moved.mu - fit.mu) / 3000**0.5 == pytest.approx(5 / 2)


def test_an_instrument_far_from_zero_keeps_its_digits():
    roles = MODEL | {
        "instruments": [Set("w0", "cell"), Set("w1", "year")],
        "absorb": ["cell", "year"],
    }
    exact = {name: np.round(DATA[name] * 2**20) / 2**20 for name in ("w0", "w1")}
    moved = {"w0": exact["w0"] + 1e7 * DATA["cell"], "w1": exact["w1"] + 1e8}
    assert_same(ebgmm.iv(DATA | moved, **roles), ebgmm.iv(DATA | exact, **roles))


def test_their_statistics_add_save_and_pickle(tmp_path):
    roles = TABLE_VII | {"absorb": ["cell", ("year", "half")], "cluster": ["firm", "town"]}
    stats = sum(ebgmm.cell_stats(FRAME[k::2], **roles) for k in (0, 1))
    stats.save(tmp_path / "stats")
    for each in (ebgmm.CellStats.load(tmp_path / "stats"), pickle.loads(pickle.dumps(stats))):
        assert each.fit().to_dict() == stats.fit().to_dict()
    np.testing.assert_allclose(stats.fit().bc.cov, ebgmm.iv(DATA, **roles).bc.cov, 1e-8)
    with pytest.raises(ebgmm.InputError, match="absorb is"):
        stats + ebgmm.cell_stats(DATA, **roles | {"absorb": ["cell", "year", "half"]})


def test_moments_are_labelled_by_set_and_every_analysis_runs():
    fit = ebgmm.iv(DATA, **SETS["one instrument by two labels"])
    assert fit.moments.labels[::9] == (("z × cell", 0), ("z × year", 1990))
    assert "z by cell; z by year" in str(fit)
    by_set = {label: label[0] for label in fit.moments.labels}
    assert fit.feature_test({"set": by_set}, cell_noise=True).df >= 1
    assert len(fit.predicted_errors().values) == 14
    assert len(fit.plot().axes) == 4


@pytest.mark.parametrize(
    ("sets", "cause"),
    [
        ([Set("z", "cell"), Set("z", "region")], "z × region add nothing to the other sets"),
        ([Set(cells=["d", "year"]), Set("d", "cell")], "overlap and are in different units"),
    ],
)
def test_where_exchangeability_is_not_defined_only_gmm_is_reported(sets, cause):
    roles = MODEL | {"instruments": sets, "absorb": ["cell", "year"]}
    fit = ebgmm.iv(DATA, **roles, debias=True, dispersion="reml")
    expected = reference.repair(**reference.iv_moments(DATA, **roles))
    np.testing.assert_allclose(fit.gmm.cov, expected["cov_gmm"], 1e-8)
    assert fit.j_test.statistic == pytest.approx(expected["J"])
    assert all(cause in each.withheld for each in (fit.bc, fit.eb, fit.debiased))
    assert np.isnan([fit.mu, fit.sigma2, fit.kappa]).all()
    assert "nan" not in str(fit) + str(ebgmm.table([fit]))
    assert len(fit.plot().axes) == 1
    for call in (
        fit.visual_iv,
        fit.predicted_errors,
        lambda: ebgmm.iv(DATA, **roles, differenced=True),
        lambda: ebgmm.repair(fit.moments, differenced=True).visual_iv(),
    ):
        with pytest.raises(ebgmm.InputError, match=cause):
            call()


def test_sets_in_different_units_draw_a_warning():
    with pytest.warns(ebgmm.InferenceWarning, match="only if their instruments share their units"):
        ebgmm.iv(DATA, **SETS["two that do not overlap"])
    assert "units" not in notes(ebgmm.iv(DATA, **TABLE_VII))


def test_clustering_by_the_cells_of_one_set_withholds_bc():
    fit = ebgmm.iv(DATA, **TABLE_VII, cluster="cell")
    assert "nest inside" in fit.bc.withheld
    assert "only if the cells of one set of instruments" in notes(fit)


def test_a_set_that_another_contains_is_left_out():
    fit = ebgmm.iv(DATA, **MODEL, instruments=["z", Set("z", "cell")], absorb="cell")
    assert_same(fit, ebgmm.iv(DATA, **BASE))
    assert "another term or an effect contains it: 'z'" in notes(fit)


def test_cells_beside_sets_are_refused():
    with pytest.raises(ebgmm.InputError, match="has its own cells"):
        ebgmm.iv(DATA, **TABLE_VII, cells="half")


class TestTextAndCategoricals:
    @pytest.mark.parametrize(
        "data",
        [
            FRAME,
            FRAME.astype({"kind": object}),
            FRAME.assign(kind=FRAME["d"].astype("category")),
            pl.from_pandas(FRAME),
            pl.from_pandas(FRAME).cast({"kind": pl.Categorical}),
            pa.table(FRAME),
            pa.table(FRAME.astype({"kind": "category"})),
            DATA | {"kind": FRAME["kind"].tolist()},
            DATA | {"kind": FRAME["kind"].to_numpy(str)},
        ],
        ids=range(9),
    )
    def test_a_control_is_an_effect_and_an_instrument_keeps_all_its_levels(self, data):
        fit = ebgmm.iv(data, **BASE, controls=["x0", "kind"])
        assert_same(fit, ebgmm.iv(DATA, **BASE | {"absorb": ["cell", "d"]}, controls="x0"))
        fit = ebgmm.iv(data, **BASE | {"instruments": "kind"})
        assert len(fit.moments.labels) == 27
        assert_same(fit, ebgmm.iv(DATA, **JUDGES | {"cells": ["cell", "d"]}, absorb="cell"))

    def test_beside_a_numeric_instrument_it_is_a_set_of_its_own(self):
        sets = [Set("z", "cell"), Set(cells=["cell", "d"])]
        fit = ebgmm.iv(FRAME, **BASE | {"instruments": ["z", "kind"]})
        assert_same(fit, ebgmm.iv(DATA, **MODEL, instruments=sets, absorb="cell"))

    @pytest.mark.parametrize("ending", ["csv", "parquet", "dta"])
    def test_in_files(self, ending, tmp_path):
        data = FRAME.assign(kind=FRAME["kind"].where(FRAME["row"] % 9 > 0))
        writer = {"csv": data.to_csv, "parquet": data.to_parquet, "dta": data.to_stata}[ending]
        writer(path := tmp_path / f"rows.{ending}")
        assert_same(
            ebgmm.iv(path, **BASE, controls="kind"), ebgmm.iv(data, **BASE, controls="kind")
        )

    def test_numbers_held_as_text_never_become_labels_silently(self, tmp_path):
        with pytest.raises(ebgmm.InputTypeError, match=r"'x0' .* holds numbers as text"):
            ebgmm.iv(FRAME.astype({"x0": str}), **BASE, controls="x0")
        with pytest.warns(ebgmm.InferenceWarning, match="'d' holds numbers as text"):
            ebgmm.iv(FRAME.astype({"d": str}), **BASE, controls="d")
        gaps = FRAME["x0"].astype(str).where(FRAME["row"] % 3 == 0, "n.a.")
        with pytest.raises(ebgmm.InputTypeError, match="holds numbers as text"):
            ebgmm.iv(FRAME.assign(x0=gaps), **BASE, controls="x0")
        stray = FRAME.assign(d=FRAME["d"].astype(object).where(FRAME["row"] != 3, "unknown"))
        stray.to_csv(tmp_path / "a.csv")
        for data in (stray, tmp_path / "a.csv"):
            with pytest.raises((ebgmm.InputError, ebgmm.InputTypeError), match=r"'d'.*unknown"):
                ebgmm.iv(data, **BASE, controls="d")
