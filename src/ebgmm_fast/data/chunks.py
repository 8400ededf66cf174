"""Read a slice of every column, keep the complete rows, and sort them into groups."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Codes, Ints, read_only
from ..errors import InputError
from ..kernels.vector import Columns
from .columns import Column, Piece, any_missing
from .grouping import KeyLayout, number_groups

# Each tuple length compiles its own kernel, so wider designs share one that takes a matrix.
_WIDEST_TUPLE = 16
# Room for this many sums stays in cache, so groups without rows are not worth numbering away.
_SPARE_SUMS = 1 << 13


@dataclass(frozen=True)
class Chunk:
    groups: Codes  # each complete row's group
    first_rows: Ints  # -1 for a group without rows
    present: Ints  # the groups that have rows, in order of appearance
    keys: Ints  # packed, a row for each present group
    values: Columns
    missing: dict[str, int]  # rows by column; a dropped row may count under several


def read_chunk(
    keys: Sequence[Column],
    layout: KeyLayout,
    values: Sequence[Column],
    rows: slice,
    scan_values: bool,
) -> Chunk:
    """The complete rows of the `values` columns, grouped by the `keys` columns.

    Unless `scan_values`, NaNs and infinities may be left in the values for their sums to reveal.
    """
    columns = [*keys, *values]
    pieces = [checked(column, rows, column.read(rows)) for column in keys]
    value_pieces = [column.read(rows) for column in values]
    # Dropping rows would hide an infinity in them from the sums, so it calls for a scan too.
    if scan_values or any(absent is not None for _, absent in pieces + value_pieces):
        value_pieces = [checked(c, rows, p) for c, p in zip(values, value_pieces, strict=True)]
    pieces += value_pieces
    arrays = [array for array, _ in pieces]
    missing = {c.name: m for c, (_, m) in zip(columns, pieces, strict=True) if m is not None}
    if missing:
        complete = np.flatnonzero(~np.logical_or.reduce(list(missing.values())))
        arrays = [array.take(complete) for array in arrays]

    key_arrays, spare_groups = arrays[: len(keys)], _SPARE_SUMS // len(values) ** 2
    groups, first_rows = number_groups(key_arrays, len(arrays[0]), spare_groups)
    present = np.flatnonzero(first_rows >= 0)
    # The codes of text labels depend on thread timing; the order of appearance does not.
    present = present[np.argsort(first_rows[present], kind="stable")]
    group_keys = layout.pack(key_arrays, first_rows[present])
    counts = {name: int(np.count_nonzero(absent)) for name, absent in missing.items()}
    return Chunk(groups, first_rows, present, group_keys, _as_columns(arrays[len(keys) :]), counts)


def checked(column: Column, rows: slice, piece: Piece) -> Piece:
    """A piece with its NaNs marked too, and no mask if nothing is missing. Refuses infinities."""
    values, missing = piece
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        infinite = np.isinf(values) if missing is None else np.isinf(values) & ~missing
        if infinite.any():
            raise InputError(
                f"Column {column.name!r} holds an infinite value at row "
                f"{rows.start + int(infinite.argmax()):,} (counting from 0). Correct it, or set "
                "it to NaN to drop the row."
            )
        missing = np.isnan(values) if missing is None else np.isnan(values) | missing
    return values, any_missing(missing)


def _as_columns(arrays: list[Array]) -> Columns:
    if len(arrays) > _WIDEST_TUPLE:
        return np.array(arrays, dtype=np.float64)
    # Numba types an array by its flags, and a tuple's members must share one type.
    return tuple(read_only(np.require(array, np.float64, ["C", "A"])) for array in arrays)
