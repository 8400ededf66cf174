"""Long sums are added in blocks."""

import numpy as np
import pytest

import ebgmm_fast as ebgmm
from ebgmm_fast.products.pair_tables import Entries, summed
from ebgmm_fast.products.tables import level_sums
from ebgmm_fast.products.terms import Coding, Rows
from support import BASE


def test_recurring_values_do_not_pile_up_rounding_error():
    n = 400_000
    ones, column = np.ones(n), np.tile([0.0, 0.1], n // 2)
    stats = ebgmm.cell_stats({"y": column, "t0": column, "z": ones, "cell": ones}, **BASE)
    assert stats.comoments[0, 0, 0] == pytest.approx(n * 0.05**2, rel=5e-14)
    codes = np.zeros(n, np.int32)
    rows = Rows(n, (column,), np.zeros(1), None, {})
    gram, (by_level,) = level_sums([rows], 1, [Coding(codes, [codes[:1]])], [1])
    by_pair = summed(Entries((1, 1), codes, codes, [column**2]))
    for square in (gram, by_level, by_pair):
        assert square.item() == pytest.approx(n / 2 * 0.1**2, rel=5e-14)
