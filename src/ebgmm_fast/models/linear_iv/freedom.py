"""The share of the noise that residuals have lost to the fit, where leverages cannot restore it.

For n independent rows of equal weight it is (m + L)/n, with m independent instruments and L
controls and levels. Small cells, unequal weights and clusters leave fewer independent pieces, and
so lose more. These approximations are this package's own, and serve only the debiased estimator.
"""

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from ...covariance.assumption import Pieces
from ...data.spec import CONSTANT, Key
from ...products.quadratic import Quadratic
from ...products.terms import Rows
from ...regression.leverage import FITTED_EXACTLY, leverage
from ...regression.refinement import Refinement, Regression
from ...support.arrays import Floats
from ...support.errors import Note, counted
from .moment_cells import FEW_ROWS, rows_behind_moments

# The limit on √m times the loss beyond (m + L)/n, above which the user is warned. An error in
# that loss moves the score by about this product.
MOST_UNCERTAIN = 0.35
_CROWDED = 0.02  # a mean leverage from which some rows may well have 1


class LostNoise(NamedTuple):
    """A share of the noise that the residuals do not show, with any notes for the user."""

    share: float
    notes: list[Note]


def lost_freedom(regression: Regression, ways: Iterable[Pieces]) -> LostNoise:
    """Approximate the share of the noise that the reduced-form residuals have lost.

    `ways` has each way of clustering, if any. Of two, the one that loses more decides.
    """
    each = [_lost_freedom(regression, pieces) for pieces in ways]
    return max(each, key=lambda found: found.share) if each else _lost_freedom(regression, None)


def _lost_freedom(regression: Regression, pieces: Pieces | None) -> LostNoise:
    first_pass, layout, partialled = regression.first_pass, regression.layout, regression.partial
    rows, fitted, notes = first_pass.summary.nobs, partialled.rank, list[Note]()
    # What a cell's own effect takes is counted with its moments.
    cells = sum(layout.levels[key] for key in layout.effect_within)
    if pieces:
        # An effect that lies within the pieces takes nothing from their scores.
        links = zip(layout.effect_levels, pieces.links, strict=False)
        nested = min(fitted, sum(levels for levels, pairs in links if pairs <= levels))
        rows, fitted = rows - nested, fitted - nested
        by_moment, design_effect = pieces.concentration, 1.0
    else:
        by_moment, design_effect = _lost_within_cells(regression)
    instruments = partialled.instrument_rank
    plain = (instruments + fitted) / rows
    beyond_cells = max(fitted - cells, 0) * design_effect / rows
    lost = max(plain, float(by_moment[partialled.varies].mean()) + beyond_cells)
    if not (pieces or first_pass.spec.has_sampling_weights):
        text = (
            "The effects have too many levels for exact leverages, so the debiased estimate uses "
            "their mean."
        )
        notes.append(Note(text))
    if (lost - plain) * instruments**0.5 > MOST_UNCERTAIN:
        cause = f"Few {pieces.name}s" if pieces else "With small cells or unequal weights, few rows"
        text = (
            f"{cause} lie behind each moment, so the debiased estimate measures their noise only "
            "roughly. Its tests may be off, the score test included."
        )
        notes.append(Note(text, is_doubt=True))
    return LostNoise(lost, notes)


def unmeasured_noise(regression: Regression, full: Quadratic) -> LostNoise:
    """The share of the instruments' noise that lies in rows with a leverage of 1.

    Such a row accounts for 1 - h_W of the instruments' rank, where h_W is its leverage without
    them. So a singleton of an effect accounts for none, and a judge's only case for one. The rows
    are read only if cells are small or the mean leverage is high.

    `full` gives a row's leverage on the instruments, controls and effects.
    """
    first_pass, layout, partialled = regression.first_pass, regression.layout, regression.partial
    behind = rows_behind_moments(first_pass, layout)
    instruments = partialled.instrument_rank
    is_crowded = instruments + partialled.rank > _CROWDED * first_pass.summary.nobs
    if not is_crowded and behind[partialled.varies].min() >= FEW_ROWS:
        return LostNoise(0.0, [])
    without = leverage(partialled, with_instruments=False)
    work = partial(_exact_fits, regression.refinement, full, without)
    count, held = first_pass.reduce(work, partial(_total, 2), layout.terms.keys)
    if not round(count):
        return LostNoise(0.0, [])
    text = (
        f"The instruments fit {counted(round(count), 'row')} exactly, as a judge's only case is "
        "fitted. Their noise cannot be measured, which biases the debiased estimate"
    )
    is_doubt = held > MOST_UNCERTAIN * instruments**0.5
    text += (
        ", the score test included. Drop the rows that are alone in their cell or in a level of an "
        "effect, again until none is; or use ujive, which drops every row that is fitted exactly."
        if is_doubt
        else ", though so few do it little harm."
    )
    return LostNoise(held / instruments, [Note(text, is_doubt=is_doubt)])


def _exact_fits(refinement: Refinement, full: Quadratic, without: Quadratic, rows: Rows) -> Floats:
    """The count of rows with h = 1 only once the instruments are in, and their Σ(1 - h_W)."""
    rows = refinement(rows)
    own = without.at(rows)
    weights = rows.weighted(0) * ((full.at(rows) > FITTED_EXACTLY) & (own <= FITTED_EXACTLY))
    return np.array([weights.sum(), np.sum(weights * (1 - own))])


def _lost_within_cells(regression: Regression) -> tuple[Floats, float]:
    """What each moment loses to the parameters of its own cell; and Kish's mean design effect."""
    first_pass, layout, lost, design_effects = regression.first_pass, regression.layout, [], []
    for cells, entries in layout.terms.sets:
        concentration = _concentration(regression, cells)
        parameters = len(entries) + (cells in layout.effect_within)
        lost.append((concentration * parameters).repeat(len(entries)))
        design_effects.append(first_pass.cell_counts(cells)[:, 0] * concentration)
    return np.concatenate(lost), float(np.concatenate(design_effects).mean())


def _concentration(regression: Regression, cells: Key) -> Floats:
    """Each cell's Σw²/(Σw)², which is one over its rows if their weights are equal."""
    first_pass, count = regression.first_pass, regression.layout.levels[cells]
    weights = first_pass.tables.by_level(cells)[0, :, 0]
    if not first_pass.spec.has_sampling_weights:
        return 1 / weights
    work, keys = partial(_weights_by_cell, cells, count), [cells] * (cells != CONSTANT)
    return first_pass.reduce(work, partial(_total, count), keys, for_meat=True) / weights**2


def _weights_by_cell(cells: Key, count: int, rows: Rows) -> Floats:
    codes = rows.codings[cells].in_all_data() if cells else np.zeros(rows.count, np.int32)
    return np.bincount(codes, rows.weighted(0), count).astype(np.float64, copy=False)


def _total(size: int, parts: Iterable[Floats]) -> Floats:
    return sum(parts, np.zeros(size))
