"""`woodbury_solve` and `shrinkage`, and the front end that is built on them."""

import numpy as np
import pytest

import ebgmm_fast as ebgmm
from ebgmm_fast import backend
from front_end import estimates
from support import BASE, random_moments, repair, sample

PARTS = random_moments()
G, W, V = (PARTS[name] for name in ("jacobian", "weight", "cov"))


@pytest.mark.parametrize("rhs_shape", [(9,), (9, 1), (9, 4), (9, 0)], ids=str)
@pytest.mark.parametrize("shape", [(9,), (9, 0), (9, 3), (9, 20)], ids=str)
def test_the_solve_equals_a_dense_one_at_any_scale(shape, rhs_shape):
    rng = np.random.default_rng(0)
    units, rhs = 10.0 ** rng.integers(-9, 9, 9), rng.normal(size=rhs_shape)
    d, u = rng.uniform(1, 2, 9), rng.normal(size=shape) / 10
    expected = np.linalg.solve(np.diag(d) - np.inner(*[u if u.ndim == 2 else u[:, None]] * 2), rhs)
    found = backend.woodbury_solve(d * units**2, (u.T * units).T, (rhs.T * units).T)
    np.testing.assert_allclose((found.T * units).T, expected, rtol=1e-10)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0.2, 0.3, 0.5], [0.2, 0.3, 0.5], [1, 2, 3]), "singular or indefinite"),
        (([1, 1], [0.8, 0.8], [1, 2]), "singular or indefinite"),
        (([1, 1], [1e200, 0], [1, 2]), "singular or indefinite"),
        (([1e-200, 1], [0, 0], [1e200, 2]), "overflows"),
        (([1, 0], [0, 0], [1, 2]), "entry 1 is 0"),
        (([], [], []), "non-empty vector"),
        (([1, 1], [0], [1, 2]), "low_rank must be .* 2 rows"),
        (([1, 1], [0, 0], 1), "rhs must be"),
        (([1, 1], [0, np.nan], [1, 2]), "low_rank holds NaN"),
        (([1, 1], [0, 0], ["a", "b"]), "real numbers"),
    ],
)
def test_a_solve_that_has_no_answer_is_refused(arguments, message):
    with pytest.raises((ebgmm.InputError, ebgmm.InputTypeError), match=message):
        backend.woodbury_solve(*arguments)


def test_shrinkage_is_that_of_a_fit_and_decomposes_once(monkeypatch):
    cov = V.copy()
    operator, fit = backend.shrinkage(G, W, cov), repair(PARTS)
    cov[:] = 0  # it holds no view of its arguments
    expected = {s: fit.shrinkage.matrix(s) for s in (0, 2.5, np.inf)}
    operator.matrix(1)
    monkeypatch.setattr("ebgmm_fast.linalg.operators.spectral.restricted_spectrum", None)
    for s, matrix in expected.items():
        np.testing.assert_array_equal(operator.matrix(s), matrix)
        np.testing.assert_allclose(operator.apply(s, G[::-1]), matrix @ G[::-1], atol=1e-12)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((1.0, W, V), "jacobian must have shape"),
        ((G[1:], W, V), "weight must have shape"),
        ((G[:3], W[:3, :3], V[:3, :3]), "m - p ≥ 2"),
        ((G[:, [0, 0]], W, V), "full column rank"),
        ((G, -W, V), "positive definite"),
        ((G, W, V - np.eye(12)), "semidefinite"),
        ((G, W, np.triu(V)), "symmetric"),
        ((G, None, V), "weight must have shape"),
    ],
)
def test_shrinkage_refuses_what_repair_refuses(arguments, message):
    with pytest.raises(ebgmm.InputError, match=message):
        backend.shrinkage(*arguments)


def test_the_example_front_end_gives_the_estimates_of_iv():
    data = sample()
    fit = ebgmm.iv(data, **BASE | {"absorb": None})
    found = estimates(data["y"], data["t0"], data["z"], data["cell"], fit.sigma2)
    expected = [each.params[0] for each in (fit.gmm, fit.bc, fit.eb)]
    assert list(found.values()) == pytest.approx(expected, rel=1e-10)
