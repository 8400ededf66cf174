"""The result of a first pass over the data, which owns any later one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ..data.chunks import Dropped
from ..data.limits import check_cells, check_magnitudes, too_many_cells
from ..data.spec import CONSTANT, Key, Spec
from ..support.arrays import Array, Codes, Floats
from ..support.errors import Note
from ..support.labels import as_list, in_order
from .tables import COUNTS, Tables, level_sums, merge_tables, sum_rows
from .terms import Coding, Rows, Terms

Result = TypeVar("Result")


@dataclass(frozen=True)
class RowSummary:
    """What a fit reports of its rows, beyond their sums."""

    nobs: int  # n, with frequency weights counted as repeats
    dropped: Dropped
    notes: tuple[Note, ...]  # on how the rows were read
    cell_labels: dict[Key, list[tuple[Any, ...]]]  # for each key of cells, the labels in order
    instrument_values: list[frozenset[float] | None]  # None for one with over two values


class FirstPass(ABC):
    """The tables of a model's terms, with the cells in the order of their labels.

    Nothing that uses it knows whether the tables were summed from the rows or from groups.

    `origin`, (width,), is what was subtracted from each row to give its values v. `magnitudes`,
    (width,), is the size of each column behind v: its absolute mean plus its root mean square about
    the origin.
    """

    threads = 1
    rows_per_pass = 0  # a measure of a later pass's cost: 0 if it needs no data

    def __init__(
        self, spec: Spec, terms: Terms, origin: Floats, tables: Tables, summary: RowSummary
    ) -> None:
        self.spec, self.terms, self.origin = spec, terms, origin
        self.tables, self.summary = tables.summed(self.threads), summary
        gram = tables.by_level(CONSTANT)[:, 0]
        self.total_weight = float(gram[0, 0])
        with np.errstate(all="ignore"):  # what overflows is refused next
            spreads = np.sqrt(gram.diagonal() / gram[0, 0])
            self.magnitudes = np.abs(origin + gram[0] / gram[0, 0]) + spreads
        sizes = zip(terms.instruments + terms.columns, self.magnitudes[1:].tolist(), strict=True)
        check_magnitudes(spec, summary.nobs, self.total_weight, dict(sizes))
        for key in terms.cell_keys:
            check_cells(key, cells := tables.count(key))
            if cells == summary.nobs > 1:
                raise too_many_cells(key, f"as many cells as rows, {cells:,},")

    def cell_counts(self, cells: Key) -> Floats:
        """Sum (1, instruments) by cell, without any sampling weights, as (cells, 1 + instruments).

        The instruments are measured from their origin. Frequency weights count as repeats.
        """
        if not self.spec.has_sampling_weights:
            return self.tables.by_level(cells)[0, :, : self.terms.first_column]
        return np.asarray(self.tables.sums[cells or COUNTS, COUNTS])[0]

    def sum_again(
        self, terms: Terms, prepare: Callable[[Rows], Sequence[Rows]], for_meat: bool = False
    ) -> list[Tables]:
        """Make another pass, which sums tables under new weights or values.

        `prepare` turns a chunk into one `Rows` for each weighting. It may change their values too,
        but alike for all. The result has one `Tables` for each weighting, with the levels numbered
        as in the first pass, though `terms` may differ from that pass's. `for_meat` is as in
        `reduce`.
        """
        work, combine = partial(_sum_prepared, terms, prepare), partial(merge_tables, self.threads)
        tables = self._in_order(self.reduce(work, combine, terms.keys, for_meat))
        return tables.summed(self.threads).by_weighting()

    @abstractmethod
    def reduce(
        self,
        work: Callable[[Rows], Result],
        combine: Callable[[Iterable[Result]], Result],
        keys: Sequence[Key],
        for_meat: bool = False,
    ) -> Result:
        """Make another pass, which applies `work` to each chunk and `combine` to the results.

        Both functions may be sent to other processes. The rows come coded by `keys`. With
        `for_meat`, their sampling weights are squared, as the meat of V needs.
        """

    def with_typed_labels(self, tables: Tables) -> tuple[Tables, list[Note]]:
        """Merge the levels that a text file spells differently, such as 6 and 6.0.

        The tables are a later pass's, with labels as they were read. The notes that come back with
        them are any doubts about the labels.
        """
        return tables, []

    def decoded(self, key: Key, labels: list[Array]) -> list[Array]:
        """The user's own labels for a later pass's, which may be codes."""
        return labels

    def _in_order(self, tables: Tables) -> Tables:
        """Renumber the levels of a later pass as those of the first."""
        return tables


def first_tables(rows: Rows, counted: Rows | None, terms: Terms) -> Tables:
    """Sum one chunk's tables for the first pass.

    Under sampling weights, `counted` is the same rows with weights that count them, and gives the
    cells' `COUNTS` tables. Otherwise it is None.
    """
    tables = sum_rows([rows], terms)
    if counted:
        for key in terms.cell_keys:
            cells = rows.codings.get(key) or Coding(np.zeros(rows.count, np.int32), [np.zeros(1)])
            counts = level_sums([counted], terms.first_column, [cells], [1], with_gram=False)
            (by_cell,) = counts.by_level
            tables.sums[key or COUNTS, COUNTS] = by_cell
    return tables


def sorted_cells(labels: list[Array]) -> tuple[Codes, list[tuple[Any, ...]]]:
    """Sort the cells by label, so that the order of the rows does not show in a result.

    `labels` has an array for each column of the cells' key. The result is each cell's place in the
    sorted order, and the sorted labels.
    """
    cells = list(zip(*map(as_list, labels), strict=True)) or [()]
    order = in_order(cells)
    return np.argsort(order).astype(np.int32), [cells[cell] for cell in order]


def up_to_two_values(values: Array) -> frozenset[float] | None:
    """Find the distinct values of a non-empty column, or None if it has more than two."""
    if values.dtype == bool:
        return frozenset([float(values.all()), float(values.any())])
    for part in (values[:64], values):  # the first rows settle it for a continuous column
        low, high = part.min(), part.max()
        if not ((part == low) | (part == high)).all():
            return None
    return frozenset([float(low), float(high)])


def _sum_prepared(terms: Terms, prepare: Callable[[Rows], Sequence[Rows]], rows: Rows) -> Tables:
    return sum_rows(prepare(rows), terms)
