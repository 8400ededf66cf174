"""Groups of rows, each with its weight, means and co-moments. `CellStats` holds one table."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..data.chunks import Dropped
from ..data.limits import check_magnitudes
from ..data.spec import Spec
from ..support.arrays import Array, Codes, Floats
from ..support.errors import Note


@dataclass(frozen=True)
class Sums:
    """Each group's total weight, and the means and co-moments of its summed columns."""

    records: Floats  # (groups, 1 + d + d(d + 1)/2), laid out as `kernels.sums` describes
    width: int  # d, the number of summed columns

    def shifted(self, by: Floats) -> "Sums":
        """Return the sums with the (d,) array `by` added to every group's means."""
        if not (self.width and by.any()):
            return self
        moved = Sums(self.records.copy(), self.width)
        moved.means[:] += by
        return moved

    @cached_property
    def weights(self) -> Floats:
        """Each group's Σ w, (groups,)."""
        return np.ascontiguousarray(self.records[:, 0])

    @property
    def means(self) -> Floats:
        """Each group's weighted means, as a (groups, d) view of the records."""
        return self.records[:, 1 : 1 + self.width]

    @property
    def packed_comoments(self) -> Floats:
        """The lower triangle of each group's Σ w(x - x̄)(x - x̄)′, (groups, d(d + 1)/2)."""
        return self.records[:, 1 + self.width :]

    def unpack(self, packed: Floats) -> Floats:
        """Expand packed co-moments (..., d(d + 1)/2) into symmetric matrices (..., d, d)."""
        position = np.empty((self.width, self.width), np.int64)
        lower = np.tril_indices(self.width)
        position[lower] = position[lower[::-1]] = np.arange(len(lower[0]))
        return packed[..., position]

    @property
    def squares(self) -> Floats:
        """The diagonals of the co-moments, (groups, d)."""
        j = np.arange(self.width)
        return self.packed_comoments[:, j * (j + 3) // 2]


def record_length(width: int) -> int:
    """Count the numbers in a record of `width` columns: its weight, means and co-moments."""
    return 1 + width + width * (width + 1) // 2


@dataclass(frozen=True)
class GroupLabels:
    """A label for each group: `levels[codes]`."""

    codes: Codes
    levels: Array


@dataclass(frozen=True)
class GroupTable:
    """Rows grouped by their labels and by the values of their discrete instruments and controls.

    The means in the sums are measured from `origin`, to keep their low digits.
    """

    spec: Spec
    labels: dict[str, GroupLabels]
    discrete: dict[str, Floats]  # (groups,) for each numeric column that is constant within groups
    summed: tuple[str, ...]  # the d other numeric columns, in the order that `sums` has them
    origin: Floats  # (d,)
    sums: Sums  # under the rows' weights
    dropped: Dropped
    notes: tuple[Note, ...] = ()  # on how the rows were read
    row_counts: Sums | None = None  # width 0; only for sampling weights, which do not count rows
    squared_sums: Sums | None = None  # under squared sampling weights, if rows are independent

    @property
    def all_sums(self) -> list[Sums]:
        """Whichever of `sums`, `row_counts` and `squared_sums` the table has, in that order."""
        return [each for each in (self.sums, self.row_counts, self.squared_sums) if each]

    @property
    def counts(self) -> Floats:
        """Each group's rows, with frequency weights counted as repeats."""
        return (self.row_counts or self.sums).weights

    @property
    def meat_sums(self) -> Sums:
        """The sums for the meat of V: `squared_sums` if the table has them, and else `sums`."""
        return self.squared_sums or self.sums

    def check_magnitudes(self) -> None:
        """Raise InputError if the values or weights are too large or small to compute with."""
        sums = self.sums
        spreads = np.sqrt(np.abs(sums.squares / sums.weights[:, None]).max(axis=0))
        largest = np.abs(sums.means + self.origin).max(axis=0) + spreads
        sizes = {name: float(np.abs(values).max()) for name, values in self.discrete.items()}
        sizes |= zip(self.summed, largest.tolist(), strict=True)
        check_magnitudes(self.spec, self.nobs, float(sums.weights.sum()), sizes)

    @cached_property
    def nobs(self) -> int:
        """The number of rows n, with frequency weights counted as repeats."""
        return int(self.counts.sum())


def named_sums(all_sums: Sequence[Sums]) -> dict[str, Any]:
    """Name a list in the order of `GroupTable.all_sums`, as keywords for a `GroupTable`."""
    return dict(zip(("sums", "row_counts", "squared_sums"), all_sums, strict=False))
