"""The paper's design, the Monte Carlo driver, and the tables that they give."""

import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_info

import ebgmm_fast as ebgmm
import reference
from ebgmm_fast.simulation import Design, driver, monte_carlo, published
from ebgmm_fast.simulation.comparison import Entry
from ebgmm_fast.simulation.diagnostics import exact_diagnostics, plug_in_error
from ebgmm_fast.simulation.results import Measured
from ebgmm_fast.simulation.tables import PATH
from ebgmm_fast.simulation.weak_designs import Paper
from ebgmm_fast.simulation.weak_study import study_runner
from ebgmm_fast.threads import serial_blas
from support import run

ROLES = {"outcome": "y", "treatment": "t", "instruments": "z", "cells": "cell"}
REGIONS = np.arange(40)[:, None] // 2 % 4 == np.arange(3)


@pytest.fixture(scope="module")
def baseline():
    return monte_carlo(Design(), 2000, seed=1, comparisons=True, features=REGIONS)


def assert_as_printed(values, printed):
    for value, text in zip(values, printed.split(), strict=True):
        assert value == pytest.approx(float(text), abs=10.0 ** -len(text.partition(".")[2]))


def assert_within_simulation_error(ours, draws, theirs, their_draws):
    assert ours.value == pytest.approx(
        theirs, abs=3.5 * ours.error * np.sqrt(1 + draws / their_draws)
    )


def test_the_exact_risk_ratios():
    assert_as_printed([d.risk_ratio for d in PATH], "0.924 0.936 0.945 0.953 0.956 0.958 0.959")
    by_sigma = [Design(sigma=sigma).risk_ratio for sigma in (0, 2, 4, 8, 16)]
    assert_as_printed(by_sigma, "0.943 0.947 0.953 0.936 0.861")


def test_the_exact_rows_of_table_b1():
    norms, traces, residuals, bc, eb = np.array([exact_diagnostics(d) for d in PATH]).T
    assert_as_printed(norms, "390 513 673 955 1251 1645 2360")
    assert_as_printed(residuals, "2.29 2.33 2.36 2.38 2.39 2.40 2.40")
    assert_as_printed(1e3 * bc, "0.491 0.284 0.172 0.0915 0.0560 0.0338 0.0172")
    assert_as_printed(1e3 * eb, "0.889 0.477 0.273 0.136 0.0800 0.0470 0.0232")
    # What the paper's formula gives. The paper prints 209, 209, 210, 207, 206, 205 and 205.
    assert_as_printed(traces, "215.2 213.1 211.1 208.6 207.2 206.2 205.2")


@pytest.mark.parametrize(("design", "papers"), [(PATH[0], 4.27), (PATH[2], 1.86)])
def test_the_simulated_row_of_table_b1(design, papers):
    assert_within_simulation_error(plug_in_error(design, 2000, 1, None), 2000, papers, 4000)


@pytest.mark.parametrize("name", [*published.TABLE_1, *published.TABLE_C1])
def test_tables_1_and_c1(baseline, name):
    papers = [float(text) for text in (published.TABLE_1 | published.TABLE_C1)[name].split()]
    ours = [f(name) for f in (baseline.bias, baseline.std, baseline.rmse, baseline.rejection)]
    draws = [1000] * 4
    if "mbtsls" in name:  # an independent transcription's rates, which are not the paper's
        papers[3], draws[3] = {"mbtsls": 0.132, "diff_mbtsls": 0.036}[name], 4000
    for figure, paper, count in zip(ours, papers, draws, strict=True):
        assert_within_simulation_error(figure, baseline.draws, paper, count)


@pytest.mark.parametrize("name", ["hausman", "cell_noise", "features"])
def test_the_tests_hold_their_size(baseline, name):
    assert_within_simulation_error(baseline.rejection(name), 2000, 0.05, np.inf)


def test_the_feature_test_has_power_except_along_the_first_stage():
    def rejects(shift):
        design = Design(shift=8 * shift / shift.std())
        return monte_carlo(design, 300, features=REGIONS).rejection("features").value

    assert rejects(Design().shares ** -0.5) > 0.45
    assert rejects(REGIONS[:, 0]) > 0.75
    assert rejects(Design().population.jacobian[:, 0]) < 0.1


