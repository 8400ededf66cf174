"""The debiased estimate, its score test and confidence set, and the effective F."""

import json
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ebgmm_fast as ebgmm
import reference
from ebgmm_fast.linalg.low_rank import SparsePlusLowRank
from ebgmm_fast.report.text import score_set_text
from ebgmm_fast.simulation.weak_designs import CellDesign, Paper
from support import BASE, DESIGNS, JUDGES, notes, rows_of, sample

DATA = sample()
each_design = pytest.mark.parametrize("roles", DESIGNS.values(), ids=DESIGNS)


def debiased(data, roles, **options):
    return ebgmm.iv(data, **roles, **options, debias=True).debiased


def assert_equals_reference(found, expected, rtol=1e-7):
    for name in ("params", "cov", "strength"):
        np.testing.assert_allclose(
            getattr(found, name), getattr(expected, name), rtol, err_msg=name
        )
    for steps in (-30, 1, 4):
        value = expected.params + steps * np.sqrt(expected.cov.diagonal())
        assert found.score_test(value).statistic == pytest.approx(expected.score(value), rel=rtol)


def assert_same(found, expected, rtol=1e-8):
    np.testing.assert_allclose(found.params, expected.params, rtol)
    np.testing.assert_allclose(found.cov, expected.cov, rtol)
    np.testing.assert_allclose(found.strength, expected.strength, rtol)
    np.testing.assert_allclose(found.conf_set(), expected.conf_set(), 10 * rtol)


def weak_fit(first_stage, draw=0):
    scenario = Paper(rho=0.9, n=4000, m=20, first_stage=first_stage)
    return ebgmm.iv(scenario.data(0, draw), **scenario.roles, debias=True)


class TestAgainstTheReference:
    @pytest.mark.slow
    @each_design
    @pytest.mark.parametrize("treatment", ["t0", ["t0", "t1"]], ids=["one", "two"])
    @pytest.mark.usefixtures("short_chunks")
    def test_with_exact_leverages(self, roles, treatment):
        roles = roles | {"treatment": treatment}
        expected = reference.debiased(**reference.joint_estimates(DATA, **roles))
        assert_equals_reference(debiased(DATA, roles), expected)

    @pytest.mark.slow
    @each_design
    @pytest.mark.parametrize(
        "scheme",
        [{"weights": "weight"}, {"cluster": "firm"}, {"cluster": "family", "weights": "weight"}],
        ids=str,
    )
    def test_with_a_degrees_of_freedom_factor(self, roles, scheme):
        roles = roles | scheme
        joint = reference.joint_estimates(DATA, lost=reference.lost_freedom(DATA, **roles), **roles)
        assert_equals_reference(debiased(DATA, roles), reference.debiased(**joint))

    def test_three_treatments(self):
        roles = BASE | {"treatment": ["t0", "t1", "t2"], "instruments": ["z", "w0"]}
        expected = reference.debiased(**reference.joint_estimates(DATA, **roles))
        assert_equals_reference(debiased(DATA, roles), expected)

    @pytest.mark.slow
    @pytest.mark.parametrize(
        "roles",
        [
            BASE | {"controls": ["x0", "d"], "absorb": ["cell", "year"]},
            BASE | {"absorb": None, "treatment": ["t0", "t1"]},
            BASE | {"instruments": ["z", "w0"], "absorb": "town"},
            JUDGES | {"controls": "x0", "absorb": "year"},
        ],
        ids=["cell effects", "a constant only", "two instruments", "judges"],
    )
    def test_many_moments_keep_their_structure(self, roles):
        data = sample(n=5000, cells=320)
        fit = ebgmm.iv(data, **roles, debias=True)
        assert isinstance(fit.moments.source.linear.joint.cov[0][1], SparsePlusLowRank)
        expected = reference.debiased(**reference.joint_estimates(data, **roles))
        assert_equals_reference(fit.debiased, expected, rtol=1e-6)

    def test_a_row_that_is_fitted_exactly_adds_no_noise_and_draws_a_warning(self):
        data = DATA | {"cell": np.where(DATA["row"] < 2, 50 + DATA["row"], DATA["cell"])}
        with pytest.warns(ebgmm.InferenceWarning, match="fit 2 rows exactly.*score test included"):
            found = debiased(data, JUDGES)
        assert_equals_reference(
            found, reference.debiased(**reference.joint_estimates(data, **JUDGES))
        )

    @each_design
    def test_the_effective_f(self, roles):
        joint = reference.joint_estimates(DATA, **roles)
        pi, weight = joint["coefficients"][:, 1], np.linalg.inv(joint["P"])
        expected = pi @ weight @ pi / np.trace(weight @ joint["C"][1, 1])
        assert ebgmm.iv(DATA, **roles, debias=True).effective_f == pytest.approx(expected)


