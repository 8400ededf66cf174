"""What the sparse route asks of a factorisation beyond a definite solve."""

import numpy as np
import pytest
from scipy import sparse

from ebgmm_fast.linalg.interpolation import Interpolated
from ebgmm_fast.linalg.sparse_factor import Elimination, SparseFactor


def laplacian(size, edges, seed=0):
    rng = np.random.default_rng(seed)
    ends = rng.integers(size, size=(2, edges))
    links = sparse.csr_array((rng.lognormal(0, 2, edges), tuple(ends)), (size, size))
    links = links + links.T
    return sparse.csr_array(sparse.diags_array(links.sum(axis=1)) - links), links.sum(axis=1)


@pytest.mark.parametrize("seed", range(5))
def test_one_node_of_each_component_is_grounded(seed):
    matrix, weights = laplacian(300, 330, seed)
    analysis = Elimination.of(matrix)
    factor = SparseFactor(analysis, analysis.values_of(matrix), 1e-12 * weights)
    count, components = sparse.csgraph.connected_components(matrix)
    is_grounded = factor.pivots == 0
    assert sorted(components[is_grounded[:, 0]]) == list(range(count))
    np.testing.assert_allclose(factor.null_vectors(is_grounded * 1.0), 1, 1e-8)


def test_a_matrix_between_two_inverses():
    middle, _ = laplacian(80, 150)
    first, second = (abs(middle) * k + sparse.eye_array(80) for k in (1, 1e-3))
    analysis = Elimination.of(first)
    found = analysis.between_inverses(*map(analysis.values_of, (first, middle, second)))
    whole = np.linalg.inv(first.toarray()) @ middle @ np.linalg.inv(second.toarray())
    np.testing.assert_allclose(
        found, (whole + whole.T)[analysis.rows, analysis.columns] / 2, 1e-7, 1e-12
    )


def test_the_analysis_gives_up_on_a_pattern_that_fills_in():
    matrix, _ = laplacian(2000, 20_000)
    work = Elimination.of(matrix).work
    assert Elimination.of(matrix, 0.8 * work) is None
    assert Elimination.of(matrix, 1.2 * work).work == work


def test_interpolation_in_the_shift_has_the_digits_that_it_promises():
    values, calls = np.geomspace(0.01, 50, 30), []

    def exact(s):
        calls.append(s)
        return [np.sum(1 / (values + s)), np.log(values + s)]

    s = np.linspace(0, 3, 200)
    traces, logs = Interpolated(exact, 0.01, 14)(s)
    assert len(calls) == 2 * 14
    np.testing.assert_allclose(traces, (1 / np.add.outer(s, values)).sum(axis=1), 1e-8)
    np.testing.assert_allclose(logs, np.log(np.add.outer(s, values)), atol=1e-8)
