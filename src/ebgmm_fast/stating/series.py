"""The columns that an expression works on: pandas series, or arrays where NumPy made them.

Numbers are in NumPy's types, but for integers and booleans with gaps, which are in pandas' nullable
ones. So a value has the same kind whether or not its batch has a gap.
"""

from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd

from ..data.columns import Column
from ..data.frames import open_column
from ..data.kinds import holds_numbers, is_categorical
from ..data.numbering import number_groups
from ..support.arrays import Mask, read_only
from ..support.errors import InputTypeError
from ..support.labels import as_list, is_missing
from ..support.tabular import is_instance

_TYPES_OF_OBJECTS = {"boolean": "boolean", "integer": "Int64"}
_TYPES_OF_OBJECTS |= dict.fromkeys(["decimal", "floating", "mixed-integer-float"], "float64")


def as_series(name: str, values: Any) -> Any:
    """A column of any library as pandas would hold it, with its rows numbered from 0."""
    if isinstance(values, pd.Series | pd.Index) and isinstance(values.dtype, pd.ArrowDtype):
        import pyarrow as pa

        values = pa.array(values)
    if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        series = pd.Series(getattr(values, "array", values), dtype=values.dtype, copy=False)
    elif isinstance(values, list | tuple) or getattr(values, "dtype", None) is np.dtype(object):
        series = pd.Series(values.tolist() if np.ma.isMA(values) else values, dtype=object)
    else:
        return _converted(name, values)
    if series.dtype == object:
        kind = pd.api.types.infer_dtype(series, skipna=True)
        if kind in ("date", "datetime", "timedelta"):
            return _labels(open_column(name, series, numeric=False))
        if kind.startswith("mixed") and kind not in _TYPES_OF_OBJECTS:
            series = series.mask(series.map(is_missing), None)  # such as Stata's .a
            return _converted(name, series) if holds_numbers(name, series) else series
    return plain(series)


def _converted(name: str, values: Any) -> Any:
    try:
        column = open_column(name, values, numeric=True)
        numbers, gaps = column.read(slice(0, column.size))
        if not is_categorical(values) or holds_numbers(name, values):
            return with_gaps(pd.Series(numbers.astype(column.dtype, copy=False), copy=False), gaps)
    except InputTypeError:
        pass
    if is_instance(values, "polars", "Series") and find_spec("pyarrow"):
        values = values if is_categorical(values) or values.dtype.is_object() else values.to_arrow()
    if is_instance(values, "pyarrow", "Array", "ChunkedArray") and str(values.type).startswith(
        ("string", "large_string", "date", "timestamp", "duration")
    ):
        return values.to_pandas(date_as_object=False)
    labels = _labels(column := open_column(name, values, numeric=False))
    if categories := column.categories():
        return labels.astype(pd.CategoricalDtype(categories, ordered=True))
    return labels.astype("category") if is_categorical(values) else labels


def _labels(column: Column) -> Any:
    """Decode a whole column of labels, by way of the distinct ones."""
    if not column.size:
        return pd.Series([], dtype=str)
    raw, gaps = column.read(slice(0, column.size))
    present = raw if gaps is None else raw[~gaps]
    groups, first_rows = number_groups([present], len(present))
    labels = pd.Series(as_list(column.decode(present[first_rows])) or [""])
    if labels.dtype == object and pd.api.types.infer_dtype(labels) == "date":
        labels = labels.astype("datetime64[us]")
    found = pd.Series(labels.array.take(groups), copy=False)
    return found if gaps is None else spread(found, gaps)


