"""Turn integer keys into group numbers 0, 1, 2, … in order of first appearance.

Indices are cast to unsigned: one comparison then checks both bounds, and Numba drops its
handling of negative indices.
"""

import numpy as np

from ..support.arrays import Array, Codes, Ints
from .compiling import bare_kernel, helper
from .lanes import lesser, onward
from .long_sums import RUN, is_run

MIX = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio
_HALF = np.uint64(32)
_SHORT = 1 << 13  # rows, as of a preview, that are not worth compiling for their own dtype


@bare_kernel
def whole_numbers(values: Array, out: Codes) -> bool:
    """Copy floats to 32-bit integers, and tell whether that lost nothing.

    Parameters
    ----------
    values : (n,) float array
        The numbers to convert.
    out : int32 array
        Its first n entries are overwritten.

    Returns
    -------
    bool
        Whether every value is a whole number of size under 2³⁰.
    """
    lost = False
    for i in range(len(values)):
        out[i] = np.int32(values[i] if abs(values[i]) < 2.0**30 else 0.0)
        lost |= out[i] != values[i]
    return not lost


def value_range(digits: Array) -> tuple[int, int]:
    """The least and the greatest of a non-empty array of integers."""
    if digits.itemsize == 1 or len(digits) <= _SHORT:  # NumPy's second read is from the cache
        return int(digits.min()), int(digits.max())
    return _value_range(digits)


@bare_kernel
def _value_range(digits: Array) -> tuple[int, int]:
    low = high = digits[0]
    for i in range(len(digits)):
        digit = digits[np.uint64(i)]
        low, high = digit if digit < low else low, digit if digit > high else high
    return low, high


def append_digit(keys: Array, key_low: int, digits: Array, low: int, radix: int) -> Codes:
    """Combine two integer columns into one key: (keys - key_low) · radix + (digits - low).

    Parameters
    ----------
    keys, digits : (n,) integer arrays
        The key so far, and the column to append to it.
    key_low, low : int
        The least key and the least digit.
    radix : int
        The number of possible digits. The caller ensures that the result fits 32 bits.

    Returns
    -------
    (n,) int32 array
    """
    out = np.empty(len(keys), np.int32)
    _append_digit(keys, key_low, digits, low, radix, out)
    return out


@bare_kernel
def _append_digit(
    keys: Array, key_low: int, digits: Array, low: int, radix: int, out: Codes
) -> None:
    key_base, base, step = np.int32(key_low), np.int32(low), np.int32(radix)  # wraps harmlessly
    for i in range(len(keys)):
        out[i] = (keys[i] - key_base) * step + (digits[i] - base)


def look_up(values: Codes, codes: Codes) -> Codes:
    """Return values[codes], and raise IndexError for a code that is negative or too large."""
    _look_up(values, codes, out := np.empty(len(codes), np.int32))
    return out


@bare_kernel
def _look_up(values: Codes, codes: Codes, out: Codes) -> None:
    count, is_outside = np.uint32(len(values)), False
    for i in range(len(codes)):  # in a loop of their own, the bounds are checked by vector code
        is_outside |= bool(np.uint32(codes[i]) >= count)
    if is_outside:
        raise IndexError("a code is out of bounds")
    for i in range(len(codes)):
        out[i] = values[np.uint32(codes[i])]


def number_small_keys(keys: Array, low: int, size: int, groups: Codes) -> Ints:
    """Number keys from a small range, through an array with a place for each possible key.

    Parameters
    ----------
    keys : (n,) integer array
        Each row's key.
    low, size : int
        The keys lie in [low, low + size).
    groups : (n,) int32 array
        Overwritten by each row's group number.

    Returns
    -------
    (groups,) int64 array
        Each group's first row.
    """
    if len(keys) <= _SHORT:
        keys = keys.astype(np.int64)
        keys.flags.writeable = False  # as long ones are, since that is part of their type
    group_of, rows = np.full(size, -1, np.int32), np.empty(min(size, len(keys)), np.int64)
    return rows[: _number_small_keys(keys, low, group_of, rows, groups)]


@bare_kernel
def _number_small_keys(keys: Array, low: int, group_of: Codes, rows: Ints, groups: Codes) -> int:
    count = 0
    for i in range(len(keys)):
        key = np.uint64(keys[i] - low)
        if key >= np.uint64(len(group_of)):
            raise IndexError("a key is out of bounds")
        if group_of[key] < 0:
            group_of[key], rows[count] = count, i
            count += 1
        groups[i] = group_of[key]
    return count


@bare_kernel
def number_hashed_keys(
    keys: Ints, columns: int | None, slots: Codes, known: Ints, count: int, room: int, groups: Codes
) -> tuple[int, int]:
    """Number keys of any range through a hash table, to which the new ones are added.

    The table uses multiplicative hashing and linear probing.

    Parameters
    ----------
    keys : (n, width) int64 array
        Each row's key.
    columns : int or None
        The width, or None if it is 1.
    slots : int32 array
        The table: row numbers in `known`, or -1 where free. Its size is a power of two above
        `room`.
    known : (at least room, width) int64 array
        The distinct keys, by group number.
    count, room : int
        How many keys are known, and how many may be.
    groups : (n,) int32 array
        Receives each row's group number.

    Returns
    -------
    done : int
        The rows that were numbered: fewer than n if a new key found no room.
    count : int
        The keys that are now known.
    """
    width = 1 if columns is None else columns  # None compiles the common case without loops
    mask = np.uint64(len(slots) - 1)
    for i in range(len(keys)):
        mixed = np.uint64(0)
        for j in range(width):
            key = np.uint64(keys[i, j])
            mixed = (mixed + (key ^ (key >> _HALF))) * MIX  # the fold brings a float's bits down
        slot = ((mixed >> _HALF) * np.uint64(len(slots))) >> _HALF  # the top bits mix best
        while True:
            group = slots[slot]
            if group < 0:
                if count >= room:
                    return i, count
                group = slots[slot] = count
                for j in range(width):
                    known[count, j] = keys[i, j]
                count += 1
                break
            differs = 0
            for j in range(width):
                differs |= known[np.uint64(group), j] ^ keys[i, j]
            if differs == 0:
                break
            slot = (slot + np.uint64(1)) & mask
        groups[i] = group
    return len(keys), count


@helper
def first_rows(groups: Codes, count: int) -> Ints:
    """Find the first row of each group.

    Parameters
    ----------
    groups : (n,) int32 array
        Each row's group.
    count : int
        The number of groups.

    Returns
    -------
    (count,) int64 array
        -1 for a group without rows.
    """
    rows = np.full(count, -1, np.int64)
    _find_first_rows(groups, rows)
    return rows


@bare_kernel
def _find_first_rows(groups: Codes, rows: Ints) -> None:
    unseen = len(rows)
    for start in range(0, len(groups), RUN):
        stop = lesser(start + RUN, len(groups))
        stop = start + 1 if is_run(onward(groups, start), stop - start, len(rows)) else stop
        for i in range(np.uint64(start), np.uint64(stop)):
            group = np.uint64(groups[i])
            if rows[group] < 0:
                rows[group] = i
                unseen -= 1
                if unseen == 0:
                    return
