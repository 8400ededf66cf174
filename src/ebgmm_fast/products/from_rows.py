"""Tables summed straight from the rows of a source, in as many passes as a fit asks for."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..data.batch import Preview, data_changed, typical
from ..data.levels import Combinations, Levels
from ..data.limits import MOST_CELLS, check_cells
from ..data.sources.base import RowSource
from ..data.sources.held import InMemory
from ..data.spec import CONSTANT, Key
from ..support.arrays import Array, Codes
from ..support.errors import Note
from .first_pass import FirstPass, Result, RowSummary, first_tables, sorted_cells
from .row_reader import Fingerprint, KnownLevels, Reader, Tally
from .tables import RunningTables, Tables
from .terms import Rows, Terms


class FromRows(FirstPass):
    """A first pass that sums the rows themselves, and reads them again for each later pass.

    The preview, a sample of the source's rows, gives the origin.
    """

    def __init__(self, source: RowSource, preview: Preview, terms: Terms) -> None:
        self._source, self.threads, spec = source, source.threads, source.spec
        origin = terms.origin({name: typical(values) for name, values in preview.numbers.items()})
        reader = Reader(spec, terms, origin, isinstance(source, InMemory), terms.keys)
        work = partial(_first_tables, spec.has_sampling_weights, terms)
        as_read, tally = self._run(reader, work, partial(_merge_first, terms, self.threads))
        if not tally.rows:  # a preview saw some
            raise tally.dropped.no_rows_left() if tally.dropped.total else data_changed()

        numbers, labels, doubts = self._distinct_levels(as_read)
        cell_labels: dict[Key, list[tuple[object, ...]]] = {CONSTANT: [()]}
        for cells in filter(None, terms.cell_keys):
            places, cell_labels[cells] = sorted_cells(self.decoded(cells, labels[cells]))
            numbers[cells] = places[numbers[cells]]
            labels[cells] = [each[np.argsort(places)] for each in labels[cells]]
        self._known = {key: KnownLevels(key, as_read.labels[key], numbers[key]) for key in numbers}
        complete = frozenset(spec.numeric).difference(tally.dropped.missing)
        self._reader = replace(reader, known=self._known, unscanned=complete)
        self.rows_per_pass = tally.rows
        summary = RowSummary(
            int(min(tally.nobs, 2.0**62)),  # more are refused
            tally.dropped,
            tuple(dict.fromkeys([*source.notes(), *doubts])),
            cell_labels,
            tally.instrument_values,
        )
        super().__init__(spec, terms, origin, as_read.renumbered(numbers, labels), summary)

    def reduce(
        self,
        work: Callable[[Rows], Result],
        combine: Callable[[Iterable[Result]], Result],
        keys: Sequence[Key],
        for_meat: bool = False,
    ) -> Result:
        """Read the rows again, and raise if they have changed. See `FirstPass.reduce`."""
        is_squared = for_meat and self.spec.has_sampling_weights
        reader = replace(self._reader, keys=keys, squares_weights=is_squared)
        if reader.is_in_memory:
            result, _ = self._run(reader, work, combine)
            return result
        outcome = self.terms.first_column + len(self.spec.controls)
        fingerprint = Fingerprint.of(self.tables, [k for k in keys if k in self._known], outcome)
        result, tally = self._run(replace(reader, fingerprint=fingerprint), work, combine)
        if tally.rows != self.rows_per_pass or not fingerprint.matches(tally.fingerprint):
            raise data_changed()
        return result

    def with_typed_labels(self, tables: Tables) -> tuple[Tables, list[Note]]:
        """Merge levels that text spells differently. See `FirstPass.with_typed_labels`."""
        if not self._source.is_text:
            return tables, [
                n for key, each in tables.labels.items() for n in self._doubts(key, each)
            ]
        numbers, labels, doubts = self._distinct_levels(tables)
        return tables.renumbered(numbers, labels), doubts

    def _in_order(self, tables: Tables) -> Tables:
        numbers = {key: self._known[key].find(each) for key, each in tables.labels.items()}
        return tables.renumbered(numbers, {key: self.tables.labels[key] for key in numbers})

    def _run(
        self,
        reader: Reader,
        work: Callable[[Rows], Result],
        combine: Callable[[Iterable[Result]], Result],
    ) -> tuple[Result, Tally]:
        each = partial(reader.over_batch, work, combine)
        return self._source.reduce(each, partial(_combine_with_tally, combine))

    def _distinct_levels(
        self, tables: Tables
    ) -> tuple[dict[Key, Codes], dict[Key, list[Array]], list[Note]]:
        """Give labels read as text their types, and merge the levels that then coincide.

        Returns each level's new number by key, the distinct labels by key, and any doubts.
        """
        numbers, distinct, notes = {}, {}, []
        for key, as_read in tables.labels.items():
            labels, levels = as_read.copy(), Combinations(key)
            notes += [] if self._source.is_text else self._doubts(key, labels)
            for j, name in enumerate(key if self._source.is_text else ()):
                codes = (texts := Levels(name)).add(labels[j])
                typed, doubts = self._source.typed_labels(name, texts.labels())
                labels[j] = typed[codes]
                notes += doubts
            numbers[key], distinct[key] = levels.add(labels), levels.labels()
        return numbers, distinct, notes

    def _doubts(self, key: Key, labels: list[Array]) -> list[Note]:
        notes: list[Note] = []
        for name, each in zip(key, self.decoded(key, labels), strict=True):
            _, doubts = self._source.typed_labels(name, each)
            notes += doubts
        return notes

    def decoded(self, key: Key, labels: list[Array]) -> list[Array]:
        """Turn the raw codes that label an in-memory table's levels into the user's labels."""
        if not isinstance(self._source, InMemory):
            return labels
        columns = [self._source.batch.labels[name] for name in key]
        return [c.decode(raw.astype(c.dtype)) for c, raw in zip(columns, labels, strict=True)]


def _first_tables(has_sampling_weights: bool, terms: Terms, rows: Rows) -> Tables:
    return first_tables(rows, replace(rows, weights=None) if has_sampling_weights else None, terms)


def _merge_first(terms: Terms, threads: int, parts: Iterable[Tables]) -> Tables:
    """Merge the first pass's tables, and stop early if there are far too many cells."""
    running = RunningTables()
    for part in parts:
        running.add(part)
        for key in terms.cell_keys:
            if (cells := len(running.levels.get(key, ()))) > 2 * MOST_CELLS:
                check_cells(key, cells)  # a near miss is refused afterwards, with the full count
    return running.total(threads)


def _combine_with_tally(
    combine: Callable[[Iterable[Result]], Result], parts: Iterable[tuple[Result, Tally]]
) -> tuple[Result, Tally]:
    tally = Tally()

    def results() -> Iterator[Result]:
        nonlocal tally
        for result, more in parts:
            tally += more
            yield result

    return combine(results()), tally
