"""How a pass sorts rows into groups, and the limits on how many it may make."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Floats
from ..errors import InputError, listing
from ..memory import require_memory
from .grouping import number_groups
from .spec import Spec
from .table import record_length

MOST_VALUES = 1024  # of a discrete column
_FEWEST_CONTINUOUS = 128  # values, so that no small shard is refused by chance
# Discrete columns that split the rows more finely than this are cheaper to treat as continuous.
MOST_GROUPS = 1 << 18
# The theory needs m²/n to be small, which here would take 1e11 rows.
MOST_CELLS = 250_000
_RECORD_COPIES = 8  # over a pass and the fit that follows


class TooManyGroups(Exception):
    """The pass should start again with fewer columns taken as discrete."""


@dataclass(frozen=True, eq=False)
class Plan:
    """Every batch of a pass follows one plan, so that their sums can be merged."""

    spec: Spec
    fixed: tuple[str, ...]  # the numeric columns that rows are grouped by
    origin: Floats  # a typical value of each of the others
    one_pass_remedy: str | None = None  # set if the rows cannot be read again

    @property
    def varying(self) -> tuple[str, ...]:
        return tuple(name for name in self.spec.numeric if name not in self.fixed)

    @property
    def widths(self) -> list[int]:
        """Of the sums under w, of the row counts, and of the sums under w² if those give V."""
        spec, width = self.spec, len(self.varying)
        if not spec.has_sampling_weights:
            return [width]
        gives_cov = not (spec.needs_second_pass(self.varying) or spec.cluster)
        return [width, 0, width] if gives_cov else [width, 0]

    def check_groups(self, keys: list[Array], count: int) -> None:
        """Stop a pass whose groups are out of hand. `keys` has the labels, then `fixed`."""
        spec = self.spec
        if count > MOST_CELLS:
            cells = len(number_groups(keys[: len(spec.cells)], count)[1])
            if cells > MOST_CELLS:
                raise too_many_cells(spec, f"at least {cells:,} cells")
        if count > MOST_GROUPS and self.fixed:
            if self.one_pass_remedy is None:
                raise TooManyGroups
            self.refuse_continuous(dict(zip(self.fixed, keys[len(spec.labels) :], strict=True)))
        require_memory(
            _RECORD_COPIES * count * (len(keys) + sum(map(record_length, self.widths))),
            f"Keeping sums for {count:,} combinations of {listing(spec.labels + self.fixed)}",
            "Use coarser labels, and check that none is a row identifier.",
        )

    def refuse_continuous(self, columns: Mapping[str, Array], rows: float = np.inf) -> None:
        if continuous := [name for name, v in columns.items() if not is_discrete(v, rows)]:
            raise self.not_in_one_pass(continuous)

    def not_in_one_pass(self, continuous: list[str]) -> InputError:
        return InputError(
            f"The design cannot be reduced in one pass: there are over {MOST_VALUES:,} distinct "
            f"values in {listing(continuous)}, or nearly every row has a fraction of its own. "
            f"{self.one_pass_remedy}"
        )


def too_many_cells(spec: Spec, found: str) -> InputError:
    return InputError(
        f"There are {found} in {listing(spec.cells)}. The limit is {MOST_CELLS:,} cells, and fewer "
        "cells than rows. Use coarser cells, and check that none of them is a row identifier."
    )


def is_discrete(values: Array, rows: float = np.inf, fewest: int = _FEWEST_CONTINUOUS) -> bool:
    """Among too few `rows` to exceed `MOST_VALUES`, the sign is fractions that never repeat."""
    distinct = np.unique(values)
    if len(distinct) > MOST_VALUES:
        return False
    return bool(len(distinct) <= max(fewest, 0.9 * rows) or (distinct == np.rint(distinct)).all())


def looks_discrete(sample: Floats) -> bool:
    return is_discrete(sample, len(sample), fewest=16)
