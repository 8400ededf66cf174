"""Running sums by key."""

from collections.abc import Sequence

import numpy as np

from ..data.chunks import Dropped
from ..data.numbering import KeyIndex, KeyLayout
from ..kernels.sums import merge_records
from ..support.arrays import Array, Floats, Ints
from .plan import Plan
from .table import Sums, record_length


class Totals:
    """Groups in order of first appearance, each with a record of every width in the plan.

    `layout` says how a group's labels and discrete columns are packed into its key. `index` holds
    the keys so far, and `dropped` counts the rows left out so far.
    """

    def __init__(self, plan: Plan, layout: KeyLayout) -> None:
        self._plan, self._layout, self._widths = plan, layout, plan.widths
        self.index, self.dropped = KeyIndex(layout.width), Dropped(0, {})
        self._records = [np.zeros((0, record_length(width))) for width in self._widths]

    def add(self, keys: Ints, records: Sequence[Floats], dropped: Dropped) -> None:
        """Merge some groups into the totals.

        `keys` is (groups, layout.width). `records` has a (groups, record length) array for each of
        the plan's widths.
        """
        groups = self.index.add(keys)
        if self.index.count > len(self._records[0]):
            self._plan.check_groups(self.keys(), self.index.count)
            self._records = [_grown(part, 3 * self.index.count // 2) for part in self._records]
        for totals, part, width in zip(self._records, records, self._widths, strict=True):
            merge_records(totals, groups, part, width)
        self.dropped += dropped

    def keys(self) -> list[Array]:
        """Unpack the keys, into one (groups,) array for each label and discrete column."""
        return self._layout.unpack(self.index.keys)

    def sums(self) -> list[Sums]:
        """Check the plan's limits once more, and return `Sums` for each of its widths."""
        self._plan.check_groups(self.keys(), self.index.count)
        each = zip(self._records, self._widths, strict=True)
        return [Sums(records[: self.index.count], width) for records, width in each]


def _grown(records: Floats, rows: int) -> Floats:
    grown = np.zeros((rows, records.shape[1]))
    grown[: len(records)] = records
    return grown
