"""Find columns in a mapping or a pandas, Polars or Arrow table.

Narwhals recognises less usual tables. It exposes no dictionary codes, so each library's series is
read through its own interface.
"""

import difflib
import os
import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from ..errors import InputError, InputTypeError, listing
from ..tabular import as_frame, is_instance, require_one_index
from .arrow import arrow_column
from .columns import (
    Coded,
    Column,
    Piece,
    any_missing,
    coded_by,
    coded_column,
    not_numeric,
    numpy_column,
    plain_column,
    unusable_labels,
)


def open_columns(
    data: Any, numeric: Sequence[str], labels: Sequence[str]
) -> tuple[list[Column], list[Column]]:
    """The numeric and the label columns of `data`, checked for type and length."""
    found = select(data, list(dict.fromkeys([*numeric, *labels])))
    numbers = [open_column(name, found[name], numeric=True) for name in numeric]
    codes = [open_column(name, found[name], numeric=False) for name in labels]
    first = (numbers + codes)[0]
    for column in numbers + codes:
        if column.size != first.size:
            raise InputError(
                f"Column {column.name!r} has {column.size:,} rows but {first.name!r} has "
                f"{first.size:,}. All columns must have the same length."
            )
    return numbers, codes


def select(data: Any, names: list[str]) -> dict[str, Any]:
    if isinstance(data, Mapping):
        require_names(names, list(data))
        found = {name: data[name] for name in names}
        require_one_index(found)
        return found
    if (available := _column_names(data)) is None:
        raise InputTypeError(
            "A batch must be a mapping of arrays or a pandas, Polars or Arrow table, not "
            f"{type(data).__name__}."
        )
    require_names(names, available)
    return {name: data[name] for name in names}


def is_table(data: Any) -> bool:
    return isinstance(data, Mapping) or _column_names(data) is not None


def _column_names(data: Any) -> list[Any] | None:
    """Narwhals takes half a millisecond, which the usual tables need not pay for each batch."""
    if is_instance(data, "pyarrow", "Table", "RecordBatch"):
        return list(data.schema.names)
    if is_instance(data, "pandas", "DataFrame") or is_instance(data, "polars", "DataFrame"):
        return list(data.columns)
    if isinstance(data, str | os.PathLike | list | tuple):
        return None
    return None if (frame := as_frame(data)) is None else list(frame.columns)


def require_names(names: list[str], available: list[Any]) -> None:
    for name in names:
        if name not in available:
            close = difflib.get_close_matches(name, list(map(str, available)), n=1)
            hint = f"Did you mean {close[0]!r}?" if close else f"It has {listing(available)}."
            raise InputError(f"The data has no column {name!r}. {hint}")
        if available.count(name) > 1:
            raise InputError(f"The data repeats a column name, {name!r}. Rename one.")


def open_column(name: str, values: Any, numeric: bool) -> Column:
    if isinstance(values, Column):  # derived from others
        return values
    if is_instance(values, "pandas", "Series", "Index"):
        if isinstance(values.dtype, np.dtype):
            return numpy_column(name, values.to_numpy(), numeric)
        values = values.array
    if is_instance(values, "pandas.arrays", "ArrowExtensionArray"):
        return arrow_column(name, sys.modules["pyarrow"].array(values), numeric)
    if is_instance(values, "pandas.api.extensions", "ExtensionArray"):
        return _pandas_column(name, values, numeric)
    if is_instance(values, "pyarrow", "Array", "ChunkedArray"):
        return arrow_column(name, values, numeric)
    if is_instance(values, "polars", "Series"):
        return _polars_column(name, values, numeric)
    return numpy_column(name, values, numeric)


def _pandas_column(name: str, array: Any, numeric: bool) -> Column:
    if is_instance(array, "pandas.arrays", "IntegerArray", "FloatingArray", "BooleanArray"):
        dtype = array.dtype.numpy_dtype

        def read_nullable(rows: slice) -> Piece:
            part = array[rows]
            return part.to_numpy(dtype, na_value=dtype.type(0)), any_missing(part.isna())

        return plain_column(name, len(array), read_nullable)
    if array.dtype.kind in "biuf":  # sparse columns, for one
        return plain_column(name, len(array), lambda rows: (np.asarray(array[rows]), None))
    if numeric:
        raise not_numeric(name, array.dtype)
    if is_instance(array, "pandas", "Categorical"):
        codes, labels = array.codes, cache(lambda: array.categories.to_numpy(dtype=object))
        return Column(
            name,
            len(array),
            codes.dtype,
            lambda rows: (codes[rows], codes[rows] < 0),
            lambda keys: labels()[keys],
            lambda: list(labels()),
        )

    def code(rows: slice) -> Coded:
        return coded_by([array[rows].factorize()[0]], lambda at: list(array[rows].take(at)))

    return coded_column(name, len(array), code)


def _polars_column(name: str, series: Any, numeric: bool) -> Column:
    import polars as pl

    kind = series.dtype
    is_number = kind.is_float() or kind == pl.Boolean or kind.is_integer()
    is_number = is_number and "128" not in str(kind)  # NumPy has no 128-bit integers
    if is_number or (numeric and (kind.is_numeric() or kind == pl.Null)):

        def read(rows: slice) -> Piece:
            part = series[rows] if is_number else series[rows].cast(pl.Float64)
            if part.null_count() == 0:
                return part.to_numpy(), None
            return part.fill_null(strategy="zero").to_numpy(), part.is_null().to_numpy()

        return plain_column(name, len(series), read)
    if numeric:
        raise not_numeric(name, kind)
    if kind.is_nested():
        raise unusable_labels(name, f"its type is {kind}")
    if kind in (pl.Object, pl.Null):
        return numpy_column(name, series.to_list(), numeric)

    def code(rows: slice) -> Coded:
        part = series[rows]
        if kind == pl.String:
            codes = part.cast(pl.Enum(part.unique().drop_nulls())).to_physical()
        else:
            codes = part.to_physical() if kind in (pl.Categorical, pl.Enum) else part.rank("dense")
        if codes.null_count():
            codes = codes.cast(pl.Int64).fill_null(-1)
        return coded_by([codes.to_numpy()], lambda at: part.gather(at).to_list())

    column = coded_column(name, len(series), code)
    return replace(column, categories=kind.categories.to_list) if kind == pl.Enum else column
