"""Which designs take one pass, and which take two."""

import numpy as np
import pytest

import ebgmm_fast as ebgmm
from ebgmm_fast.products import routes
from support import DESIGNS, assert_same, rows_of, sample


@pytest.mark.parametrize(("name", "expected"), [("discrete controls", 1), ("mixed instruments", 2)])
def test_only_continuous_designs_take_a_second_pass(name, expected):
    passes = []
    ebgmm.iv(lambda: passes.append(1) or [sample()], **DESIGNS[name])
    assert len(passes) == expected


@pytest.mark.usefixtures("short_chunks")
def test_too_many_groups_fall_back_to_two_passes_with_the_same_answer(monkeypatch):
    data, roles = sample(), DESIGNS["discrete controls"]
    data["y"][::7] = np.nan
    expected = ebgmm.iv(data, **roles)
    monkeypatch.setattr(routes, "MOST_GROUPS", 150)
    fit = ebgmm.iv(data, **roles)
    assert_same(fit, expected)
    assert fit.notes == expected.notes


def test_a_second_pass_skips_a_cell_whose_outcomes_are_all_missing():
    data, roles = sample(), DESIGNS["continuous controls"]
    fit = ebgmm.iv(data | {"y": np.where(data["cell"] == 2, np.nan, data["y"])}, **roles)
    assert_same(fit, ebgmm.iv(rows_of(data, data["cell"] != 2), **roles))
