"""Look at a source's first rows to tell which of a statement's factors are labels."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from ..data.kinds import holds_numbers, kind_of
from ..data.selection import Needs, Transform
from ..data.sources.base import RowSource
from ..data.spec import distinct
from ..support.errors import InputError, Note
from .expressions import Expression
from .statement import Factor, Statement


class Columns(NamedTuple):
    """The columns that one factor stands for. Only a transform such as poly gives more than one."""

    names: tuple[str, ...]
    are_labels: bool


@dataclass(frozen=True)
class Factors:
    """A statement's factors, once the data has shown what each one is."""

    columns: dict[Factor, Columns]
    needs: Needs  # the source's columns to read, none of them undecided
    transforms: tuple[Transform, ...]  # they compute the expressions' columns for a batch
    notes: tuple[Note, ...]  # doubts about columns that were taken as labels

    @classmethod
    def of(cls, statement: Statement, source: RowSource, is_shard: bool) -> "Factors":
        """Sample a source, and decide which factors are numbers and which are labels.

        The source need not have a selection yet. `is_shard` says that the statistics of these rows
        may be added to those of others. Every expression must then be row-wise, even for a table in
        memory.

        Raises InputError if an expression may look at other rows and would not see them all, has a
        column's name, or has several columns and is used as a label.
        """
        factors = statement.factors
        expressions = list(dict.fromkeys(each.expression for each in factors if each.expression))
        for expression in expressions:
            _require_row_wise(expression, source, is_shard)

        def given_as(kind: str) -> tuple[str, ...]:
            return tuple(f.name for f in factors if f.kind == kind and not f.expression)

        inputs = distinct((name for _, name in each.columns) for each in expressions)
        numbers = given_as("numbers") + statement.weights
        labels = distinct([given_as("labels"), statement.dependence])
        needs = Needs(numbers, labels, distinct([given_as("either"), inputs]))
        sample = source.sample(needs) if needs.undecided else {}
        results, transforms = _evaluated(expressions, sample, source.is_whole)
        if taken := {*needs.columns} & {name for each in results.values() for name in each}:
            raise InputError(f"{min(taken)} is both a term and a column's name. Rename the column.")

        columns, notes = {}, list[Note]()
        for factor in factors:
            own = results[factor.expression] if factor.expression else {factor.name: None}
            are_labels = factor.kind == "labels"
            if factor.kind == "either":
                name = next(iter(own))
                are_labels, doubts = kind_of(name, (own if factor.expression else sample)[name])
                notes += doubts
            if are_labels and len(own) > 1:
                raise InputError(f"The term {factor.name} has several columns, and is not a label.")
            columns[factor] = Columns(tuple(own), are_labels)
        texts = tuple(name for name in needs.undecided if not holds_numbers(name, sample[name]))
        needs = Needs(
            distinct([numbers, (name for name in needs.undecided if name not in texts)]),
            distinct([labels, texts]),
        )
        return cls(columns, needs, transforms, tuple(notes))


def _require_row_wise(expression: Expression, source: RowSource, is_shard: bool) -> None:
    if expression.obstacle and (is_shard or not source.is_whole):
        where = "statistics that add across shards" if is_shard else "files, batches or Dask"
        raise InputError(
            f"The term {expression.name} cannot be used with {where}: {expression.obstacle} may "
            "learn from other rows, and would see only some. Write it with fixed numbers, as "
            "I((x - 40) / 10) or poly(x, 2, raw=True), or give iv one table in memory."
        )


def _evaluated(
    expressions: list[Expression], sample: Mapping[str, Any], is_whole: bool
) -> tuple[dict[Expression, dict[str, Any]], tuple[Transform, ...]]:
    """Each expression's columns in the sample, and the transforms that give them for a batch.

    If the sample is the whole table, its results are reused rather than computed again.
    """
    if not expressions:
        return {}, ()
    from .evaluation import evaluate  # imports pandas

    results = {each: evaluate(each, sample) for each in expressions}
    if not is_whole:
        return results, tuple(partial(evaluate, each) for each in expressions)
    known = {name: column for each in results.values() for name, column in each.items()}
    return results, (lambda table: known,)
