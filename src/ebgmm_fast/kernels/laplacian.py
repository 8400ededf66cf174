"""An approximate Cholesky factor of a graph's Laplacian, to precondition with.

Eliminating a vertex of degree d joins all d(d - 1)/2 pairs of its neighbours. Joining d - 1 pairs,
drawn so that the Laplacian is right on average, keeps the factor about as sparse as the graph.
The method is that of Kyng and Sachdeva (2016), sampled as by Gao, Kyng and Spielman (2025).
Packages that offer it would be a dependency that every fit has to install.
"""

import numpy as np

from ..support.arrays import Codes, Floats, Ints
from .compiling import kernel
from .lanes import LANES, load, plus_scaled, scaled, store
from .sparse import CompressedRows

_GOLDEN = 0.6180339887498949  # the fractional parts of its multiples serve as uniform draws


@kernel
def approximate_cholesky(links: CompressedRows, size: int) -> tuple[CompressedRows, Floats]:
    """Factor the Laplacian that is left on the columns of a bipartite graph once its rows are gone.

    The `size` columns are eliminated in order. Returns N and d with the Laplacian near
    (I - N)′ diag(d) (I - N): row v of N holds the share of v's weight on each later neighbour.

    The rows are eliminated first, and then the columns in order. The Laplacian on the columns is
    then near (I - N)′ diag(pivots) (I - N).

    Parameters
    ----------
    links : CompressedRows
        The weight of the edge between each row and each column.
    size : int
        The number of columns.

    Returns
    -------
    factor : CompressedRows
        N, (size, size). Row v holds the share of v's weight that is on each later neighbour.
    pivots : (size,) array
        Each vertex's total weight when it is eliminated: zero for the last of a component.
    """
    link_starts, link_columns, link_weights = links
    # An edge waits in a linked list of whichever end goes first. Their number never grows.
    heads, following = np.full(size, -1, np.int64), np.empty(len(link_columns), np.int64)
    ends, weights = link_columns.copy(), link_weights.copy()
    edges = heads, following, ends, weights
    for vertex in link_columns:
        if not 0 <= vertex < size:
            raise IndexError("a code is out of bounds")
    for row in range(len(link_starts) - 1):
        start, stop = link_starts[row], link_starts[row + 1]
        if stop - start > 1:
            free = np.arange(start, stop)
            _join(
                edges, free, link_columns[start:stop].copy(), link_weights[start:stop].copy(), row
            )

    starts, pivots = np.zeros(size + 1, np.int64), np.zeros(size)
    columns, shares = np.empty(size, np.int32), np.empty(size)
    merged, free = np.zeros(size), np.empty(size, np.int64)
    for vertex in range(size):
        start = stop = starts[vertex]
        if start + size > len(columns):
            columns, shares = np.append(columns, columns), np.append(shares, shares)
        edge = heads[vertex]
        while edge >= 0:
            if merged[ends[edge]] == 0 and weights[edge] > 0:
                columns[stop], free[stop - start] = ends[edge], edge
                stop += 1
            merged[ends[edge]] += weights[edge]
            edge = following[edge]
        for k in range(start, stop):
            shares[k], merged[columns[k]] = merged[columns[k]], 0.0
            pivots[vertex] += shares[k]
        if stop - start > 1:
            _join(edges, free, columns[start:stop], shares[start:stop], vertex)
        for k in range(start, stop):
            shares[k] /= pivots[vertex]
        starts[vertex + 1] = stop
    return (starts, columns[: starts[size]].copy(), shares[: starts[size]].copy()), pivots


@kernel
def _join(
    edges: tuple[Ints, Ints, Codes, Floats], free: Ints, neighbours: Codes, ties: Floats, seed: int
) -> None:
    """Replace an eliminated vertex's edges by a random tree on its neighbours.

    `ties` are the weights of those edges. Each neighbour but the strongest is joined to a stronger
    one, drawn in proportion to its tie. The new edge weighs the weaker tie times the share of all
    the ties that the stronger ones hold. It is stored in one of the `free` places of `edges`.
    """
    heads, following, ends, weights = edges
    order = np.argsort(-ties)
    stronger = np.cumsum(ties[order])
    draw = seed * _GOLDEN * _GOLDEN
    for k in range(1, len(order)):
        draw = (draw + _GOLDEN) % 1.0
        partner = min(np.searchsorted(stronger, draw * stronger[k - 1]), k - 1)
        one, other, edge = neighbours[order[k]], neighbours[order[partner]], free[k]
        ends[edge] = max(one, other)
        weights[edge] = ties[order[k]] * (stronger[k - 1] / stronger[-1])
        following[edge], heads[min(one, other)] = heads[min(one, other)], edge


@kernel
def solve_factored(factor: CompressedRows, inverse_pivots: Floats, x: Floats) -> None:
    """Replace x by (I - N)⁻¹ diag(inverse_pivots) (I - N)′⁻¹ x, in two triangular solves.

    Parameters
    ----------
    factor : CompressedRows
        N, from `approximate_cholesky`.
    inverse_pivots : (size,) array
        The reciprocals of its pivots.
    x : (size, padded columns) array
        The right-hand sides, overwritten by the solutions.
    """
    (starts, columns, shares), width = factor, x.shape[1]
    for lane in range(0, width, LANES):
        for vertex in range(len(x)):
            own = load(x, vertex * width + lane)
            for k in range(starts[vertex], starts[vertex + 1]):
                if not 0 <= columns[k] < len(x):
                    raise IndexError("a code is out of bounds")
                at = columns[k] * width + lane
                store(x, at, plus_scaled(load(x, at), shares[k], own))
        for vertex in range(len(x) - 1, -1, -1):
            own = scaled(inverse_pivots[vertex], load(x, vertex * width + lane))
            for k in range(starts[vertex], starts[vertex + 1]):
                own = plus_scaled(own, shares[k], load(x, columns[k] * width + lane))
            store(x, vertex * width + lane, own)
