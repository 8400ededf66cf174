"""The sparse factorisation, against dense algebra and SuperLU."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import splu

import ebgmm_fast as ebgmm
from ebgmm_fast.backend import sparse_cholesky


def grid(side):
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return sparse.csr_array(sparse.kronsum(line, line))


def at_random(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 120)
    root = rng.normal(size=(2 * n, n)) * (rng.random((2 * n, n)) < rng.uniform(0.005, 0.08))
    units = 10 ** rng.uniform(-4, 4, n)
    return sparse.csr_array((root.T @ root + np.eye(n)) * np.outer(units, units))


def with_a_hub():
    matrix = sparse.lil_array(grid(15))
    matrix[7, :] = matrix[:, [7]] = 0.01
    matrix[7, 7] = 9
    return matrix


MATRICES = {f"random {seed}": at_random(seed) for seed in range(12)} | {
    "grid": grid(14),
    "a hub": with_a_hub(),
    "full": sparse.csc_matrix(np.eye(21) + 1),
    "diagonal, of integers": sparse.diags_array(np.arange(1, 6), dtype=int),
    "one entry, listed twice": sparse.coo_array(([1.0, 2.0], ([0, 0], [0, 0]))),
}


@pytest.mark.parametrize("matrix", MATRICES.values(), ids=MATRICES)
def test_it_equals_dense_algebra_at_any_shift(matrix):
    dense, first = matrix.toarray().astype(float), sparse_cholesky(matrix)
    rhs = np.random.default_rng(0).normal(size=(len(dense), 11))
    for factor, whole in (
        (first, dense),
        (first.refactor(shift=2.5), dense + 2.5 * np.eye(len(dense))),
        (first.refactor(matrix * 3, 1).refactor(), 3 * dense),
    ):
        units = np.outer(*[whole.diagonal() ** -0.5] * 2)
        inverse = np.linalg.inv(whole * units) * units
        np.testing.assert_allclose(factor.solve(rhs), inverse @ rhs, 1e-8)
        np.testing.assert_allclose(factor.solve(rhs[:, 0]), inverse @ rhs[:, 0], 1e-8)
        assert factor.log_determinant == pytest.approx(np.linalg.slogdet(whole)[1], abs=1e-8)
        selected = factor.selected_inverse().tocoo()
        at = selected.row, selected.col
        np.testing.assert_allclose(selected.data / units[at], (inverse / units)[at], atol=1e-11)
        assert selected.multiply(whole).sum() == pytest.approx(len(whole))
    np.testing.assert_array_equal(matrix.toarray(), dense)
    assert sorted(first.order) == list(range(len(dense)))


def test_the_order_fills_in_little_more_than_that_of_superlu():
    matrix = grid(40).tocsc()
    theirs = splu(matrix, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).L.nnz
    assert (
        sparse_cholesky(matrix).n_entries < 1.2 * theirs < 0.4 * 40**3
    )  # the natural order gives 40³


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (sparse.eye_array(3, 4), "square"),
        (sparse.csr_array((0, 0)), "not empty"),
        (sparse.tril(grid(3)), "both triangles"),
        (grid(3) * np.nan, "NaN"),
        (-grid(3), "indefinite"),
        (grid(9) / 7 - sparse.diags_array(grid(9).sum(axis=1) / 7), "singular"),
    ],
)
def test_bad_matrices_are_refused(matrix, message):
    with pytest.raises(ebgmm.InputError, match=message):
        sparse_cholesky(matrix)


def test_other_bad_arguments_are_refused():
    factor = sparse_cholesky(sparse.eye_array(9))
    for matrix in (np.eye(3), grid(2) * 1j):
        with pytest.raises(ebgmm.InputTypeError, match="sparse matrix of real numbers"):
            sparse_cholesky(matrix)
    for matrix in (grid(3), grid(2)):
        with pytest.raises(ebgmm.InputError, match="same size, with no entry off"):
            factor.refactor(matrix)
    with pytest.raises(ebgmm.InputError, match="must have 9 rows"):
        factor.solve(np.ones(8))
    with pytest.raises(ebgmm.InputError, match="shift holds NaN"):
        factor.refactor(shift=np.inf)
