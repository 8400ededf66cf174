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
            parts.append([_scattered(each, members, size) for each in blocks])
            is_kept[members[:, : vectors.shape[2]]] = False
        stack = sparse_module().hstack
        left, right, removed = (stack(each, "csr") for each in zip(*parts, strict=True))
        if self.steps:
            removed = sparse_module().csr_array(self.mT @ as_dense(removed))
        steps = *self.steps, (left, right, np.flatnonzero(is_kept))
        return Reflections(stack([self.removed, removed], "csr"), steps)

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


def _scattered(blocks: Floats, members: Ints, size: int) -> Sparse:
    """Set a stack of blocks side by side, each in the rows of its members."""
    count, _, width = blocks.shape
    rows, columns = np.broadcast_arrays(
        members[..., None], np.arange(count * width).reshape(-1, 1, width)
    )
    entries = blocks.ravel(), (rows.ravel(), columns.ravel())
    return sparse_module().csr_array(entries, shape=(size, count * width))
