"""Each function of the backend beside the same computation in NumPy or SciPy, for n rows."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from ebgmm_fast import backend
from ebgmm_fast.simulation.leniency import leniency_cases

from .asv_suite.workloads import dense_moments
from .timing import Call


class Case(NamedTuple):
    """Both calls return the same array."""

    work: str
    backend: Call
    peer: str
    equivalent: Call


def cell_moments(n: int) -> Case:
    rng = np.random.default_rng(0)
    codes, (y, t) = rng.integers(102, size=n), rng.normal(size=(2, n))

    def by_bincount() -> np.ndarray:
        """From raw sums, which is faster than centring but loses digits to a large mean."""
        count, sum_y, sum_t = (np.bincount(codes, each) for each in (None, y, t))
        yy, yt, tt = (np.bincount(codes, each) for each in (y * y, y * t, t * t))
        yt = yt - sum_y * sum_t / count
        return np.array([[yy - sum_y**2 / count, yt], [yt, tt - sum_t**2 / count]]).T

    def ours() -> np.ndarray:
        return backend.cell_moments(codes, [y, t]).comoments

    return Case(f"`cell_moments`, {n:,} rows, 102 cells", ours, "`np.bincount`", by_bincount)


def cross_products(n: int) -> Case:
    rng = np.random.default_rng(0)
    x, county, year = (
        rng.normal(size=(5, n)),
        rng.integers(n // 300, size=n),
        rng.integers(30, size=n),
    )

    def by_normal_equations() -> np.ndarray:
        """The counties go by their means, and the years by a small Cholesky factor."""
        ones, rows = np.ones(n), np.arange(n + 1)
        large, small = (sparse.csc_array((ones, codes, rows)) for codes in (county, year))
        counts, links = np.bincount(county)[:, None], (large @ small.T).toarray()
        on_large = large @ x.T
        on_small = (small @ x.T - links.T @ (on_large / counts))[1:]
        gram = (np.diag(np.bincount(year)) - links.T @ (links / counts))[1:, 1:]
        within = x @ x.T - on_large.T @ (on_large / counts)
        return within - on_small.T @ linalg.solve(gram, on_small, assume_a="pos")

    def ours() -> np.ndarray:
        return backend.cross_products(list(x), [county, year]).products

    work = f"`cross_products`, {n:,} rows, 5 columns, 2 effects"
    return Case(work, ours, "`scipy.sparse`", by_normal_equations)


def _solve(n: int, by_formula: bool) -> Case:
    m, rng = max(n // 500, 50), np.random.default_rng(0)
    d, u, rhs = rng.uniform(1, 2, m), rng.normal(size=(m, 3)) / m, rng.normal(size=m)

    def formula() -> np.ndarray:
        scaled = u / d[:, None]
        return rhs / d + scaled @ np.linalg.solve(np.eye(3) - u.T @ scaled, scaled.T @ rhs)

    def dense() -> np.ndarray:
        return linalg.cho_solve(linalg.cho_factor(np.diag(d) - u @ u.T), rhs)

    peer = ("the formula in NumPy, unchecked", formula) if by_formula else ("Cholesky", dense)
    work = f"`woodbury_solve`, m = {m:,}, rank 3"
    return Case(work, lambda: backend.woodbury_solve(d, u, rhs), *peer)


def shrinkage(n: int) -> Case:
    m, s = max(n // 4000, 20), np.linspace(0, 100, 50)
    moments = dense_moments(m)
    jacobian, weight, cov, r = moments.jacobian, moments.weight, moments.cov, moments.values

    def ours() -> np.ndarray:
        operator = backend.shrinkage(jacobian, weight, cov)
        return np.array([operator.apply(each, r) for each in s])

    def by_solves() -> np.ndarray:
        basis = linalg.null_space(np.column_stack([jacobian, np.ones(m)]).T)
        mask = np.eye(m) - jacobian @ np.linalg.solve(
            jacobian.T @ weight @ jacobian, jacobian.T @ weight
        )
        masked = mask.sum(axis=1)
        restricted, scores, identity = basis.T @ cov @ basis, basis.T @ r, np.eye(basis.shape[1])
        factors = (linalg.cho_factor(restricted + each * identity) for each in s)
        solved = np.array([linalg.cho_solve(factor, scores) for factor in factors]) @ basis.T
        found = solved @ cov + s[:, None] * solved
        return found - (found @ (mask.T @ masked) / (masked @ masked))[:, None]

    return Case(f"`shrinkage`, m = {m}, 50 values of s", ours, "Cholesky for each s", by_solves)


def _laplacian(n: int) -> sparse.csc_array:
    """That of judges who share an office in a quarter, for 50 cases a judge."""
    cases = leniency_cases(n, max(n // 50, 40))
    rooms = 40 * cases["office"] + cases["quarter"]
    links = sparse.csr_array((np.ones(n), (rooms, cases["judge"])))
    means = sparse.diags_array(1 / np.maximum(links.sum(axis=1), 1)) @ links
    return sparse.csc_array(sparse.diags_array(links.sum(axis=0)) - links.T @ means)


def _superlu(matrix: sparse.csc_array, order: str = "MMD_AT_PLUS_A") -> Any:
    return splu(matrix, order, diag_pivot_thresh=0, options={"SymmetricMode": True})


def _factorisation(n: int, work: str) -> Case:
    matrix = _laplacian(n)
    m = matrix.shape[0]
    identity, rhs = sparse.eye_array(m, format="csc"), np.random.default_rng(0).normal(size=(m, 32))
    shifted = matrix + identity
    ours, theirs, shifts = backend.sparse_cholesky(shifted), _superlu(shifted), range(1, 11)
    order = np.argsort(theirs.perm_c)
    ordered = sparse.csc_array(shifted[order][:, order])  # so that SuperLU too orders only once

    def inverse_diagonal() -> np.ndarray:
        panels = (identity[:, k : k + 32] for k in range(0, m, 32))
        return np.concatenate(
            [each.multiply(theirs.solve(each.toarray())).sum(axis=0) for each in panels]
        )

    calls = {
        "order, factorise and solve": (
            lambda: backend.sparse_cholesky(shifted).solve(rhs[:, 0]),
            lambda: _superlu(shifted).solve(rhs[:, 0]),
        ),
        "the determinant at 10 shifts": (
            lambda: np.array([ours.refactor(shift=s).log_determinant for s in shifts]),
            lambda: np.array(
                [
                    np.log(_superlu(ordered + s * identity, "NATURAL").U.diagonal()).sum()
                    for s in shifts
                ]
            ),
        ),
        "32 solves": (lambda: ours.solve(rhs), lambda: theirs.solve(rhs)),
        "the inverse's diagonal": (lambda: ours.selected_inverse().diagonal(), inverse_diagonal),
    }
    return Case(
        f"`sparse_cholesky`, {m:,} judges: {work}", calls[work][0], "SuperLU", calls[work][1]
    )


_FACTORISATIONS = (
    "order, factorise and solve",
    "the determinant at 10 shifts",
    "32 solves",
    "the inverse's diagonal",
)
CASES = {
    "cell_moments": cell_moments,
    "cross_products": cross_products,
    "woodbury_solve, dense": lambda n: _solve(n, by_formula=False),
    "woodbury_solve, formula": lambda n: _solve(n, by_formula=True),
    "shrinkage": shrinkage,
    **{f"sparse_cholesky, {k}": partial(_factorisation, work=k) for k in _FACTORISATIONS},
}
