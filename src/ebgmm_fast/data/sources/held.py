"""Tables that the user holds or makes: one, or one after another."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from itertools import chain, islice
from typing import Any

from ...support.errors import InputTypeError
from ...support.progress import progress_bar
from ...support.tabular import is_instance
from ...support.threads import several
from ..batch import Batch, Preview
from ..frames import column_names, is_table, open_columns, select
from ..names import has_name
from ..selection import Needs, Selection
from .base import Combine, Result, RowSource, Work, located, no_rows
from .looking_ahead import has_values_in


class InMemory(RowSource):
    """One table in memory as a source. After `select`, `batch` is the whole table."""

    is_whole = True

    def __init__(self, given: Any, threads: int) -> None:
        super().__init__(threads)
        self._given = given

    def has_column(self, name: str) -> bool:
        """Whether the table has such a column."""
        return has_name(name, column_names(self._given))

    def sample(self, needs: Needs) -> Any:
        """The undecided columns, with all their rows."""
        return select(self._given, needs.undecided, self._notes)

    def select(self, selection: Selection) -> None:
        """Set the columns to read, and open them as the only batch."""
        columns = select(self._given, selection.needs.columns, self._notes)
        self.selection, self.batch = selection, Batch(columns, selection, self.threads)

    def _first_preview(self) -> Preview | None:
        return self.batch.preview()

    def reduce(self, work: Work[Result], combine: Combine[Result]) -> Result:
        """Run `work` on the table, and combine its results if it gives several."""
        has_several, results = several(work(self.batch))
        return combine(results) if has_several else next(results)


class Batches(RowSource):
    """A source of tables that come one after another, from an iterable or a function.

    The function takes no arguments and returns the tables. Each table is finished with before the
    next is asked for, so the user's code may reuse its buffers.
    """

    def __init__(self, given: Any, threads: int) -> None:
        super().__init__(threads)
        self._given = given
        is_stream = isinstance(given, Iterator) or is_instance(
            given, "pyarrow", "RecordBatchReader"
        )
        self.is_repeatable = not is_stream
        self._may_look_ahead = self.is_repeatable
        self.may_not_repeat = not isinstance(given, Sequence)
        # What `has_column`, `sample` and `preview` began to read. The next pass carries on from
        # there, so that an iterator loses no batch.
        self._peeked: Iterator[Any] | None = None
        self._sampled: Iterator[tuple[int, Any]] | None = None
        self._begun: Iterator[tuple[str, Batch]] | None = None

    def has_column(self, name: str) -> bool:
        """Whether the first table has such a column. It is kept for the next pass."""
        tables = self._given_tables(Needs((), ()))
        self._peeked = chain(first := list(islice(tables, 1)), tables)
        return any(has_name(name, column_names(table)) for table in first)

    def sample(self, needs: Needs) -> Any:
        """The first table that has rows, which is kept for the next pass.

        If it has no value in some column, the first that has takes its place, where the source can
        be read again.
        """
        tables, is_first = self._tables(needs), True
        for number, table in tables:
            with located(f"batch {number:,}"):
                size = open_columns(table, [], needs.undecided).labels[0].size
                is_enough = not self._may_look_ahead or has_values_in(table, needs.undecided)
            if size and is_enough:
                self._sampled = chain([(number, table)], tables) if is_first else None
                return table
            is_first = is_first and not size
        if is_first:
            raise no_rows()
        self._may_look_ahead = False
        return self.sample(needs)

    def _first_preview(self) -> Preview | None:
        batches = self._batches()
        for where, batch in batches:
            with located(where):
                seen = batch.preview()
            if seen is not None:
                self._begun = chain([(where, batch)], batches)
                return seen
        return None

    def reduce(self, work: Work[Result], combine: Combine[Result]) -> Result:
        """Run `work` on each table in turn, and combine the results as they come."""
        batches, self._begun = self._begun or self._batches(), None

        def results(advance: Callable[[int], object]) -> Iterator[Result]:
            for where, batch in batches:
                with located(where):
                    yield from work(batch)
                advance(batch.size)

        with closing(self), progress_bar(None, "Reading", "row", None) as advance:
            return combine(results(advance))

    def _batches(self) -> Iterator[tuple[str, Batch]]:
        tables, self._sampled = self._sampled or self._tables(self.selection.needs), None
        for number, table in tables:
            with located(where := f"batch {number:,}"):
                batch = Batch(table, self.selection, self.threads)
            yield where, batch

    def _tables(self, needs: Needs) -> Iterator[tuple[int, Any]]:
        for number, table in enumerate(self._given_tables(needs)):
            with located(f"batch {number:,}"):
                columns = select(table, needs.columns, self._notes)
            yield number, columns

    def _given_tables(self, needs: Needs) -> Iterator[Any]:
        if self._peeked:
            peeked, self._peeked = self._peeked, None
            return peeked
        tables = self._given if isinstance(self._given, Iterable) else self._given()
        if not isinstance(tables, Iterable) or isinstance(tables, str) or is_table(tables):
            raise InputTypeError(
                f"The function given as data must return batches, not {type(tables).__name__}."
            )
        return iter(tables)
