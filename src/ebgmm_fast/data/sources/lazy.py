"""Tables that are computed or read on demand. Only the columns needed are asked for, in batches."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from ...support.errors import Note
from ...support.extras import require_library
from ...support.tabular import is_instance
from ..batch import batch_rows
from ..names import match_names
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
    """A DuckDB relation as a source, which is run again for each pass."""

    def _names(self) -> list[str]:
        return list(self._given.columns)

    def _scan(self, names: list[str], rows: int) -> Iterable[Any]:
        require_library("pyarrow", "Reading a DuckDB relation", "files")
        query = self._given.select(", ".join('"' + n.replace('"', '""') + '"' for n in names))
        return (getattr(query, "to_arrow_reader", None) or query.fetch_arrow_reader)(rows)
