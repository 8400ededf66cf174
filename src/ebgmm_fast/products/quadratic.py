"""A function of second degree in a row's terms, held as one table for each pair of terms."""

from collections import defaultdict
from collections.abc import Iterable
from functools import reduce
from itertools import product
from typing import NamedTuple

import numpy as np

from ..data.spec import CONSTANT, Key
from ..kernels.addresses import ColumnAddresses
from ..kernels.forms import add_from_listed_pairs, add_from_pairs, level_forms
from ..kernels.lanes import aligned_copy
from ..kernels.sparse import CompressedRows
from ..linalg.blocks import Block, as_sparse, compressed
from ..linalg.implicit import as_dense
from ..linalg.low_rank import SparsePlusLowRank, entries_at
from ..support.arrays import Floats, read_only
from .terms import Rows


class Term(NamedTuple):
    """The indicator of each level of a key, times each of some entries of v."""

    key: Key
    levels: int  # how many the key has
    entries: range  # places in v; the term's columns run through them, level by level


class _PairTable(NamedTuple):
    """Coefficients by the levels of two keys, which multiply up to two entries of v."""

    rows: Key
    columns: Key
    multipliers: tuple[int, ...]  # places in v, without 0, whose entry is the 1
    values: Floats | CompressedRows


class Quadratic:
    """A quadratic function of a row, such as its leverage: Σ a′Bb over pairs of terms a and b.

    `blocks` gives each a, b and B. B has a row for each column of a, and a column for each of b. It
    need be right only for the pairs of levels that occur. The terms use only the first `width`
    entries of v.
    """

    def __init__(
        self, blocks: Iterable[tuple[Term, Term, Block | SparsePlusLowRank]], width: int
    ) -> None:
        by_level: dict[tuple[Key, int], Floats] = defaultdict(lambda: np.zeros(()))
        self._pairs: list[_PairTable] = []
        for first, second, block in blocks:
            if first.key == CONSTANT != second.key:
                first, second, block = second, first, as_dense(block).T
            if second.key not in (CONSTANT, first.key):
                self._pairs += _pair_tables(first, second, block)
                continue
            rows = np.arange(first.levels * len(first.entries)).reshape(first.levels, -1, 1)
            level = np.arange(first.levels)[:, None, None] * (second.key != CONSTANT)
            columns = level * len(second.entries) + np.arange(len(second.entries))
            values = np.zeros((first.levels, len(first.entries), width))
            values[..., second.entries] = entries_at(block, rows, columns)
            for k, multiplier in enumerate(first.entries):
                by_level[first.key, multiplier] = by_level[first.key, multiplier] + values[:, k]

        square = np.vstack([by_level.pop((CONSTANT, j), np.zeros(width)) for j in range(width)])
        self._triangle = aligned_copy(np.tril(square) + np.triu(square, 1).T)
        self._by_level = aligned_copy(np.vstack([np.zeros((0, width)), *by_level.values()]))
        labelled = [key for key, _ in by_level]
        labelled += [key for pair in self._pairs for key in (pair.rows, pair.columns)]
        self._keys, plan, start = list(dict.fromkeys(labelled)), [], 0
        for (key, multiplier), table in by_level.items():
            plan.append((width + self._keys.index(key), multiplier, start, len(table)))
            start += len(table)
        self._plan = np.array(plan, np.int64).reshape(-1, 4)

    def at(self, rows: Rows) -> Floats:
        """Evaluate the function at each of n rows, which gives an (n,) array."""
        width, result = len(self._triangle), np.empty(rows.count)
        codes = {key: read_only(rows.codings[key].in_all_data()) for key in self._keys}
        columns = ColumnAddresses([*rows.columns[:width], *codes.values()], rows.count)
        origin = rows.origin[:width]
        level_forms(result, self._triangle, self._by_level, columns.places, origin, self._plan)
        factors = {
            entries: reduce(np.multiply, map(rows.value, entries)) if entries else None
            for entries in {pair.multipliers for pair in self._pairs}
        }
        for first, second, multipliers, values in self._pairs:
            if isinstance(values, tuple):
                add_from_listed_pairs(
                    result, codes[first], codes[second], values, factors[multipliers]
                )
            else:
                add_from_pairs(result, codes[first], codes[second], values, factors[multipliers])
        return result


def _pair_tables(one: Term, other: Term, block: Block) -> list[_PairTable]:
    """Split the block of two terms with different keys into a table for each pair of entries."""
    tables = []
    for (a, j), (b, k) in product(enumerate(one.entries), enumerate(other.entries)):
        part = block[a :: len(one.entries), b :: len(other.entries)]
        is_dense = isinstance(part, np.ndarray)
        values = (
            np.array(part, order="C") if is_dense else compressed(as_sparse(part).sorted_indices())
        )
        tables.append(_PairTable(one.key, other.key, tuple(filter(None, (j, k))), values))
    return tables
