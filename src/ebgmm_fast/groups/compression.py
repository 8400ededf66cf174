"""The one pass that reduces a source of rows to a table of groups."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..data.batch import Batch
from ..data.chunks import Chunk, Dropped
from ..data.numbering import KeyLayout, number_groups
from ..data.sources.base import RowSource
from ..kernels.sums import summarise_groups
from ..kernels.vector import Columns
from ..support.arrays import Array, Floats, Ints, read_only
from .merging import merge_parts
from .plan import Plan, is_discrete
from .table import GroupLabels, GroupTable, Sums, named_sums
from .totals import Totals

SHORTEST_CHUNK, ENOUGH_CHUNKS = 1 << 18, 16
# Each tuple length compiles its own kernel, so wider designs share one that takes a matrix.
_WIDEST_TUPLE = 4
# Room for this many sums stays in cache, so groups without rows are not worth numbering away.
SPARE_SUMS = 1 << 13


def sufficient_statistics(source: RowSource) -> GroupTable:
    """Reduce a source to groups from which a fit can be made without seeing the rows again.

    It raises `InputError` if an instrument or control is not discrete, or no row is left.
    """
    with source.closed_on_error():
        spec, preview = source.spec, source.preview()
        # Row order and the size of the first batch must not decide the matter, so a preview refuses
        # only what is certain.
        discrete = [name for name in spec.regressors if is_discrete(preview.numbers[name])]
        plan = Plan.of(spec, preview, discrete, "Use iv, which takes a second pass.")
        plan.refuse_continuous_regressors()
    table = compress(source, plan)
    plan.refuse_continuous(table.discrete, table.nobs)
    return table


def compress(source: RowSource, plan: Plan) -> GroupTable:
    """Group the rows of a source in one pass.

    It raises `StartAgain` if there are more groups than the plan allows, and `InputError` if no row
    is left, or the groups or the values are beyond the limits.
    """
    table = source.reduce(partial(_table_of_batch, plan), partial(merge_parts, plan))
    if not len(table.counts):
        raise table.dropped.no_rows_left()
    notes, labels = source.notes(), {}
    for name, as_read in table.labels.items():
        levels, doubts = source.typed_labels(name, as_read.levels)
        labels[name] = GroupLabels(as_read.codes, levels)
        notes += doubts
    if source.is_text:  # two spellings may have become one label
        table = merge_parts(plan, [replace(table, labels=labels)])
    table = replace(table, notes=tuple(notes))
    table.check_magnitudes()
    return table


class _ChunkGroups(NamedTuple):
    """The groups of one chunk."""

    keys: Ints
    records: list[Floats]  # of each of the plan's widths
    dropped: Dropped


def _table_of_batch(plan: Plan, batch: Batch) -> Iterator[GroupTable]:
    """Yield a batch's one table. Groups are matched by raw codes, which are decoded last."""
    keys = [*batch.labels.values(), *(batch.numeric[name] for name in plan.discrete)]
    layout = KeyLayout([column.dtype for column in keys])

    def summarise(rows: slice) -> _ChunkGroups:
        while True:  # a chunk whose sums are not finite is read again, with a scan of those columns
            unscanned = set(plan.summed) - plan.scanned
            summary, suspects = _summarise(plan, layout, batch.read(rows, unscanned))
            if not suspects & unscanned:
                return summary
            plan.scanned.update(suspects)

    totals = Totals(plan, layout)
    with closing(batch.over_chunks(summarise, SHORTEST_CHUNK, ENOUGH_CHUNKS)) as summaries:
        for summary in summaries:
            totals.add(summary.keys, summary.records, summary.dropped)

    columns, sums, labels = totals.keys(), named_sums(totals.sums()), {}
    for name, column in batch.labels.items():
        values = columns.pop(0)
        codes, first_rows = number_groups([values], len(values))
        labels[name] = GroupLabels(codes, column.decode(values[first_rows]))
    discrete = {name: columns.pop(0).astype(np.float64) for name in plan.discrete}
    yield GroupTable(
        plan.spec, labels, discrete, plan.summed, plan.origin, dropped=totals.dropped, **sums
    )


def _summarise(plan: Plan, layout: KeyLayout, chunk: Chunk) -> tuple[_ChunkGroups, set[str]]:
    """A chunk's groups, and the summed columns whose sums over all its rows are not finite.

    Dropped rows are not copied out. They form groups of their own, which are then discarded.
    """
    keys = [*chunk.labels.values(), *(chunk.numbers[name] for name in plan.discrete)]
    values = kernel_columns([chunk.numbers[name] for name in plan.summed])
    marks = [] if chunk.is_dropped is None else [chunk.is_dropped]
    spare = SPARE_SUMS // len(values) ** 2
    groups, first_rows = number_groups(keys + marks, len(values[0]), spare)
    present = np.flatnonzero(first_rows >= 0)
    # The codes of text labels depend on thread timing; the order of appearance does not.
    present = present[np.argsort(first_rows[present], kind="stable")]

    def records_under(weights: Array | None) -> Floats:
        weights = None if weights is None else kernel_floats(weights)
        return summarise_groups(
            groups, first_rows, present, values, weights, read_only(plan.origin)
        )

    records = [records_under(chunk.weights)]
    suspects = set[str]()
    if not np.isfinite(records[0]).all():
        is_bad = ~np.isfinite(Sums(records[0], len(values)).squares)
        suspects = {name for name, bad in zip(plan.summed, is_bad.T, strict=True) if bad.any()}
    if len(plan.widths) > 1:  # sampling weights, so the rows are counted apart
        records.append(np.bincount(groups)[present, None].astype(np.float64))
    if len(plan.widths) > 2 and chunk.weights is not None:
        with np.errstate(over="ignore"):  # such weights are refused after the pass
            records.append(records_under(kernel_floats(chunk.weights) ** 2))
    first_rows = first_rows[present]
    if chunk.is_dropped is not None:
        kept = ~chunk.is_dropped[first_rows]
        first_rows, records = first_rows[kept], [each[kept] for each in records]
    return _ChunkGroups(layout.pack(keys, first_rows), records, chunk.dropped), suspects


def kernel_columns(arrays: list[Array]) -> Columns:
    """Convert d columns for `summarise_groups`: a tuple if they are few, and else (d, n)."""
    if len(arrays) > _WIDEST_TUPLE:
        return np.array(arrays, dtype=np.float64)
    return tuple(map(kernel_floats, arrays))


def kernel_floats(array: Array) -> Floats:
    """Convert an array to read-only, contiguous, aligned float64, copying only if needed."""
    # Numba types an array by its flags, and a tuple's members must share one type.
    return read_only(np.require(array, np.float64, ["C", "A"]))
