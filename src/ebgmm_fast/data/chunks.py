"""Read a slice of every column, keep the complete rows, and sort them into groups."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Codes, Floats, Ints, Mask, read_only
from ..errors import InputError
from ..kernels.vector import Columns
from .columns import Column, Piece, any_missing
from .grouping import KeyLayout, number_groups
from .table import Dropped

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
    weights: Floats | None
    dropped: Dropped


def read_chunk(
    keys: Sequence[Column],
    layout: KeyLayout,
    values: Sequence[Column],
    weights: "WeightColumn | None",
    rows: slice,
    scan_values: bool,
) -> Chunk:
    """The complete rows of the `values` columns, grouped by the `keys` columns.

    Unless `scan_values`, NaNs and infinities may be left in the values for their sums to reveal.
    """
    columns = [*keys, *values]
    pieces = [checked(column, rows, column.read(rows)) for column in keys]
    value_pieces = [column.read(rows) for column in values]
    weight_piece, is_zero = weights.read(rows) if weights else ((np.zeros(0), None), None)
    # Dropping rows would hide an infinity in them from the sums, so it calls for a scan too.
    masks = [is_zero, *(absent for _, absent in (*pieces, *value_pieces, weight_piece))]
    if scan_values or any(mask is not None for mask in masks):
        value_pieces = [checked(c, rows, p) for c, p in zip(values, value_pieces, strict=True)]
    pieces += value_pieces
    if weights:
        columns.append(weights.column)
        pieces.append(weight_piece)
    arrays, dropped = _complete_rows(columns, pieces, is_zero)
    row_weights = _as_floats(arrays.pop()) if weights else None

    key_arrays, spare_groups = arrays[: len(keys)], _SPARE_SUMS // len(values) ** 2
    groups, first_rows = number_groups(key_arrays, len(arrays[0]), spare_groups)
    present = np.flatnonzero(first_rows >= 0)
    # The codes of text labels depend on thread timing; the order of appearance does not.
    present = present[np.argsort(first_rows[present], kind="stable")]
    group_keys = layout.pack(key_arrays, first_rows[present])
    value_arrays = _as_columns(arrays[len(keys) :])
    return Chunk(groups, first_rows, present, group_keys, value_arrays, row_weights, dropped)


@dataclass(frozen=True)
class WeightColumn:
    column: Column
    are_counts: bool

    def read(self, rows: slice) -> tuple[Piece, Mask | None]:
        """The checked weights, and which are zero."""
        values, missing = checked(self.column, rows, self.column.read(rows))
        known = values if missing is None else np.where(missing, 1, values)
        least = known.min()
        if least < 0:
            raise _bad_value(self.column, rows, known < 0, "a negative weight")
        if self.are_counts and known.dtype.kind == "f" and (odd := known != np.rint(known)).any():
            raise _bad_value(self.column, rows, odd, "a frequency weight that is not whole")
        return (values, missing), known == 0 if least == 0 else None


def _complete_rows(
    columns: Sequence[Column], pieces: Sequence[Piece], is_zero: Mask | None
) -> tuple[list[Array], Dropped]:
    arrays = [array for array, _ in pieces]
    missing = {c.name: m for c, (_, m) in zip(columns, pieces, strict=True) if m is not None}
    masks = [*missing.values(), *([] if is_zero is None else [is_zero])]
    if not masks:
        return arrays, Dropped(0, {})
    complete = np.flatnonzero(~np.logical_or.reduce(masks))
    incomplete = int(np.count_nonzero(np.logical_or.reduce(list(missing.values()))))
    counts = {name: int(np.count_nonzero(absent)) for name, absent in missing.items()}
    dropped = Dropped(incomplete, counts, len(arrays[0]) - len(complete) - incomplete)
    return [array.take(complete) for array in arrays], dropped


def checked(column: Column, rows: slice, piece: Piece) -> Piece:
    """A piece with its NaNs marked too, and no mask if nothing is missing. Refuses infinities."""
    values, missing = piece
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        infinite = np.isinf(values) if missing is None else np.isinf(values) & ~missing
        if infinite.any():
            raise _bad_value(column, rows, infinite, "an infinite value")
        missing = np.isnan(values) if missing is None else np.isnan(values) | missing
    return values, any_missing(missing)


def _bad_value(column: Column, rows: slice, where: Mask, what: str) -> InputError:
    row = column.first_row + rows.start + int(where.argmax())
    return InputError(
        f"Column {column.name!r} holds {what} at row {row:,} (counting from 0). Correct it, or "
        "set it to NaN to drop the row."
    )


def _as_columns(arrays: list[Array]) -> Columns:
    if len(arrays) > _WIDEST_TUPLE:
        return np.array(arrays, dtype=np.float64)
    return tuple(map(_as_floats, arrays))


def _as_floats(array: Array) -> Floats:
    # Numba types an array by its flags, and a tuple's members must share one type.
    return read_only(np.require(array, np.float64, ["C", "A"]))
