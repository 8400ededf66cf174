"""Conjugate gradients for a panel of right-hand sides at once, which SciPy's do not take."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ..kernels.lanes import aligned_zeros
from ..kernels.sparse import PANEL, combine_columns
from ..support.arrays import Floats

# It overwrites its second (size, PANEL) array with a matrix times its first.
PanelMap: TypeAlias = Callable[[Floats, Floats], None]


def conjugate_gradients(
    times: PanelMap, precondition: PanelMap, residuals: Floats, limits: Floats, most: int
) -> Floats | None:
    """Solve AX = B for a semidefinite A, by preconditioned conjugate gradients.

    The method is that of Hestenes and Stiefel (1952). Each column takes its own steps.

    `residuals` is B, (size, PANEL), and becomes B - AX. `times` multiplies by A, and `precondition`
    by the inverse of the preconditioner P. Column j has converged once its residual r has r′P⁻¹r ≤
    limits[j]. The result is X, or None if some column has not converged in `most` iterations.
    """
    solution, directions, product = np.split(aligned_zeros(3 * len(residuals), PANEL), 3)
    ones = last_squares = np.ones(PANEL)
    for _ in range(most):
        precondition(residuals, product)
        squares = np.einsum("ij,ij->j", residuals, product)
        is_unconverged = squares > limits
        if not is_unconverged.any():
            return solution
        combine_columns(directions, is_unconverged * squares / last_squares, product, ones)
        times(directions, product)
        curvature = np.einsum("ij,ij->j", directions, product)
        steps = squares / np.where(is_unconverged & (curvature > 0), curvature, np.inf)
        combine_columns(solution, ones, directions, steps)
        combine_columns(residuals, ones, product, -steps)
        last_squares = np.where(is_unconverged, squares, 1.0)
    return None
