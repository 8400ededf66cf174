"""Users' tables and the names of their columns, whichever library holds them."""

import sys
from collections.abc import Iterable
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np

from .errors import InputError, InputTypeError

Names: TypeAlias = str | int | Iterable[str | int] | None


def parse_names(role: str, given: Names) -> tuple[str, ...]:
    """Read the argument `role`, which names any number of columns, as a tuple of text.

    Anything but names, such as a column's values, raises `InputTypeError`. A name that is listed
    twice raises `InputError`.
    """
    if given is None:
        return ()
    names = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
    seen = set()
    for name in names:
        # A column may be named by an integer. One that repeats is a column's value instead.
        is_number = isinstance(name, Integral) and not isinstance(name, bool) and name not in seen
        if not (isinstance(name, str) or is_number):
            raise InputTypeError(
                f"{role} takes a column name or a list of names, but holds a value of type "
                f"{type(name).__name__}. Put the values in data, under a name that is a string."
            )
        if name in seen:
            raise InputError(f"Column {name!r} is listed twice under {role}. List it once.")
        seen.add(name)
    return tuple(map(str, names))


def native(data: Any) -> Any:
    """Unwrap a Narwhals frame or series, and return anything else as it is."""
    return data.to_native() if type(data).__module__.startswith("narwhals.") else data


def as_frame(data: Any) -> Any:
    """Wrap a table in memory as a Narwhals frame, or return None if it is no such table."""
    import narwhals.stable.v2 as nw  # slow to import, and most fits never need it
    from narwhals.exceptions import DuplicateError

    if is_instance(data, "pyarrow", "RecordBatch"):
        data = sys.modules["pyarrow"].Table.from_batches([data])
    try:
        return nw.from_native(data, eager_only=True)
    except DuplicateError as error:
        raise InputError(f"The table repeats a column name; rename one. {error}") from error
    except TypeError:
        return None


def values_of(labels: Any) -> list[Any]:
    """A sequence, array or series of any library as a list of Python values."""
    if isinstance(labels, np.ndarray) and labels.dtype.kind in "Mm":
        return list(labels)  # tolist() would turn nanosecond dates into integers
    methods = (getattr(labels, name, None) for name in ("to_pylist", "tolist", "to_list"))
    return list(next(filter(None, methods), lambda: labels)())


def require_one_index(found: dict[str, Any]) -> None:
    """Raise `InputError` if pandas Series of one length have different indexes.

    Rows are matched by position, which would pair the wrong rows of such Series. `found` holds
    columns by name, and those that are not Series are ignored.
    """
    series = [(name, s) for name, s in found.items() if is_instance(s, "pandas", "Series")]
    for name, other in series[1:]:
        first_name, first = series[0]
        if len(other) == len(first) and not other.index.equals(first.index):
            raise InputError(
                f"Columns {first_name!r} and {name!r} are pandas Series with different indexes. "
                "Align them in a DataFrame, or pass their values."
            )


def is_instance(value: Any, library: str, *types: str) -> bool:
    """Test a value against a library's classes, given by name, without importing the library.

    A library that is not loaded has made no objects, so the answer is then False.
    """
    module = sys.modules.get(library)
    return module is not None and isinstance(value, tuple(getattr(module, t) for t in types))
