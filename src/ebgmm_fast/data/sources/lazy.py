"""Tables that are computed or read on demand. Only the columns needed are asked for, in batches."""

import threading
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, ClassVar
from weakref import WeakValueDictionary

from ...support.errors import InputError, Note
from ...support.extras import require_library
from ...support.tabular import is_instance
from ...support.threads import allows_arrow_pool
from ..batch import batch_rows
from ..names import has_name, match_names
from ..selection import Needs
from .base import guarded
from .folders import table_format_around
from .held import Batches


class _LazyTable(Batches):
    """A query as a source of batches. Each pass runs it again."""

    @abstractmethod
    def _names(self) -> list[str]:
        """The names of all the query's columns."""

    @abstractmethod
    def _scan(self, names: list[str], rows: int) -> Iterable[Any]:
        """Run the query for these columns, in batches of about this many rows."""

    def has_column(self, name: str) -> bool:
        """Whether the query has such a column."""
        return has_name(name, self._names())

    def _given_tables(self, needs: Needs) -> Iterator[Any]:
        names = list(match_names(needs.columns, self._names()).values())
        return iter(self._scan(names, batch_rows(len(names))))


class ArrowDataset(_LazyTable):
    """A PyArrow dataset as a source."""

    def __init__(self, given: Any, threads: int) -> None:
        super().__init__(given, threads)
        self.may_not_repeat = False
        is_local = is_instance(getattr(given, "filesystem", None), "pyarrow.fs", "LocalFileSystem")
        if is_local and (advice := table_format_around(map(Path, given.files))):
            self._notes.add(Note(advice, is_doubt=True))  # its files may be the current ones

    def _names(self) -> list[str]:
        return list(self._given.schema.names)

    def _scan(self, names: list[str], rows: int) -> Iterable[Any]:
        options = {"batch_size": rows, "batch_readahead": 2, "fragment_readahead": 1}
        options["use_threads"] = allows_arrow_pool(self.threads)
        return guarded(self._given.to_batches(columns=names, **options))


class PolarsQuery(_LazyTable):
    """A Polars LazyFrame as a source, which is run again for each pass."""

    def _names(self) -> list[str]:
        return list(self._given.collect_schema().names())

    def _scan(self, names: list[str], rows: int) -> Iterable[Any]:
        import polars as pl

        # By place, since Polars takes a name such as ^a$ for a pattern.
        query = self._given.select(pl.nth(list(map(self._names().index, names))))
        if not hasattr(query, "collect_batches"):  # before Polars 1.34
            return [query.collect()]
        return query.collect_batches(chunk_size=rows)


class DuckDBQuery(_LazyTable):
    """A DuckDB relation as a source, which is run again for each pass.

    A connection serves one result at a time. So fits that share one take turns, and each closes its
    result as soon as it is done with it.
    """

    _turns: ClassVar[WeakValueDictionary[int, Any]] = WeakValueDictionary()  # a lock by connection
    _turns_lock = threading.Lock()

    def __init__(self, given: Any, threads: int) -> None:
        super().__init__(given, threads)
        self._open = ExitStack()
        # Before DuckDB 2 a relation does not show its connection, and all then share one lock.
        connection = id(getattr(given, "_con", None))
        with self._turns_lock:
            self._turn = self._turns.setdefault(connection, threading.RLock())

    def close(self) -> None:
        """Close the open result, if there is one, and give up the connection."""
        self._open.close()

    def _names(self) -> list[str]:
        with self._turn:
            return list(self._given.columns)

    def _given_tables(self, needs: Needs) -> Iterator[Any]:
        available = self._names()
        for name, own in match_names(needs.columns, available).items():
            if own != name and f"{name}_1" in available:
                raise InputError(
                    f"The data has no column {name!r}. DuckDB renames one that differs from "
                    f"another only in case: did you mean '{name}_1'?"
                )
        return super()._given_tables(needs)

    def _scan(self, names: list[str], rows: int) -> Iterable[Any]:
        require_library("pyarrow", "Reading a DuckDB relation", "files")
        self.close()
        self._open.enter_context(self._turn)
        # By place, since DuckDB ignores case even in a quoted name.
        places = map(self._names().index, names)
        query = self._given.select(", ".join(f"#{at + 1} AS c{at}" for at in places))
        reader = (getattr(query, "to_arrow_reader", None) or query.fetch_arrow_reader)(rows)
        self._open.callback(reader.close)
        return (batch.rename_columns(names) for batch in reader)
