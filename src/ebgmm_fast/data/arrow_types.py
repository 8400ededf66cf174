"""Arrow's many ways to hold the same values, brought down to a few plain ones."""

from typing import Any
from uuid import UUID

import numpy as np

from ..support.labels import with_nanoseconds

_LABEL_EXTENSIONS = ("arrow.uuid", "pandas.period", "pandas.interval")


def plain_type(kind: Any) -> Any:
    """The Arrow type of the values beneath any dictionary, run-end encoding or extension."""
    import pyarrow as pa

    return pa.bool_() if _extension_name(kind) == "arrow.bool8" else _layers(kind)[-1]


def has_labels_of_its_own(kind: Any) -> bool:
    """Whether an Arrow type holds UUIDs, periods or intervals, which its storage only encodes."""
    return _extension_name(kind) in _LABEL_EXTENSIONS


def simplified(array: Any) -> Any:
    """Convert one chunk to a type that all of PyArrow's compute functions support.

    The result has no extensions, runs, views or narrow decimals. A dictionary array stays one.
    """
    import pyarrow as pa

    kind, types = array.type, pa.types
    if types.is_primitive(kind):
        return array
    if isinstance(kind, pa.BaseExtensionType):
        is_boolean = kind.extension_name == "arrow.bool8"
        return array.storage.cast(pa.bool_()) if is_boolean else simplified(array.storage)
    if types.is_run_end_encoded(kind):  # a slice keeps all the runs, and an offset into them
        rows = np.arange(array.offset, array.offset + len(array))
        runs = np.searchsorted(array.run_ends.to_numpy(), rows, side="right")
        return decoded(simplified(array.values)).take(runs)
    if types.is_dictionary(kind):
        values = decoded(simplified(array.dictionary))
        return pa.DictionaryArray.from_arrays(array.indices, values, safe=False)
    if types.is_string_view(kind) or types.is_binary_view(kind):
        return array.cast(pa.large_string() if types.is_string_view(kind) else pa.large_binary())
    if types.is_decimal(kind) and kind.byte_width < 16:
        return array.cast(pa.decimal128(38, kind.scale))
    return array


def decoded(array: Any) -> Any:
    """Expand a `simplified` array's dictionary, if it has one, into plain values."""
    import pyarrow as pa

    return array.dictionary.take(array.indices) if pa.types.is_dictionary(array.type) else array


def as_labels(array: Any, given: Any) -> list[Any]:
    """Convert a `simplified` array to the Python objects that serve as its labels.

    A missing value becomes None. `given` is the type that the array had before it was simplified,
    which shows whether it holds UUIDs, periods or intervals.
    """
    values, name = _python_values(decoded(array)), _extension_name(given)
    if name == "arrow.uuid":
        return [value and UUID(bytes=value) for value in values]
    if name not in _LABEL_EXTENSIONS:
        return values
    import pandas as pd

    kind = next(layer for layer in _layers(given) if hasattr(layer, "extension_name"))
    if name == "pandas.period":
        return [None if v is None else pd.Period(ordinal=v, freq=kind.freq) for v in values]

    def end(value: Any) -> Any:
        return pd.Timestamp(value) if hasattr(value, "year") else value

    return [v and pd.Interval(end(v["left"]), end(v["right"]), kind.closed) for v in values]


def _python_values(array: Any) -> list[Any]:
    """An array as Python objects, with the nanoseconds that PyArrow would drop from some times."""
    import pyarrow as pa

    if getattr(array.type, "unit", None) != "ns":
        return list(array.to_pylist())
    ticks = array.view(pa.int64()).to_pylist()
    rounded = pa.array([t and t - t % 1000 for t in ticks], pa.int64()).view(array.type)
    return list(map(with_nanoseconds, rounded.to_pylist(), [t and t % 1000 for t in ticks]))


def _layers(kind: Any) -> list[Any]:
    """A type, and those within it from the outside in."""
    import pyarrow as pa

    if isinstance(kind, pa.BaseExtensionType):
        return [kind, *_layers(kind.storage_type)]
    is_encoded = pa.types.is_dictionary(kind) or pa.types.is_run_end_encoded(kind)
    return [kind, *(_layers(kind.value_type) if is_encoded else [])]


def _extension_name(kind: Any) -> str | None:
    return next(
        filter(None, (getattr(each, "extension_name", None) for each in _layers(kind))), None
    )
