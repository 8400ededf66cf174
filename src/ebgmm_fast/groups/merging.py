"""Merge the tables of different batches or shards, matching their groups by label."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ..data.levels import Levels
from ..data.look_alikes import look_alikes
from ..data.numbering import KeyLayout
from ..support.errors import Note
from .plan import Plan
from .table import GroupLabels, GroupTable, named_sums
from .totals import Totals


def merge(plan: Plan, shards: Iterable[GroupTable]) -> GroupTable:
    """Merge finished tables, and warn of labels that look alike only now that they have met."""
    table = merge_parts(plan, shards)
    doubts = [each for name, f in table.labels.items() for each in look_alikes(name, f.levels)]
    return replace(table, notes=tuple(dict.fromkeys([*table.notes, *doubts])))


def merge_parts(plan: Plan, tables: Iterable[GroupTable]) -> GroupTable:
    """Merge tables into one, adding up the groups that agree in labels and discrete columns.

    The tables must follow the plan, though each may have its own origin. The result has the plan's
    origin, and the groups in order of first appearance.
    """
    levels = {name: Levels(name) for name in plan.spec.labels}
    layout = KeyLayout(
        [np.dtype(np.int32)] * len(levels) + [np.dtype(np.float64)] * len(plan.discrete)
    )
    totals, notes = Totals(plan, layout), dict[Note, None]()
    for table in tables:
        keys = np.zeros((0, layout.width), np.int64)
        if count := len(table.counts):  # the labels of an empty table have no type to go by
            codes = [levels[name].add(f.levels).take(f.codes) for name, f in table.labels.items()]
            keys = layout.pack([*codes, *table.discrete.values()], np.arange(count))
        shift = table.origin - plan.origin
        records = [sums.shifted(shift).records for sums in table.all_sums]
        totals.add(keys, records, table.dropped)
        notes |= dict.fromkeys(table.notes)

    columns, sums = totals.keys(), named_sums(totals.sums())
    labels = {
        name: GroupLabels(columns.pop(0).copy(), each.labels()) for name, each in levels.items()
    }
    discrete = {name: columns.pop(0).copy() for name in plan.discrete}
    return GroupTable(
        plan.spec,
        labels,
        discrete,
        plan.summed,
        plan.origin,
        dropped=totals.dropped,
        notes=tuple(notes),
        **sums,
    )