class TestInvariances:
    @pytest.mark.parametrize("scheme", [{}, {"weights": "weight", "cluster": "firm"}], ids=str)
    def test_asking_for_it_changes_nothing_else(self, scheme):
        roles = BASE | scheme | {"controls": "x0", "absorb": ["cell", "year"]}
        plain, both = (ebgmm.iv(DATA, **roles, debias=each) for each in (False, True))
        assert (plain.debiased, plain.effective_f) == (None, None)
        assert plain.to_dict().items() <= (both.to_dict() | {"notes": list(plain.notes)}).items()

    @pytest.mark.parametrize(
        "option",
        [{"differenced": True}, {"weighting": "efficient"}, {"dispersion": "reml"}],
        ids=str,
    )
    def test_no_other_option_changes_it(self, option):
        assert_same(debiased(DATA, BASE, **option), debiased(DATA, BASE))

    def test_an_error_common_to_all_instruments_does_not_move_it(self):
        assert_same(debiased(DATA | {"y": DATA["y"] + 7 * DATA["z"]}, BASE), debiased(DATA, BASE))

    @pytest.mark.parametrize(("of_y", "of_t"), [(1e8, 1e-6), (1e-7, 1e5)])
    def test_units_and_a_huge_effect(self, of_y, of_t):
        roles, shift = BASE | {"controls": "x0"}, 1e4
        y, t = (DATA["y"] + shift * DATA["t0"]) * of_y, DATA["t0"] * of_t
        found, expected = debiased(DATA | {"y": y, "t0": t}, roles), debiased(DATA, roles)
        unit = of_y / of_t
        np.testing.assert_allclose(found.params / unit - shift, expected.params, 1e-6)
        np.testing.assert_allclose(found.std_errors / unit, expected.std_errors, 1e-6)
        np.testing.assert_allclose(
            np.divide(found.conf_set(), unit) - shift, expected.conf_set(), 1e-6
        )

    def test_frequency_weights_are_repeated_rows(self):
        roles, repeated = (
            BASE | {"controls": "x0"},
            rows_of(DATA, DATA["row"].repeat(DATA["count"])),
        )
        found = debiased(DATA, roles, weights="count", weight_type="frequency")
        assert_same(found, debiased(repeated, roles))

    def test_the_scale_of_sampling_weights_is_free(self):
        roles = BASE | {"weights": "weight"}
        assert_same(debiased(DATA | {"weight": DATA["weight"] * 1e6}, roles), debiased(DATA, roles))

    def test_effects_within_the_clusters_cost_no_freedom(self):
        """With effects for pairs of rows, the mean leverage is a half."""
        data = DATA | {"pair": DATA["row"] // 2}
        fit = ebgmm.iv(data, **BASE | {"absorb": "pair"}, cluster="pair", debias=True)
        exact = ebgmm.iv(data, **BASE | {"absorb": "pair"}, debias=True)
        assert fit.effective_f == pytest.approx(exact.effective_f, rel=0.01)

    @pytest.mark.parametrize("scheme", [{}, {"weights": "weight"}, {"cluster": "firm"}], ids=str)
    def test_stored_statistics_hold_all_that_it_needs(self, scheme, tmp_path):
        roles = BASE | scheme | {"controls": "d", "absorb": ["cell", "year"]}
        shards = (ebgmm.cell_stats(rows_of(DATA, slice(k, None, 3)), **roles) for k in range(3))
        sum(shards).save(tmp_path / "stats.npz")
        found = ebgmm.CellStats.load(tmp_path / "stats.npz").fit(debias=True).debiased
        assert_same(found, debiased(DATA, roles))

    def test_repairing_the_moments_again_keeps_it(self):
        fit = ebgmm.iv(DATA, **BASE, debias=True)
        assert_same(ebgmm.repair(fit.moments, differenced=True).debiased, fit.debiased)


class TestConfidenceSet:
    @pytest.mark.slow
    @pytest.mark.parametrize("first_stage", [0, 0.3, 0.6, 5])
    def test_it_holds_just_the_values_that_the_test_accepts(self, first_stage):
        shapes = set()
        for draw in range(6):
            found = weak_fit(first_stage, draw).debiased
            for level in (0.5, 0.95):
                pieces = found.conf_set(level)
                ends = np.ravel(pieces)
                assert (np.diff(ends) > 0).all()
                for value in 1 + np.tan(np.linspace(-1.57, 1.57, 61)):
                    is_inside = any(low <= value <= high for low, high in pieces)
                    assert is_inside == (found.score_test(value).pvalue >= 1 - level)
                for end in ends[np.isfinite(ends)]:
                    assert found.score_test(end).pvalue == pytest.approx(1 - level, abs=1e-6)
                shapes.add(tuple(np.isfinite(ends)))
        assert ((False, False) in shapes) == (first_stage < 1)  # the whole line
        assert first_stage < 5 or shapes == {(True, True)}

    def test_it_can_be_two_rays(self):
        sets = (weak_fit(0.3, draw).debiased.conf_set() for draw in range(30))
        assert any(
            len(each) == 2 and (each[0][0], each[1][1]) == (-np.inf, np.inf) for each in sets
        )

    def test_its_printed_ends_keep_their_digits_however_large_the_standard_error(self):
        found = {"conf_set": [[None, 1.915], [2.678, None]], "std_errors": [268.0]}
        assert score_set_text(found) == "(-inf, 1.915] and [2.678, inf)"

    def test_with_a_strong_first_stage_it_is_about_the_interval(self):
        scenario = CellDesign(m=200, first_stage=8)
        found = debiased(scenario.data(0, 0), scenario.roles)
        np.testing.assert_allclose(
            found.conf_set(), found.conf_int(), atol=0.05 * found.std_errors[0]
        )

    def test_threads_and_pickles_may_share_a_result(self):
        fit, values = weak_fit(1), np.linspace(-50, 50, 40)
        expected = list(map(pickle.loads(pickle.dumps(fit)).debiased.score_test, values))
        with ThreadPoolExecutor(4) as pool:
            assert list(pool.map(fit.debiased.score_test, values)) == expected

    @pytest.mark.parametrize(
        ("cause", "call"),
        [
            ("level must lie between 0 and 1", lambda one, two: one.conf_set(95)),
            ("for one treatment, and this model has 2", lambda one, two: two.conf_set()),
            ("one number for each treatment, 2 in all", lambda one, two: two.score_test(0)),
            ("NaN or infinite", lambda one, two: one.score_test(np.inf)),
            ("debias must be one of", lambda one, two: ebgmm.iv(DATA, **BASE, debias="yes")),
        ],
    )
    def test_bad_input(self, cause, call):
        with pytest.raises(ebgmm.InputError, match=cause):
            call(debiased(DATA, BASE), debiased(DATA, BASE | {"treatment": ["t0", "t1"]}))


class TestDoubts:
    def test_without_signal_the_estimate_is_withheld_and_the_test_stands(self):
        fit = next(f for f in (weak_fit(0, draw) for draw in range(20)) if f.debiased.strength < 0)
        assert "no larger than its own noise" in fit.debiased.withheld
        assert "The debiased estimate is withheld" in notes(fit)
        assert np.isnan([*fit.debiased.params, *fit.debiased.std_errors]).all()
        assert 0 < fit.debiased.score_test(1).pvalue < 1
        assert "inf)" in str(fit)
        assert "nan" not in str(fit)
        stored = json.loads(json.dumps(fit.to_dict(), allow_nan=False))["debiased"]
        assert (stored["params"], stored["conf_set"][0][0]) == ([None], None)

    def test_small_strength_draws_a_warning_and_large_strength_none(self):
        assert "strength is small" in notes(weak_fit(0.6))
        assert "strength is small" not in notes(weak_fit(2))

    def test_the_warning_of_weak_instruments_names_it(self):
        scenario = Paper(first_stage=0.5)
        with pytest.warns(ebgmm.InferenceWarning, match="weak.*debias=True"):
            ebgmm.iv(scenario.data(0, 0), **scenario.roles)

    def test_cells_inside_clusters_withhold_it_all(self):
        fit = ebgmm.iv(DATA, **BASE, cluster="cell", debias=True)
        assert "nest inside the clusters" in fit.debiased.withheld
        assert fit.debiased.score_test(0).withheld == fit.debiased.withheld
        assert fit.effective_f is None
        weak = ebgmm.iv(DATA | {"t0": DATA["x0"]}, **BASE, cluster="cell")
        assert "only in a design that has EB" in notes(weak)
        with pytest.raises(ebgmm.InputError, match="nest inside the clusters"):
            fit.debiased.conf_set()

    def test_a_first_stage_common_to_all_instruments_is_no_signal(self):
        frame = pd.DataFrame(DATA)
        noise = frame["x0"] - frame.groupby(["cell", "z"])["x0"].transform("mean")
        found = debiased(frame.assign(t0=frame["z"] + noise), BASE)
        assert "the same for every instrument" in found.withheld
        full_compliance = debiased(frame.assign(t0=frame["z"]), BASE)
        assert full_compliance.score_test(0).withheld == found.withheld

    def test_rows_that_only_the_instruments_fit_exactly_are_told_from_singletons(self):
        is_first = ~pd.Series(DATA["cell"]).duplicated().to_numpy()
        for is_alone, is_doubted in ((is_first, False), (~is_first & (DATA["cell"] < 3), True)):
            data = DATA | {"own": np.where(is_alone, DATA["row"], -1)}
            fit = ebgmm.iv(data, **JUDGES | {"absorb": "own"}, debias=True)
            assert ("fit 3 rows exactly" in notes(fit)) == is_doubted
            assert ("exactly" in notes(fit)) == is_doubted

    def test_it_is_withheld_if_no_noise_can_be_measured(self):
        data = rows_of(DATA, slice(120)) | {"cell": np.minimum(np.arange(120) // 2, 50)}
        assert "too few independent rows" in debiased(data, BASE | {"instruments": "w0"}).withheld

    @pytest.mark.slow
    def test_few_moments_get_t_intervals_and_a_warning_about_the_score_test(self):
        scenario = CellDesign(m=6, first_stage=8, error_spread=3)
        fits = [ebgmm.iv(scenario.data(0, k), **scenario.roles, debias=True) for k in range(300)]
        assert "score test seldom rejects" in notes(fits[0])
        assert "Debiased" in next(line for line in str(fits[0]).splitlines() if "freedom" in line)
        ends = np.array([fit.debiased.conf_int()[0] for fit in fits])
        assert np.mean((ends[:, 0] > 1) | (ends[:, 1] < 1)) < 0.08  # 13% with normal intervals

    def test_a_value_in_a_series_is_matched_by_name(self):
        found = debiased(DATA, BASE | {"treatment": ["t0", "t1"]})
        assert found.score_test(pd.Series({"t1": 3, "t0": 1})) == found.score_test([1, 3])

    def test_a_first_stage_without_noise_has_infinite_strength(self):
        fit = ebgmm.iv(DATA | {"t0": DATA["z"] * (1 + DATA["cell"])}, **BASE, debias=True)
        assert fit.debiased.strength == fit.effective_f == np.inf
        ((low, high),) = fit.debiased.conf_set()
        assert low < fit.debiased.params[0] < high
        assert "infinite" in str(fit)

    def test_instruments_on_wildly_different_scales_withhold_it(self):
        roles = BASE | {"instruments": ["z", "w0"]}
        assert "differ in scale" in debiased(DATA | {"w0": DATA["w0"] * 1e7}, roles).withheld

    @pytest.mark.parametrize(
        ("change", "cause"),
        [({"weight_spread": 1.2}, "unequal weights"), ({"cluster_rows": 5}, "Few clusters")],
    )
    def test_little_independent_data_behind_each_moment_draws_a_warning(self, change, cause):
        for rows, is_doubted in ((20, True), (2000, False)):
            scenario = CellDesign(m=100, rows=rows, judges=True, **change)
            fit = ebgmm.iv(scenario.data(0, 0), **scenario.roles, debias=True)
            assert (cause in notes(fit)) == is_doubted


def test_it_shows_in_every_report():
    fit, plain = ebgmm.iv(DATA, **BASE, debias=True), ebgmm.iv(DATA, **BASE)
    table, figure = ebgmm.table([plain, fit]), fit.plot()
    for text in (str(fit), fit._repr_html_(), str(table), table.to_latex(), table.to_markdown()):
        for part in ("Debiased", "Effective F", f"{fit.debiased.strength:,.2f}", "not the paper"):
            assert part in " ".join(text.split())
    assert "Debiased" not in str(plain) + str(ebgmm.table([plain]))
    assert fit.tidy().set_index("estimator").loc["Debiased", "estimate"] == fit.debiased.params[0]
    assert fit.to_dict()["debiased"]["conf_set"] == [list(fit.debiased.conf_set()[0])]
    assert "Debiased" in [label.get_text() for label in figure.axes[1].get_yticklabels()]


@pytest.mark.slow
@pytest.mark.parametrize(
    "scenario",
    [
        Paper(n=4000, rho=0.9, sigma=0),
        CellDesign(m=100, rows=20, judges=True, first_stage=0),
        CellDesign(rows=100, cluster_rows=5, weight_spread=0.5, treatments=2),
    ],
    ids=["the paper's design", "judges, no first stage", "two treatments, weights and clusters"],
)
def test_the_score_test_holds_its_size(scenario):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ebgmm.InferenceWarning)
        found = (debiased(scenario.data(0, draw), scenario.roles) for draw in range(250))
        pvalues = [each.score_test(scenario.effects).pvalue for each in found]
    assert stats.kstest(pvalues, "uniform").pvalue > 0.005
    assert np.mean(np.less(pvalues, 0.05)) < 0.09
