"""The J-based estimator of σ², beside the paper's other one."""

import numpy as np
import pytest

import ebgmm_fast as ebgmm
import reference
from support import BASE, assert_same, kinds_of_fit, parts_of, random_moments, repair, sample

BY_J = kinds_of_fit(dispersion="j")


@pytest.mark.parametrize("fit", BY_J.values(), ids=BY_J)
def test_the_j_based_estimator(fit):
    parts = parts_of(fit)
    raw = reference.j_dispersion(parts)
    expected = reference.repair(**parts, s=max(raw, 0)) | {"sigma2_raw": raw, "sigma2": max(raw, 0)}
    assert_same(fit, expected, rtol=1e-7)


def test_the_j_based_estimator_is_the_same_for_2sls_and_two_step_gmm():
    fits = [ebgmm.iv(sample(), **BASE, dispersion="j", weighting=w) for w in ("2sls", "efficient")]
    assert fits[0].sigma2 == pytest.approx(fits[1].sigma2)


@pytest.mark.parametrize("dispersion", [0.0, 3.0])
def test_the_papers_two_estimators_agree_when_v_is_the_identity(dispersion):
    parts = random_moments(dispersion=dispersion, weight=np.eye(12), cov=np.eye(12))
    by_j = repair(parts, dispersion="j")
    assert by_j.sigma2_raw == pytest.approx(repair(parts).sigma2_raw)
    assert by_j.sigma2 == max(by_j.sigma2_raw, 0)


def test_the_j_based_estimator_refuses_a_singular_covariance():
    root = random_moments()["cov"][:, :11]
    with pytest.raises(ebgmm.InputError, match="dispersion='j' needs the inverse"):
        repair(random_moments(cov=root @ root.T), dispersion="j")
