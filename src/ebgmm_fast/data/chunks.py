"""A slice of every column, checked, with its incomplete rows marked and counted."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce

import numpy as np

from ..support.arrays import Array, Mask
from ..support.errors import InputError, listing
from .columns import Column, Piece, any_missing


@dataclass(frozen=True)
class Dropped:
    """Counts of the rows that a pass left out. They add across chunks."""

    incomplete: int  # rows with a missing value in any column
    missing: dict[str, int]  # missing values by column; a row may count under several
    zero_weight: int = 0  # complete rows whose weight is zero

    @property
    def total(self) -> int:
        """The number of rows left out for either reason."""
        return self.incomplete + self.zero_weight

    def __add__(self, other: "Dropped") -> "Dropped":
        if not other.total:
            return self
        missing = dict(Counter(self.missing) + Counter(other.missing))
        return Dropped(
            self.incomplete + other.incomplete, missing, self.zero_weight + other.zero_weight
        )

    def no_rows_left(self) -> InputError:
        """Build the error for data whose every row was left out, with the reasons."""
        causes = [f"a missing value in {listing(list(self.missing))}"] * bool(self.missing)
        causes += ["a weight of zero"] * bool(self.zero_weight)
        return InputError(f"No rows are left: every row has {' or '.join(causes)}.")


@dataclass(frozen=True)
class Chunk:
    """Some rows of a batch, with each column in its own dtype.

    The values are as `Column.read` gives them, so labels may be codes. Those in dropped rows mean
    nothing.
    """

    labels: dict[str, Array]
    numbers: dict[str, Array]
    weights: Array | None
    is_dropped: Mask | None  # None if no row is to be left out
    dropped: Dropped

    def complete(self) -> "Chunk":
        """The chunk without its dropped rows. It is a copy only if there are any."""
        if self.is_dropped is None:
            return self
        kept = np.flatnonzero(~self.is_dropped)
        labels, numbers = (
            {name: values.take(kept) for name, values in columns.items()}
            for columns in (self.labels, self.numbers)
        )
        weights = None if self.weights is None else self.weights.take(kept)
        return Chunk(labels, numbers, weights, None, self.dropped)


def rows_to_drop(missing: Mapping[str, Mask], is_zero: Mask | None) -> tuple[Mask | None, Dropped]:
    """Mark and count the rows that have a missing value or a weight of zero.

    `missing` has a mask for each column with missing values. `is_zero` is None if no weight is
    zero, and the mask returned is None if no row is dropped.
    """
    counts = {name: int(np.count_nonzero(absent)) for name, absent in missing.items()}
    is_dropped = reduce(np.logical_or, missing.values()) if missing else None
    incomplete = 0 if is_dropped is None else int(np.count_nonzero(is_dropped))
    if is_zero is None:
        return is_dropped, Dropped(incomplete, counts)
    is_dropped = is_zero if is_dropped is None else is_dropped | is_zero
    return is_dropped, Dropped(incomplete, counts, int(np.count_nonzero(is_dropped)) - incomplete)


@dataclass(frozen=True)
class WeightColumn:
    """The column of weights, which is checked as it is read."""

    column: Column
    are_counts: bool  # True for frequency weights, which must be whole

    def read(self, rows: slice) -> tuple[Piece, Mask | None]:
        """Read some rows' weights, and the mask of those that are zero (None if none is).

        Raises InputError if a weight is negative or infinite, or a frequency weight is not whole.
        """
        values, missing = read_checked(self.column, rows)
        known = values if missing is None else np.where(missing, 1, values)
        least = known.min()
        if least < 0:
            raise _bad_value(self.column, rows, known < 0, "a negative weight")
        if self.are_counts and known.dtype.kind == "f" and (odd := known != np.rint(known)).any():
            raise _bad_value(self.column, rows, odd, "a frequency weight that is not whole")
        return (values, missing), known == 0 if least == 0 else None


def read_checked(column: Column, rows: slice) -> Piece:
    """Read some rows of a column, mark NaN as missing, and raise InputError for an infinity."""
    values, missing = column.read(rows)
    if values.dtype.kind == "f" and not (is_finite := np.isfinite(values)).all():
        infinite = np.isinf(values) if missing is None else np.isinf(values) & ~missing
        if infinite.any():
            raise _bad_value(column, rows, infinite, "an infinite value")
        missing = ~is_finite if missing is None else ~is_finite | missing
    return values, any_missing(missing)


def _bad_value(column: Column, rows: slice, where: Mask, what: str) -> InputError:
    row = column.first_row + rows.start + int(where.argmax())
    return InputError(
        f"Column {column.name!r} holds {what} at row {row:,} (counting from 0). Correct it, or "
        "set it to NaN to drop the row."
    )
