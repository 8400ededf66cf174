"""Which columns count as discrete, so that one pass can group by them."""

import numpy as np
import pytest

import ebgmm_fast as ebgmm
from ebgmm_fast.groups import plan
from ebgmm_fast.products import routes
from rows import FRAME, assert_same_fit, shards
from support import BASE, sample


def test_a_continuous_design_says_that_it_needs_two_passes():
    with pytest.raises(ebgmm.InputError, match=r"cannot be reduced in one pass.*'x0'"):
        ebgmm.cell_stats(sample(), **BASE, controls=["d", "x0"])


def test_sorting_does_not_make_a_column_discrete():
    data = sample(n=60_000) | {"income": np.arange(60_000) // 20}
    with pytest.raises(ebgmm.InputError, match="over 1,024 distinct values in 'income'"):
        ebgmm.cell_stats(data, **BASE, controls="income")


@pytest.mark.usefixtures("short_batches")
def test_a_column_that_turns_out_to_be_continuous(monkeypatch):
    frame = FRAME.assign(x0=FRAME["x0"].where(FRAME.index > 1000, 0.0))
    roles = BASE | {"controls": "x0"}
    assert_same_fit(iter(shards(frame)), roles, frame)  # a group for each row is still exact
    monkeypatch.setattr(routes, "MOST_GROUPS", 1500)
    monkeypatch.setattr(plan, "MOST_UNCHECKED_GROUPS", 1500)
    assert_same_fit(shards(frame), roles, frame)
    with pytest.raises(ebgmm.InputError, match="cannot be reduced in one pass"):
        ebgmm.iv(iter(shards(frame)), **roles)


@pytest.mark.usefixtures("short_batches")
def test_a_short_first_batch_does_not_make_a_column_continuous():
    frame, roles = FRAME.assign(x0=FRAME["row"] % 500 / 7), BASE | {"controls": "x0"}
    short = frame.drop_duplicates("x0")[:60]
    assert ebgmm.cell_stats(short, **roles).nobs == short["y"].count()
    assert ebgmm.cell_stats([short, frame], **roles).nobs == short["y"].count() + frame["y"].count()
    with pytest.raises(ebgmm.InputError, match="a fraction of its own"):
        ebgmm.cell_stats(FRAME[:500], **roles)
