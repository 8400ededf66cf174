"""Solves with a block-diagonal matrix minus a low-rank one."""

import numpy as np
import pytest
from scipy import linalg

from ebgmm_fast.linalg.implicit import as_dense
from ebgmm_fast.linalg.woodbury import BlocksMinusLowRank


def test_sherman_morrison_for_a_constant():
    q = np.array([0.1, 0.2, 0.15, 0.3])
    inverse = BlocksMinusLowRank(q[:, None, None], q[:, None], 1e-11, np.zeros((4, 0))).solve(
        np.eye(4)
    )
    np.testing.assert_allclose(inverse, np.diag(1 / q) + 1 / (1 - q.sum()))


@pytest.mark.parametrize("k", [0, 3, 20])
def test_woodbury_for_blocks_and_controls(k):
    rng = np.random.default_rng(k)
    roots, factor = rng.normal(size=(4, 2, 200)), rng.normal(size=(8, k))
    blocks = roots @ roots.mT
    dense = linalg.block_diag(*blocks) - factor @ factor.T
    matrix = BlocksMinusLowRank(blocks, factor, 1e-11, np.zeros((8, 0)))
    for is_low_rank in (False, True):
        np.testing.assert_allclose(as_dense(matrix.matrix(is_low_rank)), dense)
        np.testing.assert_allclose(matrix.inverse(is_low_rank) @ dense, np.eye(8), atol=1e-12)
    np.testing.assert_allclose(matrix.solve(dense), np.eye(8), atol=1e-12)
