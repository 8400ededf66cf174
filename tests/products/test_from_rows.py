"""A later pass must find the rows that the first one did."""

import numpy as np
import pytest

import ebgmm_fast as ebgmm
from ebgmm_fast.products import routes
from rows import FRAME, assert_same_fit, shards
from support import BASE, sample

pytestmark = pytest.mark.usefixtures("short_batches")


def test_a_source_that_does_not_repeat_itself_is_refused():
    spent, calls = iter(shards()), iter([shards(), [FRAME.assign(cell=FRAME["cell"] + 1)]])
    scaled = iter([[FRAME], [FRAME.assign(y=3 * FRAME["y"])]])
    for source in (lambda: spent, lambda: next(calls), lambda: next(scaled)):
        with pytest.raises(ebgmm.InputError, match="later pass did not find the rows"):
            ebgmm.iv(source, **BASE, controls="x0")


@pytest.mark.parametrize("column", ["cell", "year", "z", "x0", "y", "t0", "weight"])
def test_a_column_that_is_shuffled_between_the_passes_is_refused(column):
    data = sample()
    calls = iter([data, data | {column: np.random.default_rng(0).permutation(data[column])}])
    roles = BASE | {"absorb": ["cell", "year"], "controls": "x0", "weights": "weight"}
    with pytest.raises(ebgmm.InputError, match="later pass did not find the rows"):
        ebgmm.iv(lambda: [next(calls)], **roles)


def test_a_pass_that_starts_again_does_not_resume_a_half_spent_iterator(monkeypatch):
    monkeypatch.setattr(routes, "MOST_GROUPS", 150)
    roles, spent = BASE | {"controls": "d", "cluster": "firm"}, iter(shards(count=10))
    assert_same_fit(shards(count=10), roles)
    with pytest.raises(ebgmm.InputError, match="later pass did not find the rows"):
        ebgmm.iv(lambda: (each for each in spent), **roles)
