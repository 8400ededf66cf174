"""A frame with text labels and gaps, for the tests of other sources of the same rows."""

import numpy as np
import pandas as pd
import pytest

import ebgmm_fast as ebgmm
from support import BASE, JUDGES, assert_same, sample

FRAME = pd.DataFrame(sample()).sort_values("cell", ascending=False, ignore_index=True)
FRAME["state"] = np.array(list("ÅBCDEFGHI"))[FRAME["cell"]]
FRAME.loc[::97, "y"] = np.nan
FRAME.loc[::101, "state"] = None
STATES = BASE | {"cells": "state", "absorb": ["state", "year"]}


def shards(frame=FRAME, count=3):
    return [frame.iloc[rows] for rows in np.array_split(np.arange(len(frame)), count)]


def assert_same_fit(data, roles, frame=FRAME):
    fit, expected = ebgmm.iv(data, **roles), ebgmm.iv(frame, **roles)
    assert_same(fit, expected)
    assert (fit.nobs, fit.n_dropped) == (expected.nobs, expected.n_dropped)
    assert fit.moments.labels == expected.moments.labels
    assert set(expected.notes) <= set(fit.notes)
    return fit


MODELS = {
    "one pass": STATES | {"controls": "d"},
    "two passes": STATES | {"controls": "x0", "weights": "weight"},
    "clusters": JUDGES | {"controls": "x0", "cluster": "firm"},
}
each_model = pytest.mark.parametrize("roles", MODELS.values(), ids=MODELS)
