"""How much data lies behind each moment."""

import numpy as np

from ..arrays import Floats
from .design import Design


def rows_behind_moments(design: Design) -> Floats:
    """Each moment's cell size or, for a binary instrument, the rows that identify it."""
    table, cells = design.table, design.instruments
    in_cell = np.bincount(cells.codes, table.counts)
    rows = np.repeat(in_cell[:, None], cells.values.shape[1], axis=1).astype(np.float64)
    for j, name in enumerate(table.spec.instruments):
        z = table.fixed.get(name)
        if z is None or not ((z == z.min()) | (z == z.max())).all():
            continue
        if design.is_within_cells:
            high = np.bincount(cells.codes, table.counts * (z == z.max()))
            rows[:, j] = np.minimum(high, in_cell - high)
        else:
            rows[:, j] = np.bincount(cells.codes, table.counts * (z != 0))
    return rows.ravel()


def cell_shares(design: Design) -> Floats:
    """Each moment's q̂: the share of the weight in its cell and, for a 0/1 instrument, at 1."""
    table, cells, weights = design.table, design.instruments, design.table.sums.weights
    shares = np.repeat(design.cell_weights[:, None], cells.values.shape[1], axis=1)
    for j, name in enumerate(table.spec.instruments):
        means = table.means((name,), centre=False)[:, 0]
        excess = means * (means - 1) + table.within_squares(name) / weights  # the mean of z² - z
        if np.abs(excess).max() < 1e-12:
            shares[:, j] = np.bincount(cells.codes, weights * means)
    return shares.ravel() / table.total_weight
