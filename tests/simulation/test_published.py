"""The paper's design gives the paper's figures, and its tests their size and power."""

import numpy as np
import pytest

from ebgmm_fast.simulation import Design, monte_carlo, published
from ebgmm_fast.simulation.diagnostics import exact_diagnostics, plug_in_error
from ebgmm_fast.simulation.paper_tables import PATH
from support import REGIONS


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
