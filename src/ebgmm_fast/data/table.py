"""What is left of the rows after a pass over them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array, Codes, Floats
from ..errors import InputError
from .spec import Spec

# The variance of the estimate multiplies up to six columns.
_SMALLEST, _LARGEST = 1e-45, 1e45


@dataclass(frozen=True)
class Sums:
    """Each group's total weight, and the means and co-moments of the columns that vary in it."""

    records: Floats  # laid out as `kernels.sums` describes
    width: int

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

    def sum_of_squares(self, slopes: Floats) -> Floats:
        """Each group's centred sum of squares of `slopes · row`."""
        j, k = np.tril_indices(self.width)
        factors = slopes[j] * slopes[k] * np.where(j == k, 1, 2)
        squares: Floats = np.einsum("gq,q->g", self.packed_comoments, factors)
        return np.maximum(squares, 0.0)


@dataclass(frozen=True)
class Factor:
    """A label for each group: `levels[codes]`."""

    codes: Codes
    levels: Array


@dataclass(frozen=True)
class GroupTable:
    """Rows grouped by their labels and by the values of their discrete instruments and controls."""

    spec: Spec
    factors: dict[str, Factor]
    fixed: dict[str, Floats]  # numeric columns that are constant in each group
    varying: tuple[str, ...]  # the other numeric columns, in the order of `sums`
    origin: Floats  # the means in `sums` are measured from here, to keep their low digits
    sums: Sums
    dropped: int
    missing: dict[str, int]

    @cached_property
    def magnitudes(self) -> dict[str, float]:
        """Roughly the largest absolute value of each numeric column."""
        sizes = {name: float(np.abs(values).max()) for name, values in self.fixed.items()}
        for j, name in enumerate(self.varying):
            squares = np.abs(self.sums.packed_comoments[:, j * (j + 3) // 2]) / self.sums.weights
            mean = np.abs(self.sums.means[:, j] + self.origin[j]).max()
            sizes[name] = float(mean + np.sqrt(squares.max()))
        return sizes

    def __post_init__(self) -> None:
        for name, size in self.magnitudes.items():
            if size != 0 and not _SMALLEST < size < _LARGEST:
                raise InputError(
                    f"Column {name!r} is too {'small' if size < 1 else 'large'} in magnitude for "
                    "products of its values to be held in float64. Rescale it."
                )

    @property
    def nobs(self) -> int:
        return int(self.sums.weights.sum())

    @property
    def is_discrete(self) -> bool:
        """Whether only the outcome and treatments vary within groups, so one pass gives V too."""
        return self.varying == self.spec.outcome + self.spec.treatment
