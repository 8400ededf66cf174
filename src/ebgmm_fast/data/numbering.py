"""Number the distinct combinations of values in several columns, in order of first appearance."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, Codes, Ints, read_only
from ..kernels import keys as kernels
from ..kernels import text

# Up to this many possible keys, a direct lookup table stays in cache and beats hashing.
_DIRECT_KEYS = 1 << 17
_DIRECT_KEYS_PER_ROW = 4  # so does one that is no larger than a hash table might grow
_LARGEST_KEY = (1 << 31) - 1
_FLOAT_DTYPES = tuple(map(np.dtype, (np.float32, np.float64)))
_INTEGER_DTYPES = tuple(map(np.dtype, (np.int8, np.int16, np.int32, np.int64)))


class Groups(NamedTuple):
    """Rows numbered by their values."""

    codes: Codes  # each row's group
    first_rows: Ints  # each group's first row


class KeyLayout:
    """Packs a value from each of several columns into a few int64 words, and unpacks them.

    Equal values give equal words, in every chunk.
    """

    def __init__(self, dtypes: Sequence[np.dtype[Any]]) -> None:
        # Anything wider than float64 has padding bytes, which hold no fixed value.
        formats = [dtype if dtype.itemsize <= 8 else np.dtype(np.float64) for dtype in dtypes]
        self.width = -(-sum(dtype.itemsize for dtype in formats) // 8)
        self._names = [str(j) for j in range(len(formats))]
        self._record = np.dtype(
            {"names": self._names, "formats": formats, "itemsize": 8 * self.width}
        )

    def pack(self, columns: Sequence[Array], rows: Ints) -> Ints:
        keys = np.zeros((len(rows), self.width), np.int64)
        for field, column in zip(self.unpack(keys), columns, strict=True):
            values = column.take(rows)
            if values.dtype.kind == "f":
                values += 0  # turns -0.0 into 0.0
            # True may be stored as any nonzero byte.
            field[:] = values.view(np.int8) != 0 if values.dtype == bool else values
        return keys

    def unpack(self, keys: Ints) -> list[Array]:
        return [keys.view(self._record)[name][:, 0] for name in self._names]


class KeyIndex:
    """A hash table that numbers rows of integers as it first meets them."""

    count: int

    def __init__(self, width: int) -> None:
        self._allocate(width, room=2048)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Arrays may reach another process read-only, which the kernel's types do not allow."""
        vars(self).update(state, _slots=state["_slots"].copy(), _known=state["_known"].copy())

    @property
    def keys(self) -> Ints:
        """The distinct rows met so far, in the order of their numbers."""
        return self._known[: self.count]

    def add(self, keys: Array) -> Codes:
        """The number of each row of `keys`. New rows get the next numbers."""
        groups = np.empty(len(keys), np.int32)
        done, before = 0, self.count
        while True:
            rows, self.count = self._search(keys[done:], len(self._known), groups[done:])
            done += rows
            if done == len(keys):
                return groups
            known = self.keys
            # Grow at once by what the rest of the rows would add at the rate seen so far.
            expected = len(known) + (len(keys) - done) * (len(known) - before) // max(done, 1)
            self._allocate(known.shape[1], max(2 * len(known), min(expected, 1 << 16)))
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


def number_groups(columns: Sequence[Array], rows: int, gaps: int = 0) -> Groups:
    """Each row's group, and each group's first row, from columns of numbers or dates.

    If there are at most `gaps` possible combinations, it saves a step: groups keep the order of
    their values, and those without rows have first row -1.
    """
    if not columns or rows == 0:
        return Groups(np.zeros(rows, np.int32), np.zeros(min(rows, 1), np.int64))
    keys, low, size = _pack(columns)
    if size > max(_DIRECT_KEYS, _DIRECT_KEYS_PER_ROW * rows):
        groups, size = _hash(keys)
    elif size > gaps:
        groups = np.empty(rows, np.int32)
        return Groups(groups, kernels.number_small_keys(read_only(keys), low, size, groups))
    else:
        groups = keys if len(columns) > 1 else kernels.append_digit(keys, low, keys, low, 0)
    return Groups(groups, kernels.first_rows(groups, size))


def number_texts(offsets: Array, octets: Array) -> Groups:
    """The same for one or more strings octets[offsets[i] : offsets[i + 1]]."""
    if offsets[-1] + text.SLACK > len(octets):
        octets = np.append(octets[offsets[0] : offsets[-1]], np.zeros(text.SLACK, np.uint8))
        offsets = offsets - offsets[0]
    codes, room = np.empty(len(offsets) - 1, np.int32), 1 << 9
    while not len(first := text.number_strings(read_only(offsets), read_only(octets), room, codes)):
        room *= 8
    return Groups(codes, first)


def look_up(values: Codes, codes: Codes) -> Codes:
    """values[codes], which NumPy would first widen to 64 bits."""
    return kernels.look_up(read_only(values), read_only(codes))


def _pack(columns: Sequence[Array]) -> tuple[Array, int, int]:
    """The columns as the digits of one key, its least value, and a count that covers its range."""
    if len(columns) == 1:
        low, high = kernels.value_range(keys := _digits(columns[0]))
        return keys, low, high - low + 1
    keys, key_low, size = _narrowed(columns[0])
    for column in columns[1:]:
        digits, low, radix = _narrowed(column)
        if size * radix > _LARGEST_KEY:  # hashing narrows what would not fit
            pairs = np.subtract(keys, key_low, dtype=np.int64) * radix
            keys, size = _hash(pairs + np.subtract(digits, low, dtype=np.int64))
        else:
            keys = kernels.append_digit(read_only(keys), key_low, digits, low, radix)
            size *= radix
        key_low = 0
    return keys, 0, size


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
    if values.dtype.kind == "f":
        size = 4 if values.itemsize <= 4 else 8
        return read_only(np.add(values, 0, dtype=f"f{size}").view(f"i{size}"))  # -0.0 becomes 0.0
    return read_only(values.astype(np.int64))


def _hash(keys: Array) -> tuple[Codes, int]:
    index = KeyIndex(width=1)
    return index.add(keys[:, None]), index.count
