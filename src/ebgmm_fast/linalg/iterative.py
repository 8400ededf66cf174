"""Conjugate gradients for several right-hand sides at once, which SciPy's do not take."""

from collections.abc import Callable

import numpy as np

from ..arrays import Floats


def conjugate_gradients(
    times: Callable[[Floats], Floats], targets: Floats, scale: Floats, limits: Floats, most: int
) -> Floats | None:
    """X with AX = targets for a semidefinite A, or None if `most` iterations do not find it.

    `scale` is the diagonal preconditioner. Column j is done once its residual's length, in units
    of that scale, is within `limits[j]`.
    """
    solution, residuals, directions = np.zeros_like(targets), targets.copy(), np.zeros_like(targets)
    before = np.ones(len(limits))
    for _ in range(most):
        scaled = residuals / scale[:, None]
        squares = np.einsum("ij,ij->j", residuals, scaled)
        is_open = squares > limits**2
        if not is_open.any():
            return solution
        directions *= is_open * squares / before
        directions += scaled
        moved = times(directions)
        curvature = np.einsum("ij,ij->j", directions, moved)
        steps = squares / np.where(is_open & (curvature > 0), curvature, np.inf)
        solution += steps * directions
        residuals -= steps * moved
        before = np.where(is_open, squares, 1.0)
    return None
