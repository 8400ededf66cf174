"""The one pass that reduces rows to groups."""

import numpy as np
import pandas as pd
import pytest

import ebgmm_fast as ebgmm
from support import BASE, rows_of, sample


@pytest.mark.usefixtures("short_chunks")
def test_statistics_equal_those_of_each_group_alone():
    data = sample()
    data["y"] += 1e7 * data["cell"]
    roles = BASE | {"treatment": ["t0", "t1"], "controls": "dose"}
    stats = ebgmm.cell_stats(data, **roles)
    values = np.column_stack([data["y"], data["t0"], data["t1"]])
    assert stats.counts.sum() == stats.nobs == 3000
    for g, count in enumerate(stats.counts):
        rows = values[np.all([data[k] == v[g] for k, v in stats.groups.items()], axis=0)]
        assert count == len(rows)
        np.testing.assert_allclose(stats.means[g], rows.mean(axis=0), rtol=1e-12, atol=1e-7)
        np.testing.assert_allclose(stats.comoments[g], count * np.cov(rows.T, ddof=0), atol=1e-5)
    assert stats.fit().to_dict() == ebgmm.iv(data, **roles).to_dict()


@pytest.mark.parametrize("order", ["shuffled", "sorted"])
@pytest.mark.parametrize("weights", [None, "count"])
@pytest.mark.parametrize("rare", [None, 2**40])
def test_no_numbering_of_the_cells_changes_a_bit(order, weights, rare):
    """The codes of text labels depend on thread timing, so this is what makes fits repeatable."""
    data = sample(n=20_000, cells=20)
    data = rows_of(data, np.lexsort([data["z"], data["cell"]])) if order == "sorted" else data
    if rare:
        data["cell"][10_001:10_040] = rare
    roles = BASE | {"weights": weights, "weight_type": "frequency" if weights else "sampling"}
    stats = ebgmm.cell_stats(data, **roles)
    rows = np.repeat(np.arange(20_000), data["count"] if weights else 1)
    expected = pd.DataFrame(rows_of(data, rows)).groupby(["cell", "z"], sort=False)[["y", "t0"]]
    np.testing.assert_allclose(stats.means, expected.mean(), rtol=1e-11)
    squares = (
        expected.cov().fillna(0).to_numpy().reshape(-1, 2, 2) * (stats.counts - 1)[:, None, None]
    )
    np.testing.assert_allclose(stats.comoments, squares, rtol=1e-9, atol=1e-9)
    for cell in (data["cell"] * -7, data["cell"] + 0.5, data["cell"].astype(str)):
        other = ebgmm.cell_stats(data | {"cell": cell}, **roles)
        np.testing.assert_array_equal(other.comoments, stats.comoments)
