"""Solve for effects that have too many levels for a factorisation, by conjugate gradients.

With F the largest effect's indicators, E these effects', and R what any small effects explain of
E, the system is (E′E - E′F(F′F)⁻¹F′E - RR′)Γ = B. It is singular, and any Γ that fits will do.
"""

from collections.abc import Sequence
from contextlib import closing
from functools import partial
from itertools import combinations, pairwise

import numpy as np

from ..kernels.lanes import aligned_zeros
from ..kernels.laplacian import approximate_cholesky, solve_factored
from ..kernels.products import add_at
from ..kernels.sparse import PANEL, CompressedRows, add_product, add_round_trip, count_components
from ..linalg.blocks import Block, as_panel, as_sparse, compressed, panels
from ..linalg.dense import gram_root, symmetrised
from ..linalg.implicit import Sparse, sparse_module
from ..linalg.iterative import PanelMap, conjugate_gradients
from ..linalg.low_rank import scale_rows
from ..products.cross_products import SetProducts
from ..support.arrays import Floats, Ints, read_only
from ..support.errors import ConvergenceError
from ..support.threads import ordered_map

# A diagonal preconditioner costs nothing to make, and a well-linked graph needs no more.
PLAIN_ITERATIONS, MOST_ITERATIONS = 30, 20_000
_FEWEST_LINKS = 8  # for each level, on average, of a graph that may be well linked
_TOLERANCE = 1e-9  # of a residual, as a share of its column's length
_UNLINKED = 1e-13  # links with less than this share of a level's weight are rounding error


def solve_by_iteration(
    equations: "LargeEffects", targets: Floats, squares: Floats, threads: int
) -> tuple[Floats, Floats]:
    """Solve for Γ with a diagonal preconditioner or, if that is slow, a graph-based one.

    `targets` is B (levels, j), and is overwritten. `squares` (j,) are the sums of squares of the
    columns that are regressed, and scale the tolerance. The results are Γ (levels, j) and U (j,
    rank), where UU′ = B′Γ is the cross-products that these effects explain. It raises
    `ConvergenceError` if `MOST_ITERATIONS` are not enough.
    """
    coefficients, unsolved = np.empty(targets.shape), panels(targets)

    def solve(precondition: PanelMap, most: int, panel: slice) -> tuple[Floats | None, Floats]:
        limits = _TOLERANCE**2 * as_panel(squares[None, panel])[0]
        left = as_panel(targets[:, panel])
        return conjugate_gradients(equations.times, precondition, left, limits, most), left

    def solves_the_rest(precondition: PanelMap, most: int) -> bool:
        work = partial(solve, precondition, most)
        with closing(ordered_map(work, unsolved.copy(), threads)) as results:
            for solution, residuals in results:
                if solution is None:
                    return False
                count = len(squares[panel := unsolved.pop(0)])
                coefficients[:, panel] = solution[:, :count]
                # With the residuals added, an error in Γ enters Γ′B only through its square.
                targets[:, panel] += residuals[:, :count]
        return True

    if not (
        equations.has_many_links
        and solves_the_rest(equations.diagonal_preconditioner(), PLAIN_ITERATIONS)
    ) and not solves_the_rest(equations.graph_preconditioner(), MOST_ITERATIONS):
        raise ConvergenceError(
            f"The absorbed effects could not be separated in {MOST_ITERATIONS:,} iterations: "
            "too few rows, or too little of the weight, link the levels of one to those of "
            "another. Trim any extreme weights, keep only the levels that are well linked, or "
            "absorb the effects' combinations as one effect."
        )
    return coefficients, gram_root(symmetrised(coefficients.T @ targets), squares)


