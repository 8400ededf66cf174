"""A fit as a value: it cannot be changed, and it survives JSON and pickling."""

import json
import pickle

import numpy as np
import pytest

import ebgmm_fast as ebgmm
from support import JUDGES, random_moments, repair, sample


def test_to_dict_is_valid_json_even_when_numbers_are_withheld():
    root = 5 * random_moments()["cov"][:, :4]
    fit = repair(random_moments(cov=root @ root.T))
    result = json.loads(json.dumps(fit.to_dict(), allow_nan=False))
    assert result["eb"]["params"] == [None, None]
    assert result["gmm"]["params"] == fit.gmm.params.tolist()


def test_pickling():
    fit = ebgmm.iv(sample(), **JUDGES)
    copy = pickle.loads(pickle.dumps(fit))
    assert copy.to_dict() == fit.to_dict()
    np.testing.assert_array_equal(copy.path([1]).params, fit.path([1]).params)


def test_a_fit_is_cut_off_from_its_input_and_cannot_be_changed():
    parts = random_moments()
    fit = repair(parts)
    before = fit.to_dict()
    parts["params"][:] = 0
    assert fit.to_dict() == before
    with pytest.raises(ValueError, match="read-only"):
        fit.bc.params[0] = 0
    with pytest.raises(AttributeError):
        fit.moments.nobs = 1