def test_reml_rejects_less_often_and_estimates_sigma2_better(baseline):
    reml = monte_carlo(Design(), 2000, seed=1, dispersion="reml")
    assert reml.rejection("eb").value < baseline.rejection("eb").value - 0.01
    assert reml.rmse("eb").value < 1.01 * baseline.rmse("eb").value
    ours, papers = (s.statistics["sigma2"] - s.statistics["true_sigma2"] for s in (reml, baseline))
    assert ours.std() < 0.8 * papers.std()


def test_a_draw_equals_the_dense_reference(baseline):
    for draw in (0, 1999):
        drawn = Design().sample(1, draw)
        columns = [
            group[k] for group in (baseline.params, baseline.std_errors) for k in published.TABLE_1
        ]
        ours = np.array([*columns, baseline.statistics["j"]])[:, draw]
        assert_allclose(ours, reference.table_one_draw(**drawn.data, errors=drawn.errors), 1e-9)


@pytest.mark.parametrize("dispersion", ["moments", "j", "reml"])
@pytest.mark.parametrize("n", [600, 10_000])  # the first leaves cells empty
def test_every_draw_equals_the_public_functions_on_its_sample(dispersion, n):
    design = Design(n=n, effect=-2, noise=0.5, rho=-0.6, mu=3, sigma=11)
    study = monte_carlo(design, 6, dispersion=dispersion, comparisons=True, features=REGIONS)
    sizes = set()
    for draw in range(6):
        drawn = design.sample(draw=draw)
        fit, diff = (
            ebgmm.iv(drawn.data, **ROLES, dispersion=dispersion, differenced=d) for d in (0, 1)
        )
        b = drawn.errors[list(fit.moments.labels)]
        sizes.add(len(b))
        oracle = fit.oracle(b.mean(), b.var(ddof=1))
        expected = [fit.gmm, fit.bc, fit.eb, oracle.bc, oracle.eb, diff.gmm, diff.bc, diff.eb]
        for name, estimate in zip(
            study.params, [*expected, diff.mbtsls(), fit.mbtsls()], strict=True
        ):
            ours = [study.params[name][draw], study.std_errors[name][draw]]
            assert_allclose(ours, [*estimate.params, *estimate.std_errors], 1e-6, err_msg=name)
            if not estimate.withheld:
                ends = estimate.conf_int(1 - max(study.pvalues[name][draw], 1e-15))[0]
                assert study.pvalues[name][draw] < 1e-9 or np.abs(ends + 2).min() < 1e-5
        test = fit.feature_test({"cell": range(40), **dict(enumerate(REGIONS.T))}, cell_noise=True)
        ours = [study.pvalues[name][draw] for name in ("hausman", "cell_noise", "features")]
        assert_allclose(ours, [fit.hausman.pvalue, test.pvalues[0], test.pvalue], 1e-6)
    assert (sizes == {40}) == (n > 600)


def test_a_large_sample_has_the_population_matrices():
    design = Design(n=2_000_000, m=5, noise=2, rho=0.5, sigma=0, mu=0)
    data, population = design.sample().data, design.population
    moments = ebgmm.iv(data, **ROLES).moments
    assert_allclose(moments.jacobian, population.jacobian, atol=0.006)
    assert_allclose(moments.weight, population.weight, rtol=0.03)
    assert_allclose(moments.cov, population.cov, rtol=0.03)
    assert_allclose(population.cov @ population.weight, 4 * np.eye(5), atol=1e-12)
    errors = (data["y"] - 1 - data["t"])[~data["z"]]
    assert np.mean(errors * data["t"][~data["z"]]) == pytest.approx(
        1 / np.sqrt(2 * np.pi), abs=0.01
    )


def test_the_errors_share_one_chi_square_draw(baseline):
    variances = baseline.statistics["true_sigma2"]
    assert variances.mean() == pytest.approx(64, rel=0.1)
    assert np.log(variances).std() == pytest.approx(0.737, rel=0.06)  # 0.39 if independent


def test_a_seed_gives_the_same_draws_at_any_thread_count_and_batch_length(monkeypatch):
    def draws(seed=3, **options):
        study = monte_carlo(Design(n=2000, m=12), 50, seed=seed, comparisons=True, **options)
        return np.array([*study.params.values(), *study.pvalues.values()])

    whole = draws()
    monkeypatch.setattr(driver, "_BATCH_ENTRIES", 7 * 144)
    assert_array_equal(draws(threads=1), draws(threads=5))
    assert_allclose(draws(), whole, rtol=1e-9)
    assert not np.allclose(draws(seed=4), whole)


