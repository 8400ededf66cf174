"""Which columns rows are grouped by, and the limits on how many groups they may make."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ..arrays import Array, Floats
from ..data.batch import Preview, typical
from ..data.limits import MOST_CELLS, check_cells
from ..data.numbering import number_groups
from ..data.sources.base import StartAgain
from ..data.spec import Spec
from ..errors import InputError, listing
from ..memory import require_memory
from .table import record_length

MOST_VALUES = 1024  # of a discrete column
_FEWEST_CONTINUOUS = 128  # values, so that no small shard is refused by chance
MOST_UNCHECKED_GROUPS = 1 << 18  # beyond these, a column may only have seemed discrete
_RECORD_COPIES = 8  # over a pass and the fit that follows


@dataclass(frozen=True, eq=False)
class Plan:
    """Every batch of a pass follows one plan, so that their sums can be merged."""

    spec: Spec
    discrete: tuple[str, ...]  # the numeric columns that rows are grouped by
    origin: Floats  # a typical value of each of the others
    remedy: str = ""  # for a design that cannot be grouped
    most_groups: float = np.inf  # with more, the pass gives up
    # A scan for NaNs costs a read, so a column gets one only once it is known to hold some.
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
        origin = np.array(
            [typical(preview.numbers[name]) for name in spec.numeric if name not in discrete]
        )
        return cls(spec, tuple(discrete), origin, remedy, most_groups, set(preview.with_gaps))

    @property
    def summed(self) -> tuple[str, ...]:
        return tuple(name for name in self.spec.numeric if name not in self.discrete)

    @property
    def widths(self) -> list[int]:
        """Of the sums under w, of the row counts, and of the sums under w² if those give V."""
        width = len(self.summed)
        if not self.spec.has_sampling_weights:
            return [width]
        return [width, 0] if self.spec.cluster else [width, 0, width]

    def check_groups(self, keys: list[Array], count: int) -> None:
        """Stop a pass whose groups are out of hand. `keys` has the labels, then `discrete`."""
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
        if continuous := [name for name, v in columns.items() if not is_discrete(v, rows)]:
            raise self._not_in_one_pass(continuous)

    def refuse_continuous_regressors(self) -> None:
        if continuous := [name for name in self.spec.regressors if name not in self.discrete]:
            raise self._not_in_one_pass(continuous)

    def _not_in_one_pass(self, continuous: list[str]) -> InputError:
        return InputError(
            f"The design cannot be reduced in one pass: there are over {MOST_VALUES:,} distinct "
            f"values in {listing(continuous)}, or nearly every row has a fraction of its own. "
            f"{self.remedy}"
        )


def is_discrete(values: Array, rows: float = np.inf, fewest: int = _FEWEST_CONTINUOUS) -> bool:
    """Among too few `rows` to exceed `MOST_VALUES`, the sign is fractions that never repeat."""
    distinct = np.unique(values)
    if len(distinct) > MOST_VALUES:
        return False
    return bool(len(distinct) <= max(fewest, 0.9 * rows) or (distinct == np.rint(distinct)).all())


def looks_discrete(sample: Array) -> bool:
    return is_discrete(sample, len(sample), fewest=16)


def expected_groups(preview: Preview, discrete: list[str]) -> float:
    """In all the data: Chao's estimate, from those that the preview meets once or twice."""
    columns = [*preview.labels.values(), *(preview.numbers[name] for name in discrete)]
    groups = number_groups(columns, len(columns[0])).codes
    counts = np.bincount(groups[np.diff(groups, prepend=-1) != 0])  # a run of rows is one meeting
    once, twice = np.count_nonzero(counts == 1), np.count_nonzero(counts == 2)
    return float(len(counts) + once * (once - 1) / (2 * (twice + 1)))
