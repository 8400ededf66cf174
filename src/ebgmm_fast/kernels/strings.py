"""Number strings that lie end to end in one buffer, as Arrow holds them."""

import numpy as np

from ..support.arrays import Array, Codes, Ints
from .compiling import inlined, kernel
from .lanes import Position, load_word

SLACK = 24  # bytes that must follow the last string, since three whole words are read
# Odd multipliers that spread a word's bits upwards; the first is 2⁶⁴ over the golden ratio.
_MIXES = np.array([0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F, 0x165667B19E3779F9], np.uint64)
_HALF = np.uint64(32)

# A string shorter than `SLACK` is three words: its bytes, then zeros, and its length last of all.
# For each length: the bits of the words that the string fills, and then that last byte.
_SHAPES = np.zeros((SLACK + 1, SLACK + 8), np.uint8)
_SHAPES[:, : SLACK - 1] = 255 * (np.arange(SLACK - 1) < np.arange(SLACK + 1)[:, None])
_SHAPES[:, -1] = np.arange(SLACK + 1)
_MASKS = _SHAPES.view(np.uint64)


@kernel
def number_strings(offsets: Array, octets: Array, room: int, codes: Codes) -> Ints:
    """Number the distinct strings in order of first appearance.

    Parameters
    ----------
    offsets : (n + 1,) integer array
        String i is octets[offsets[i] : offsets[i + 1]].
    octets : uint8 array
        At least `SLACK` bytes follow the last string.
    room : int
        The most distinct strings to allow, a power of two.
    codes : (n,) int32 array
        Receives each string's number.

    Returns
    -------
    int64 array
        Each distinct string's first row. It is empty if there are more than `room`.
    """
    slots = np.full(8 * room, -1, np.int32)  # an open-addressing table of numbers
    known, first_rows, count = np.empty((room, 3), np.uint64), np.empty(room, np.int64), 0
    i = _number_known(offsets, octets, slots, known, np.int64(0), codes)  # a plain 0 compiles apart
    while i < len(codes):
        start, stop = int(offsets[i]), int(offsets[i + 1])
        if not 0 <= start <= stop <= len(octets) - SLACK:
            raise IndexError("an offset is out of bounds")
        a, b, c = _words(octets, start, stop - start)
        rest = np.uint64(0)
        for at in range(start + SLACK - 1, stop, 8):
            rest = (rest ^ (rest >> _HALF)) * _MIXES[0] + load_word(octets, min(at, stop - 8))
        slot = _slot(a + rest, b, c, len(slots))
        while slots[slot] >= 0:
            code = slots[slot]
            is_alike = known[code, 0] == a and known[code, 1] == b and known[code, 2] == c
            if is_alike and _have_same_rest(offsets, octets, i, first_rows[code]):
                break
            slot = (slot + np.uint64(1)) & np.uint64(len(slots) - 1)
        if slots[slot] < 0:
            if count == room:
                return first_rows[:0]
            known[count, 0], known[count, 1], known[count, 2], first_rows[count] = a, b, c, i
            slots[slot] = count
            count += 1
        codes[i] = slots[slot]
        i = _number_known(offsets, octets, slots, known, i + 1, codes)
    return first_rows[:count]


@kernel
def _have_same_rest(offsets: Array, octets: Array, row: int, other: int) -> bool:
    """Whether two strings agree in length, and in the bytes that their words do not hold."""
    length = offsets[row + 1] - offsets[row]
    if offsets[other + 1] - offsets[other] != length:
        return False
    for at in range(SLACK - 1, length, 8):
        word = min(at, length - 8)
        if load_word(octets, offsets[row] + word) != load_word(octets, offsets[other] + word):
            return False
    return True


@kernel
def _number_known(
    offsets: Array, octets: Array, slots: Codes, known: Array, first: Position, codes: Codes
) -> int:
    """Number rows from `first` on while they are short strings found at the first probe.

    This common case has a loop small enough for the registers. Returns the first row not numbered.
    """
    last = np.uint64(len(octets) - SLACK)
    for i in range(np.uint64(first), np.uint64(len(codes))):
        start = np.uint64(offsets[i])
        length = np.uint64(offsets[i + np.uint64(1)]) - start
        if length >= np.uint64(SLACK) or start > last:
            return int(np.int64(i))
        a, b, c = _words(octets, start, length)
        code = slots[_slot(a, b, c, len(slots))]
        at = np.uint32(code)
        if code < 0 or (known[at, 0] ^ a) | (known[at, 1] ^ b) | (known[at, 2] ^ c):
            return int(np.int64(i))
        codes[i] = code
    return len(codes)


@inlined
def _words(octets: Array, start: Position, length: Position) -> tuple[np.uint64, ...]:
    """Pack a string's first 23 bytes, and its length capped at `SLACK`, into three words."""
    at, shape = np.int64(start), min(np.uint64(length), np.uint64(SLACK))
    return (
        load_word(octets, at) & _MASKS[shape, 0],
        load_word(octets, at + 8) & _MASKS[shape, 1],
        load_word(octets, at + 16) & _MASKS[shape, 2] | _MASKS[shape, 3],
    )


@inlined
def _slot(a: np.uint64, b: np.uint64, c: np.uint64, size: int) -> np.uint64:
    """Hash three words to a place in a table whose size is a power of two."""
    mixed = a * _MIXES[0] + b * _MIXES[1] + c * _MIXES[2]
    mixed = (mixed ^ (mixed >> _HALF)) * _MIXES[0]
    return (mixed >> _HALF) & np.uint64(size - 1)
