"""The residuals whose meats a later pass sums."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations

from ..arrays import Floats
from ..products.terms import Line, Rows


@dataclass(frozen=True)
class Residuals:
    """ê = ỹ - T̃θ and, to share its pass, any residuals whose joint covariance is wanted."""

    structural: Line
    joint: Callable[[Rows], list[Floats]] | None = None

    def at(self, rows: Rows) -> list[Floats]:
        """The rows must be refined already."""
        return [self.structural.at(rows), *(self.joint(rows) if self.joint else [])]


def meat_pairs(count: int) -> list[tuple[int, int]]:
    """Of so many residuals, the pairs whose sums get a meat too: those of the joint ones."""
    return list(combinations(range(1, count), 2))


def with_pairs(each: Sequence[Floats]) -> list[Floats]:
    """From something linear in each residual, the same for all that get a meat."""
    return [*each, *(each[a] + each[b] for a, b in meat_pairs(len(each)))]
