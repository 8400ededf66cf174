"""The factor of a block-diagonal matrix plus a thin product."""

import numpy as np
import pytest
from scipy import linalg

from ebgmm_fast.linalg.low_rank import SparsePlusLowRank, block_diagonal
from ebgmm_fast.linalg.low_rank_factor import LowRankFactor


@pytest.mark.parametrize("tiny", [0, 1, 3])
@pytest.mark.parametrize("s", [0.0, 2.0])
def test_the_structured_factor_is_a_restricted_inverse(tiny, s):
    rng = np.random.default_rng(tiny)
    roots, thin = rng.normal(size=(20, 2, 4)), rng.normal(size=(40, 5))
    roots[:tiny] *= 1e-9  # the thin part and the excluded columns make up for these
    matrix = SparsePlusLowRank(block_diagonal(roots @ roots.mT), thin, thin)
    excluded = np.linalg.qr(rng.normal(size=(40, 2))).Q
    N = linalg.null_space(excluded.T)
    restricted = N.T @ (matrix.toarray() + s * np.eye(40)) @ N
    factor = LowRankFactor(matrix, 1e-12, s, excluded)
    inverse = (factor.whitener.mT @ factor.whitener).toarray()
    np.testing.assert_allclose(inverse, N @ np.linalg.solve(restricted, N.T), atol=1e-9)
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(restricted)[1])
