"""Which columns rows are grouped by, and the limits on how many groups they may make."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ..data.batch import Preview, typical
from ..data.limits import MOST_CELLS, check_cells
from ..data.numbering import number_groups
from ..data.spec import Spec
from ..support.arrays import Array, Floats
from ..support.errors import InputError, StartAgain, listing
from ..support.memory import require_memory
from .table import record_length

MOST_VALUES = 1024  # of a discrete column
_FEWEST_CONTINUOUS = 128  # values, so that no small shard is refused by chance
MOST_UNCHECKED_GROUPS = 1 << 18  # beyond these, a column may only have seemed discrete
_RECORD_COPIES = 8  # over a pass and the fit that follows


@dataclass(frozen=True, eq=False)
class Plan:
    """How a pass groups its rows. Every batch follows one plan, so that their sums can merge.

    A scan for NaNs costs a read, so a column joins `scanned` during the pass, once it is known to
    hold some.
    """

    spec: Spec
    discrete: tuple[str, ...]  # the numeric columns that rows are grouped by, beside the labels
    origin: Floats  # a typical value of each summed column
    remedy: str = ""  # the advice that ends the error for a design that cannot be grouped
    most_groups: float = np.inf  # with more, the pass gives up
    scanned: set[str] = field(default_factory=set)

    @classmethod
    def of(
        cls,
        spec: Spec,
        preview: Preview,
        discrete: list[str],
        remedy: str,
        most_groups: float = np.inf,
    ) -> "Plan":
        """Make a plan that takes its origin, and the columns to scan, from a preview."""
        origin = np.array(
            [typical(preview.numbers[name]) for name in spec.numeric if name not in discrete]
        )
        return cls(spec, tuple(discrete), origin, remedy, most_groups, set(preview.with_missing))

    @property
    def summed(self) -> tuple[str, ...]:
        """The numeric columns that are not discrete, whose means and co-moments are kept."""
        return tuple(name for name in self.spec.numeric if name not in self.discrete)

    @property
    def widths(self) -> list[int]:
        """The number of columns in each kind of record that a group keeps.

        The first kind is the sums under w. Sampling weights add the row counts, of width 0, and
        then the sums under w² if the rows are independent.
        """
        width = len(self.summed)
        if not self.spec.has_sampling_weights:
            return [width]
        return [width, 0] if self.spec.dependence else [width, 0, width]

    def check_groups(self, keys: list[Array], count: int) -> None:
        """Stop a pass whose groups have become too many.

        `keys` holds the labels and then the discrete columns of the `count` groups so far. It
        raises `StartAgain` if there are over `most_groups`, and `InputError` if there are too many
        cells, a column proves continuous, or memory would run out.
        """
        spec = self.spec
        if count > self.most_groups:
            raise StartAgain
        for each in spec.sets if count > MOST_CELLS else ():
            cells = [keys[spec.labels.index(name)] for name in each.cells]
            check_cells(each.cells, len(number_groups(cells, count).first_rows))
        if count > MOST_UNCHECKED_GROUPS:
            self.refuse_continuous(dict(zip(self.discrete, keys[len(spec.labels) :], strict=True)))
        require_memory(
            _RECORD_COPIES * count * (len(keys) + sum(map(record_length, self.widths))),
            f"Keeping sums for {count:,} combinations of {listing(spec.labels + self.discrete)}",
            f"The design is too fine to be reduced in one pass. {self.remedy}",
        )

    def refuse_continuous(self, columns: Mapping[str, Array], rows: float = np.inf) -> None:
        """Raise InputError if any of some columns fails `is_discrete`.

        One value for each group is enough. `rows` is the number of rows behind them, if it is
        known.
        """
        if continuous := [name for name, v in columns.items() if not is_discrete(v, rows)]:
            raise self._not_in_one_pass(continuous)

    def refuse_continuous_regressors(self) -> None:
        """Raise InputError unless the plan groups by every instrument and control."""
        if continuous := [name for name in self.spec.regressors if name not in self.discrete]:
            raise self._not_in_one_pass(continuous)

    def _not_in_one_pass(self, continuous: list[str]) -> InputError:
        return InputError(
            f"The design cannot be reduced in one pass: there are over {MOST_VALUES:,} distinct "
            f"values in {listing(continuous)}, or nearly every row has a fraction of its own. "
            f"{self.remedy}"
        )


def is_discrete(values: Array, rows: float = np.inf, fewest: int = _FEWEST_CONTINUOUS) -> bool:
    """Tell whether a column has few enough values to group by.

    It may have up to `MOST_VALUES`. A small sample cannot exceed that, so a column also counts as
    continuous if it has fractions, over `fewest` distinct values, and over nine of them for every
    ten rows. That second test is made only if `rows` is given, since `values` may hold just one
    value for each group.
    """
    distinct = np.unique(values)
    if len(distinct) > MOST_VALUES:
        return False
    return bool(len(distinct) <= max(fewest, 0.9 * rows) or (distinct == np.rint(distinct)).all())


def looks_discrete(sample: Array) -> bool:
    """Guess from a sample whether a column is discrete, more strictly than `is_discrete` does."""
    return is_discrete(sample, len(sample), fewest=16)


def expected_groups(preview: Preview, discrete: list[str]) -> float:
    """Estimate the number of groups in all the data from a preview, by Chao's estimator.

    It is the number seen plus f₁(f₁ - 1)/(2(f₂ + 1)), where f₁ groups are met once and f₂ twice.
    Adjacent rows of one group count as one meeting, since the data may be sorted.
    """
    columns = [*preview.labels.values(), *(preview.numbers[name] for name in discrete)]
    groups = number_groups(columns, len(columns[0])).codes
    counts = np.bincount(groups[np.diff(groups, prepend=-1) != 0])  # a run of rows is one meeting
    once, twice = np.count_nonzero(counts == 1), np.count_nonzero(counts == 2)
    return float(len(counts) + once * (once - 1) / (2 * (twice + 1)))
