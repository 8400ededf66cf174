"""Warnings fire outside the theory, and only there."""

import warnings
from pathlib import Path

import numpy as np
import pytest

import ebgmm_fast as ebgmm
from support import BASE, ROOT, notes, random_moments, repair, sample


def doubts(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = call()
    for warning in caught:
        assert warning.category is ebgmm.InferenceWarning
        assert Path(warning.filename) in (Path(__file__), ROOT / "tests/support.py")  # the caller
        assert str(warning.message) in fit.notes
    return " ".join(str(warning.message) for warning in caught)


def test_a_sound_fit_raises_none():
    assert doubts(lambda: ebgmm.iv(sample(n=20_000, cells=30), **BASE)) == ""
    assert doubts(lambda: repair(random_moments(m=40))) == ""  # the paper's m and n


def test_many_moments():
    assert "m²/n = 1.00" in doubts(lambda: repair(random_moments(m=100)))


def test_a_weak_first_stage():
    data = sample() | {"z": np.arange(3000) % 2}
    assert "first stage is weak" in doubts(lambda: ebgmm.iv(data, **BASE))


def test_a_weak_second_treatment():
    data, roles = sample(), BASE | {"treatment": ["t0", "x2"]}
    assert "first stage is weak" in doubts(lambda: ebgmm.iv(data, **roles))


def test_a_small_cell():
    data = sample()
    data["cell"][:6] = 77
    assert "(under 10) lie behind 1 moment: 77" in doubts(lambda: ebgmm.iv(data, **BASE))


@pytest.mark.parametrize(("low", "high"), [(0, 1), (0, 100), (1, 2), (1, -1)])
def test_a_large_cell_with_few_rows_on_one_side_of_its_instrument(low, high, monkeypatch):
    monkeypatch.setattr("ebgmm_fast.products.routes.MOST_GROUPS", 100)  # too few to group by firm
    data = sample()
    data["z"][np.flatnonzero(~data["z"] & (data["cell"] == 3))[2:]] = True
    data["z"] = np.where(data["z"], high, low)
    assert "behind 1 moment: 3" in doubts(lambda: ebgmm.iv(data, **BASE, controls="firm"))


def test_weakly_identified_mu():
    jacobian = 1 + 1e-3 * np.sin(np.arange(12))[:, None]
    assert "weakly identified" in doubts(lambda: repair(random_moments(p=1, jacobian=jacobian)))


def test_a_dominant_moment():
    jacobian = np.append(50, np.sin(np.arange(11)))[:, None]
    parts = random_moments(p=1, jacobian=jacobian, weight=np.eye(12), cov=np.eye(12))
    assert "Moment 0 dominates" in doubts(lambda: repair(parts))


@pytest.mark.parametrize(("steps", "warns"), [(0.002, False), (0.5, True)])
def test_the_first_order_condition(steps, warns):
    parts = random_moments(p=1)
    parts["values"] += parts["jacobian"] @ (steps * repair(parts).gmm.std_errors)
    assert ("by 0.5 standard errors" in doubts(lambda: repair(parts))) == warns


@pytest.mark.parametrize(
    "copy",
    [lambda d: d["t0"], lambda d: 3 - 2 * d["t0"] + d["w1"], lambda d: d["t0"].round(2)],
    ids=["renamed", "in combination", "rounded"],
)
@pytest.mark.parametrize("estimate", [ebgmm.iv, ebgmm.ujive])
def test_instruments_that_reproduce_a_treatment(copy, estimate):
    data, roles = sample(), BASE | {"treatment": ["t1", "t0"], "instruments": ["z", "w1", "copy"]}
    with pytest.warns(ebgmm.InferenceWarning, match="reproduce the treatment 't0'.*exogenous"):
        fit = estimate(data | {"copy": copy(data)}, **roles)
    assert "treatment 't1'" not in notes(fit)
    assert "reproduce" not in notes(estimate(data | {"copy": data["t0"] + data["w2"]}, **roles))


class TestEachNoteIsTrue:
    DATA = sample(cells=12)

    def notes_of(self, changes=None, **roles):
        return " ".join(ebgmm.iv(self.DATA | (changes or {}), **BASE | roles).notes)

    @pytest.mark.parametrize("cells", [None, "cell"])
    def test_instruments_in_different_units(self, cells):
        roles = {"instruments": ["w0", "w1", "w2", "z"], "cells": cells}
        assert "in scale" not in self.notes_of(**roles)
        assert "in scale" not in self.notes_of({"w1": self.DATA["w1"] + 1e4}, **roles)
        assert "in scale" not in self.notes_of({"z": self.DATA["row"] < 3}, **roles)
        for name in ("w1", "z"):
            assert f"as much as {name!r}" in self.notes_of({name: self.DATA[name] / 400}, **roles)

    def test_clusters_by_cell_and_instrument_are_not_said_to_hold_the_cells(self):
        sides = {"side": 2 * self.DATA["cell"] + self.DATA["z"]}
        for cluster in ("side", ["side", "year"]):
            found = self.notes_of(sides, cluster=cluster)
            assert "each rest on a single cluster of 'side'" in found
            assert "splits the cells" not in found
        assert "the cells nest inside the clusters of 'region'" in self.notes_of(cluster="region")

    def test_a_copied_treatment_is_called_ols_only_if_it_is_alone(self):
        copied = {"t0": self.DATA["z"] * 1.0}
        assert "that of OLS" in self.notes_of(copied)
        beside_another = self.notes_of(copied, treatment=["t0", "t1"])
        assert "taken as exogenous. Check" in beside_another

    def test_j_is_set_against_the_clusters_by_its_own_size(self):
        fit = ebgmm.iv(self.DATA, **BASE, cluster="firm")
        stated = f"J = {fit.j_test.statistic:.1f} is over a fifth of the number of clusters, 60."
        assert stated in " ".join(fit.notes)

    def test_many_clusters_are_not_called_few_because_v_is_singular(self):
        quiet = {name: self.DATA[name] * (self.DATA["cell"] > 2) for name in ("y", "t0")}
        found = self.notes_of(quiet, cluster="row", dispersion="reml")
        assert "The J test is withheld" in found
        assert "With only" not in found

    def test_a_common_error_that_cancels_is_explained(self):
        why = "already hold the sum of the instruments"
        assert why in self.notes_of({"both": self.DATA["z"] * 1.0}, controls="both")
        assert why not in self.notes_of(differenced=True)
        judges = self.notes_of(instruments=None, absorb=None, cluster="cell")
        assert why in judges
        assert "EB is pure shrinkage" not in judges
        assert "permutation_check" not in judges