class LargeEffects:
    """The normal equations of the effects that are solved by iteration.

    `products` gives E′E and F′E, `main_weights` is the diagonal of F′F, and `explained` is R
    (levels, j). `levels` has the number of levels of each of these effects.
    """

    def __init__(
        self, products: SetProducts, main_weights: Floats, explained: Floats, levels: Sequence[int]
    ) -> None:
        self._pairs, self._links = as_sparse(products.ee), as_sparse(products.fe)
        self._weights, self._explained = self._pairs.diagonal(), explained
        self._effects = [slice(*ends) for ends in pairwise(np.cumsum([0, *levels]).tolist())]
        # A worker who stays at one firm adds as much to one term as to the other, and so is
        # taken out of both. In real data that is most workers.
        own, moves = self._pairs, np.diff(self._links.indptr) > len(levels)
        if moves.mean() < 0.9:
            stayers = scale_rows(main_weights[~moves] ** -0.5, self._links[~moves])
            own = as_sparse(own - stayers.T @ stayers)
            self._links, main_weights = self._links[moves], main_weights[moves]
        self._own, self._own_rows = own, compressed(own)
        self._root_rows = compressed(scale_rows(main_weights**-0.5, self._links))
        self.has_many_links = self._links.nnz >= _FEWEST_LINKS * sum(levels)

    def times(self, x: Floats, out: Floats) -> None:
        """Set out = (E′E - E′F(F′F)⁻¹F′E - RR′)x, for (levels, PANEL) arrays."""
        np.matmul(self._explained, -(x.T @ self._explained).T, out=out)
        add_product(out, self._own_rows, 0, x)
        add_round_trip(out, self._root_rows, self._root_rows, x, -1.0)

    def diagonal_preconditioner(self) -> PanelMap:
        """Division by the diagonal of E′E - E′F(F′F)⁻¹F′E, or of E′E where that one vanishes."""
        weights, (_, columns, roots) = self._weights, self._root_rows
        add_at(taken := np.zeros(len(weights)), read_only(columns), read_only(roots**2))
        diagonal = self._own.diagonal() - taken
        inverse = 1 / np.where(diagonal > _UNLINKED * weights, diagonal, weights)
        return lambda residuals, out: np.multiply(residuals, inverse[:, None], out=out)

    def graph_preconditioner(self) -> PanelMap:
        """The sum of an approximate inverse for each effect, and for each pair of them.

        An effect's own block is the Laplacian of the graph that the largest effect links. A pair's
        cross-products are one too, once the signs of the second effect are turned. Each gets the
        approximate Cholesky factor of Gao, Kyng and Spielman (2025).
        """
        weights, levels = self._weights, np.arange(len(self._weights))
        parts = [
            _graph_inverse(self._links[:, e], levels[e], weights, e.stop) for e in self._effects
        ]
        for first, second in combinations(self._effects, 2):
            pairs = self._pairs[first, second].tocoo()
            ends = np.column_stack([pairs.row, pairs.col + pairs.shape[0]]).ravel()
            # Each pair of levels is a row that links them, by half the weight of its two entries.
            edges = (2 * pairs.data).repeat(2), ends, np.arange(0, len(ends) + 1, 2)
            links = sparse_module().csr_array(edges, shape=(pairs.nnz, sum(pairs.shape)))
            parts.append(
                _graph_inverse(links, np.append(levels[first], levels[second]), weights, first.stop)
            )

        def precondition(residuals: Floats, out: Floats) -> None:
            out[:] = 0.0
            for into, factor, inverse_pivots, back in parts:
                add_product(solved := aligned_zeros(len(inverse_pivots), PANEL), into, 0, residuals)
                solve_factored(factor, inverse_pivots, solved)
                add_product(out, back, 0, solved)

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
            partners = [*before, *(self._pairs[earlier] for earlier in self._effects[:k])]
            redundant += max(count_components(compressed(p), effect.start, size) for p in partners)
        return self._effects[-1].stop - redundant


def _graph_inverse(
    links: Sparse, levels: Ints, weights: Floats, first_turned: int
) -> tuple[CompressedRows, CompressedRows, Floats, CompressedRows]:
    """A signed map to the order of elimination, the factor, its inverse pivots and the map back."""
    degrees = np.bincount(links.indices, minlength=len(levels))
    # Few links first keeps the factor small. Ties go in an order that follows no chain.
    order = np.lexsort([np.random.default_rng(0).random(len(levels)), degrees])
    factor, pivots = approximate_cholesky(compressed(links[:, order]), len(levels))
    levels = levels[order]
    is_linked = pivots > _UNLINKED * weights[levels]
    entries = np.where(levels < first_turned, 1.0, -1.0), (np.arange(len(levels)), levels)
    into = sparse_module().csr_array(entries, shape=(len(levels), len(weights)))
    inverse_pivots = is_linked / np.where(is_linked, pivots, 1.0)
    return compressed(into), factor, inverse_pivots, compressed(as_sparse(into.T))
