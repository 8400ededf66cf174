"""How much data lies behind each moment."""

import numpy as np

from ..arrays import Floats
from ..products.first_pass import FirstPass

FEW_ROWS = 10


def rows_behind_moments(first_pass: FirstPass, are_cells_absorbed: bool) -> Floats:
    """Each moment's cell size or, for a binary instrument, the rows that identify it."""
    counts = first_pass.cell_counts
    in_cell = np.rint(counts[:, 0])
    rows = np.repeat(in_cell[:, None], first_pass.terms.moments_per_cell, axis=1)
    for j, values in enumerate(first_pass.summary.instrument_values):
        if values is None or len(values) < 2:
            continue
        low, high = sorted(values)
        at_high = np.rint(_sum_above(first_pass, counts, j, low) / (high - low))
        if are_cells_absorbed:
            rows[:, j] = np.minimum(at_high, in_cell - at_high)
        else:
            rows[:, j] = at_high * (high != 0) + (in_cell - at_high) * (low != 0)
    return rows.ravel()


def cell_shares(first_pass: FirstPass) -> Floats:
    """Each moment's q̂: the share of the weight in its cell and, for a 0/1 instrument, at 1."""
    weights = first_pass.tables.by_level(first_pass.terms.cells)[0]
    shares = np.repeat(weights[:, :1], first_pass.terms.moments_per_cell, axis=1)
    for j, values in enumerate(first_pass.summary.instrument_values):
        if values is not None and values <= {0, 1}:
            shares[:, j] = _sum_above(first_pass, weights, j, 0.0)
    return shares.ravel() / first_pass.total_weight


def _sum_above(first_pass: FirstPass, sums: Floats, instrument: int, value: float) -> Floats:
    """Each cell's sum of an instrument less a value, from its sums of (1, instruments - origin)."""
    return sums[:, 1 + instrument] + sums[:, 0] * (first_pass.origin[1 + instrument] - value)
