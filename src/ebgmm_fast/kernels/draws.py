"""The rows of the paper's simulation design, or only their sums.

Cell j has `counts[j]` rows. With ν and η standard normal, t = 1{index[j] + ν > 0} and
y = levels[j] + slopes · (t, ν, η). Both kernels make the same rows from the same generator.
"""

from typing import TypeAlias

import numpy as np

from ..arrays import Floats, Ints
from .options import kernel

Slopes: TypeAlias = tuple[float, float, float]


@kernel
def draw_rows(
    rng: np.random.Generator, counts: Ints, index: Floats, levels: Floats, slopes: Slopes
) -> Floats:
    """y and t, in order of cell: (2, n)."""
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
    """Each cell's record of (y, t), as `sums` lays it out. No row is stored."""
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
    t = 1.0 * (index + nu > 0)
    return slopes[0] * t + slopes[1] * nu + slopes[2] * eta, t
