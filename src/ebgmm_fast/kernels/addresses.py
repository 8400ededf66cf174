"""Any number of columns of mixed dtypes, read by a kernel where they lie.

A tuple of arrays would compile anew for each length and each mix, and a matrix would be a copy. So
a kernel is given the columns' addresses, which `ColumnAddresses` has checked and keeps alive.
"""

from collections.abc import Sequence

import numpy as np
from numba import carray

from ..support.arrays import Array, Floats, Ints
from .compiling import inlined, kernel
from .lanes import as_pointer, prefetch

_CACHE_LINE = 64  # bytes
ONES, _FLOAT64, _FLOAT32, _BOOL, _INT8, _INT16, _INT32, _INT64 = range(8)
_KINDS = {
    np.dtype(name): kind for kind, name in enumerate(["f8", "f4", "?", "i1", "i2", "i4", "i8"], 1)
}


class ColumnAddresses:
    """The addresses of some columns, which are valid for as long as this object lives.

    Each array is (rows,), and None stands for a column of ones. An array is copied only if it is
    strided, unaligned or of a dtype that the kernels do not read. `places`, (columns, 2), holds
    each column's kind, which is a number for its dtype or `ONES`, and then its address.
    """

    def __init__(self, arrays: Sequence[Array | None], rows: int) -> None:
        self._arrays = [None if each is None else _readable(each, rows) for each in arrays]
        found = [(ONES, 0) if a is None else (_KINDS[a.dtype], a.ctypes.data) for a in self._arrays]
        self.places: Ints = np.array(found, np.int64).reshape(-1, 2)


def _readable(array: Array, rows: int) -> Array:
    if array.shape != (rows,):
        raise IndexError("a column's length is out of bounds")
    if array.dtype in _KINDS and array.flags.c_contiguous and array.flags.aligned:
        return array
    return np.array(array, array.dtype if array.dtype in _KINDS else np.float64)


@kernel
def read_column(
    places: Ints, column: int, start: int, stop: int, origin: float, out: Floats, step: int
) -> None:
    """Copy rows of a column as floats: out[i · step] = column[start + i] - origin.

    Parameters
    ----------
    places : (columns, 2) int64 array
        `ColumnAddresses.places`.
    column, start, stop : int
        Which column, and which of its rows. They are not checked.
    origin : float
        It is not subtracted from a column of ones.
    out : 1-d array
        Receives the values.
    step : int
        The distance between them in `out`.
    """
    kind, address = places[column, 0], as_pointer(places[column, 1])
    # Each branch is the same loop, compiled for its own dtype.
    if kind == _FLOAT64:
        _copy(carray(address, stop, np.float64)[start:], origin, out, step)
    elif kind == _FLOAT32:
        _copy(carray(address, stop, np.float32)[start:], origin, out, step)
    elif kind == _INT8:
        _copy(carray(address, stop, np.int8)[start:], origin, out, step)
    elif kind == _INT16:
        _copy(carray(address, stop, np.int16)[start:], origin, out, step)
    elif kind == _INT32:
        _copy(carray(address, stop, np.int32)[start:], origin, out, step)
    elif kind == _INT64:
        _copy(carray(address, stop, np.int64)[start:], origin, out, step)
    elif kind == _BOOL:
        octets = carray(address, stop, np.int8)[start:]
        for i in range(np.uint64(len(octets))):  # True may be stored as any nonzero byte
            out[i * np.uint64(step)] = np.float64(octets[i] != 0) - origin
    else:
        for i in range(np.uint64(stop - start)):
            out[i * np.uint64(step)] = 1.0


@inlined
def _copy(values: Array, origin: float, out: Floats, step: int) -> None:
    # The processor cannot follow many columns at once, so it is told of this one's next rows.
    for i in range(len(values), 2 * len(values), _CACHE_LINE // values.itemsize):
        prefetch(values, i)
    for i in range(np.uint64(len(values))):
        out[i * np.uint64(step)] = np.float64(values[i]) - origin


@kernel
def read_codes(places: Ints, column: int, start: int, stop: int) -> Array:
    """View some rows of a column of 32-bit codes.

    Parameters
    ----------
    places : (columns, 2) int64 array
        `ColumnAddresses.places`.
    column, start, stop : int
        Which column, and which of its rows. They are not checked.

    Returns
    -------
    (stop - start,) int32 array
    """
    if places[column, 0] != _INT32:
        raise TypeError("codes must be 32-bit integers")
    return carray(as_pointer(places[column, 1]), stop, np.int32)[start:]
