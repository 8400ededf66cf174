"""An orthonormal basis of the complement of some sparse vectors, held as Householder reflectors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..support.arrays import Array, Floats, Ints
from .dense import Complement
from .implicit import Implicit, Sparse, as_dense, sparse_module


@dataclass(frozen=True, eq=False)
class Reflections(Implicit):
    """The matrix D whose orthonormal rows span the complement of the columns Q of `removed`.

    So D′D = I - QQ′. Each of the `steps` is (left, right, rows). It multiplies by the orthogonal
    I - left · right′, which takes some vectors to the axes, and keeps the other `rows`.
    """

    removed: Sparse
    steps: tuple[tuple[Sparse, Sparse, Ints], ...] = ()
    is_transposed: bool = False

    @classmethod
    def identity(cls, size: int) -> "Reflections":
        """The basis from which nothing has been removed."""
        return cls(sparse_module().csr_array((size, 0)))

    def without(self, groups: Sequence[tuple[Ints, Floats]]) -> "Reflections":
        """Remove further vectors, which are given in the coordinates of this basis.

        A group is a stack of blocks: their `members` (blocks, size), and on each a few independent
        `vectors` (blocks, size, count). No two blocks share a member.
        """
        if not groups:
            return self
        size, parts, is_kept = self.shape[0], [], np.ones(self.shape[0], bool)
        for members, vectors in groups:
            blocks = *Complement(vectors).factors(), np.linalg.qr(vectors).Q
            parts.append(blocks)
            is_kept[members[:, : vectors.shape[2]]] = False
        places = [members for members, _ in groups]
        left, right, removed = (_scattered(each, places, size) for each in zip(*parts, strict=True))
        if self.steps:
            removed = sparse_module().csr_array(self.mT @ as_dense(removed))
        steps = *self.steps, (left, right, np.flatnonzero(is_kept))
        return Reflections(sparse_module().hstack([self.removed, removed], "csr"), steps)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        size, count = self.removed.shape
        return (size, size - count) if self.is_transposed else (size - count, size)

    @cached_property
    def mT(self) -> "Reflections":
        """The transpose."""
        return replace(self, is_transposed=not self.is_transposed)

    @property
    def origins(self) -> Ints:
        """For each row of D, the coordinate whose axis it is a reflection of."""
        origins = np.arange(self.removed.shape[0])
        for _, _, rows in self.steps:
            origins = origins[rows]
        return origins

    def __matmul__(self, other: Any) -> Floats:
        x = as_dense(other)
        for first, second, rows in self._ready_steps:
            if self.is_transposed:
                x, given = np.zeros((first.shape[0], *x.shape[1:])), x
                x[rows] = given
            x = x - first @ (second @ x)
            x = x if self.is_transposed else x.take(rows, axis=0)
        return x

    @cached_property
    def _ready_steps(self) -> list[tuple[Sparse, Sparse, Ints]]:
        """The steps in the order to apply them. SciPy's transposes are slower than products."""
        if self.is_transposed:
            return [(right, left.T, rows) for left, right, rows in reversed(self.steps)]
        return [(left, right.T, rows) for left, right, rows in self.steps]

    def gram_entries(self, rows: Array, columns: Array) -> Floats:
        """Some entries of D′D."""
        rows, columns = np.broadcast_arrays(rows, columns)
        shared = self.removed[rows.ravel()].multiply(self.removed[columns.ravel()]).sum(axis=1)
        return (rows == columns) - np.asarray(shared).reshape(rows.shape)

    def gram_diagonal(self) -> Floats:
        """The diagonal of D′D."""
        return 1 - self.removed.power(2).sum(axis=1)


def _scattered(stacks: Sequence[Floats], places: Sequence[Ints], size: int) -> Sparse:
    """Set the blocks of some stacks side by side, each in the rows of its members."""
    values = np.concatenate([blocks.mT for blocks in stacks], axis=None)
    rows = [
        members.repeat(blocks.shape[2], axis=0)
        for blocks, members in zip(stacks, places, strict=True)
    ]
    starts = np.concatenate([[0], *(np.full(*each.shape) for each in rows)]).cumsum()
    entries = values, np.concatenate(rows, axis=None), starts
    return sparse_module().csc_array(entries, shape=(size, len(starts) - 1)).tocsr()
