"""Tell what kind of source the user gave."""

import os
from collections.abc import Iterable
from typing import Any

import numpy as np

from ...errors import InputTypeError
from ...tabular import is_instance
from ...threads import thread_count
from ..frames import is_table
from .base import Source
from .files import Files
from .partitions import Partitions
from .tables import Batches, Dataset, Table


def open_source(data: Any, threads: int | None) -> Source:
    count = thread_count(threads)
    if is_instance(data, "dask.dataframe", "DataFrame"):
        return Partitions(data, threads or 1)  # the scheduler has threads of its own
    if is_table(data):
        return Table(data, count)
    paths = data if isinstance(data, list | tuple) and data else [data]
    if all(isinstance(path, str | os.PathLike) for path in paths):
        return Files(paths, count)
    if is_instance(data, "pyarrow.dataset", "Dataset"):
        return Dataset(data, count)
    if callable(data) or (isinstance(data, Iterable) and not isinstance(data, np.ndarray | bytes)):
        return Batches(data, count)
    raise InputTypeError(
        "data must be a mapping of arrays, a pandas, Polars, Arrow or Dask table, the path of "
        f"some files, or a source of batches, not {type(data).__name__}. For a lazy frame, pass a "
        "function that returns its batches."
    )
