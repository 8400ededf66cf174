"""What `Moments` accepts and refuses."""

import numpy as np
import pytest

import ebgmm_fast as ebgmm
from support import assert_same, random_moments, repair


def changed(matrix, index, value):
    matrix = matrix.copy()
    matrix[index] = value
    return matrix


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("values", lambda g: g[:-1], r"jacobian must have shape \(11, 2\)"),
        ("values", lambda g: g[:, None], "values must be a non-empty vector"),
        ("jacobian", np.transpose, r"jacobian must have shape \(12, 2\)"),
        ("weight", np.diagonal, "weight must have shape"),
        ("cov", lambda V: V[1:, 1:], "cov must have shape"),
        ("params", lambda x: x * np.nan, "params holds NaN"),
        ("cov", lambda V: changed(V, (0, 0), np.inf), "cov holds NaN or infinite"),
        ("weight", lambda W: changed(W, (0, 1), 9), r"weight must be symmetric.*\(0, 1\)"),
        ("cov", lambda V: changed(V, (2, 1), 9), "cov must be symmetric"),
        ("weight", np.negative, "weight must be positive definite"),
        ("weight", np.ones_like, "weight must be positive definite"),
        ("cov", lambda V: changed(V, (3, 3), -1), "cov must be positive semidefinite"),
        ("cov", lambda V: changed(V, ([0, 1], [1, 0]), 99), "cov must be positive semidefinite"),
        ("cov", np.zeros_like, "no sampling variance"),
        ("jacobian", lambda G: G[:, [0, 0]] * [1, 1e9], "full column rank.*'theta0', 'theta1'"),
        ("jacobian", lambda G: G * [1, 0], "do not identify 'theta1'"),
        ("nobs", lambda n: 0, "nobs must be at least 1"),
        ("labels", lambda _: "abc", "labels has 3 entries"),
        ("param_names", lambda _: ["a"], "param_names has 1 entries"),
        ("param_names", lambda _: ["a", "a"], "repeats a name"),
        ("basis", lambda _: 2 * np.eye(12), "must be orthonormal"),
    ],
)
def test_bad_moments_are_refused(name, change, message):
    parts = random_moments()
    with pytest.raises(ebgmm.InputError, match=message):
        repair(parts | {name: change(parts.get(name))})


def test_wrong_types_are_refused():
    parts = random_moments()
    for name, value in {"nobs": 10.5, "values": ["1"] * 12, "cov": parts["cov"] * 1j}.items():
        with pytest.raises(ebgmm.InputTypeError, match=name):
            repair(parts | {name: value})
    with pytest.raises(ebgmm.InputTypeError, match="not dict"):
        ebgmm.repair(parts)


def test_scalars_vectors_and_lists_are_accepted_for_one_parameter():
    parts = random_moments(p=1)
    loose = parts | {"params": parts["params"][0], "jacobian": list(parts["jacobian"][:, 0])}
    assert_same(repair(loose | {"nobs": 1e4}), repair(parts))
