"""Work that cannot fit in memory is refused."""

import pytest

import ebgmm_fast as ebgmm
from ebgmm_fast.support import memory
from support import BASE, JUDGES, peak_under, rows_of, sample, wide_rows


def test_what_cannot_fit_in_memory_is_refused_with_the_limit(monkeypatch):
    data = wide_rows(100_000, cell=10_000, town=3000)
    fit = ebgmm.iv(data, **JUDGES)
    monkeypatch.setattr(memory, "memory_limit", lambda: 1e9)
    for call in (
        lambda: ebgmm.iv(data, **JUDGES, absorb="town"),
        lambda: fit.moments.cov,
        lambda: fit.shrinkage.matrix(1.0),
        fit.permutation_check,
    ):
        with peak_under(100), pytest.raises(ebgmm.InputError, match=r"needs about .* GB.* 1.0 GB"):
            call()


def test_statistics_too_fine_for_memory_point_to_iv(monkeypatch):
    monkeypatch.setattr("ebgmm_fast.support.memory.memory_limit", lambda: 2e7)
    data, roles = sample(n=60_000), BASE | {"absorb": ["family", "firm", "year"]}
    with pytest.raises(ebgmm.InputError, match=r"combinations of .* too fine .* Use iv"):
        ebgmm.cell_stats(data, **roles)
    assert ebgmm.iv(data, **roles).nobs == 60_000
    assert ebgmm.cell_stats(rows_of(data, slice(5000)), **roles).nobs == 5000
