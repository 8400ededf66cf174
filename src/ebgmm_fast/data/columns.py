"""One column of a user's table, read a slice at a time so that it is never copied whole."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from ..support.arrays import Array, Codes, Ints, Mask
from ..support.errors import InputError, InputTypeError
from ..support.labels import (
    DATE_TYPES,
    DURATION_TYPES,
    NUMBER_TYPES,
    is_missing,
    is_stata_missing,
    label_key,
    object_array,
    unambiguous,
)
from .numbering import look_up, number_groups

# A slice's values, and a mask of those that are missing (None if none is). NaN is missing too, and
# need not be marked.
Piece: TypeAlias = tuple[Array, Mask | None]
# A code for each row of a slice, and the label of each code. Two codes may have equal labels.
Coded: TypeAlias = tuple[Codes, Sequence[Any]]

USED_AS_NUMBER = (
    "is used as a number. For its levels, list it under cells or absorb, or put it in C()."
)


@dataclass(frozen=True)
class Column:
    """One column of a batch, behind an interface that is the same for every library.

    For a label column, `read` may give integer codes. `decode` turns what `read` gave into labels,
    and the missing values must be left out first. `categories` gives the labels in the column's own
    order, or nothing if it has no such order.
    """

    name: str
    size: int  # the number of rows
    dtype: np.dtype[Any]  # of the values that `read` gives
    read: Callable[[slice], Piece]
    decode: Callable[[Array], Array] = np.asarray
    categories: Callable[[], Sequence[Any]] = tuple
    first_row: int = 0  # the batch's first row in its file, for messages


def any_missing(missing: Mask | None) -> Mask | None:
    """Return the mask if it marks any row, and otherwise None."""
    return missing if missing is not None and missing.any() else None


def plain_column(name: str, size: int, read: Callable[[slice], Piece]) -> Column:
    """Make a column whose values need no decoding: numbers, booleans or NumPy dates."""
    no_values, _ = read(slice(0, 0))
    return Column(name, size, no_values.dtype.newbyteorder("="), read)


def coded_by(digits: Sequence[Array], labels_at: Callable[[Ints], Sequence[Any]]) -> Coded:
    """Number the rows of a slice by their labels, fetching only one label for each number.

    `digits` are integer columns, and rows that agree in all of them have the same label.
    `labels_at` fetches the labels of some rows, given their numbers within the slice.
    """
    groups, first_rows = number_groups(digits, len(digits[0]))
    return groups, labels_at(first_rows)


def coded_column(name: str, size: int, code: Callable[[slice], Coded]) -> Column:
    """Make a column of labels, such as text, that are read as int32 codes.

    Python sees each distinct label of a slice, not each row. A label has one code in every slice,
    but which code depends on the order in which threads meet the labels. The code of a missing
    label is -1. The codes that `code` gives need hold only within their own slice.
    """
    numbers: dict[Any, int] = {}
    distinct: list[Any] = []
    lock = threading.Lock()

    def read(rows: slice) -> Piece:
        try:
            groups, labels = code(rows)
        except OverflowError as error:
            raise unusable_labels(name, "it holds a date beyond the years 1 to 9999") from error
        types = set(map(type, labels))
        if any(map(is_stata_missing, types)):  # which cannot be hashed
            labels = [None if is_missing(label) else label for label in labels]
        keys = labels
        if any(issubclass(each, DATE_TYPES + DURATION_TYPES) for each in types):
            labels = [None if is_missing(label) else unambiguous(label) for label in labels]
            keys = list(map(label_key, labels))  # a date is the same label as its midnight
        try:
            with lock:
                for key, label in zip(keys, labels, strict=True):
                    if key not in numbers and not is_missing(label):
                        numbers[key] = len(distinct)
                        distinct.append(label)
                known = np.array([numbers.get(key, -1) for key in keys], np.int32)
        except TypeError as error:
            raise unusable_labels(name, str(error)) from error
        codes = look_up(known, groups)
        return codes, (codes < 0 if (known < 0).any() else None)

    def decode(codes: Array) -> Array:
        return object_array([distinct[code] for code in codes.tolist()])

    return Column(name, size, np.dtype(np.int32), read, decode)


def exact_whole_numbers(values: Array) -> Array:
    """Mend floats that were cast from decimals, which can leave a whole number a few bits off."""
    whole = np.rint(values)
    return np.where(np.abs(values - whole) <= 1e-15 * np.abs(whole), whole, values)


def numpy_column(name: str, given: Any, numeric: bool) -> Column:
    """Open a NumPy array, masked or not, or a list, as numbers or else as labels."""
    array = _one_dimensional(name, given)
    data, mask = np.ma.getdata(array, subok=False), np.ma.getmask(array)
    kind = data.dtype.kind
    if kind in "biuf":
        column = plain_column(name, len(data), lambda rows: (data[rows], None))
    elif numeric and kind == "O":
        column = plain_column(name, len(data), lambda rows: (_unbox(name, data[rows]), None))
    elif numeric:
        raise not_numeric(name, data.dtype)
    elif kind in "Mm":
        column = plain_column(name, len(data), lambda rows: (data[rows], np.isnat(data[rows])))
    elif kind in "USOT":
        column = coded_column(name, len(data), lambda rows: _code_labels(data[rows]))
    else:
        raise unusable_labels(name, f"its type is {data.dtype}")
    if not isinstance(mask, np.ndarray):
        return column

    def read(rows: slice) -> Piece:
        values, missing = column.read(rows)
        return values, any_missing(mask[rows] if missing is None else mask[rows] | missing)

    return replace(column, read=read)


def not_numeric(name: str, dtype: object) -> InputTypeError:
    """Build the error for a column that must hold numbers and has this other type."""
    return InputTypeError(
        f"Column {name!r} must be numeric or boolean, but its type is {dtype}. Convert it to "
        "numbers."
    )


def unusable_labels(name: str, cause: str) -> InputTypeError:
    """Build the error for a column whose values cannot serve as labels, for this cause."""
    return InputTypeError(
        f"Column {name!r} cannot serve as labels ({cause}). Use numbers, strings or dates."
    )


def _one_dimensional(name: str, given: Any) -> Array:
    if isinstance(given, list | tuple):
        # NumPy would turn [1, "a", nan] into text, and round large integers listed beside a NaN.
        types = set(map(type, given))
        uniform = len(types) == 1 and issubclass(types.pop(), float | bool | np.number)
        return np.array(given) if uniform else np.fromiter(given, object, len(given))
    array: Array = np.asanyarray(given)
    if array.ndim != 1:
        raise InputError(
            f"Column {name!r} must be one-dimensional, but its shape is {array.shape}. "
            "Give each column a name of its own."
        )
    return array


def _code_labels(labels: Array) -> Coded:
    """Number a slice of NumPy text or objects by comparing its bytes as integers."""
    if labels.dtype.kind == "T":
        labels = labels.astype(object)
    # Fixed-width text is compared by its bytes. The bytes of an object array are addresses, so
    # equal labels held as separate objects meet later, in the column's dictionary.
    size = next(size for size in (8, 4, 2, 1) if labels.itemsize % size == 0)
    words = np.frombuffer(labels.tobytes(), f"i{size}").reshape(-1, labels.itemsize // size)
    return coded_by(list(words.T), lambda rows: labels[rows].tolist())


def _unbox(name: str, objects: Array) -> Array:
    """Convert Python numbers to floats. Text is refused even where it would parse."""
    if all(issubclass(kind, NUMBER_TYPES) for kind in set(map(type, objects))):
        return objects.astype(np.float64)
    values = np.full(len(objects), np.nan)
    for i, value in enumerate(objects):
        if isinstance(value, NUMBER_TYPES):
            values[i] = value
        elif not (np.ndim(value) == 0 and is_missing(value)):
            raise not_numeric(name, f"object, holding {value!r}")
    return values
