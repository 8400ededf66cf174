"""Each function of the backend beside the same computation in NumPy or SciPy, for n rows."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from ebgmm_fast import backend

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


CASES = {
    "cell_moments": cell_moments,
    "cross_products": cross_products,
    "woodbury_solve, dense": lambda n: _solve(n, by_formula=False),
    "woodbury_solve, formula": lambda n: _solve(n, by_formula=True),
    "shrinkage": shrinkage,
}
