"""Columns whose first rows, or first file, do not show whether they hold labels or numbers."""

import numpy as np
import pytest

import ebgmm_fast as ebgmm
from rows import FRAME, assert_same_fit
from support import BASE, assert_same

LATE = FRAME.index >= 2200


def write_parts(folder, frame, is_late, ending, files):
    parts = [frame[~is_late], frame[is_late]]
    for k, part in enumerate(parts if files == 2 else [frame]):
        part = part.astype(object).where(part.notna(), None).infer_objects()
        getattr(part, f"to_{ending}")(folder / f"{k}.{ending}", index=False)
    return folder


@pytest.mark.parametrize("files", [1, 2])
@pytest.mark.parametrize("words", ["t f", "T F", "Yes No"])
def test_an_instrument_that_is_sorted(words, files, tmp_path):
    frame = FRAME.assign(z=FRAME["z"] & FRAME["half"].astype(bool)).sort_values("z")
    spelled = frame.assign(z=np.where(frame["z"], *words.split()))
    assert (~frame["z"]).sum() > 2000
    assert_same_fit(write_parts(tmp_path, spelled, frame["z"], "csv", files), BASE, frame)


@pytest.mark.parametrize("files", [1, 2])
@pytest.mark.parametrize("ending", ["csv", "parquet"])
@pytest.mark.parametrize("late", [["a", "b", "c"], [0.5, 1.0, 3.0]], ids=["text", "numbers"])
def test_a_control_that_is_blank_at_first(late, ending, files, tmp_path):
    frame = FRAME.sample(frac=1, random_state=0, ignore_index=True)
    frame["d"] = np.where(LATE, np.array(late, object)[frame["d"]], None)
    expected = ebgmm.iv(frame[LATE].infer_objects(), **BASE, controls="d")
    for data in (frame.astype({"d": object}), write_parts(tmp_path, frame, LATE, ending, files)):
        assert_same(ebgmm.iv(data, **BASE, controls="d"), expected)


def test_truths_that_are_blank_at_first(tmp_path):
    frame = FRAME.sample(frac=1, random_state=0, ignore_index=True)
    spelled = frame.assign(z=np.where(LATE, np.where(frame["z"], "t", "f"), None))
    fit = ebgmm.iv(write_parts(tmp_path, spelled, LATE, "csv", 1), **BASE)
    assert_same(fit, ebgmm.iv(frame[LATE], **BASE))


def test_a_word_that_stands_for_no_number_in_all_the_first_rows(tmp_path):
    frame = FRAME.sample(frac=1, random_state=0, ignore_index=True)
    frame.assign(d=np.where(LATE, frame["d"], "None")).to_csv(tmp_path / "a.csv")
    expected = ebgmm.iv(frame[LATE], **BASE, controls="d")
    assert_same(ebgmm.iv(tmp_path / "a.csv", **BASE, controls="d"), expected)
