"""LDL′ factorisations of sparse symmetric matrices, which share one analysis of their pattern.

On a pattern, a symmetric matrix is the vector of its lower triangle's `values`. So sums of
matrices, and traces of their products, are operations on vectors.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..kernels import elimination, ordering
from ..kernels.lanes import LANES, aligned_zeros, padded
from ..support.arrays import Codes, Floats, Ints, Mask
from ..support.memory import require_memory
from .implicit import Sparse, sparse_module

# A coupling this weak changes nothing but the entries that are proportional to it.
_INFINITESIMAL = 2.0**-100
_SAMPLED_ROWS = 64


class Elimination:
    """A fill-reducing order for a symmetric pattern, and the pattern of the factor in that order.

    Attributes
    ----------
    order : (n,) int32 array
        The nodes, in their order of elimination.
    rows, columns : (entries,) int32 arrays
        The two nodes that each entry of the factor joins, in the matrix's own numbering.
    on_diagonal : (n,) integer array
        Each node's diagonal entry.
    work : float
        The sum of the squares of the factor's column lengths: about the flops to factorise.
    """

    def __init__(self, starts: Ints, neighbours: Codes, order: Codes) -> None:
        self._places, counts = ordering.elimination_tree(starts, neighbours, order)
        self.size, self.longest = len(order), int(counts.max())
        self.work = float(counts @ counts)
        self.require_memory(int(counts.sum()), 1)
        column_starts = np.append(0, counts.cumsum())
        rows = ordering.factor_rows(starts, neighbours, self._places, column_starts)
        parents = rows[column_starts[:-2] + (counts[:-1] > 1)]
        joins_next = (parents == np.arange(1, self.size)) & (counts[:-1] == counts[1:] + 1)
        self.pattern = column_starts, rows, np.flatnonzero(np.r_[True, ~joins_next, True])
        self.order = np.empty_like(order)
        self.order[self._places] = np.arange(self.size)
        self.rows, self.columns = self.order[rows], self.order.repeat(counts)
        self.on_diagonal = column_starts[self._places]

    @classmethod
    def of(cls, pattern: Sparse, most_work: float = np.inf) -> "Elimination | None":
        """Analyse a symmetric pattern with no entry twice; None if that takes over `most_work`."""
        rows = sparse_module().csr_array(pattern)
        starts, neighbours = rows.indptr.astype(np.int64), rows.indices.astype(np.int32)
        order = ordering.minimum_degree(starts, neighbours, float(most_work))
        return cls(starts, neighbours, order) if len(order) else None

    def require_memory(self, entries: int, width: int) -> None:
        """Refuse a factor that would not fit, if each node stands for `width` unknowns."""
        floats = (4 + 2 * width**2) * entries + (width * self.longest) ** 2
        remedy = "Its pattern fills in. Use fewer cells, or effects and clusters that link fewer."
        require_memory(floats, f"The sparse factor of {self.size:,} columns", remedy)

    def values_of(self, matrix: Sparse) -> Floats | None:
        """The values of a symmetric matrix; None if it has a nonzero entry off the pattern."""
        matrix = sparse_module().csr_array(matrix)
        rows, columns = self._places.repeat(np.diff(matrix.indptr)), self._places[matrix.indices]
        lower = np.flatnonzero((rows >= columns) & (matrix.data != 0))
        found = ordering.find_entries(*self.pattern[:2], rows[lower], columns[lower])
        if found.min(initial=0) < 0:
            return None
        return np.bincount(found, matrix.data[lower], len(self.rows)).astype(float, copy=False)

    def matrix_of(self, values: Floats) -> Sparse:
        """The symmetric sparse matrix that has these values."""
        below = np.flatnonzero(self.rows != self.columns)
        ends = np.r_[self.rows, self.columns[below]], np.r_[self.columns, self.rows[below]]
        return sparse_module().csr_array((np.r_[values, values[below]], ends), (self.size,) * 2)

    def diagonal_of(self, diagonal: Floats | float) -> Floats:
        """The values of a diagonal matrix."""
        values = np.zeros(len(self.rows))
        values[self.on_diagonal] = diagonal
        return values

    def scaled(self, values: Floats, by_column: Floats | Mask, by_row: Floats | Mask) -> Floats:
        """The values, each times a number for its column's node and one for its row's."""
        return values * (by_column[self.columns] * by_row[self.rows])

    def trace_of_product(self, first: Floats, second: Floats) -> float:
        """tr AB from the values of A and B. One of them may be known on the pattern alone."""
        each = first * second  # not by BLAS, whose sums depend on its threads
        return float(2 * each.sum() - each[self.on_diagonal].sum())

    def between_inverses(self, first: Floats, middle: Floats, second: Floats) -> Floats:
        """The values of the symmetric part of A⁻¹BC⁻¹, from those of A, B and C.

        For a vanishing ε, the inverse of [[A, εB], [εB, C]] has -εA⁻¹BC⁻¹ off its diagonal. No
        digit is lost, since those entries are never added to larger ones. A node whose row of A or
        C is zero is left out of that inverse.
        """
        if not (largest := np.abs(middle).max()):
            return middle
        ours, theirs = first[self.on_diagonal], second[self.on_diagonal]
        coupling = _INFINITESIMAL * np.sqrt(ours.max()) * np.sqrt(theirs.max()) / largest
        ours, theirs = coupling * (ours != 0), theirs != 0
        upper, lower = self.scaled(middle, ours, theirs), self.scaled(middle, theirs, ours)
        inverse = SparseFactor(self, np.array([[first, upper], [lower, second]])).selected_inverse()
        return (inverse[0, 1] + inverse[1, 0]) / (-2 * coupling)


def least_work(rows_of: Callable[[Ints], Sparse], size: int) -> float:
    """Estimate a lower bound on `Elimination.work`, from a few rows of a matrix not yet formed."""
    sampled = np.linspace(0, size - 1, min(size, _SAMPLED_ROWS)).astype(np.int64)
    return size * (rows_of(sampled).nnz / len(sampled) / 2) ** 2


class SparseFactor:
    """A = LDL′, without pivoting, for the `values` of A on an analysed pattern.

    The values are overwritten. If each node stands for w unknowns, they are the (w, w, entries) of
    `kernels.elimination`, and a method works on the last unknown of each node.

    An unknown whose pivot is zero is left out, so that the inverse is a generalised one. Pivot j is
    v′Av for v = L′⁻¹e_j. If A's diagonal has a rounding `error`, (n,), the pivot counts as zero
    below about Σ error·v², which a few random probes measure along the way.

    `pivots` is D, (n, w), in the matrix's own numbering.
    """

    def __init__(self, analysis: Elimination, values: Floats, error: Floats | None = None) -> None:
        self._analysis, self._values = analysis, values[None, None] if values.ndim == 1 else values
        n, w = analysis.size, len(self._values)
        analysis.require_memory(len(analysis.rows), w)
        probes = aligned_zeros(0 if error is None else n * w, LANES)
        if error is not None:
            signs = np.random.default_rng(0).uniform(-1, 1, (n, LANES))
            probes[w - 1 :: w] = signs * np.sqrt(3 / LANES * error[analysis.order, None])
        pivots = elimination.factorise(analysis.pattern, self._values, probes, self._front())
        self._inverses = 1 / np.where(pivots == 0, np.inf, pivots)
        self.pivots = np.empty((n, w))
        self.pivots[analysis.order] = pivots.reshape(n, w)

    @cached_property
    def log_determinant(self) -> float:
        """log |det A|, without the unknowns that are left out."""
        return float(np.log(np.abs(self.pivots[self.pivots != 0])).sum())

    def solve(self, x: Floats) -> Floats:
        """Compute A⁻¹x, for x of shape (n, k)."""
        return self._swept(x, True, self._inverses, True)

    def whiten(self, x: Floats) -> Floats:
        """Compute Tx for T = D^(-1/2)L⁻¹, which for a semidefinite A has T′T = A⁻¹."""
        return self._swept(x, True, np.sqrt(np.maximum(self._inverses, 0.0)), False)

    def unwhiten(self, x: Floats) -> Floats:
        """Compute T′x."""
        return self._swept(x, False, np.sqrt(np.maximum(self._inverses, 0.0)), True)

    def null_vectors(self, x: Floats) -> Floats:
        """Compute L′⁻¹x, which A annihilates if x is zero but at unknowns that are left out."""
        return self._swept(x, False, np.ones(len(self._inverses)), True)

    def selected_inverse(self) -> Floats:
        """The (w, w, entries) values of A⁻¹ on the pattern, for about twice the work of L."""
        values = self._values.copy()
        elimination.invert_selected(self._analysis.pattern, values, self._inverses, self._front())
        return values

    def _swept(self, x: Floats, is_down: bool, factors: Floats, is_up: bool) -> Floats:
        """Take x through L⁻¹, a diagonal and L′⁻¹, a panel of columns at a time."""
        pattern, order = self._analysis.pattern, self._analysis.order
        x, result = np.require(x, np.float64, ["C", "W"]), np.empty(x.shape)
        if x.size:
            panel, steps = aligned_zeros(len(factors), LANES), (is_down, is_up)
            elimination.solve(pattern, self._values, factors, order, steps, x, panel, result)
        return result

    def _front(self) -> Floats:
        size = padded(len(self._values) * self._analysis.longest)
        return aligned_zeros(size, size)
