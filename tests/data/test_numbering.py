"""Numbering the combinations of labels."""

import numpy as np
import pandas as pd
import pytest

import ebgmm_fast as ebgmm
import reference
from ebgmm_fast.data.numbering import number_groups
from support import BASE, assert_same, sample

DATA = {name: sample()[name] for name in ("y", "t0", "z", "cell", "d", "x0")}


@pytest.mark.parametrize(
    "ranges", [[3], [200, 5], [1000, 1000], [2**40], [10**5] * 5, [2**62, 2, 2**62]]
)
@pytest.mark.parametrize("offset", [0, -(2**31) - 2, 2**61])
def test_groups_are_numbered_in_order_of_appearance(ranges, offset):
    rng = np.random.default_rng(0)
    picks = rng.integers(6000, size=20_000)
    columns = [(offset + rng.integers(size, size=6000))[picks] for size in ranges]
    seen = {}
    expected = [seen.setdefault(row, len(seen)) for row in zip(*columns, strict=True)]
    groups, first_rows = number_groups(columns, len(picks))
    np.testing.assert_array_equal(groups, expected)
    np.testing.assert_array_equal(first_rows, np.unique(expected, return_index=True)[1])


@pytest.mark.usefixtures("short_chunks")
def test_combinations_of_labels_that_never_occur_make_no_moment():
    data = DATA | {"d": np.where(DATA["cell"] < 4, 0, DATA["d"])}
    frame = pd.DataFrame(data).astype({"cell": "category", "d": "category"})
    roles = BASE | {"cells": ["cell", "d"]}
    fit = ebgmm.iv(frame, **roles)
    assert len(fit.moments.labels) == 4 + 5 * 3
    assert_same(fit, reference.repair(**reference.iv_moments(data, **roles)))
