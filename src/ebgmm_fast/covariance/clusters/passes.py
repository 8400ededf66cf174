"""The pass that sums each cluster's score, in bounded memory.

A cluster's sums are kept only while it is open, that is, while more of its rows may come. If the
rows come in the order of their clusters' numbers, only those at the ends of each chunk are. If
they do not, and the open ones outgrow a limit, the clusters are dealt into shares, and each share
gets a pass.
"""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...data.levels import as_whole
from ...data.spec import Key
from ...linalg.implicit import Matrix
from ...linalg.low_rank import added
from ...products.pair_tables import Entries
from ...products.tables import RunningTables, Tables
from ...products.terms import Rows
from ...regression.refinement import Regression
from ...regression.residuals import Residuals
from ...support.arrays import Array, Floats, Ints
from ...support.errors import Note, StartAgain
from .scores import LookedUpScores, meats_of_many_moments
from .shares import Undealt, in_share
from .tabulator import ClusterSums, ClusterTabulator

MOST_OPEN_FLOATS = 1 << 26
_MOST_SHARES = 1024
_FLOATS_PER_OBJECT = 16  # that take as much memory, by the end of a pass, as a label of text does


@dataclass(frozen=True)
class Clusters:
    """Totals over some whole clusters. Those of disjoint clusters add with `+`."""

    count: int = 0
    meats: Sequence[Matrix] = ()  # (m, m) each: Σ ss′ over the scores, ordered as `Meat.matrices`
    # (2, 2, m): see `ClusterTabulator.spread`
    spread: Floats = field(default_factory=lambda: np.zeros(()))
    # (effects + sets,): see `ClusterTabulator.links`
    links: Ints = field(default_factory=lambda: np.zeros((), np.int64))
    residual_squares: float = 0.0  # Σ wê², over all the rows that have been read
    notes: tuple[Note, ...] = ()  # on how the clusters' labels were read

    def __add__(self, other: "Clusters") -> "Clusters":
        return Clusters(
            self.count + other.count,
            [*map(added, self.meats, other.meats)] or self.meats or other.meats,
            self.spread + other.spread,
            self.links + other.links,
            self.residual_squares + other.residual_squares,
            self.notes + other.notes,
        )

    @property
    def concentration(self) -> Floats:
        """For each moment, the sum of the clusters' squared shares of its Σ wz²: (m,).

        This is about the share of its b² that V holds, and one over its effective number of
        clusters. Of the instrument as given and as centred, the larger value counts.
        """
        totals, squares = self.spread
        return np.max(squares / np.where(totals > 0, totals, 1.0) ** 2, axis=0)


def sum_over_clusters(
    regression: Regression, key: Key, residuals: Residuals, leading: int = 0
) -> Clusters:
    """Sum the clustered meats, in as many passes as the limit on memory calls for.

    `key` is the column of clusters, or two columns for their intersection. `leading` says which of
    its columns the rows may be sorted by.
    """
    scores = LookedUpScores.if_affordable(regression)
    is_streamed = regression.first_pass.rows_per_pass > 0  # groups are all in memory already
    tabulator = ClusterTabulator.of(regression, key, residuals)
    work = _Work(tabulator, scores if is_streamed else None, leading)
    with suppress(Undealt):
        return _in_shares(regression, work, scores)
    return _finished(regression, work, scores, np.inf).clusters


def _in_shares(regression: Regression, work: "_Work", scores: LookedUpScores | None) -> Clusters:
    while True:  # the first share shows how many there must be
        with suppress(StartAgain):
            limit = MOST_OPEN_FLOATS if work.shares < _MOST_SHARES else np.inf
            total, kinds, has_merged = _finished(regression, work, scores, limit)
            break
        work = _Work(work.tabulator, shares=2 * work.shares)
    for share in range(1, work.shares):
        each = _finished(regression, replace(work, share=share), scores, np.inf)
        total += replace(each.clusters, notes=()) if total.notes else each.clusters
        kinds, has_merged = kinds | each.kinds, has_merged or each.has_merged
        if has_merged and len(kinds) > 1:  # 6 is 6.0 only if no label of any share is a word
            raise Undealt
    return total


def squares_by_cluster(regression: Regression, key: Key, residuals: Residuals) -> Entries:
    """Each cluster's Σ wz² by cell for the first set of instruments, from another pass.

    The table is (clusters, C), with the layers of `ClusterTabulator.squares`.
    """
    tabulator = ClusterTabulator.of(regression, key, residuals)
    tables = _one_pass(regression, _Work(tabulator), np.inf).open
    tables, _ = regression.first_pass.with_typed_labels(tables)
    return tabulator.squares(tables.summed(), tabulator.terms.sets[0])


@dataclass(frozen=True)
class _Progress:
    """The sums of the clusters that are still open, and the totals of the finished ones."""

    open: Tables = field(default_factory=Tables)
    whole: Clusters = field(default_factory=Clusters)
    ranges: tuple[tuple[float, float], ...] = ()  # each chunk's lowest and highest cluster


