"""The residuals whose meats a later pass sums."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations

from ..products.terms import LinearFunction, Rows
from ..support.arrays import Floats


@dataclass(frozen=True)
class Residuals:
    """The residuals that share one pass for their meats.

    `joint` gives, for some rows, any further residuals whose joint covariance is wanted.
    """

    structural: LinearFunction  # ê = ỹ - T̃θ
    joint: Callable[[Rows], list[Floats]] | None = None

    def at(self, rows: Rows) -> list[Floats]:
        """The values of ê and then of any joint residuals, at rows that are refined already."""
        return [self.structural.at(rows), *(self.joint(rows) if self.joint else [])]


def meat_pairs(count: int) -> list[tuple[int, int]]:
    """The pairs among `count` residuals whose sums get a meat too: all that leave out ê, at 0."""
    return list(combinations(range(1, count), 2))


def with_pairs(each: Sequence[Floats]) -> list[Floats]:
    """The arrays of `each` residual, followed by their sums for each of the `meat_pairs`."""
    return [*each, *(each[a] + each[b] for a, b in meat_pairs(len(each)))]
