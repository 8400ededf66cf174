"""Number the distinct combinations of values in several columns, in order of first appearance."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array, Codes, Ints, read_only
from ..kernels import keys as kernels

# Up to this many possible keys, a direct lookup table stays in cache and beats hashing.
_DIRECT_KEYS = 1 << 17
_LARGEST_KEY = (1 << 31) - 1
_FLOAT_DTYPES = tuple(map(np.dtype, (np.float32, np.float64)))
_INTEGER_DTYPES = tuple(map(np.dtype, (np.int8, np.int16, np.int32, np.int64)))


def as_keys(values: Array) -> Ints:
    """One int64 for each value, the same in every chunk. `from_keys` undoes it."""
    if values.dtype.kind == "f":
        bits: Array = np.add(values, 0.0, dtype=np.float64)  # adding zero turns -0.0 into 0.0
        return bits.view(np.int64)
    return values.astype(np.int64, copy=False)


def from_keys(keys: Ints, dtype: np.dtype[np.generic]) -> Array:
    return (keys.view(np.float64) if dtype.kind == "f" else keys).astype(dtype)


class KeyIndex:
    """A hash table that numbers rows of integers as it first meets them."""

    def __init__(self, width: int, room: int = 256) -> None:
        self._allocate(width, room)

    @property
    def keys(self) -> Ints:
        """The distinct rows met so far, in the order of their numbers."""
        return self._known[: self.count]

    def add(self, keys: Ints) -> Codes:
        """The number of each row of `keys`. New rows get the next numbers."""
        groups = np.empty(len(keys), np.int32)
        done = 0
        while True:
            rows, self.count = self._search(keys[done:], len(self._known), groups[done:])
            done += rows
            if done == len(keys):
                return groups
            known = self.keys
            self._allocate(known.shape[1], len(known) * (16 if len(known) < 1 << 16 else 2))
            self.add(known)

    def find(self, keys: Ints) -> Codes | None:
        """Like `add`, but None if a row is new. It changes nothing, so threads may share it."""
        groups = np.empty(len(keys), np.int32)
        rows, _ = self._search(keys, self.count, groups)
        return groups if rows == len(keys) else None

    def _allocate(self, width: int, room: int) -> None:
        self._slots = np.full(1 << (4 * room - 1).bit_length(), -1, np.int32)
        self._known = np.empty((room, width), np.int64)
        self.count = 0

    def _search(self, keys: Ints, room: int, groups: Codes) -> tuple[int, int]:
        rows = read_only(np.ascontiguousarray(keys))
        columns = None if keys.shape[1] == 1 else keys.shape[1]
        return kernels.number_hashed_keys(
            rows, columns, self._slots, self._known, self.count, room, groups
        )


def number_groups(columns: Sequence[Array], rows: int, gaps: int = 0) -> tuple[Codes, Ints]:
    """Each row's group, and each group's first row, from columns of numbers or dates.

    If there are at most `gaps` possible combinations, it saves a step: groups keep the order of
    their values, and those without rows have first row -1.
    """
    if not columns or rows == 0:
        return np.zeros(rows, np.int32), np.zeros(min(rows, 1), np.int64)
    keys, size = _pack(columns)
    if size > _DIRECT_KEYS:
        keys, size = _hash(keys)
    elif size > gaps:
        size = kernels.number_small_keys(keys, size)
    return keys, kernels.first_rows(keys, size)


def _pack(columns: Sequence[Array]) -> tuple[Codes, int]:
    """The columns as the digits of one key in [0, size). Hashing narrows what would not fit."""
    keys, key_low, size = _narrowed(columns[0])
    if len(columns) == 1:
        return kernels.append_digit(keys, key_low, keys, key_low, 0), size
    for column in columns[1:]:
        digits, low, radix = _narrowed(column)
        if size * radix > _LARGEST_KEY:
            pairs = np.subtract(keys, key_low, dtype=np.int64) * radix
            keys, size = _hash(pairs + np.subtract(digits, low, dtype=np.int64))
        else:
            keys = kernels.append_digit(read_only(keys), key_low, digits, low, radix)
            size *= radix
        key_low = 0
    return keys, size


def _narrowed(column: Array) -> tuple[Array, int, int]:
    """A column's digits, their least value, and a count that covers their range."""
    digits = _digits(column)
    low, high = kernels.value_range(digits)
    if high - low < _DIRECT_KEYS:
        return digits, low, high - low + 1
    codes, count = _hash(digits)
    return read_only(codes), 0, count


def _digits(column: Array) -> Array:
    """Signed integers that tell the values of one chunk apart, as narrow as come cheaply."""
    values = read_only(np.require(column, requirements=["C", "A"]))
    if values.dtype in _INTEGER_DTYPES:
        return values
    if values.dtype == bool:
        return values.view(np.int8)
    if values.dtype in _FLOAT_DTYPES:  # dummies and codes often come as floats
        whole = np.empty(len(values), np.int32)
        if kernels.whole_numbers(values[:64], whole) and kernels.whole_numbers(values, whole):
            return read_only(whole)
    return read_only(as_keys(values))


def _hash(keys: Array) -> tuple[Codes, int]:
    index = KeyIndex(width=1)
    return index.add(keys.astype(np.int64, copy=False)[:, None]), index.count
