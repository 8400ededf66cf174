"""Any number of columns of mixed dtypes, read by a kernel where they lie.

A tuple of arrays would compile anew for each length and each mix, and a matrix would be a copy. So
a kernel is given the columns' addresses, which `ColumnAddresses` has checked and keeps alive.
"""

from collections.abc import Sequence

import numpy as np

from ..support.arrays import Array, Codes, Floats, Ints
from .compiling import helper, inlined
from .lanes import as_pointer, prefetch

_CACHE_LINE = 64  # bytes
ONES, _FLOAT64, _FLOAT32, _BOOL, _INT8, _INT16, _INT32, _INT64 = range(8)
_KINDS = {
    np.dtype(name): kind for kind, name in enumerate(["f8", "f4", "?", "i1", "i2", "i4", "i8"], 1)
}


class ColumnAddresses:
    """The addresses of some columns, which are valid for as long as this object lives.

    Each array is (rows,), and None stands for a column of ones. An array is copied only if it is
    strided, unaligned or of a dtype that the kernels do not read. `places`, (columns, 3), holds
    each column's kind, which is a number for its dtype or `ONES`, its address and its item's size.
    """

    def __init__(self, arrays: Sequence[Array | None], rows: int) -> None:
        self._arrays = [None if each is None else _readable(each, rows) for each in arrays]
        found = [
            (ONES, 0, 0) if a is None else (_KINDS[a.dtype], a.ctypes.data, a.itemsize)
            for a in self._arrays
        ]
        self.places: Ints = np.array(found, np.int64).reshape(-1, 3)


def _readable(array: Array, rows: int) -> Array:
    if array.shape != (rows,):
        raise IndexError("a column's length is out of bounds")
    if array.dtype in _KINDS and array.flags.c_contiguous and array.flags.aligned:
        return array
    return np.array(array, array.dtype if array.dtype in _KINDS else np.float64)


@helper
def read_column(
    places: Ints, column: int, start: int, stop: int, origin: float, out: Floats, step: int
) -> None:
    """Copy rows of a column as floats: out[i · step] = column[start + i] - origin.

    Parameters
    ----------
    places : (columns, 3) int64 array
        `ColumnAddresses.places`.
    column, start, stop : int
        Which column, and which of its rows. They are not checked.
    origin : float
        It is not subtracted from a column of ones.
    out : pointer
        Receives the values.
    step : int
        The distance between them in `out`.
    """
    kind, size, count = places[column, 0], places[column, 2], stop - start
    address = places[column, 1] + start * size
    # The processor cannot follow many columns at once, so it is told of this one's next rows.
    for line in range(-(-count * size // _CACHE_LINE)):
        prefetch(as_pointer(address, np.int8), count * size + line * _CACHE_LINE)
    # Each branch is the same loop, compiled for its own dtype.
    if kind == _FLOAT64:
        _copy(as_pointer(address, np.float64), count, origin, out, step)
    elif kind == _FLOAT32:
        _copy(as_pointer(address, np.float32), count, origin, out, step)
    elif kind == _INT8:
        _copy(as_pointer(address, np.int8), count, origin, out, step)
    elif kind == _INT16:
        _copy(as_pointer(address, np.int16), count, origin, out, step)
    elif kind == _INT32:
        _copy(as_pointer(address, np.int32), count, origin, out, step)
    elif kind == _INT64:
        _copy(as_pointer(address, np.int64), count, origin, out, step)
    elif kind == _BOOL:
        octets = as_pointer(address, np.int8)
        for i in range(count):  # True may be stored as any nonzero byte
            out[i * step] = np.float64(octets[i] != 0) - origin
    else:
        for i in range(count):
            out[i * step] = 1.0


@inlined
def _copy(values: Array, count: int, origin: float, out: Floats, step: int) -> None:
    for i in range(count):
        out[i * step] = np.float64(values[i]) - origin


@inlined
def read_codes(places: Ints, column: int, start: int) -> Codes:
    """Point to a column of 32-bit codes from row `start` on. The result has no length."""
    if places[column, 0] != _INT32:
        raise TypeError("codes must be 32-bit integers")
    return as_pointer(places[column, 1] + 4 * start, np.int32)
