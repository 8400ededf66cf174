"""MBTSLS, LIML and the first-stage F."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from linearmodels.iv import IVLIML
from numpy.testing import assert_allclose

import ebgmm_fast as ebgmm
import reference
from fits import KINDS
from support import BASE, DESIGNS, PEER_DESIGNS, each_peer_design, peer_arguments, sample

DATA = sample()
each_design = pytest.mark.parametrize("roles", DESIGNS.values(), ids=DESIGNS)


@each_peer_design
@pytest.mark.parametrize("differenced", [False, True])
@pytest.mark.parametrize("dispersion", [0, 0.5])
def test_mbtsls(roles, differenced, dispersion):
    data = sample(dispersion=dispersion)
    estimate = ebgmm.iv(data, **roles, differenced=differenced).mbtsls()
    expected = reference.mbtsls(*reference.partialled(data, **roles), differenced)
    assert_allclose([estimate.params[0], estimate.std_errors[0]], expected, rtol=1e-8)


def test_mbtsls_and_the_first_stage_f_equal_linearmodels():
    data, roles = sample(), PEER_DESIGNS["two passes"]
    fit, (y, X, T, Z) = ebgmm.iv(data, **roles), peer_arguments(data, roles)
    k = (len(y) - X.shape[1]) / (len(y) - X.shape[1] - Z.shape[1])
    peer = IVLIML(y, X, T, Z, kappa=k).fit()
    assert fit.mbtsls().params[0] == pytest.approx(peer.params.iloc[-1], rel=1e-8)
    f_statistic = sm.OLS(T, np.c_[X, Z]).fit().compare_f_test(sm.OLS(T, X).fit())[0]
    assert fit.first_stage_f == pytest.approx(f_statistic)


def test_mbtsls_says_when_it_has_no_answer():
    with pytest.raises(ebgmm.InputError, match="one treatment"):
        KINDS["two treatments"].mbtsls()
    with pytest.raises(ebgmm.InputError, match="linear IV"):
        KINDS["dense"].mbtsls()
    fits = (ebgmm.iv(sample(seed), **BASE | {"treatment": "x2"}) for seed in range(20))
    fit = next(fit for fit in fits if fit.first_stage_f < 1)
    with pytest.warns(ebgmm.InferenceWarning, match="F is at most 1"):
        assert np.isnan(fit.mbtsls().params[0])


def test_first_stage_f_is_the_textbook_statistic():
    data, roles = sample(), DESIGNS["continuous controls"]
    _, T, Z, X = reference.design(data, **roles)
    both = np.hstack([X, Z])
    short, long = (np.sum((T - A @ np.linalg.lstsq(A, T)[0]) ** 2) for A in (X, both))
    expected = (short - long) / 9 / (long / (3000 - np.linalg.matrix_rank(both)))
    assert ebgmm.iv(data, **roles).to_dict()["first_stage_f"] == pytest.approx(expected)


class TestLiml:
    @each_design
    @pytest.mark.parametrize("treatment", ["t0", ["t0", "t1"]], ids=["one", "two"])
    def test_it_equals_the_reference(self, roles, treatment):
        roles = roles | {"treatment": treatment}
        found = ebgmm.iv(DATA, **roles).liml()
        params, cov = reference.liml(*reference.partialled(DATA, **roles)[:3])
        np.testing.assert_allclose(found.params, params, 1e-7)
        np.testing.assert_allclose(found.cov, cov, 1e-7)

    def test_it_equals_that_of_linearmodels(self):
        roles = BASE | {"controls": "x0", "treatment": ["t0", "t1"]}
        y, T, Z, X = reference.design(DATA, **roles)
        theirs = IVLIML(y, X[:, 1:], T, Z).fit(cov_type="unadjusted")
        found = ebgmm.iv(pd.DataFrame(DATA), **roles).liml()
        np.testing.assert_allclose(found.params, theirs.params.iloc[-2:])
        np.testing.assert_allclose(found.std_errors, theirs.std_errors.iloc[-2:], 1e-6)

    @pytest.mark.parametrize("scheme", [{"weights": "weight"}, {"cluster": "firm"}], ids=str)
    def test_its_standard_errors_rule_out_weights_and_clusters(self, scheme):
        with pytest.raises(ebgmm.InputError, match="LIML assumes independent rows"):
            ebgmm.iv(DATA, **BASE, **scheme).liml()
