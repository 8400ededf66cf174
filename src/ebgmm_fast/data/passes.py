"""The passes over a source of rows: which columns to group by, and when a second is needed."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Codes, Floats
from ..errors import InputError, listing
from ..kernels.sums import merge_records
from .batch import Batch, data_changed
from .merging import Merger, merge
from .plan import Plan, TooManyGroups, is_discrete, looks_discrete
from .sources.opening import open_source
from .sources.tables import Table
from .spec import Spec
from .table import Factor, GroupTable, Sums
from .text_labels import typed_labels

_ONE_SHOT = (
    "An iterator can be read only once: pass a list of batches, a function that returns a new "
    "iterator, or files."
)


class Rows:
    """A user's data, ready to be passed over."""

    def __init__(self, data: Any, spec: Spec, threads: int | None) -> None:
        self._spec, self._source = spec, open_source(data, spec, threads)

    def require_second_pass(self, reason: str) -> None:
        if not self._source.is_repeatable:
            raise InputError(f"{reason} {_ONE_SHOT}")

    def only_pass(self) -> GroupTable:
        """The first pass, for a design that must not need a second."""
        # Row order and the size of the first batch must not decide the matter, so a sample
        # refuses only what is certain.
        plan = self._plan_for(self._samples(), is_discrete, "Use iv, which takes a second pass.")
        self._refuse_varying(plan)
        table = self._reduce(plan)
        plan.refuse_continuous(table.fixed, table.nobs)
        return table

    def first_pass(self) -> GroupTable:
        """Count and sum the rows by group.

        If the discrete columns make too many groups, it starts again with the controls, and
        failing that the instruments too, treated as continuous.
        """
        samples = self._samples()
        remedy = None if self._source.is_repeatable else _ONE_SHOT
        plan = self._plan_for(samples, looks_discrete, remedy)
        if plan.one_pass_remedy and not self._spec.cluster:
            self._refuse_varying(plan)
        while True:
            try:
                return self._reduce(plan)
            except TooManyGroups:
                instruments = [name for name in plan.fixed if name in self._spec.instruments]
                fewer = instruments if len(instruments) < len(plan.fixed) else []
                plan = _plan(self._spec, samples, fewer, None)

    def second_pass(self, slopes: Floats, intercepts: Floats) -> Sums:
        """The sums of the first pass again, weighted as `Batch.second_pass` describes."""
        if isinstance(self._source, Table):  # it has kept its groups, and needs no matching
            return self._source.batch.second_pass(slopes, intercepts)
        known = Merger(self._plan)
        known.add(self._as_read)
        second = _SecondPass(self._plan, known, self._merged_groups, slopes, intercepts)
        merge_parts = partial(_merge_reweighted, len(intercepts), len(slopes))
        total = self._source.reduce(second.over, merge_parts)
        if not np.allclose(total.checksum, _checksum(self._as_read), rtol=1e-9, atol=0):
            raise data_changed()
        return total.sums

    def _samples(self) -> dict[str, Floats]:
        if (samples := self._source.peek(Batch.samples)) is None:
            raise InputError("The data has no rows.")
        return samples

    def _plan_for(
        self, samples: dict[str, Floats], test: Callable[[Floats], bool], remedy: str | None
    ) -> Plan:
        regressors = self._spec.instruments + self._spec.controls
        return _plan(self._spec, samples, [n for n in regressors if test(samples[n])], remedy)

    def _refuse_varying(self, plan: Plan) -> None:
        if continuous := plan.varying[: -1 - len(self._spec.treatment)]:
            raise plan.not_in_one_pass(list(continuous))

    def _reduce(self, plan: Plan) -> GroupTable:
        table = self._source.reduce(partial(Batch.first_pass, plan=plan), partial(merge, plan))
        _require_rows(table)
        self._plan, self._as_read = plan, table
        self._merged_groups = np.arange(len(table.counts), dtype=np.int32)
        notes = self._source.notes()
        if self._source.is_text:
            factors, merger = {}, Merger(plan)
            for name, factor in table.factors.items():
                labels, doubts = typed_labels(name, factor.levels)
                factors[name] = Factor(factor.codes, labels)
                notes += doubts
            self._merged_groups = merger.add(replace(table, factors=factors))
            table = merger.table()
        table = replace(table, notes=tuple(notes))
        table.check_magnitudes()
        return table


class _Reweighted(NamedTuple):
    groups: Codes
    sums: Sums
    checksum: Floats


@dataclass(frozen=True)
class _SecondPass:
    """What a batch needs to find its residuals, on whichever machine it is."""

    plan: Plan
    known: Merger
    merged_groups: Codes
    slopes: Floats
    intercepts: Floats

    def over(self, batch: Batch) -> _Reweighted:
        table = batch.first_pass(self.plan)  # the batch is new, and has yet to be grouped
        if (found := self.known.find(table)) is None:
            raise data_changed()
        groups = self.merged_groups[found]
        sums = batch.second_pass(self.slopes, self.intercepts[groups])
        return _Reweighted(groups, sums, _checksum(table))


def _merge_reweighted(count: int, width: int, parts: Iterable[_Reweighted]) -> _Reweighted:
    sums, checksum = Sums.zeros(count, width), np.zeros(1 + width)
    for part in parts:
        merge_records(sums.records, part.groups, part.sums.records, width)
        checksum += part.checksum
    return _Reweighted(np.arange(count, dtype=np.int32), sums, checksum)


def _checksum(table: GroupTable) -> Floats:
    """The rows and each column's sum of squares, which no order of the rows changes."""
    within = [table.within_squares(name).sum() for name in table.varying]
    return np.append(table.nobs, table.sums.weights @ table.sums.means**2 + within)


def _plan(spec: Spec, samples: dict[str, Floats], fixed: list[str], remedy: str | None) -> Plan:
    others = [samples[name] for name in spec.numeric if name not in fixed]
    origin = np.array([np.sort(each)[len(each) // 2] if len(each) else 0.0 for each in others])
    return Plan(spec, tuple(fixed), origin, remedy)


def _require_rows(table: GroupTable) -> None:
    if not len(table.counts):
        dropped = table.dropped
        causes = [f"a missing value in {listing(list(dropped.missing))}"] * bool(dropped.missing)
        causes += ["a weight of zero"] * bool(dropped.zero_weight)
        raise InputError(f"No rows are left: every row has {' or '.join(causes)}.")
