"""Small products that treat leading axes as a stack of separate problems."""

import numpy as np

from ..arrays import Floats


def times(matrix: Floats, vector: Floats) -> Floats:
    return (matrix @ vector[..., None])[..., 0]


def outer(left: Floats, right: Floats) -> Floats:
    return left[..., :, None] * right[..., None, :]


def diagonal(matrix: Floats) -> Floats:
    return np.diagonal(matrix, axis1=-2, axis2=-1)


def with_column(matrix: Floats, column: Floats) -> Floats:
    return np.concatenate([matrix, np.broadcast_to(column, matrix.shape[:-1])[..., None]], axis=-1)
