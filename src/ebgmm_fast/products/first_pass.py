"""The result of a first pass over the data, which owns any later one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ..arrays import Array, Codes, Floats
from ..data.chunks import Dropped
from ..data.limits import check_cells, check_magnitudes, too_many_cells
from ..data.spec import CONSTANT, Key, Spec
from ..errors import Note
from ..labels import as_list, in_order
from .tables import COUNTS, Tables, level_sums, merge_tables, sum_rows
from .terms import Coding, Rows, Terms

Result = TypeVar("Result")


@dataclass(frozen=True)
class RowSummary:
    """What a fit says of its rows, beyond their sums."""

    nobs: int
    dropped: Dropped
    notes: tuple[Note, ...]  # on how the rows were read
    cell_labels: dict[Key, list[tuple[Any, ...]]]
    # For each instrument, its values if there are at most two.
    instrument_values: list[frozenset[float] | None]
    has_numbered_clusters: bool = False  # whether their labels are plain numbers throughout


class FirstPass(ABC):
    """The tables of a model's terms, with the cells in the order of their labels.

    Nothing that uses it knows whether the tables were summed from the rows or from groups.
    """

    threads = 1
    reads_rows = False  # in a later pass

    def __init__(
        self, spec: Spec, terms: Terms, origin: Floats, tables: Tables, summary: RowSummary
    ) -> None:
        self.spec, self.terms, self.origin = spec, terms, origin
        self.tables, self.summary = tables.summed(self.threads), summary
        gram = tables.by_level(CONSTANT)[:, 0]
        self.total_weight = float(gram[0, 0])
        with np.errstate(all="ignore"):  # what overflows is refused next
            spreads = np.sqrt(gram.diagonal() / gram[0, 0])
            self.magnitudes = np.abs(origin + gram[0] / gram[0, 0]) + spreads  # of each entry of v
        sizes = zip(terms.instruments + terms.columns, self.magnitudes[1:].tolist(), strict=True)
        check_magnitudes(spec, summary.nobs, self.total_weight, dict(sizes))
        for key in terms.cell_keys:
            check_cells(key, cells := tables.count(key))
            if cells == summary.nobs > 1:
                raise too_many_cells(key, f"as many cells as rows, {cells:,},")

    def cell_counts(self, cells: Key) -> Floats:
        """Each cell's sums of (1, instruments) less their origin, counting rows and not weight."""
        if not self.spec.has_sampling_weights:
            return self.tables.by_level(cells)[0, :, : self.terms.first_column]
        return np.asarray(self.tables.sums[cells or COUNTS, COUNTS])[0]

    def sum_again(
        self, terms: Terms, prepare: Callable[[Rows], Sequence[Rows]], for_meat: bool = False
    ) -> list[Tables]:
        """The tables of some terms, for each weighting of the rows that `prepare` gives.

        It may change their values too, but alike for all.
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
        """Combine what `work` gives for each chunk of rows, coded by `keys`.

        `for_meat` gives the rows the weights that they have in V: the squares of sampling weights.
        Both functions may be sent to other processes.
        """

    def with_typed_labels(self, tables: Tables) -> tuple[Tables, list[Note]]:
        """Merge the levels that text spells differently, such as 6 and 6.0; and doubts."""
        return tables, []

    def _in_order(self, tables: Tables) -> Tables:
        """With the levels of a later pass numbered as those of the first."""
        return tables


def first_tables(rows: Rows, counted: Rows | None, terms: Terms) -> Tables:
    """The terms' tables. If weights do not count rows, `counted` has weights that do."""
    tables = sum_rows([rows], terms)
    if counted:
        for key in terms.cell_keys:
            cells = rows.codings.get(key) or Coding(np.zeros(rows.count, np.int32), [np.zeros(1)])
            _, (by_cell,) = level_sums([counted], terms.first_column, [cells], [1], with_gram=False)
            tables.sums[key or COUNTS, COUNTS] = by_cell
    return tables


def sorted_cells(labels: list[Array]) -> tuple[Codes, list[tuple[Any, ...]]]:
    """Each cell's place in the order of labels, and the labels so. Row order then does not show."""
    cells = list(zip(*map(as_list, labels), strict=True)) or [()]
    order = in_order(cells)
    return np.argsort(order).astype(np.int32), [cells[cell] for cell in order]


def up_to_two_values(values: Array) -> frozenset[float] | None:
    if values.dtype == bool:
        return frozenset([float(values.all()), float(values.any())])
    for part in (values[:64], values):  # the first rows settle it for a continuous column
        low, high = part.min(), part.max()
        if not ((part == low) | (part == high)).all():
            return None
    return frozenset([float(low), float(high)])


def _sum_prepared(terms: Terms, prepare: Callable[[Rows], Sequence[Rows]], rows: Rows) -> Tables:
    return sum_rows(prepare(rows), terms)
