"""Whether a column holds numbers or labels, where its role allows either."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from ..support.arrays import Array
from ..support.errors import InputTypeError, Note
from ..support.tabular import is_instance
from .columns import Column
from .frames import open_column
from .numbering import number_groups

SAMPLE_ROWS = 2000

# Generous, so that numbers which cannot be read are refused as such, and never become labels.
_NUMBER = re.compile(
    r"[-+−($€£¥₹\s]*[\d.,'’\s]*\d[.,]?([ed][-+]?\d+)?[-%)$€£¥₹\s]*|[-+]?inf(inity)?", re.I
)
_WHOLE_NUMBER = re.compile(r"[-+]?\d+")
_CODED = (
    "holds whole numbers in an Arrow dictionary, and is taken as labels. If it is a measurement, "
    "decode it."
)


class Kind(NamedTuple):
    """Whether a column is to be taken as labels or as numbers, and any doubts about that choice."""

    holds_labels: bool
    notes: tuple[Note, ...] = ()


def kind_of(name: str, values: Any) -> Kind:
    """Decide from its type and first rows whether a column holds labels or numbers.

    Categoricals and text hold labels. All else is taken as numbers, and is refused when it is read
    if it is not numeric. Text that mostly spells numbers raises InputTypeError, unless all of those
    are plain whole numbers.
    """
    if holds_numbers(name, values):
        return Kind(False)
    if is_categorical(values):
        return Kind(True, (Note(f"{name!r} {_CODED}", True),) if _is_numeric(name, values) else ())
    try:
        labels = list(first_labels(open_column(name, _first_rows(values), numeric=False)))
    except InputTypeError:
        return Kind(False)
    is_text = all(isinstance(label, str) for label in labels)
    return Kind(True, _doubts_about_text(name, labels)) if is_text else Kind(False)


def holds_numbers(name: str, values: Any) -> bool:
    """Whether a column is to be read as numbers.

    Arrow's dictionary type is both a compression and Arrow's only categorical. Numbers in one are
    taken as numbers only if it is unordered and the first rows hold a fraction, or nothing but 0
    and 1.
    """
    if not _is_numeric(name, values):
        return False
    if not is_categorical(values):
        return True
    labels = first_labels(column := open_column(name, values, numeric=False))
    is_measured = any(label % 1 for label in labels) or {*labels} <= {0, 1}
    return is_measured and not column.categories()


def _is_numeric(name: str, values: Any) -> bool:
    """Python objects have no type to go by, so they are read until one is not missing."""
    try:
        column = open_column(name, _first_rows(values), numeric=True)
        first, _ = column.read(slice(0, SAMPLE_ROWS))
        has_objects = (
            isinstance(values, list | tuple) or str(getattr(values, "dtype", "")) == "object"
        )
        if has_objects and np.isnan(first).all():
            column = open_column(name, values, numeric=True)
            for start in range(0, column.size, SAMPLE_ROWS):
                later, _ = column.read(slice(start, start + SAMPLE_ROWS))
                if not np.isnan(later).all():
                    break
    except InputTypeError:
        return False
    return True


def is_categorical(values: Any) -> bool:
    """Whether a column is a pandas or Polars categorical, a Polars enum or an Arrow dictionary."""
    of_arrow = is_instance(values, "pyarrow", "Array", "ChunkedArray")
    dtype = values.type if of_arrow else getattr(values, "dtype", "")
    return str(dtype).startswith(("category", "dictionary", "Categorical", "Enum"))


def are_mostly_numbers(texts: Iterable[str]) -> bool:
    """Whether at least half of the distinct texts look like numbers, or there are none.

    Distinct texts are counted, not rows, since a word for a missing number may fill most rows.
    """
    matches = [bool(_NUMBER.fullmatch(text.strip())) for text in set(texts)]
    return 2 * sum(matches) >= len(matches)


def _first_rows(values: Any) -> Any:
    """Cut a list to its first rows, since opening one copies it. Other columns are not copied."""
    return values[:SAMPLE_ROWS] if isinstance(values, list | tuple) else values


def first_labels(column: Column, rows: int = SAMPLE_ROWS) -> Array:
    """Up to `SAMPLE_ROWS` distinct labels from a column's first rows, without the missing ones."""
    if not column.size:
        return np.zeros(0, object)
    raw, missing = column.read(slice(0, rows))
    present = raw if missing is None else raw[~missing]
    present = present[present == present]  # an infinity stays, since a term may yet replace it
    first_rows = number_groups([present], len(present)).first_rows
    return column.decode(present[first_rows[:SAMPLE_ROWS]])


def _doubts_about_text(name: str, labels: list[str]) -> tuple[Note, ...]:
    """Warn of whole numbers held as text, which may be codes, and refuse other numbers so held."""
    if not labels or not are_mostly_numbers(labels):
        return ()
    numbers = [text for text in map(str.strip, labels) if _NUMBER.fullmatch(text)]
    if fraction := next((text for text in numbers if not _WHOLE_NUMBER.fullmatch(text)), None):
        raise InputTypeError(
            f"Column {name!r} must be numeric or boolean, or hold labels, but it holds numbers as "
            f"text, such as {fraction!r}. Convert it to numbers or, if they are labels, to a "
            "categorical."
        )
    text = (
        f"{name!r} holds numbers as text, such as {numbers[0]!r}, and is taken as labels. If it "
        "is a measurement, convert it to numbers."
    )
    return (Note(text, is_doubt=True),)
