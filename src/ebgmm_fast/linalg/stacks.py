"""Small products that treat leading axes as a stack of separate problems."""

import numpy as np

from ..support.arrays import Floats
from .implicit import Matrix, as_dense
from .low_rank import SparsePlusLowRank


def times(matrix: Matrix, vector: Floats) -> Floats:
    """Multiply matrices (..., j, k) by vectors (..., k), which gives (..., j)."""
    return (matrix @ vector[..., None])[..., 0]


def outer(left: Floats, right: Floats) -> Floats:
    """Form the outer products (..., j, k) of vectors (..., j) and (..., k)."""
    return left[..., :, None] * right[..., None, :]


def minus_square(matrix: Matrix, vector: Floats) -> Matrix:
    """Compute A - vv′ for A of shape (..., m, m) and v of shape (..., m), in the form of A."""
    if isinstance(matrix, SparsePlusLowRank):
        return matrix.plus_thin(-vector[:, None], vector[:, None])
    return as_dense(matrix) - outer(vector, vector)


def diagonal(matrix: Matrix) -> Floats:
    """Take the diagonals (..., m) of matrices (..., m, m)."""
    if isinstance(matrix, np.ndarray):
        return matrix.diagonal(0, -2, -1)
    return (matrix if isinstance(matrix, SparsePlusLowRank) else matrix.toarray()).diagonal()


def with_column(matrix: Floats, column: Floats) -> Floats:
    """Append a column, broadcast to (..., m), to matrices (..., m, k)."""
    return np.concatenate([matrix, np.broadcast_to(column, matrix.shape[:-1])[..., None]], axis=-1)
