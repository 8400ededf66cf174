"""Columns interacted with indicators, and their cross-products: dense if small, else sparse."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Codes, Floats
from ..kernels.products import cross_products
from ..linalg.structured import Sparse, scale_rows, sparse_module

# A matrix is dense if it has up to this many entries, or few beside the groups that fill it.
DENSE_ENTRIES, _DENSE_PER_GROUP = 1 << 18, 4
_BLOCK_ROWS = 2048


@dataclass(frozen=True)
class Term:
    """Columns of values, each interacted with the indicators of one set of levels."""

    codes: Codes
    levels: int
    values: Floats  # (groups, columns)

    @property
    def size(self) -> int:
        return self.levels * int(self.values.shape[1])

    def moved(self, columns: Array, by: Floats) -> "Term":
        values = self.values.copy()
        values[:, columns] += by
        return Term(self.codes, self.levels, values)

    def determines(self, codes: Codes) -> bool:
        """Whether each level lies within one of the sets that `codes` numbers."""
        code_of = np.empty(self.levels, np.int32)
        code_of[self.codes] = codes
        return bool((code_of.take(self.codes) == codes).all())


@dataclass(frozen=True)
class Products:
    """Weighted cross-products of A = [instruments | effects | controls | y, T] and of F.

    F holds the indicators of the large effects, or the constant.
    """

    inner: Floats | Sparse  # A′A
    by_level: Floats | Sparse  # F′A
    levels: Floats | Sparse  # F′F, as a vector if it is diagonal

    def times_levels(self, matrix: Floats | Sparse) -> Floats | Sparse:
        return scale_rows(self.levels, matrix) if self.levels.ndim == 1 else self.levels @ matrix


def cross(
    weights: Floats, lefts: Sequence[Term], rights: Sequence[Term], sparse: bool = False
) -> Floats | Sparse:
    """L′ diag(weights) R. It is sparse if it is large or that is asked for."""
    blocks: list[list[Floats | Sparse]] = []
    for i, left in enumerate(lefts):
        mirrored = [row[i].T for row in blocks] if lefts is rights else []
        blocks.append(mirrored + [_block(weights, left, r) for r in rights[len(mirrored) :]])
    entries = sum(term.size for term in lefts) * sum(term.size for term in rights)
    if not sparse and _is_small(entries, len(weights)):
        return np.vstack([np.hstack(row) for row in blocks])
    blocks = [list(map(sparse_module().csr_array, row)) for row in blocks]
    return sparse_module().block_array(blocks, format="csr")


def _is_small(entries: int, groups: int) -> bool:
    return entries <= max(DENSE_ENTRIES, _DENSE_PER_GROUP * groups)


def _block(weights: Floats, left: Term, right: Term) -> Floats | Sparse:
    shape = (left.size, right.size)
    if left.levels == right.levels == 1:
        return _in_blocks(weights, left.values, right.values)
    if min(left.levels, right.levels) == 1 or _is_small(shape[0] * shape[1], len(weights)):
        a, b = (t.values[:, 0] if t.values.shape[1] == 1 else t.values for t in (left, right))
        return cross_products(shape, weights, left.codes, a, right.codes, b)
    return _as_sparse(left, weights[:, None]).T @ _as_sparse(right, 1.0)


def _in_blocks(weights: Floats, left: Floats, right: Floats) -> Floats:
    """By BLAS, in blocks that keep its rounding errors and its threads at bay."""
    blocks = (slice(start, start + _BLOCK_ROWS) for start in range(0, len(weights), _BLOCK_ROWS))
    return np.sum([(weights[rows] * left[rows].T) @ right[rows] for rows in blocks], axis=0)


def _as_sparse(term: Term, factors: Floats | float) -> Sparse:
    """A row for each group."""
    groups, width = term.values.shape
    columns = term.codes[:, None] * width + np.arange(width)
    entries = (term.values * factors).ravel(), columns.ravel(), np.arange(groups + 1) * width
    return sparse_module().csr_array(entries, shape=(groups, term.size))
