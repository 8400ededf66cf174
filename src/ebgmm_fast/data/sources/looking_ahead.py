"""Tell labels from numbers in files whose first rows do not show which a column holds.

Files are often sorted, or split by wave. A control may then be blank in all of the first file, and
an instrument may read "no" for a million rows before its first "yes".
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..frames import open_column
from ..kinds import first_labels, holds_numbers
from .text.spellings import holds_text, truth_values


def shows_its_kind(name: str, values: Any, is_text: bool) -> bool:
    """Whether one batch's column has a value to go by, and was read as what it holds.

    A text file's reader goes by the first rows alone, and gives words where they leave a doubt.
    `is_text` says that the column comes from such a file.
    """
    distinct = _distinct(name, values)
    if is_text and all(isinstance(each, str) for each in distinct):
        return _suffice(distinct, is_text) and _are_labels(distinct)
    return _suffice(distinct, is_text)


def has_values_in(table: Mapping[str, Any], names: Iterable[str]) -> bool:
    """Whether each of these columns shows its kind, by its type or else by having a value.

    An empty column tends to be given floats or objects, whatever it holds elsewhere.
    """
    types = {n: getattr(table[n], "dtype", None) or getattr(table[n], "type", "") for n in names}
    vague = ("", "double", "float64", "null", "object")
    return all(_distinct(n, table[n]) for n, kind in types.items() if str(kind).lower() in vague)


def stand_in(name: str, tables: Iterable[Mapping[str, Any]], is_text: bool, rows: int) -> Any:
    """Read on until a column shows its kind, and give `rows` missing values of that kind.

    They are null text for a column of labels, and NaN for one of numbers or truth values. `tables`
    are all the batches. If the files are text, the column must have been read as labels.
    """
    import pyarrow as pa

    seen, are_labels = set[Any](), False
    for table in tables:
        seen |= _distinct(name, table[name])
        if _suffice(seen, is_text):
            are_labels = not holds_numbers(name, table[name])
            break
    if is_text:
        are_labels = _are_labels(seen)
    return pa.nulls(rows, pa.string()) if are_labels else np.full(rows, np.nan)


def _are_labels(texts: set[Any]) -> bool:
    words = {str(each).strip() for each in texts}
    return holds_text(words) and not truth_values(words, may_be_text=True)


def _suffice(distinct: set[Any], is_text: bool) -> bool:
    """One word of a text file is too few: "no" may be followed by "yes", or "None" by numbers."""
    are_words = is_text and all(isinstance(each, str) for each in distinct)
    return len(distinct) >= (2 if are_words else 1)


def _distinct(name: str, values: Any) -> set[Any]:
    """The distinct values in the first rows or, if those have fewer than two, in all the rows."""
    first = first_labels(column := open_column(name, values, numeric=False))
    return set(first if len(first) > 1 else first_labels(column, column.size))
