"""Stata's value labels, in one file and in waves that differ."""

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


def test_labels_come_from_the_column_that_is_read(tmp_path):
    first, second = FRAME[::2].rename(columns={"cell": "Cell"}), FRAME[1::2].copy()
    second.insert(0, "CELL", 0)
    first.to_stata(tmp_path / "0.dta", value_labels={"Cell": NAMES})
    second.to_stata(tmp_path / "1.dta", value_labels={"CELL": {0: "unused"}, "cell": NAMES})
    fit = ebgmm.iv(tmp_path, **BASE)
    assert_same(fit, EXPECTED)
    assert "differently" not in notes(fit)


def test_a_code_with_two_labels_is_named(tmp_path):
    message = r"3 is 'area 3' in .*0\.dta' and 'Area three' in .*1\.dta"
    with pytest.warns(ebgmm.InferenceWarning, match=f"{message}.*only renamed"):
        fit_waves(tmp_path, NAMES, NAMES | {3: "Area three"})
    as_number = BASE | {"cells": "year", "absorb": "year", "controls": "cell"}
    with pytest.warns(ebgmm.InferenceWarning, match=f"{message}.*used as numbers"):
        fit_waves(tmp_path, NAMES, NAMES | {3: "Area three"}, roles=as_number)
    with pytest.raises(ebgmm.InputError, match=f"has no value label.*{message}"):
        fit_waves(tmp_path, NAMES, {3: "Area three"})


@pytest.mark.usefixtures("short_batches")
def test_stata_value_labels(tmp_path):
    names = {0: "Washington", 1: "Washington", 2: "3", 8: "Yolo"}
    labels = {"cell": names, "d": {0: "none", 1: "some"}}
    FRAME.to_stata(path := tmp_path / "a.dta", write_index=False, value_labels=labels)
    fit = ebgmm.iv(path, **BASE, controls="d")
    assert_same(fit, ebgmm.iv(FRAME, **BASE, controls="d"))
    assert {"Washington (0)", "Washington (1)", "3", "3 (3)", "4", "Yolo"} < {*fit.moments.labels}
