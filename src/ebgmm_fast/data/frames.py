"""Find columns in a mapping or a pandas, Polars or Arrow table.

Narwhals recognises less usual tables. It exposes no dictionary codes, so each library's series is
read through its own interface.
"""

import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..support.arrays import Array
from ..support.errors import InputError, InputTypeError, Note
from ..support.labels import object_array, unambiguous, with_nanoseconds
from ..support.tabular import as_frame, is_instance, native, require_one_index
from .arrow import arrow_column
from .columns import (
    Coded,
    Column,
    Piece,
    any_missing,
    coded_by,
    coded_column,
    exact_whole_numbers,
    not_numeric,
    numpy_column,
    plain_column,
    unusable_labels,
)
from .names import match_names


class OpenColumns(NamedTuple):
    """A table's columns, ready to be read, in the order in which they were asked for."""

    numeric: list[Column]
    labels: list[Column]


def open_columns(
    table: Mapping[str, Any],
    numeric: Sequence[str],
    labels: Sequence[str],
    first_row: int = 0,
    if_labels: Iterable[tuple[str, str]] = (),
) -> OpenColumns:
    """Open one or more columns of a batch, some as numbers and some as labels.

    The batch has its columns under the model's names, as `select` gives them. `first_row` is its
    first row in its file and `if_labels` is as in `Needs`, both for messages. Raises InputError if
    a column is absent or the lengths differ, and InputTypeError if a column's type does not suit
    its role.
    """

    def opened(name: str, numeric: bool) -> Column:
        if name not in table:  # an expression may give fewer columns here than in the sample
            raise InputError(f"The data has no column {name!r}.")
        try:
            return replace(open_column(name, table[name], numeric), first_row=first_row)
        except InputTypeError as error:
            if numeric and (advice := dict(if_labels).get(name)):
                raise InputTypeError(f"{error} {advice}") from error
            raise

    numbers, codes = [opened(n, True) for n in numeric], [opened(n, False) for n in labels]
    first = (numbers + codes)[0]
    for column in numbers + codes:
        if column.size != first.size:
            raise InputError(
                f"Column {column.name!r} has {column.size:,} rows but {first.name!r} has "
                f"{first.size:,}. All columns must have the same length."
            )
    return OpenColumns(numbers, codes)


def select(data: Any, names: Sequence[str], notes: set[Note] | None = None) -> dict[str, Any]:
    """Pick columns from a table or mapping by name, and leave them as their library holds them.

    The named levels of a pandas index count as columns. `notes` gains a note for each name that
    matches only if case is ignored.
    """
    matches = match_names(names, column_names(data := native(data)), notes)
    if isinstance(data, Mapping):
        found = {name: native(data[own]) for name, own in matches.items()}
        require_one_index(found)
        return found
    has_index = is_instance(data, "pandas", "DataFrame")
    return {
        name: data.index.get_level_values(own) if has_index and own not in data else data[own]
        for name, own in matches.items()
    }


def column_names(data: Any) -> list[Any]:
    """The names that `select` can pick. Raises InputTypeError if `data` is no table or mapping."""
    if isinstance(data := native(data), Mapping):
        return list(data)
    if (available := _column_names(data)) is None:
        raise InputTypeError(
            "A batch must be a mapping of arrays or a pandas, Polars or Arrow table, not "
            f"{type(data).__name__}."
        )
    levels = data.index.names if is_instance(data, "pandas", "DataFrame") else []
    return available + [name for name in levels if name is not None and name not in available]


def is_table(data: Any) -> bool:
    """Whether `data` is one table in memory: a mapping, or a frame of a known library."""
    return isinstance(data, Mapping) or _column_names(data) is not None


def _column_names(data: Any) -> list[Any] | None:
    """A frame's column names, or None if it is no frame.

    The usual libraries are tried first, since Narwhals takes half a millisecond for each batch.
    """
    if is_instance(data, "pyarrow", "Table", "RecordBatch"):
        return list(data.schema.names)
    if is_instance(data, "pandas", "DataFrame") or is_instance(data, "polars", "DataFrame"):
        return list(data.columns)
    if isinstance(data, str | os.PathLike | list | tuple):
        return None
    return None if (frame := as_frame(data)) is None else list(frame.columns)


def open_column(name: str, values: Any, numeric: bool) -> Column:
    """Wrap an array, series or list of any supported library as a `Column` of numbers or labels.

    Raises InputTypeError if its type cannot be read in that way.
    """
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
    """Open a pandas extension array: nullable, sparse, categorical or of other labels."""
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
        codes, labels = array.codes, cache(lambda: _categories(array))
        return Column(
            name,
            len(array),
            codes.dtype,
            lambda rows: (codes[rows], codes[rows] < 0),
            lambda keys: labels()[keys],
            lambda: list(labels()),
        )

    def code(rows: slice) -> Coded:
        codes, _ = array[rows].factorize()
        return coded_by([codes], lambda at: list(array[rows].take(at)))

    return coded_column(name, len(array), code)


def _categories(array: Any) -> Array:
    labels: Array = array.categories.to_numpy(dtype=object)
    has_zone = getattr(array.categories, "tz", None) is not None
    return object_array(list(map(unambiguous, labels))) if has_zone else labels


def _polars_labels(series: Any) -> list[Any]:
    """A series as Python objects, with the nanoseconds that Polars would drop from times."""
    import polars as pl

    if series.dtype != pl.Time and getattr(series.dtype, "time_unit", None) != "ns":
        return list(series.to_list())
    ticks = series.to_physical()
    rounded = (ticks - ticks % 1000).cast(series.dtype)
    return list(map(with_nanoseconds, rounded.to_list(), (ticks % 1000).to_list()))


def _polars_column(name: str, series: Any, numeric: bool) -> Column:
    import polars as pl

    kind = series.dtype
    if isinstance(kind, getattr(pl, "BaseExtension", ())):
        return arrow_column(name, series.to_arrow(), numeric)
    is_number = kind.is_float() or kind == pl.Boolean or kind.is_integer()
    is_number = is_number and "128" not in str(kind)  # NumPy has no 128-bit integers
    if is_number or (numeric and (kind.is_numeric() or kind == pl.Null)):

        def read(rows: slice) -> Piece:
            part = series[rows] if is_number else series[rows].cast(pl.Float64)
            missing = part.is_null().to_numpy() if part.null_count() else None
            values = (part if missing is None else part.fill_null(strategy="zero")).to_numpy()
            return values if is_number else exact_whole_numbers(values), missing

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
        return coded_by([codes.to_numpy()], lambda at: _polars_labels(part.gather(at)))

    column = coded_column(name, len(series), code)
    return replace(column, categories=kind.categories.to_list) if kind == pl.Enum else column
