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
    """What a fit reports of its rows, beyond their sums.

    Attributes
    ----------
    nobs : int
        n, with frequency weights counted as repeats.
    dropped : Dropped
    notes : tuple of Note
        On how the rows were read.
    cell_labels : dict
        For each key of cells, the label of each cell, in order.
    instrument_values : list
        For each instrument, its values if it has at most two, and else None.
    has_numbered_clusters : bool
        Whether the clusters' labels were seen to be plain numbers throughout.
    """

    nobs: int
    dropped: Dropped
    notes: tuple[Note, ...]
    cell_labels: dict[Key, list[tuple[Any, ...]]]
    instrument_values: list[frozenset[float] | None]
    has_numbered_clusters: bool = False


class FirstPass(ABC):
    """The tables of a model's terms, with the cells in the order of their labels.

    Nothing that uses it knows whether the tables were summed from the rows or from groups.

    Attributes
    ----------
    spec : Spec
    terms : Terms
    origin : (width,) array
        What was subtracted from each row to give v.
    tables : Tables
    summary : RowSummary
    total_weight : float
        Σ w.
    magnitudes : (width,) array
        The size of each column behind v: its absolute mean plus its root mean square about the
        origin.
    threads : int
    reads_rows : bool
        Whether a later pass reads the data again.
    """

    threads = 1
    reads_rows = False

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
        """Sum (1, instruments) by cell, without any sampling weights.

        Parameters
        ----------
        cells : Key
            The key of one of the sets of instruments.

        Returns
        -------
        (C, 1 + instruments) array
            The instruments are measured from their origin. Frequency weights count as repeats.
        """
        if not self.spec.has_sampling_weights:
            return self.tables.by_level(cells)[0, :, : self.terms.first_column]
        return np.asarray(self.tables.sums[cells or COUNTS, COUNTS])[0]

    def sum_again(
        self, terms: Terms, prepare: Callable[[Rows], Sequence[Rows]], for_meat: bool = False
    ) -> list[Tables]:
        """Make another pass, which sums tables under new weights or values.

        Parameters
        ----------
        terms : Terms
            The terms to sum, which may differ from those of the first pass.
        prepare : callable
            It turns a chunk of rows into one `Rows` for each weighting. It may change their values
            too, but alike for all.
        for_meat : bool
            Whether the rows come with sampling weights squared, as the meat of V needs.

        Returns
        -------
        list of Tables
            One for each weighting, with the levels numbered as in the first pass.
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
        """Make another pass, which applies a function to each chunk and combines the results.

        Parameters
        ----------
        work : callable
            From a chunk of `Rows` to a result. It may be sent to other processes.
        combine : callable
            From an iterable of results to one. It too may be sent to other processes.
        keys : sequence of Key
            The keys by which the rows must be coded.
        for_meat : bool
            Whether the rows come with sampling weights squared, as the meat of V needs.

        Returns
        -------
        Result
            The combined result.
        """

    def with_typed_labels(self, tables: Tables) -> tuple[Tables, list[Note]]:
        """Merge the levels that a text file spells differently, such as 6 and 6.0.

        Parameters
        ----------
        tables : Tables
            From a later pass, with labels as they were read.

        Returns
        -------
        tables : Tables
        notes : list of Note
            Any doubts about the labels.
        """
        return tables, []

    def _in_order(self, tables: Tables) -> Tables:
        """Renumber the levels of a later pass as those of the first."""
        return tables


def first_tables(rows: Rows, counted: Rows | None, terms: Terms) -> Tables:
    """Sum one chunk's tables for the first pass.

    Parameters
    ----------
    rows : Rows
        The chunk, under its weights.
    counted : Rows or None
        Under sampling weights, the same rows with weights that count them. These give the cells'
        `COUNTS` tables.
    terms : Terms
        The model's terms, which lay out v.

    Returns
    -------
    Tables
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

    Parameters
    ----------
    labels : list of (C,) arrays
        One for each column of the cells' key.

    Returns
    -------
    places : (C,) int32 array
        Each cell's place in the sorted order.
    labels : list of tuples
        The sorted labels.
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
