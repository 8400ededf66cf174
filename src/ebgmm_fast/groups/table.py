"""Groups of rows, each with its weight, means and co-moments. `CellStats` holds one table."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array, Codes, Floats
from ..data.chunks import Dropped
from ..data.limits import check_magnitudes
from ..data.spec import Spec
from ..errors import Note


@dataclass(frozen=True)
class Sums:
    """Each group's total weight, and the means and co-moments of the columns that vary in it."""

    records: Floats  # laid out as `kernels.sums` describes
    width: int

    def shifted(self, by: Floats) -> "Sums":
        """With `by` added to the means."""
        if not (self.width and by.any()):
            return self
        moved = Sums(self.records.copy(), self.width)
        moved.means[:] += by
        return moved

    @cached_property
    def weights(self) -> Floats:
        return np.ascontiguousarray(self.records[:, 0])

    @property
    def means(self) -> Floats:
        return self.records[:, 1 : 1 + self.width]

    @property
    def packed_comoments(self) -> Floats:
        return self.records[:, 1 + self.width :]

    def unpack(self, packed: Floats) -> Floats:
        """Symmetric matrices from rows of packed co-moments."""
        position = np.empty((self.width, self.width), np.int64)
        lower = np.tril_indices(self.width)
        position[lower] = position[lower[::-1]] = np.arange(len(lower[0]))
        return packed[..., position]

    @property
    def squares(self) -> Floats:
        """The diagonals of the co-moments."""
        j = np.arange(self.width)
        return self.packed_comoments[:, j * (j + 3) // 2]


def record_length(width: int) -> int:
    return 1 + width + width * (width + 1) // 2


@dataclass(frozen=True)
class GroupLabels:
    """A label for each group: `levels[codes]`."""

    codes: Codes
    levels: Array


@dataclass(frozen=True)
class GroupTable:
    """Rows grouped by their labels and by the values of their discrete instruments and controls."""

    spec: Spec
    labels: dict[str, GroupLabels]
    discrete: dict[str, Floats]  # numeric columns that are constant in each group
    summed: tuple[str, ...]  # the other numeric columns, in the order of `sums`
    origin: Floats  # the means in `sums` are measured from here, to keep their low digits
    sums: Sums
    dropped: Dropped
    notes: tuple[Note, ...] = ()  # on how the rows were read
    row_counts: Sums | None = None  # under sampling weights, which do not count rows
    squared_sums: Sums | None = None  # under their squares, unless clusters give V

    @property
    def all_sums(self) -> list[Sums]:
        """Those that it has, in the order in which `named_sums` takes them."""
        return [each for each in (self.sums, self.row_counts, self.squared_sums) if each]

    @property
    def counts(self) -> Floats:
        """Each group's rows, with frequency weights counted as repeats."""
        return (self.row_counts or self.sums).weights

    @property
    def squared(self) -> Sums:
        """The sums under the weights that the rows have in V."""
        return self.squared_sums or self.sums

    def check_magnitudes(self) -> None:
        sums = self.sums
        spreads = np.sqrt(np.abs(sums.squares / sums.weights[:, None]).max(axis=0))
        largest = np.abs(sums.means + self.origin).max(axis=0) + spreads
        sizes = {name: float(np.abs(values).max()) for name, values in self.discrete.items()}
        sizes |= zip(self.summed, largest.tolist(), strict=True)
        check_magnitudes(self.spec, self.nobs, float(sums.weights.sum()), sizes)

    @cached_property
    def nobs(self) -> int:
        return int(self.counts.sum())


def named_sums(all_sums: Sequence[Sums]) -> dict[str, Any]:
    """As the fields of a `GroupTable`."""
    return dict(zip(("sums", "row_counts", "squared_sums"), all_sums, strict=False))
