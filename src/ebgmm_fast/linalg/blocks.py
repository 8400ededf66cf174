"""Blocks of a cross-product matrix, each an array or a SciPy matrix of compressed rows."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from ..kernels.lanes import aligned_zeros
from ..kernels.sparse import PANEL, CompressedRows, add_cross, add_round_trip, add_sampled_product
from ..support.arrays import Floats
from .implicit import Matrix, Sparse, as_dense, sparse_module
from .low_rank import SparsePlusLowRank, entries_at, scale_rows

Block: TypeAlias = Floats | Sparse

# Blocks are joined in an array if it has up to this many places, or this many for each entry.
JOINED_PLACES, JOINED_PER_ENTRY = 1 << 22, 4
_NARROW = 128  # columns


def compressed(block: Block) -> CompressedRows:
    """Convert a block to the kernels' compressed rows: row starts, columns and values."""
    if isinstance(block, np.ndarray):
        height, width = block.shape
        columns = np.tile(np.arange(width, dtype=np.int32), height)
        return np.arange(height + 1) * width, columns, np.array(block, order="C").ravel()
    columns = np.require(block.indices, "i4", ["C", "W"])
    values = np.require(block.data, "f8", ["C", "W"])
    return block.indptr.astype(np.int64), columns, values


def as_sparse(block: Block) -> Sparse:
    """Convert a block to a SciPy array of compressed rows."""
    return sparse_module().csr_array(block)


def joined(blocks: Sequence[Sequence[Block]]) -> Block:
    """Assemble a grid of blocks into one, as `np.block` does.

    A lone block is returned as it is. Otherwise the result is an array if that is small or well
    filled, and else sparse.
    """
    if len(blocks) == len(blocks[0]) == 1:
        return blocks[0][0]
    places = sum(row[0].shape[0] for row in blocks) * sum(block.shape[1] for block in blocks[0])
    entries = sum(block.size for row in blocks for block in row)  # those stored, if it is sparse
    if places <= max(JOINED_PLACES, JOINED_PER_ENTRY * entries):
        return np.block([list(map(as_dense, row)) for row in blocks])
    return sparse_module().block_array([list(map(as_sparse, row)) for row in blocks], format="csr")


def minus_scaled_rows(block: Block, factors: Floats, other: Block) -> Block:
    """Compute block - diag(factors) · other as a new block, which is sparse only if both are."""
    scaled = scale_rows(factors, other)
    if isinstance(block, np.ndarray) or isinstance(scaled, np.ndarray):
        scaled = as_dense(scaled)
        return np.subtract(as_dense(block), scaled, out=scaled)
    if not _have_same_pattern(block, scaled):
        return block - scaled
    np.subtract(block.data, scaled.data, out=scaled.data)
    return scaled


def cross(left: Block, right: Block) -> Floats:
    """Compute left′right as a (j, k) array, from blocks of shapes (rows, j) and (rows, k)."""
    if isinstance(left, np.ndarray) or isinstance(right, np.ndarray):
        return np.asarray(left.T @ right)
    if right.shape[1] <= _NARROW:
        return _narrow_cross(left, right)
    return _narrow_cross(right, left).T if left.shape[1] <= _NARROW else (left.T @ right).toarray()


def cross_both(lefts: Sequence[Block], rights: Sequence[Block]) -> Floats:
    """Compute A′B + C′D, in one sweep if A and C, and B and D, have the same sparsity pattern.

    `lefts` holds A and C, each (rows, j), and `rights` holds B and D, each (rows, k).
    """
    (a, c), (b, d) = lefts, rights
    if b.shape[1] <= _NARROW and _have_same_pattern(a, c) and _have_same_pattern(b, d):
        return _narrow_cross(a, b, (c.data, d.data))
    return cross(a, b) + cross(c, d)


def _narrow_cross(left: Sparse, right: Sparse, more: Any = None) -> Floats:
    product = aligned_zeros(left.shape[1], right.shape[1])
    add_cross(product, compressed(left), compressed(right), more)
    return product[:, : right.shape[1]]


def round_trip(left: Block, right: Block, x: Floats) -> Floats:
    """Compute left′ · right · x, for sparse blocks without ever holding the tall right · x."""
    if right.shape[1] <= x.shape[1]:
        return cross(left, right) @ x
    if isinstance(left, np.ndarray) or isinstance(right, np.ndarray):
        return cross(left, right @ x)
    lefts, rights, products = compressed(left), compressed(right), []
    for columns in panels(x):
        products.append(aligned_zeros(left.shape[1], PANEL))
        add_round_trip(products[-1], lefts, rights, as_panel(x[:, columns]), 1.0)
    return np.hstack(products)[:, : x.shape[1]]


def product_at(pattern: Block, factors: Sequence[tuple[Block, Matrix]]) -> Block:
    """Compute a sum of matrix products only where `pattern` has entries.

    `factors` holds the (left, right) pair of each product. The result has the shape and form of
    `pattern`. If that is an array, every entry is computed.
    """
    if isinstance(pattern, np.ndarray):
        return sum((left @ right for left, right in factors), np.zeros(pattern.shape))
    starts, columns, _ = compressed(pattern)
    values = np.zeros(len(columns))
    for left, right in factors:
        if isinstance(right, SparsePlusLowRank):
            rows = np.arange(pattern.shape[0]).repeat(np.diff(starts))
            values += entries_at(left @ right.sparse, rows, columns)
            left, right = left @ right.left, right.right.T
        add_sampled_product((starts, columns, values), compressed(left), np.array(right, order="C"))
    return sparse_module().csr_array((values, columns, starts), shape=pattern.shape)


def row_products(first: Block, second: Block) -> Floats:
    """Compute the inner products of matching rows of two blocks, both dense or both sparse."""
    if isinstance(first, np.ndarray):
        return np.vecdot(first, second)
    return np.asarray(first.multiply(second).sum(axis=1))


def panels(x: Floats) -> list[slice]:
    """Split the columns of x into slices of `PANEL`, the width that `add_round_trip` takes."""
    return [slice(start, start + PANEL) for start in range(0, x.shape[1], PANEL)]


def as_panel(columns: Floats) -> Floats:
    """Copy up to `PANEL` columns into an aligned (rows, PANEL) array, padded with zeros."""
    panel = aligned_zeros(len(columns), PANEL)
    panel[:, : columns.shape[1]] = columns
    return panel


def _have_same_pattern(*blocks: Sparse) -> bool:
    """Whether two are sparse with entries in the same places, as sums of the same rows are."""
    if any(isinstance(block, np.ndarray) for block in blocks):
        return False
    a, b = blocks
    return np.array_equal(a.indptr, b.indptr) and np.array_equal(a.indices, b.indices)
