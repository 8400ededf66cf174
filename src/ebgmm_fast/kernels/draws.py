"""The rows of the simulation design of Kline (2026), section 9.1, or only their sums.

Cell j has `counts[j]` rows. With ν and η standard normal, t = 1{index[j] + ν > 0} and
y = levels[j] + slopes · (t, ν, η). Both kernels make the same rows from the same generator.
"""

from typing import TypeAlias

import numpy as np

from ..support.arrays import Floats, Ints
from .compiling import kernel

Slopes: TypeAlias = tuple[float, float, float]


@kernel
def draw_rows(
    rng: np.random.Generator, counts: Ints, index: Floats, levels: Floats, slopes: Slopes
) -> Floats:
    """Draw the outcome y and the treatment t of every row, in order of cell.

    Parameters
    ----------
    rng : Generator
        The source of random numbers, which is advanced.
    counts : (C,) int64 array
        Each cell's rows, n in all.
    index, levels : (C,) arrays
        Each cell's intercept in the probit for t, and in y.
    slopes : tuple of 3 floats
        The coefficients of t, ν and η in y.

    Returns
    -------
    (2, n) array
        y, then t.
    """
    rows, i = np.empty((2, counts.sum())), 0
    for j in range(len(counts)):
        for _ in range(counts[j]):
            y, t = _row(rng.standard_normal(), rng.standard_normal(), index[j], slopes)
            rows[0, i], rows[1, i] = levels[j] + y, t
            i += 1
    return rows


@kernel
def draw_records(
    rng: np.random.Generator, counts: Ints, index: Floats, levels: Floats, slopes: Slopes
) -> Floats:
    """Draw each cell's count, means and co-moments of (y, t), without storing a row.

    Parameters
    ----------
    rng : Generator
        The source of random numbers, which is advanced.
    counts : (C,) int64 array
        Each cell's rows.
    index, levels : (C,) arrays
        Each cell's intercept in the probit for t, and in y.
    slopes : tuple of 3 floats
        The coefficients of t, ν and η in y.

    Returns
    -------
    (C, 6) array
        Records of `kernels.sums`: the count, the means of y and t, and the co-moments yy, yt and
        tt.
    """
    records = np.zeros((len(counts), 6))
    for j in np.flatnonzero(counts):
        sum_y = sum_t = sum_yy = sum_yt = 0.0
        for _ in range(counts[j]):
            y, t = _row(rng.standard_normal(), rng.standard_normal(), index[j], slopes)
            sum_y, sum_t, sum_yy, sum_yt = sum_y + y, sum_t + t, sum_yy + y * y, sum_yt + y * t
        mean_y, mean_t = sum_y / counts[j], sum_t / counts[j]
        records[j, 0], records[j, 1], records[j, 2] = counts[j], levels[j] + mean_y, mean_t
        records[j, 3], records[j, 4] = sum_yy - sum_y * mean_y, sum_yt - sum_y * mean_t
        records[j, 5] = sum_t * (1 - mean_t)
    return records


@kernel
def _row(nu: float, eta: float, index: float, slopes: Slopes) -> tuple[float, float]:
    """One row's y, without its cell's intercept, and its t."""
    t = 1.0 * (index + nu > 0)
    on_t, on_nu, on_eta = slopes
    return on_t * t + on_nu * nu + on_eta * eta, t
