"""Number the distinct combinations of values in several columns, in order of first appearance."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..kernels import keys as kernels
from ..kernels import strings
from ..support.arrays import Array, Codes, Ints, read_only

# Up to this many possible keys, a direct lookup table stays in cache and beats hashing.
_DIRECT_KEYS = 1 << 17
_DIRECT_KEYS_PER_ROW = 4  # it also wins if it is no larger than a hash table might grow
_LARGEST_KEY = (1 << 31) - 1
_FLOAT_DTYPES = tuple(map(np.dtype, (np.float32, np.float64)))
_INTEGER_DTYPES = tuple(map(np.dtype, (np.int8, np.int16, np.int32, np.int64)))


class Groups(NamedTuple):
    """Rows numbered so that equal rows share a number."""

    codes: Codes  # (n,): each row's group
    first_rows: Ints  # (groups,): each group's first row


class KeyLayout:
    """A way to pack one value from each of several columns into a few int64 words.

    Equal values give equal words, in every chunk. `width` is the number of words in a key.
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
        """Pack k rows of some columns, which have the layout's dtypes, into (k, width) keys."""
        keys = np.zeros((len(rows), self.width), np.int64)
        for field, column in zip(self.unpack(keys), columns, strict=True):
            values = column.take(rows)
            if values.dtype.kind == "f":
                values += 0  # turns -0.0 into 0.0
            # True may be stored as any nonzero byte.
            field[:] = values.view(np.int8) != 0 if values.dtype == bool else values
        return keys

    def unpack(self, keys: Ints) -> list[Array]:
        """View (k, width) packed keys as their columns, which share the memory of `keys`."""
        return [keys.view(self._record)[name][:, 0] for name in self._names]


class KeyIndex:
    """A hash table that numbers rows of `width` integers in order of first appearance."""

    count: int  # the number of distinct rows so far

    def __init__(self, width: int) -> None:
        self._allocate(width, room=2048)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Copy the arrays, which may reach another process read-only. The kernel writes to them."""
        vars(self).update(state, _slots=state["_slots"].copy(), _known=state["_known"].copy())

    @property
    def keys(self) -> Ints:
        """The (count, width) distinct rows met so far, in the order of their numbers."""
        return self._known[: self.count]

    def add(self, keys: Array) -> Codes:
        """Number (k, width) rows, which may repeat, giving the next free numbers to new ones."""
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
        """Look up (k, width) rows without adding any, so that threads may do it at the same time.

        Returns None if any is new.
        """
        groups = np.empty(len(keys), np.int32)
        rows, _ = self._search(keys, self.count, groups)
        return groups if rows == len(keys) else None

    def _allocate(self, width: int, room: int) -> None:
        self._slots = np.full(1 << (4 * room - 1).bit_length(), -1, np.int32)
        self._known = np.empty((room, width), np.int64)
        self.count = 0

    def _search(self, keys: Ints, room: int, groups: Codes) -> tuple[int, int]:
        """Fill `groups` until a new key would exceed `room`. Return the rows done and the count."""
        rows = read_only(np.ascontiguousarray(keys))
        columns = None if keys.shape[1] == 1 else keys.shape[1]
        return kernels.number_hashed_keys(
            rows, columns, self._slots, self._known, self.count, room, groups
        )


def number_groups(columns: Sequence[Array], rows: int, most_unused: int = 0) -> Groups:
    """Number the distinct combinations of some columns' values, in order of first appearance.

    The columns hold numbers, booleans or dates, and become the digits of one integer key. That is
    looked up in an array if its range is small, and otherwise in a hash table. With no columns, all
    rows are in one group.

    If the key can take at most `most_unused` values, a step is saved by using it as the group's
    number. Groups are then not in order of appearance, and one that has no rows has first row -1.
    """
    if not columns or rows == 0:
        return Groups(np.zeros(rows, np.int32), np.zeros(min(rows, 1), np.int64))
    keys, low, size = _pack(columns)
    if size > max(_DIRECT_KEYS, _DIRECT_KEYS_PER_ROW * rows):
        groups, size = _hash(keys)
    elif size > most_unused:
        groups = np.empty(rows, np.int32)
        return Groups(groups, kernels.number_small_keys(read_only(keys), low, size, groups))
    else:  # the key, measured from its least value, is itself the group
        groups = keys if len(columns) > 1 else kernels.append_digit(keys, low, keys, low, 0)
    return Groups(groups, kernels.first_rows(groups, size))


def number_texts(offsets: Array, octets: Array) -> Groups:
    """Number the distinct strings of an Arrow-style buffer, in order of first appearance.

    String i is the bytes octets[offsets[i] : offsets[i + 1]]. There must be at least one string.
    """
    if offsets[-1] + strings.SLACK > len(octets):
        octets = np.append(octets[offsets[0] : offsets[-1]], np.zeros(strings.SLACK, np.uint8))
        offsets = offsets - offsets[0]
    codes, room = np.empty(len(offsets) - 1, np.int32), 1 << 9
    while not len(
        first := strings.number_strings(read_only(offsets), read_only(octets), room, codes)
    ):
        room *= 8
    return Groups(codes, first)


def look_up(values: Codes, codes: Codes) -> Codes:
    """Compute values[codes] for int32 codes, which NumPy would first widen to 64 bits."""
    return kernels.look_up(read_only(values), read_only(codes))


def _pack(columns: Sequence[Array]) -> tuple[Array, int, int]:
    """Combine the columns as the digits of one integer key, in mixed radix.

    Returns the (n,) keys, a lower bound `low`, and a `size` such that all are below low + size.
    """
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
    """One column as digits, with their least value and radix. A wide range is hashed to codes."""
    digits = _digits(column)
    low, high = kernels.value_range(digits)
    if high - low < _DIRECT_KEYS:
        return digits, low, high - low + 1
    codes, count = _hash(digits)
    return read_only(codes), 0, count


def _digits(column: Array) -> Array:
    """Signed integers that tell one chunk's values apart, without a copy where that is possible."""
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