def test_monte_carlo_errors_match_the_spread_over_seeds():
    studies = [monte_carlo(Design(n=4000, m=12, sigma=0), 100, seed=seed) for seed in range(100)]
    for measure in ("bias", "std", "rmse", "rejection"):
        values, errors = np.array([getattr(study, measure)("gmm") for study in studies]).T
        assert values.std() == pytest.approx(errors.mean(), rel=0.25)


def test_withheld_draws_are_counted():
    study = monte_carlo(Design(n=1000, m=20), 200, comparisons=True)
    count = np.isnan(study.params["diff_mbtsls"]).sum()
    assert count > 0
    assert f"Diff. MBTSLS is withheld in {count} draws" in str(study)
    assert np.isfinite(study.rmse("diff_mbtsls").value)


def test_the_progress_bar(capsys, monkeypatch):
    monte_carlo(Design(), 5)
    assert not capsys.readouterr().err
    monte_carlo(Design(), 5, progress=True)
    assert "0/5" in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "tqdm", None)
    with pytest.raises(ModuleNotFoundError, match=r"ebgmm_fast\[simulation\]"):
        monte_carlo(Design(), 5, progress=True)


def test_blas_gets_its_threads_back_after_overlapping_studies():
    def counts():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    before, first, second = counts(), serial_blas(), serial_blas()
    first.__enter__()
    with second:
        first.__exit__(None, None, None)
        assert counts() <= {1}
    assert counts() == before


@pytest.mark.parametrize(
    ("cause", "call"),
    [
        ("m must be at least 4", lambda: Design(m=3)),
        ("n must be at least 400", lambda: Design(n=100)),
        ("sigma ≥ 0", lambda: Design(sigma=-1)),
        ("shift must have 40", lambda: Design(shift=(1, 2))),
        ("draws must be at least 2", lambda: monte_carlo(Design(), 1)),
        ("collinear", lambda: monte_carlo(Design(), features=np.c_[REGIONS, ~REGIONS[:, 0]])),
        ("a row for each", lambda: monte_carlo(Design(), features=REGIONS.T)),
        ("n is too small|too few rows", lambda: monte_carlo(Design(n=40, m=4))),
        ("There is no 'mbtsls'", lambda: monte_carlo(Design(), 2).rmse("mbtsls")),
    ],
)
def test_bad_input(cause, call):
    with pytest.raises(ebgmm.InputError, match=cause):
        call()


def test_an_entry_differs_beyond_the_error_of_both_simulations():
    assert str(Entry(Measured(0.250, 0.002), "0.262", 4)) == "0.250 (0.002) / 0.262"
    assert str(Entry(Measured(0.250, 0.002), "0.265", 4)) == "0.250 (0.002) ≠ 0.265"
    assert [Entry(ours, "0.0915").differs for ours in (0.09142, 0.09138)] == [False, True]


def test_one_command_prints_every_table_and_draws_the_figure(tmp_path):
    result = run("-m", "ebgmm_fast.simulation", "--draws", 20, "--seed", 5, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    for title in ("1", "2", "3", "4", "B.1", "C.1", "C.2"):
        assert f"### Table {title}:" in result.stdout
    assert f"{monte_carlo(Design(), 20, seed=5).rmse('eb').text()} / 0.242" in result.stdout
    assert "- Table B.1, Squared trace: n = 5,000" in result.stdout
    assert (tmp_path / "rejection_rates.png").read_bytes().startswith(b"\x89PNG")


def test_the_study_of_weak_instruments_prints_its_tables_and_draws_its_figure(tmp_path):
    result = run("-m", "ebgmm_fast.simulation", "--only", "weak", "--draws", 3, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("###") == 6
    assert "Power, UJIVE" in result.stdout
    assert (tmp_path / "weak_instruments.png").read_bytes().startswith(b"\x89PNG")


def test_that_study_fits_each_draw_as_a_user_would_in_any_number_of_processes():
    scenario, found = Paper(n=1000, m=10, rho=0.9, first_stage=3), []
    for processes in (1, 2):
        with study_runner(52, 7, processes) as study:
            found.append(study(scenario, 0.5).columns)
    np.testing.assert_equal(found[0], found[1])
    debiased = ebgmm.iv(scenario.data(7, 51), **scenario.roles, debias=True).debiased
    assert found[0]["error", "debiased"][51] == pytest.approx(debiased.params[0] - 1)
    assert found[0]["false pvalue", "score"][51] == pytest.approx(debiased.score_test(0.5).pvalue)
