"""The Monte Carlo driver."""

import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ebgmm_fast as ebgmm
import reference
from ebgmm_fast.simulation import Design, driver, monte_carlo, published
from support import REGIONS

ROLES = {"outcome": "y", "treatment": "t", "instruments": "z", "cells": "cell"}


def test_a_draw_equals_the_dense_reference(baseline):
    for draw in (0, 1999):
        drawn = Design().sample(1, draw)
        columns = [
            group[k] for group in (baseline.params, baseline.std_errors) for k in published.TABLE_1
        ]
        ours = np.array([*columns, baseline.statistics["j"]])[:, draw]
        assert_allclose(ours, reference.table_one_draw(**drawn.data, errors=drawn.errors), 1e-9)


@pytest.mark.parametrize("dispersion", ["moments", "j", "reml", "robust"])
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
        assert study.pvalues["variance"][draw] == pytest.approx(fit.variance_test.pvalue, rel=1e-6)
    assert (sizes == {40}) == (n > 600)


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