class _Share(NamedTuple):
    """The totals of one share, and how its labels were given their types."""

    clusters: Clusters
    kinds: set[tuple[bool, ...]]  # whether each column of the key stayed text; empty without rows
    has_merged: bool  # whether two spellings became one label


@dataclass(frozen=True)
class _Work:
    """What a pass does with each chunk, for the clusters in share `share` of `shares`."""

    tabulator: ClusterTabulator
    scores: LookedUpScores | None = None  # if a chunk in order may finish its inner clusters
    leading: int = 0
    share: int = 0
    shares: int = 1

    def __call__(self, rows: Rows) -> _Progress:
        key = self.tabulator.key
        if self.shares > 1:
            is_in = in_share(
                [rows.labels(key, j) for j in range(len(key))], self.share, self.shares
            )
            if not is_in.any():
                return _Progress()
            rows = rows.take(np.flatnonzero(is_in[rows.codings[key].codes]))
        tables, residual_squares = self.tabulator.tabulate(rows)
        whole = Clusters(residual_squares=residual_squares)
        if self.scores is None:
            return _Progress(tables, whole)
        codes, labels = rows.codings[key].codes, _as_numbers(rows.labels(key, self.leading))
        if labels is None:  # its clusters might go on in any other chunk
            return _Progress(tables, whole, ((-np.inf, np.inf),))
        if _ascends(labels) and (_ascends(codes) or _ascends(labels[codes])):
            # Only the first and the last cluster can go on in another chunk.
            start = int(labels.searchsorted(labels[0], "right"))
            stop = int(labels.searchsorted(labels[-1]))
            if start < stop:
                tables, inner = tables.ends_and_middle(key, slice(start, stop))
                whole += _whole(self.tabulator, inner.summed(), self.scores.meats)
        return _Progress(tables, whole, ((labels.min().item(), labels.max().item()),))


def _one_pass(regression: Regression, work: _Work, most_floats: float) -> _Progress:
    """Read the rows, raising StartAgain if the open clusters take over `most_floats`."""
    keys = [*work.tabulator.terms.keys, work.tabulator.key]
    progress = regression.first_pass.reduce(work, partial(_merged, most_floats), keys)
    if not (progress.whole.count and _overlap(progress.ranges)):
        return progress
    del progress  # some of the clusters that were finished were not whole after all
    return _one_pass(regression, replace(work, scores=None), most_floats)


def _finished(
    regression: Regression, work: _Work, scores: LookedUpScores | None, most_floats: float
) -> _Share:
    """Make a pass as `_one_pass` does, after which its open clusters are whole too."""
    progress = _one_pass(regression, work, most_floats)
    if not progress.open.sums:
        return _Share(progress.whole, set(), False)
    first_pass, tabulator = regression.first_pass, work.tabulator
    tables, notes = first_pass.with_typed_labels(progress.open)
    meats_of = (
        partial(scores.meats, threads=first_pass.threads)
        if scores
        else partial(meats_of_many_moments, regression, work.shares)
    )
    whole = _whole(tabulator, tables.summed(first_pass.threads), meats_of)
    return _Share(
        progress.whole + replace(whole, notes=tuple(notes)),
        {tuple(isinstance(each[0], str) for each in tables.labels[tabulator.key])},
        whole.count < progress.open.count(tabulator.key),
    )


def _whole(
    tabulator: ClusterTabulator,
    tables: Tables,
    meats_of: Callable[[list[ClusterSums]], Sequence[Matrix]],
) -> Clusters:
    meats = meats_of(tabulator.sums(tables))
    count = tables.count(tabulator.key)
    if len(tabulator.key) > 1:  # an intersection
        return Clusters(count, meats)
    return Clusters(count, meats, tabulator.spread(tables), tabulator.links(tables))


def _merged(most_floats: float, parts: Iterable[_Progress]) -> _Progress:
    running, whole, ranges = RunningTables(), Clusters(), list[tuple[float, float]]()
    for part in parts:
        running.add(part.open)
        objects = sum(
            len(running.levels[key]) * any(column.dtype == object for column in labels)
            for key, labels in part.open.labels.items()
        )
        if running.floats + _FLOATS_PER_OBJECT * objects > most_floats:
            raise StartAgain
        whole += part.whole
        ranges += part.ranges
    return _Progress(running.total(), whole, tuple(ranges))


def _ascends(values: Array) -> bool:
    return bool((values[1:] >= values[:-1]).all())


def _overlap(ranges: Iterable[tuple[float, float]]) -> bool:
    return any(high > low for (_, high), (low, _) in pairwise(sorted(ranges)))


def _as_numbers(labels: Array) -> Array | None:
    """Labels as numbers, whose order is the same in every batch; None if they are not such.

    Text must be whole numbers in their plainest spelling, so that no other is the same label.
    """
    if labels.dtype != object:
        return labels if labels.dtype.kind in "iuf" else None
    if not isinstance(labels[0], str):
        return as_whole(labels)
    with suppress(TypeError, ValueError, OverflowError):
        numbers = labels.astype(np.int64)
        return numbers if list(map(str, numbers.tolist())) == labels.tolist() else None
    return None
