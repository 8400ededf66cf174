"""Array types, and the conversion that every array a user passes goes through."""

from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .errors import InputError, InputTypeError

Array: TypeAlias = NDArray[Any]
Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Codes: TypeAlias = NDArray[np.int32]
Mask: TypeAlias = NDArray[np.bool_]
Numbers: TypeAlias = float | Floats  # one number, or one for each problem of a stack

_A = TypeVar("_A", bound=Array)


def read_only(array: _A) -> _A:
    """A view of an array that cannot be written to. The array itself stays writable."""
    view = array.view()
    view.flags.writeable = False
    return view


def as_floats(name: str, value: ArrayLike) -> Floats:
    """Copy an argument to a read-only float64 array in C order, with NaN for masked entries.

    Unless it holds real numbers, this raises an `InputTypeError` that calls it `name`.
    """
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"its dtype is {array.dtype}")
        floats = np.array(array, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise InputTypeError(f"{name} must be an array of real numbers: {error}.") from error
    if isinstance(value, np.ma.MaskedArray):
        floats[np.ma.getmaskarray(value)] = np.nan
    return read_only(floats)


def require_finite(name: str, array: Floats) -> Floats:
    """Return the array, or raise `InputError` under `name` if it holds NaN or an infinity."""
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinite values; every entry must be finite.")
    return array


def as_number(name: str, value: ArrayLike) -> float:
    """Convert the argument `name` to a float, or raise unless it is one finite number."""
    number = require_finite(name, as_floats(name, value))
    if number.ndim:
        raise InputError(f"{name} must be one number, but its shape is {number.shape}.")
    return float(number)
