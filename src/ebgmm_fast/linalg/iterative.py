"""Conjugate gradients for several right-hand sides at once, which SciPy's do not take."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..kernels.lanes import aligned_zeros
from ..support.arrays import Floats


class Solved(NamedTuple):
    """The result of `conjugate_gradients`."""

    solution: Floats  # (size, k): X
    residuals: Floats  # (size, k): targets - AX


def conjugate_gradients(
    times: Callable[[Floats], Floats],
    precondition: Callable[[Floats], Floats],
    targets: Floats,
    limits: Floats,
    most: int,
) -> Solved | None:
    """Solve AX = targets for a semidefinite A, by preconditioned conjugate gradients.

    The method is that of Hestenes and Stiefel (1952). Each column takes its own steps.

    `targets` is (size, k), with k a multiple of `LANES`. `times` multiplies such an array by A, and
    `precondition` by the inverse of the preconditioner P. Column j has converged once its residual
    r has r′P⁻¹r ≤ limits[j]. The result is None if some column has not converged in `most`
    iterations.
    """
    solution, residuals = np.zeros_like(targets), targets.copy()
    directions, last_squares = aligned_zeros(*targets.shape), np.ones(len(limits))
    for _ in range(most):
        scaled = precondition(residuals)
        squares = np.einsum("ij,ij->j", residuals, scaled)
        is_unconverged = squares > limits
        if not is_unconverged.any():
            return Solved(solution, residuals)
        directions *= is_unconverged * squares / last_squares
        directions += scaled
        moved = times(directions)
        curvature = np.einsum("ij,ij->j", directions, moved)
        steps = squares / np.where(is_unconverged & (curvature > 0), curvature, np.inf)
        solution += steps * directions
        residuals -= steps * moved
        last_squares = np.where(is_unconverged, squares, 1.0)
    return None
