"""Waves of Stata files whose value labels differ."""

import pytest

import ebgmm_fast as ebgmm
from rows import FRAME
from support import BASE, assert_same, notes

NAMES = {k: f"area {k}" for k in range(9)}
EXPECTED = ebgmm.iv(FRAME, **BASE)


def fit_waves(folder, first, second, recode=lambda cell: cell, roles=BASE):
    waves = FRAME[::2], FRAME[1::2].assign(cell=recode(FRAME["cell"]))
    for k, labels in enumerate([first, second]):
        waves[k].to_stata(folder / f"{k}.dta", value_labels={"cell": labels} if labels else None)
    return ebgmm.iv(folder, **roles)


@pytest.mark.parametrize("second", [{}, {k: NAMES[k] for k in range(4)}, NAMES | {9: "area 0"}])
def test_labels_that_agree_are_pooled(second, tmp_path):
    fit = fit_waves(tmp_path, NAMES, second)
    assert_same(fit, EXPECTED)
    assert "differently" not in notes(fit)


@pytest.mark.parametrize("recode", [lambda k: 8 - k, lambda k: k + 10])
def test_the_same_labels_under_other_codes_are_matched(recode, tmp_path):
    fit = fit_waves(tmp_path, NAMES, {recode(k): text for k, text in NAMES.items()}, recode)
    assert_same(fit, EXPECTED)
    assert "matched by label" in notes(fit)


def test_a_code_with_two_labels_is_named(tmp_path):
    message = r"3 is 'area 3' in .*0\.dta' and 'Area three' in .*1\.dta"
    with pytest.warns(ebgmm.InferenceWarning, match=f"{message}.*only renamed"):
        fit_waves(tmp_path, NAMES, NAMES | {3: "Area three"})
    as_number = BASE | {"cells": "year", "absorb": "year", "controls": "cell"}
    with pytest.warns(ebgmm.InferenceWarning, match=f"{message}.*used as numbers"):
        fit_waves(tmp_path, NAMES, NAMES | {3: "Area three"}, roles=as_number)
    with pytest.raises(ebgmm.InputError, match=f"has no value label.*{message}"):
        fit_waves(tmp_path, NAMES, {3: "Area three"})
