"""The share of the noise that residuals have lost to the fit, where leverages cannot say.

For n independent rows of equal weight it is (K + L)/n, with K instruments and L controls and
levels. Unequal weights and clusters leave fewer independent pieces, and so lose more.
"""

from collections.abc import Iterable
from functools import partial

import numpy as np

from ..arrays import Floats
from ..errors import Note
from ..products.terms import CONSTANT, Key, Rows
from .cluster_pass import Clusters
from .regression import Regression

# Of the loss beyond (K + L)/n, times √K. An error in that loss moves the score by about so much.
MOST_UNCERTAIN = 0.35


def lost_freedom(regression: Regression, clusters: Clusters | None) -> tuple[float, list[Note]]:
    """The share, and what there is to say of it."""
    first_pass, design, partial = regression.first_pass, regression.design, regression.partial
    rows, fitted = first_pass.summary.nobs, partial.rank
    instruments = partial.instrument_rank
    if clusters:
        # An effect that lies within the clusters takes nothing from their scores.
        links = zip(design.effect_levels, clusters.links, strict=True)
        nested = min(fitted, sum(levels for levels, pairs in links if pairs <= levels))
        rows, fitted = rows - nested, fitted - nested
        # A moment's concentration counts what its cell's own effect takes.
        cells = design.levels[design.terms.cells] * (design.effect_within_cells is not None)
        plain = (instruments + fitted) / rows
        concentration = float(clusters.concentration[partial.varies].mean())
        lost = max(plain, concentration + max(fitted - cells, 0) / rows)
    elif first_pass.spec.has_sampling_weights:
        plain = (instruments + fitted) / rows
        lost = plain * _design_effect(regression)
    else:
        text = (
            "The effects have too many levels for exact leverages, so the debiased estimate uses "
            "their mean."
        )
        return (instruments + fitted) / rows, [Note(text)]
    if (lost - plain) * instruments**0.5 <= MOST_UNCERTAIN:
        return lost, []
    cause = "Few clusters" if clusters else "With these unequal weights, in effect few rows"
    text = (
        f"{cause} lie behind each moment, so the debiased estimate measures their noise only "
        "roughly. Its tests may be off, the score test included."
    )
    return lost, [Note(text, is_doubt=True)]


def _design_effect(regression: Regression) -> float:
    """Kish's n·Σw²/(Σw)², averaged over the cells."""
    first_pass, cells = regression.first_pass, regression.design.terms.cells
    count, keys = regression.design.levels[cells], [cells] * (cells != CONSTANT)
    squares = first_pass.reduce(
        partial(_weights_by_cell, cells, count), _total, keys, for_meat=True
    )
    weights = first_pass.tables.by_level(cells)[0, :, 0]
    return float(np.mean(first_pass.cell_counts[:, 0] * squares / weights**2))


def _weights_by_cell(cells: Key, count: int, rows: Rows) -> Floats:
    codes = rows.codings[cells].in_all_data() if cells else np.zeros(rows.count, np.int32)
    return np.bincount(codes, rows.weighted(0), count).astype(np.float64, copy=False)


def _total(parts: Iterable[Floats]) -> Floats:
    return sum(parts, np.zeros(1))
