"""Labels as values: which are missing, and which are equal whatever library made them."""

import datetime
from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from .arrays import Array
from .extras import require_library

NUMBER_TYPES = (Real, Decimal, np.bool_)
DATE_TYPES = (datetime.date, np.datetime64)
DURATION_TYPES = (datetime.timedelta, np.timedelta64)


def is_missing(value: Any) -> bool:
    """Whether a value is None, NaN, NaT, pandas' NA or one of Stata's missing values."""
    try:
        return value is None or is_stata_missing(type(value)) or bool(value != value)
    except TypeError:  # pandas.NA refuses to be a boolean
        return True


def is_stata_missing(kind: type) -> bool:
    """Whether a type is the one that pandas gives to Stata's missing values (., .a and so on)."""
    return kind.__name__ == "StataMissingValue"


def label_key(label: Any) -> Any:
    """A dictionary key under which equal labels meet, whichever library made them.

    Equal dates and durations of different libraries and units need not hash alike, so those without
    a time zone become NumPy's, in microseconds where that is exact. A tuple is keyed part by part.
    """
    if isinstance(label, tuple):
        return tuple(map(label_key, label))
    is_date = isinstance(label, DATE_TYPES)
    if not (is_date or isinstance(label, DURATION_TYPES)) or getattr(label, "tzinfo", None):
        return unambiguous(label)
    convert: Any = np.datetime64 if is_date else np.timedelta64
    exact = label.to_numpy() if hasattr(label, "to_numpy") else convert(label)  # pandas has ns
    rounded = exact.astype(f"{exact.dtype.kind}8[us]")
    return rounded if rounded == exact else exact


def unambiguous(label: Any) -> Any:
    """Tell apart the two times that read the same on a night when clocks go back.

    Python takes two times of one zone to be equal if their clocks read the same. So a time in the
    repeated hour gets its fixed offset from UTC in place of its zone. Any other label is returned
    as it is.
    """
    if not isinstance(label, datetime.datetime) or label.tzinfo is None:
        return label
    plain = datetime.datetime.combine(label.date(), label.timetz())
    if plain.replace(fold=0).utcoffset() == plain.replace(fold=1).utcoffset():
        return label
    return label.astimezone(datetime.timezone(label.utcoffset() or datetime.timedelta()))


def with_nanoseconds(label: Any, nanoseconds: int | None) -> Any:
    """Add to a Python time or duration the 0 to 999 nanoseconds that its type cannot hold.

    If there are any, the result is a pandas Timestamp or Timedelta, or text for a time of day.
    """
    if not nanoseconds:
        return label
    if isinstance(label, datetime.time):  # no library has a finer time of day
        return f"{label.isoformat('microseconds')}{nanoseconds:03}"
    require_library("pandas", "A label with nanoseconds", "tables")
    import pandas as pd

    exact = pd.Timedelta if isinstance(label, datetime.timedelta) else pd.Timestamp
    return exact(unambiguous(label)).as_unit("ns") + pd.Timedelta(nanoseconds, "ns")


def in_order(labels: Sequence[Any]) -> list[int]:
    """The positions that sort the labels, by their repr if they cannot be compared."""
    try:
        return sorted(range(len(labels)), key=labels.__getitem__)
    except TypeError:  # labels of mixed types
        return sorted(range(len(labels)), key=lambda at: repr(labels[at]))


def as_list(labels: Array) -> list[Any]:
    """An array of labels as a list of Python values, but with times left as NumPy's."""
    # tolist() would turn nanosecond dates into integers.
    return list(labels) if labels.dtype.kind in "Mm" else list(labels.tolist())


def object_array(labels: list[Any]) -> Array:
    """A one-dimensional object array of the labels, even if they are tuples."""
    return np.fromiter(labels, object, len(labels))
