"""Tell what kind of source the user gave."""

import os
from collections.abc import Iterable
from typing import Any

import numpy as np

from ...support.errors import InputTypeError
from ...support.tabular import is_instance, native
from ...support.threads import thread_count
from ..frames import is_table
from .base import RowSource
from .files import Files
from .held import Batches, InMemory
from .lazy import ArrowDataset, DuckDBQuery, PolarsQuery
from .partitions import Partitions


def open_source(data: Any, threads: int | None) -> RowSource:
    """Wrap any data that `iv` accepts in the source that can read it, with no selection yet.

    Anything else raises InputTypeError. If `threads` is None, every core is used or, for Dask, one
    thread in each task.
    """
    data, count = native(data), thread_count(threads)
    if is_instance(data, "dask.dataframe", "DataFrame"):
        return Partitions(data, threads or 1)  # the scheduler has threads of its own
    if is_instance(data, "polars", "LazyFrame"):
        return PolarsQuery(data, count)
    if is_instance(data, "duckdb", "DuckDBPyRelation"):
        return DuckDBQuery(data, count)
    if is_table(data):
        return InMemory(data, count)
    paths = data if isinstance(data, list | tuple) and data else [data]
    if all(isinstance(path, str | os.PathLike) for path in paths):
        return Files(paths, count)
    if is_instance(data, "pyarrow.dataset", "Dataset"):
        return ArrowDataset(data, count)
    if callable(data) or (isinstance(data, Iterable) and not isinstance(data, np.ndarray | bytes)):
        return Batches(data, count)
    raise InputTypeError(
        "data must be a mapping of arrays, a pandas, Polars, Arrow, DuckDB or Dask table, the "
        f"path of some files, or a source of batches, not {type(data).__name__}. For any other "
        "table, pass a function that returns its batches."
    )
