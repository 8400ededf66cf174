"""A table of groups as a few weighted rows for each group, which are summed like any others."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
from scipy import linalg

from ..data.batch import typical
from ..data.numbering import number_groups
from ..data.spec import CONSTANT, Key
from ..groups.table import GroupTable, Sums
from ..kernels.sums import comoment_roots
from ..support.arrays import Floats, read_only
from .first_pass import FirstPass, Result, RowSummary, first_tables, sorted_cells, up_to_two_values
from .terms import Coding, Rows, Terms


class FromGroups(FirstPass):
    """A first pass over a table of groups, whose later passes need no data.

    A group with d summed columns is replaced by d + 1 stand-in rows that have its weight, means and
    co-moments. Every sum of second degree in those columns is then what the real rows give. That
    covers the cross-products, a cluster's score, and Σ ê²z̃z̃′ if the instruments and controls are
    discrete. The device is this package's own.
    """

    def __init__(self, table: GroupTable, terms: Terms) -> None:
        self._table, self._rows_per_group = table, len(table.summed) + 1
        self._codings: dict[Key, Coding] = {}
        cell_labels: dict[Key, list[tuple[object, ...]]] = {CONSTANT: [()]}
        for key in terms.keys:
            coding = self._codings[key] = self._coding(key)
            if key in terms.cell_keys:
                places, cell_labels[key] = sorted_cells(coding.labels)
                labels = [each[np.argsort(places)] for each in coding.labels]
                self._codings[key] = Coding(places[coding.codes], labels, coding.numbers)
        values = {name: typical(v) for name, v in table.discrete.items()}
        origin = terms.origin(values | dict(zip(table.summed, table.origin, strict=True)))
        self._rows = self._stand_ins(table.sums, terms, origin)
        counted = None
        if table.spec.has_sampling_weights:
            counted = replace(self._rows, weights=self._shared_out(table.counts))
        instrument_values = [
            up_to_two_values(table.discrete[n]) if n in table.discrete else None
            for n in terms.instruments
        ]
        summary = RowSummary(table.nobs, table.dropped, table.notes, cell_labels, instrument_values)
        tables = first_tables(self._rows, counted, terms)
        super().__init__(table.spec, terms, origin, tables, summary)

    def reduce(
        self,
        work: Callable[[Rows], Result],
        combine: Callable[[Iterable[Result]], Result],
        keys: Sequence[Key],
        for_meat: bool = False,
    ) -> Result:
        """Apply `work` to the stand-in rows. See `FirstPass.reduce` for the arguments."""
        self._codings |= {key: self._coding(key) for key in keys if key not in self._codings}
        # The rows are one chunk, so there is nothing to combine.
        if for_meat and self.spec.has_sampling_weights:
            return work(self._stand_ins(self._table.meat_sums, self.terms, self.origin))
        return work(self._rows)

    def _coding(self, key: Key) -> Coding:
        columns = [self._table.labels[name] for name in key]
        codes, first = number_groups([each.codes for each in columns], len(self._table.counts))
        labels = [each.levels[each.codes[first]] for each in columns]
        return Coding(codes.repeat(self._rows_per_group), labels, np.arange(len(first), dtype="i4"))

    def _stand_ins(self, sums: Sums, terms: Terms, origin: Floats) -> Rows:
        """Make each group's d + 1 rows: its mean plus its covariance's root times a simplex."""
        table = self._table
        roots = comoment_roots(read_only(np.ascontiguousarray(sums.records)), sums.width)
        columns = []
        for name, start in zip(terms.instruments + terms.columns, origin[1:], strict=True):
            if name in table.discrete:
                columns.append((table.discrete[name] - start).repeat(self._rows_per_group))
            else:
                k = table.summed.index(name)
                values = np.einsum("gk,kr->gr", roots[:, k], _simplex(sums.width))
                values += (sums.means[:, k] + (table.origin[k] - start))[:, None]
                columns.append(values.ravel())
        weights = self._shared_out(sums.weights)
        return Rows(len(weights), (None, *columns), np.zeros(terms.width), weights, self._codings)

    def _shared_out(self, totals: Floats) -> Floats:
        """Divide each group's total equally among its stand-in rows."""
        return (totals / self._rows_per_group).repeat(self._rows_per_group)


@cache
def _simplex(dimensions: int) -> Floats:
    """d + 1 points, as columns, with mean zero and the identity for their covariance."""
    return linalg.helmert(dimensions + 1) * np.sqrt(dimensions + 1)
