"""The cross-products of a model's terms as blocks, which no longer show how they were summed."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from ..data.spec import CONSTANT, Key
from ..linalg.blocks import Block, joined
from ..linalg.implicit import as_dense, sparse_module
from ..support.arrays import Floats
from .pair_tables import as_block, shape_of
from .tables import Tables
from .terms import CellTerm, Terms

_DENSE_MOMENTS = 300


@dataclass(frozen=True)
class SetProducts:
    """The cross-products of one set of effects, whose indicators e stand side by side.

    The other letters are those of `CrossProducts`.
    """

    fe: Block  # (levels of f, levels of e)
    ez: Floats  # (levels of e, m)
    ex: Floats  # (levels of e, d)
    ee: Block  # (levels of e, levels of e)


@dataclass(frozen=True)
class CrossProducts:
    """Weighted cross-products, each block named for the two kinds of column that it joins.

    z is the m instruments by cell. x is the d plain columns: controls, outcome and treatments. f is
    the indicators of the largest effect. So `zx` is Σ w·zx′, of shape (m, d), with values measured
    from their origin.
    """

    zz: Block
    zx: Floats
    xx: Floats
    ff: Block  # only the diagonal, as a vector, if the block has nothing else
    fz: Block
    fx: Floats
    effect_sets: list[SetProducts]  # the other effects, in up to two sets
    between_sets: Block | None  # the first set's levels by the second's, if there are two sets


def cross_products(
    tables: Tables, terms: Terms, effect_sets: Sequence[Sequence[Key]]
) -> CrossProducts:
    """Arrange the tables of a pass as blocks of cross-products.

    The tables must be summed, and under one weighting. The first of `terms.effects` is taken as the
    largest, and `effect_sets` holds the others, in up to two sets.
    """
    main, columns = terms.effects[0], slice(terms.first_column, None)
    by_cell = [tables.by_level(each.cells)[each.at].transpose(1, 0, 2) for each in terms.sets]

    def between(rows: Sequence[Key], columns: Sequence[Key]) -> Block:
        return joined([[as_block(tables.by_pair(a, b)) for b in columns] for a in rows])

    def of_set(effects: Sequence[Key]) -> SetProducts:
        return SetProducts(
            fe=between([main], effects),
            ez=np.vstack([as_dense(with_instruments(tables, terms, each)) for each in effects]),
            ex=np.vstack([tables.by_level(each)[0, :, columns] for each in effects]),
            ee=between(effects, effects),
        )

    return CrossProducts(
        zz=_among_instruments(tables, terms),
        zx=np.vstack([each.reshape(-1, terms.width)[:, columns] for each in by_cell]),
        xx=tables.by_level(CONSTANT)[columns, 0, columns],
        ff=tables.by_level(main)[0, :, 0],
        fz=with_instruments(tables, terms, main),
        fx=tables.by_level(main)[0, :, columns],
        effect_sets=list(map(of_set, effect_sets)),
        between_sets=between(*effect_sets) if len(effect_sets) == 2 else None,
    )


def with_instruments(tables: Tables, terms: Terms, effect: Key) -> Block:
    """Assemble the (levels, m) products of an effect's indicators with the instruments by cell."""
    each = (tables.by_pair(effect, term.cells, terms.first_column) for term in terms.sets)
    return joined(
        [[as_block(table, term.at) for table, term in zip(each, terms.sets, strict=True)]]
    )


def _among_instruments(tables: Tables, terms: Terms) -> Block:
    """Assemble Σ w·zz′, (m, m), from one block for each pair of sets of instruments."""

    def between(one: CellTerm, other: CellTerm) -> Block:
        if one.cells == CONSTANT != other.cells:
            return between(other, one).T
        if other.cells in (one.cells, CONSTANT):
            by_cell = tables.by_level(one.cells)[one.at, :, other.at].transpose(1, 0, 2)
            return _block_diagonal(by_cell) if other.cells else np.concatenate(by_cell)
        table = tables.by_pair(one.cells, other.cells)
        products = terms.products(one.cells, other.cells)
        cells, others = shape_of(table)
        block = np.empty((cells, len(one.entries), others, len(other.entries)))
        for (a, j), (b, k) in product(enumerate(one.entries), enumerate(other.entries)):
            pair = min(j, k), max(j, k)
            # Entry 0 is the 1, so a product with it is in the other entry's own layer.
            layer = terms.first_column + products.index(pair) if j and k else j + k
            block[:, a, :, b] = as_dense(as_block(table, slice(layer, layer + 1)))
        return block.reshape(cells * len(one.entries), -1)

    if len(terms.sets) == 1:
        return between(terms.sets[0], terms.sets[0])
    return joined([[between(a, b) for b in terms.sets] for a in terms.sets])


def _block_diagonal(blocks: Floats) -> Block:
    """Lay blocks along a diagonal: sparse if they are many, and else as an array."""
    count, height, width = blocks.shape
    if count > 1 and count * height > _DENSE_MOMENTS:
        parts = np.ascontiguousarray(blocks), np.arange(count), np.arange(count + 1)
        return sparse_module().bsr_array(parts, shape=(count * height, count * width)).tocsr()
    matrix = np.zeros((count, height, count, width))
    matrix[np.arange(count), :, np.arange(count)] = blocks
    return matrix.reshape(count * height, count * width)
