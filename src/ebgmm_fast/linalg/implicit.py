"""Matrices that are too large to hold as arrays, and that stand in for one under `@`."""

from abc import ABC, abstractmethod
from typing import Any, TypeAlias

import numpy as np

from ..support.arrays import Array, Floats
from ..support.memory import require_memory

Sparse: TypeAlias = Any  # a SciPy sparse array


def sparse_module() -> Any:
    """Import `scipy.sparse` on first use, and return it."""
    from scipy import sparse  # slow to import, and small designs never need it

    return sparse


class Implicit(ABC):
    """A matrix that is known by its products with arrays."""

    ndim = 2
    __array_ufunc__ = None  # so that NumPy hands `array @ self` over

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""

    @property
    @abstractmethod
    def mT(self) -> "Implicit":
        """The transpose, under NumPy's name for it."""

    @abstractmethod
    def __matmul__(self, other: Any) -> Any: ...

    def __mul__(self, factor: float) -> "Matrix":
        return self.toarray() * factor

    def __rmatmul__(self, other: Floats) -> Floats:
        return (self.mT @ other.T).T

    def toarray(self) -> Floats:
        """Form the dense array, after checking that it fits in memory."""
        self._require_room(6)
        return self @ np.eye(self.shape[1])

    def gram_entries(self, rows: Array, columns: Array) -> Floats:
        """Some entries of A′A, for indices that broadcast together."""
        return gram_entries(self.toarray(), rows, columns)

    def gram_diagonal(self) -> Floats:
        """The diagonal of A′A."""
        return gram_diagonal(self.toarray())

    def _require_room(self, copies: int) -> None:
        rows, columns = self.shape
        remedy = "Use the results that need no full matrix, or fewer cells."
        require_memory(copies * rows * columns, f"A {rows:,} × {columns:,} matrix", remedy)


Matrix: TypeAlias = Floats | Implicit


def as_dense(matrix: Matrix | Sparse) -> Floats:
    """Convert any form of matrix to an array. An array is not copied."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def gram_diagonal(matrix: Matrix) -> Floats:
    """The diagonal of A′A for any form of A."""
    return matrix.gram_diagonal() if isinstance(matrix, Implicit) else (matrix**2).sum(axis=-2)


def gram_entries(matrix: Matrix, rows: Array, columns: Array) -> Floats:
    """Some entries of A′A for any form of A, at indices that broadcast together."""
    if isinstance(matrix, Implicit):
        return matrix.gram_entries(rows, columns)
    return (matrix.T @ matrix)[rows, columns]
