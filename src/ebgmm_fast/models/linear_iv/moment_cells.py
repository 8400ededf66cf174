"""Each moment's name, and how much data lies behind it."""

from collections.abc import Hashable, Sequence

import numpy as np

from ...data.spec import InstrumentSet, title
from ...inference.provenance import Cells
from ...products.first_pass import FirstPass
from ...products.terms import CellTerm
from ...regression.block_layout import BlockLayout
from ...support.arrays import Floats, Mask

FEW_ROWS = 10


def set_title(each: InstrumentSet) -> str:
    """The name of a set of instruments in labels and messages: its columns and its cells."""
    return title(tuple(filter(None, [", ".join(each.instruments), *each.cells])))


def moment_labels(first_pass: FirstPass) -> list[Hashable]:
    """A label for each of the m moments.

    It is the moment's cell, preceded by its set's title if there are several sets, and followed by
    its instrument if the set has several or has no cells.
    """
    sets, labels = first_pass.spec.sets, list[Hashable]()
    for each in sets:
        prefix = (set_title(each),) if len(sets) > 1 and each.cells else ()
        is_named = len(each.instruments) > 1 or not each.cells
        suffixes = [(name,) for name in each.instruments] if is_named else [()]
        cells = first_pass.summary.cell_labels[each.cells]
        labels += _bare([prefix + cell + suffix for cell in cells for suffix in suffixes])
    return labels


def described_cells(first_pass: FirstPass, labels: list[Hashable], varies: Mask) -> Cells | None:
    """The cell of each kept moment and its share q̂ of the rows, or None if there are no cells.

    `varies` (m,) marks the moments that are kept. Several sets of instruments have no cell columns
    in common, so the moments' own `labels` then stand for the cells.
    """
    (first, *others), kept = first_pass.terms.sets, np.flatnonzero(varies).tolist()
    if not first_pass.spec.cells:
        return None
    if not others:
        cells = first_pass.summary.cell_labels[first.cells]
        labels = [cell for cell in _bare(cells) for _ in first.entries]
    shares = np.concatenate([_shares(first_pass, each) for each in first_pass.terms.sets])
    return Cells(() if others else first.cells, tuple(labels[j] for j in kept), shares[kept])


def rows_behind_moments(first_pass: FirstPass, layout: BlockLayout) -> Floats:
    """The number of rows that identify each moment.

    That is its cell's size, unless the instrument is binary. Then it is the rows on the rarer side
    if the cells are absorbed, and otherwise those at which the instrument is not zero.
    """
    each = (_rows_behind(first_pass, s, s.cells in layout.effect_within) for s in layout.terms.sets)
    return np.concatenate(list(each))


def _rows_behind(first_pass: FirstPass, term: CellTerm, are_cells_absorbed: bool) -> Floats:
    counts = first_pass.cell_counts(term.cells)
    in_cell = np.rint(counts[:, 0])
    rows = np.repeat(in_cell[:, None], len(term.entries), axis=1)
    for k, j in enumerate(term.instruments):
        values = first_pass.summary.instrument_values[j - 1]
        if values is None or len(values) < 2:
            continue
        low, high = sorted(values)
        at_high = np.rint(_sum_above(first_pass, counts, j, low) / (high - low))
        if are_cells_absorbed:
            rows[:, k] = np.minimum(at_high, in_cell - at_high)
        else:
            rows[:, k] = at_high * (high != 0) + (in_cell - at_high) * (low != 0)
    return rows.ravel()


def is_dummy(first_pass: FirstPass, entry: int) -> bool:
    """Whether the instrument at this entry of v takes no values but 0 and 1."""
    values = first_pass.summary.instrument_values[entry - 1]
    return values is not None and values <= {0, 1}


def _shares(first_pass: FirstPass, term: CellTerm) -> Floats:
    """Each moment's q̂: the share of the weight in its cell and, for a 0/1 instrument, at 1."""
    weights = first_pass.tables.by_level(term.cells)[0]
    shares = np.repeat(weights[:, :1], len(term.entries), axis=1)
    for k, j in enumerate(term.instruments):
        if is_dummy(first_pass, j):
            shares[:, k] = _sum_above(first_pass, weights, j, 0.0)
    return shares.ravel() / first_pass.total_weight


def _sum_above(first_pass: FirstPass, sums: Floats, entry: int, value: float) -> Floats:
    """Each cell's Σ(z - value), from its sums of (1, instruments - origin): (C,)."""
    return sums[:, entry] + sums[:, 0] * (first_pass.origin[entry] - value)


def _bare(labels: Sequence[tuple[Hashable, ...]]) -> Sequence[Hashable]:
    """Tuples of one length, or their single parts."""
    return [label for (label,) in labels] if len(labels[0]) == 1 else labels
