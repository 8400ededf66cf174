"""OLS with robust standard errors."""

import numpy as np
import pytest
from linearmodels.iv import IV2SLS
from numpy.testing import assert_allclose

import ebgmm_fast as ebgmm
from support import BASE, each_peer_design, peer_arguments, sample


@each_peer_design
@pytest.mark.parametrize("with_instruments", [False, True])
@pytest.mark.usefixtures("short_chunks")
def test_ols_equals_linearmodels(roles, with_instruments):
    data, roles = sample(), roles | {"treatment": ["t0", "t1"]}
    y, X, T, _ = peer_arguments(data, roles)
    peer = IV2SLS(y, np.c_[X, T], None, None).fit(cov_type="robust")
    roles = roles if with_instruments else roles | {"instruments": None, "cells": None}
    ols = ebgmm.ols(data | {"y": data["y"] + 1e4, "t1": data["t1"] - 1e4}, **roles)
    assert_allclose(ols.params, peer.params.iloc[-2:], rtol=1e-8)
    assert_allclose(ols.cov, peer.cov.iloc[-2:, -2:], rtol=1e-8)


def test_ols_drops_and_reports_the_rows_that_iv_drops():
    data = sample()
    data["z"] = np.where(np.arange(3000) < 7, np.nan, data["z"])
    ols = ebgmm.ols(data, **BASE)
    assert (ols.nobs, ols.n_dropped) == (ebgmm.iv(data, **BASE).nobs, 7)
    assert "Dropped 7 rows" in str(ols)
    with pytest.raises(ebgmm.InputError, match="no variation"):
        ebgmm.ols(data, outcome="y", treatment="region", absorb="cell")


def test_no_standard_error_is_made_of_rounding_error():
    data = sample()
    rows = np.arange(3000)
    data |= {"t0": 1.0 * (rows == 0), "firm": np.where(rows < 2, -1, data["firm"])}
    with pytest.raises(ebgmm.InputError, match="only in rows that are fitted exactly"):
        ebgmm.ols(data, outcome="y", treatment="t0", absorb="firm")
    with pytest.raises(ebgmm.InputError, match="exactly on a line"):
        ebgmm.repair(ebgmm.simulation.Design().population).visual_iv()
