"""Too many cells are refused."""

import numpy as np
import pytest

import ebgmm_fast as ebgmm
from support import JUDGES, peak_under, rows_of, sample


@pytest.mark.parametrize("function", [ebgmm.iv, ebgmm.cell_stats])
def test_a_row_identifier_as_cells_is_refused_early(function):
    n = 20_000_000
    data = dict.fromkeys(["y", "t0"], np.broadcast_to(1.0, n)) | {
        "cell": np.arange(n, dtype=np.int32)
    }
    with (
        peak_under(60),
        pytest.raises(ebgmm.InputError, match=r"'cell'\. The limit is 250,000 cells"),
    ):
        function(data, **JUDGES, threads=2)


def test_too_many_cells_are_refused_wherever_they_turn_up():
    data = dict.fromkeys(["y", "t0"], np.ones(600_000)) | {"cell": np.arange(600_000) // 2}
    for source in (data, [rows_of(data, slice(k, k + 200_000)) for k in (0, 200_000, 400_000)]):
        with pytest.raises(ebgmm.InputError, match="at least 300,000 cells"):
            ebgmm.iv(source, **JUDGES)


def test_a_row_identifier_as_cells_is_refused_in_a_small_table():
    with pytest.raises(
        ebgmm.InputError, match=r"as many cells as rows, 6,000, in 'row'\. The limit"
    ):
        ebgmm.iv(sample(cells=40, n=6000), **JUDGES | {"cells": "row"})
