"""Check the arrays that the backend is given, without copying them."""

from typing import Any

import numpy as np

from ..support.arrays import Array
from ..support.errors import InputError, InputTypeError


def as_vector(name: str, given: Any, rows: int | None, whole: bool = False) -> Array:
    """Convert an argument to a one-dimensional array, in its own dtype.

    Errors call it `name`. It must have length `rows`, unless that is None, and must hold integers
    if `whole` is set.
    """
    array = _as_array(name, given)
    if array.size == 0 and whole:  # NumPy makes floats of an empty list
        array = array.astype(np.int64)
    if array.dtype.kind not in ("biu" if whole else "biuf"):
        wanted = "integers" if whole else "real numbers"
        raise InputTypeError(f"{name} must hold {wanted}, but its dtype is {array.dtype}.")
    if array.ndim != 1 or rows not in (None, len(array)):
        shape = f"({'n' if rows is None else rows},)"
        raise InputError(f"{name} must have shape {shape}, but its shape is {array.shape}.")
    return array


def as_vectors(name: str, given: Any, rows: int | None, whole: bool = False) -> list[Array]:
    """Split a matrix into its columns, or take a list or tuple of vectors, or a single vector.

    Each is checked by `as_vector`. If `rows` is None, the first one sets the length.
    """
    if isinstance(given, list | tuple) and not any(map(np.isscalar, given[:1])):
        columns = list(given)
    elif (array := _as_array(name, given)).ndim in (1, 2):
        columns = [array] if array.ndim == 1 else list(array.T)
    else:
        raise InputError(
            f"{name} must be a vector, a matrix or a list of vectors, but its shape is "
            f"{array.shape}."
        )
    vectors = []
    for k, column in enumerate(columns):
        vectors.append(as_vector(column_name(name, k), column, rows, whole))
        rows = len(vectors[-1])
    return vectors


def as_columns(given: Any, rows: int | None) -> list[Array]:
    """`as_vectors` for the argument `columns`, which must hold at least one."""
    if not (columns := as_vectors("columns", given, rows)):
        raise InputError("columns must hold at least one column.")
    return columns


def column_name(name: str, k: int) -> str:
    """What errors call column `k` of the argument `name`."""
    return f"column {k} of {name}"


def require_finite_rows(name: str, values: Array) -> None:
    """Refuse NaN and infinities in the vector `values`, which errors call `name`."""
    if not (is_finite := np.isfinite(values)).all():
        row = int(is_finite.argmin())
        raise InputError(f"{name} holds {values[row]} at row {row:,}. Drop such rows first.")


def require_not_negative(name: str, values: Array) -> None:
    """Refuse negative entries in the vector `values`, which errors call `name`."""
    if len(values) and values.min() < 0:
        row = int((values < 0).argmax())
        raise InputError(f"{name} holds {values[row]} at row {row:,}, and must not be negative.")


def _as_array(name: str, given: Any) -> Array:
    if np.ma.is_masked(given):
        raise InputError(f"{name} has masked entries. Drop their rows first.")
    try:
        return np.asarray(given)
    except ValueError as error:
        raise InputError(f"{name} is not an array: {error}") from error