def plain(values: Any) -> Any:
    """Give a column of numbers or truth values its standard type. Anything else is left alone."""
    if not isinstance(values, pd.Series | np.ndarray) or values.ndim != 1:
        return values
    if values.dtype == object:
        if not (dtype := _TYPES_OF_OBJECTS.get(pd.api.types.infer_dtype(values, skipna=True))):
            return values
        values = pd.Series(values)
        try:
            values = values.mask(values.isna(), None).astype(dtype)
        except (OverflowError, TypeError):  # whole numbers beyond 64 bits
            return values.mask(values.isna(), None).astype(float)
    dtype = values.dtype
    if isinstance(dtype, np.dtype) or dtype.kind not in "biuf":
        return values
    if dtype.kind == "f":
        return pd.Series(values.to_numpy(_numpy_type(dtype), na_value=np.nan), values.index)
    return values if values.hasnans else values.astype(_numpy_type(dtype))


def _numpy_type(dtype: Any) -> Any:
    return getattr(dtype, "numpy_dtype", None) or dtype.subtype  # nullable, or else sparse


def kind(values: Any) -> str:
    """The letter of NumPy for a column's or a constant's kind, with U for any text, or else ?."""
    if isinstance(values, bool | int | float | str):
        return {bool: "b", int: "i", str: "U"}.get(type(values), np.array(values).dtype.kind)
    if not isinstance(values, pd.Series | np.ndarray | np.generic):
        return "?"
    if isinstance(values.dtype, pd.CategoricalDtype):
        return "U" if kind(values.dtype.categories.to_series()) == "U" else "O"
    if values.dtype == object:
        return "U" if values.ndim == 1 and pd.api.types.infer_dtype(values) == "string" else "O"
    return "U" if pd.api.types.is_string_dtype(values.dtype) else str(values.dtype.kind)


def is_column(values: Any, size: int) -> bool:
    """Whether a value has an entry, or a row of entries, for each of `size` rows in their order."""
    if isinstance(values, pd.Series | pd.DataFrame):
        return bool(values.index.equals(pd.RangeIndex(size)))
    return isinstance(values, np.ndarray) and values.ndim in (1, 2) and len(values) == size


def gaps_in(values: Any) -> Mask | None:
    """The rows of a column that lack a value, or None if none does."""
    if isinstance(dtype := getattr(values, "dtype", None), np.dtype) and dtype.kind in "biuU":
        return None
    gaps = np.asarray(pd.isna(values))
    return np.asarray(gaps if gaps.ndim == 1 else gaps.any(axis=1)) if gaps.any() else None


def with_gaps(values: Any, gaps: Mask | None) -> Any:
    """A column with some rows made missing. Integers and booleans keep their kind."""
    if gaps is None or not gaps.any():
        return values
    if np.ndim(values) == 2:
        return pd.DataFrame(values).mask(np.broadcast_to(gaps[:, None], values.shape)).to_numpy()
    values = pd.Series(values, copy=False)
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biu":
        nullable = pd.arrays.BooleanArray if values.dtype == bool else pd.arrays.IntegerArray
        return pd.Series(nullable(values.to_numpy(), gaps), copy=False)
    return values.mask(gaps)


def taken(values: Any, rows: Any) -> Any:
    """Some rows of a column, numbered from 0."""
    if isinstance(values, np.ndarray):
        return values[rows]
    if isinstance(values, pd.Series):
        return plain(pd.Series(values.array[rows], dtype=values.dtype, copy=False))
    return values.iloc[rows].reset_index(drop=True)


def spread(values: Any, gaps: Mask) -> Any:
    """Put values in the rows that are not `gaps`, and make the others missing."""
    if not len(values):
        return pd.Series(np.nan, range(len(gaps))).astype(
            "string" if kind(values) == "U" else float
        )
    return with_gaps(taken(values, np.maximum(np.cumsum(~gaps) - 1, 0)), gaps)


def protected(values: Any) -> Any:
    """A column that cannot be changed through what is returned: a read-only view, or a copy."""
    if isinstance(values, np.ndarray):
        return read_only(values)
    if isinstance(values, pd.Series) and isinstance(values.dtype, np.dtype):
        return pd.Series(read_only(values.to_numpy()), values.index, values.dtype, copy=False)
    return values.copy() if isinstance(values, pd.Series | pd.DataFrame) else values
