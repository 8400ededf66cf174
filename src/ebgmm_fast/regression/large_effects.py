"""Solve for effects that have too many levels for a factorisation, by conjugate gradients.

With F the largest effect's indicators, E these effects', and R what any small effects explain of
E, the system is (E′E - E′F(F′F)⁻¹F′E - RR′)Γ = B. It is singular, and any Γ that fits will do.
"""

from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial
from itertools import combinations, pairwise
from typing import TypeAlias

import numpy as np

from ..kernels.lanes import aligned_zeros
from ..kernels.laplacian import approximate_cholesky, solve_factored
from ..kernels.products import add_at
from ..kernels.sparse import PANEL, CompressedRows, add_product, add_round_trip, count_components
from ..linalg.blocks import Block, as_panel, as_sparse, compressed, panels
from ..linalg.dense import gram_root, symmetrised
from ..linalg.implicit import Sparse, sparse_module
from ..linalg.iterative import conjugate_gradients
from ..products.cross_products import SetProducts
from ..support.arrays import Floats, Ints, read_only
from ..support.errors import ConvergenceError
from ..support.threads import ordered_map

# A diagonal preconditioner costs nothing to make, and a well-linked graph needs no more.
PLAIN_ITERATIONS, MOST_ITERATIONS = 30, 20_000
_TOLERANCE = 1e-9  # of a residual, as a share of its column's length
_UNLINKED = 1e-13  # links with less than this share of a level's weight are rounding error

Preconditioner: TypeAlias = Callable[[Floats], Floats]


def solve_by_iteration(
    equations: "LargeEffects", targets: Floats, squares: Floats, threads: int
) -> tuple[Floats, Floats]:
    """Solve for Γ with a diagonal preconditioner or, if that is slow, a graph-based one.

    `targets` is B (levels, j). `squares` (j,) are the sums of squares of the columns that are
    regressed, and scale the tolerance. The results are Γ (levels, j) and U (j, rank), where
    UU′ = B′Γ is the cross-products that these effects explain. It raises `ConvergenceError` if
    `MOST_ITERATIONS` are not enough.
    """
    solved: list[tuple[Floats, Floats]] = []

    def solves_the_rest(precondition: Preconditioner, most: int) -> bool:
        work = partial(equations.solve, precondition, most, targets, squares)
        with closing(ordered_map(work, panels(targets)[len(solved) :], threads)) as results:
            for result in results:
                if result is None:
                    return False
                solved.append(result)
        return True

    if not (
        solves_the_rest(equations.diagonal_preconditioner(), PLAIN_ITERATIONS)
        or solves_the_rest(equations.graph_preconditioner(), MOST_ITERATIONS)
    ):
        raise ConvergenceError(
            f"The absorbed effects could not be separated in {MOST_ITERATIONS:,} iterations: "
            "too few rows, or too little of the weight, link the levels of one to those of "
            "another. Trim any extreme weights, keep only the levels that are well linked, or "
            "absorb the effects' combinations as one effect."
        )
    coefficients, residuals = (
        np.hstack(each)[:, : len(squares)] for each in zip(*solved, strict=True)
    )
    # In this form, an error in the coefficients enters only through its square.
    explained = symmetrised(coefficients.T @ (targets + residuals))
    return coefficients, gram_root(explained, squares)


