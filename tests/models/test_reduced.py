"""Linear moments under each weighting."""

import numpy as np
import pytest
from linearmodels.iv import IVGMM

import ebgmm_fast as ebgmm
import reference
from support import BASE, PEER_DESIGNS, assert_same, each_peer_design, peer_arguments, sample


@each_peer_design
@pytest.mark.parametrize("treatment", ["t0", ["t0", "t1"]])
@pytest.mark.parametrize("weighting", ["2sls", "efficient", "identity"])
@pytest.mark.parametrize("differenced", [False, True])
def test_each_weighting_in_levels_and_differences(roles, treatment, weighting, differenced):
    data, roles = sample(), roles | {"treatment": treatment}
    fit = ebgmm.iv(data, **roles, weighting=weighting, differenced=differenced)
    columns = reference.partialled(data, **roles)[:3]
    moments = reference.partialled_moments(*columns, weighting, differenced)
    assert_same(fit, reference.repair(**moments), rtol=1e-7)


def test_two_step_gmm_and_hansens_j_equal_linearmodels():
    data, roles = sample(), PEER_DESIGNS["two passes"]
    fit = ebgmm.iv(data, **roles, weighting="efficient")
    peer = IVGMM(*peer_arguments(data, roles)).fit()
    assert fit.gmm.params[0] == pytest.approx(peer.params.iloc[-1], rel=1e-8)
    assert fit.j_test.statistic == pytest.approx(peer.j_stat.stat, rel=1e-8)


def test_efficient_weighting_refuses_a_singular_covariance():
    data = sample()
    still = np.where(data["cell"] == 0, 0.0, 1.0)
    with pytest.raises(ebgmm.InputError, match="Efficient weighting needs the inverse"):
        ebgmm.iv(
            data | {"y": data["y"] * still, "t0": data["t0"] * still}, **BASE, weighting="efficient"
        )
