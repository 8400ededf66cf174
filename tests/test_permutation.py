"""Exact permutation moments against enumeration, and the sampler against both."""

import numpy as np
import pytest
from scipy import stats

import ebgmm_fast as ebgmm
import reference
from ebgmm_fast import permutation
from support import assert_moments_of, quadratic_forms, random_moments, repair


@pytest.mark.parametrize("m", range(2, 9))
def test_exact_moments_equal_full_enumeration(m):
    rng = np.random.default_rng(m)
    A, a, b = rng.normal(1, 1, (m, m)), rng.normal(1, 1, m), rng.lognormal(size=m)
    rows = reference.all_permutations(b)
    assert_moments_of(permutation.linear_moments(a, b), rows @ a)
    for matrix in (A, A + A.T, np.diag(a), np.eye(m)):
        assert_moments_of(permutation.quadratic_moments(matrix, b), quadratic_forms(matrix, rows))


def test_a_large_identity_part_or_mean_does_not_cancel():
    rng = np.random.default_rng(0)
    A, b = rng.integers(9, size=(30, 30)), rng.integers(99, size=30)
    far = permutation.quadratic_moments(A + 1e8 * np.eye(30), b + 1e12)
    assert far.variance == pytest.approx(permutation.quadratic_moments(A, b).variance, rel=1e-6)


def test_the_sampler_draws_every_permutation_equally_often():
    drawn = permutation.sample_linear(np.eye(4), np.arange(4), draws=48_000)
    _, counts = np.unique(drawn, axis=0, return_counts=True)
    assert len(counts) == 24
    assert stats.chisquare(counts).pvalue > 0.01


@pytest.mark.parametrize("rank", [2, 15])
def test_sampled_forms_are_the_forms_of_the_drawn_permutations(rank):
    rng = np.random.default_rng(0)
    b, a = rng.normal(size=15), rng.normal(size=15)
    A = 3 * np.eye(15) + rng.normal(size=(15, rank)) @ rng.normal(size=(rank, 15))
    rows = permutation.sample_linear(np.eye(15), b, draws=2500, seed=4)
    drawn = permutation.sample_quadratic(A, b, draws=2500, seed=4)
    np.testing.assert_allclose(drawn, quadratic_forms(A, rows), atol=1e-10)
    np.testing.assert_allclose(permutation.sample_linear(a, b, draws=2500, seed=4), rows @ a)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: permutation.quadratic_moments(np.eye(3), [1, 2]), r"A must have shape \(2, 2"),
        (lambda fit: permutation.linear_moments([1], [1]), "at least 2 values"),
        (lambda fit: permutation.sample_linear([1, 2], [1, np.nan]), "b holds NaN"),
        (lambda fit: fit.permutation_check([1, 2, 3]), "b must have 12 values"),
        (lambda fit: fit.permutation_check(np.full(12, 0.1)), "b is constant"),
        (lambda fit: repair(random_moments(dispersion=0)).permutation_check(), "b is constant"),
        (lambda fit: fit.permutation_check(draws=1), "draws must be at least 2"),
        (lambda fit: fit.permutation_check(level=95), "level must lie between 0 and 1"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ebgmm.InputError, match=message):
        call(repair(random_moments()))