class LargeEffects:
    """The normal equations of the effects that are solved by iteration.

    `products` gives E′E and F′E, `means` is (F′F)⁻¹F′E, and `explained` is R (levels, j). `levels`
    has the number of levels of each of these effects.
    """

    def __init__(
        self, products: SetProducts, means: Block, explained: Floats, levels: Sequence[int]
    ) -> None:
        self._own, self._links, self._means = map(as_sparse, (products.ee, products.fe, means))
        self._explained = np.ascontiguousarray(explained)
        self._own_rows = compressed(self._own)
        self._link_rows = compressed(self._links)
        self._mean_rows = compressed(self._means)
        self._effects = [slice(*ends) for ends in pairwise(np.cumsum([0, *levels]).tolist())]

    def solve(
        self,
        precondition: Preconditioner,
        most: int,
        targets: Floats,
        squares: Floats,
        panel: slice,
    ) -> tuple[Floats, Floats] | None:
        """Run conjugate gradients on the columns `panel` of the right-hand sides.

        `targets` and `squares` are as in `solve_by_iteration`. It returns the solutions and their
        residuals, each (levels, PANEL), or None if they did not converge in `most` iterations.
        """
        limits = _TOLERANCE**2 * as_panel(squares[None, panel])[0]
        return conjugate_gradients(
            self._times, precondition, as_panel(targets[:, panel]), limits, most
        )

    def diagonal_preconditioner(self) -> Preconditioner:
        """Division by the diagonal of E′E - E′F(F′F)⁻¹F′E, or of E′E where that one vanishes."""
        links, weights = self._links, self._own.diagonal()
        taken = np.zeros(len(weights))
        _, link_columns, _ = self._link_rows
        add_at(taken, read_only(link_columns), read_only(links.data * self._means.data))
        diagonal = weights - taken
        inverse = 1 / np.where(diagonal > _UNLINKED * weights, diagonal, weights)
        return lambda residuals: residuals * inverse[:, None]

    def graph_preconditioner(self) -> Preconditioner:
        """The sum of an approximate inverse for each effect, and for each pair of them.

        An effect's own block is the Laplacian of the graph that the largest effect links. A pair's
        cross-products are one too, once the signs of the second effect are turned. Each gets the
        approximate Cholesky factor of Gao, Kyng and Spielman (2025).
        """
        weights, levels = self._own.diagonal(), np.arange(self._own.shape[0])
        parts = [
            _graph_inverse(self._links[:, e], levels[e], weights, e.stop) for e in self._effects
        ]
        for first, second in combinations(self._effects, 2):
            pairs = self._own[first, second].tocoo()
            ends = np.column_stack([pairs.row, pairs.col + pairs.shape[0]]).ravel()
            # Each pair of levels is a row that links them, by half the weight of its two entries.
            edges = (2 * pairs.data).repeat(2), ends, np.arange(0, len(ends) + 1, 2)
            links = sparse_module().csr_array(edges, shape=(pairs.nnz, sum(pairs.shape)))
            parts.append(
                _graph_inverse(links, np.append(levels[first], levels[second]), weights, first.stop)
            )

        def precondition(residuals: Floats) -> Floats:
            result = np.zeros_like(residuals)
            for order, signs, factor, inverse_pivots in parts:
                solve_factored(factor, inverse_pivots, solved := signs * residuals[order])
                result[order] += signs * solved
            return result

        return precondition

    def rank(self, with_small: Block | None) -> int:
        """The rank that these effects add to that of the largest and the small ones.

        Each connected component of an effect's levels loses one. With three effects or more the
        components are counted pair by pair, which gives an upper bound.

        `with_small` (levels, small effects' levels) holds the cross-products with the small
        effects, if there are any.
        """
        before = [self._links] if with_small is None else [self._links, as_sparse(with_small.T)]
        redundant = 0
        for k, effect in enumerate(self._effects):
            size = effect.stop - effect.start
            partners = [*before, *(self._own[earlier] for earlier in self._effects[:k])]
            redundant += max(count_components(compressed(p), effect.start, size) for p in partners)
        return self._effects[-1].stop - redundant

    def _times(self, x: Floats) -> Floats:
        """(E′E - E′F(F′F)⁻¹F′E - RR′)x, for a (levels, PANEL) array x."""
        product = aligned_zeros(len(x), PANEL)
        add_product(product, self._own_rows, 0, x)
        add_round_trip(product, self._link_rows, self._mean_rows, x, -1.0)
        product -= self._explained @ (self._explained.T @ x)
        return product


def _graph_inverse(
    links: Sparse, levels: Ints, weights: Floats, first_turned: int
) -> tuple[Ints, Floats, CompressedRows, Floats]:
    """The levels in their order of elimination, their signs, the factor and its inverse pivots."""
    degrees = np.bincount(links.indices, minlength=len(levels))
    # Few links first keeps the factor small. Ties go in an order that follows no chain.
    order = np.lexsort([np.random.default_rng(0).random(len(levels)), degrees])
    factor, pivots = approximate_cholesky(compressed(links[:, order]), len(levels))
    levels = levels[order]
    is_linked = pivots > _UNLINKED * weights[levels]
    signs = np.where(levels < first_turned, 1.0, -1.0)[:, None]
    return levels, signs, factor, is_linked / np.where(is_linked, pivots, 1.0)
