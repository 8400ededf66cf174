"""Look at a source's first rows to tell which of a statement's factors are labels."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..data.frames import open_column
from ..data.kinds import SAMPLE_ROWS, first_labels, holds_numbers, is_categorical, kind_of
from ..data.selection import Needs, Transform, as_written
from ..data.sources.base import RowSource
from ..data.sources.text.spellings import truth_values
from ..data.spec import distinct
from ..support.errors import InputError, Note
from ..support.labels import NUMBER_TYPES
from .expressions import Expression
from .statement import Factor, Statement

_IF_LABELS = {
    "controls": "If it holds labels, list it under absorb, or put it in C().",
    "instruments": "If it holds labels, list it under cells, or put it in C().",
    "treatment": "If it holds labels, put it in C() in a formula, for a treatment for each level.",
}


class Columns(NamedTuple):
    """The columns that one factor stands for. Only a transform such as poly gives more than one."""

    names: tuple[str, ...]
    are_labels: bool
    add_to_one: bool = False  # whether several do so in every row, as a natural spline's do


@dataclass(frozen=True)
class Factors:
    """A statement's factors, once the data has shown what each one is."""

    columns: dict[Factor, Columns]
    needs: Needs  # the source's columns to read, none of them undecided
    transforms: tuple[Transform, ...]  # they compute the expressions' columns for a batch
    notes: tuple[Note, ...]  # doubts about what the factors were taken to mean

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
        expressions = {
            each: each.given([*filter(source.has_column, each.doubtful)])
            for each in dict.fromkeys(f.expression for f in factors if f.expression)
        }

        def given_as(kind: str) -> tuple[str, ...]:
            return tuple(f.name for f in factors if f.kind == kind and not f.expression)

        inputs = distinct(each.columns for each in expressions.values())
        numbers, either = given_as("numbers") + statement.weights, given_as("either")
        labels = distinct([given_as("labels"), statement.dependence])
        written = distinct([inputs, _multiplied(statement) if source.is_text else ()])
        needs = Needs(numbers, labels, distinct([either, inputs]), written, _advice(statement))
        sample = source.sample(needs) if needs.undecided else {}
        are_numbers = {name: holds_numbers(name, sample[name]) for name in needs.undecided}
        words = _answers_with_levels(statement, sample, are_numbers) if source.is_text else ()
        has_units = bool(statement.dependence) or any(
            all(f.kind == "labels" or not are_numbers.get(f.name, True) for f in term)
            for term in statement.controls
        )
        terms = _Terms(expressions, statement, sample, source, is_shard, has_units)
        if taken := {*needs.columns} & {name for each in terms.results.values() for name in each}:
            raise InputError(f"{min(taken)} is both a term and a column's name. Rename the column.")

        columns, notes = {}, terms.notes
        for factor in factors:
            own = terms.results[factor.expression] if factor.expression else {factor.name: None}
            name, are_labels = next(iter(own)), factor.kind == "labels"
            if factor.kind == "either":
                values = (own if factor.expression else sample)[name]
                if factor in statement.outcome:
                    are_labels = not holds_numbers(name, values)
                elif not (are_labels := name in words):
                    are_labels, doubts = kind_of(name, values)
                    notes += [*doubts, *(_on_categories(name, values) if factor.expression else ())]
            if are_labels and len(own) > 1:
                raise InputError(f"The term {factor.name} has several columns, and is not a label.")
            columns[factor] = Columns(tuple(own), are_labels, len(own) > 1 and _add_to_one(own))
        stored = distinct([(name for name in either if name not in words), terms.stored])
        texts = [name for name in needs.undecided if not are_numbers[name]]
        needs = Needs(
            distinct([numbers, (name for name in stored if are_numbers[name])]),
            distinct([labels, words, texts]),
            written=distinct([terms.written, (name for name in texts if name in inputs)]),
            if_labels=needs.if_labels,
        )
        return cls(columns, needs, terms.transforms, tuple(notes))


class _Terms:
    """A statement's expressions, tried on a sample. If that is the whole table, they are done.

    `stored` and `written` are the columns that later batches must have in each of those forms.
    `has_units` says that the model has clusters or effects, so that the rows may be a panel.
    """

    def __init__(
        self,
        expressions: Mapping[Expression, Expression],
        statement: Statement,
        sample: Mapping[str, Any],
        source: RowSource,
        is_shard: bool,
        has_units: bool,
    ) -> None:
        self.results: dict[Expression, dict[str, Any]] = {}
        self.transforms: tuple[Transform, ...] = ()
        self.stored, self.written, self.notes = list[str](), list[str](), list[Note]()
        if not expressions:
            return
        from .evaluation import Evaluator  # imports pandas
        from .readings import FROM_WRITTEN

        only_some = None if source.is_whole else "files, batches or Dask"
        only_some = "statistics that add across shards" if is_shard else only_some
        labels = {f.expression for f in statement.factors if f.kind == "labels"}
        for key, each in expressions.items():
            evaluator = Evaluator(each, only_some, key in labels, has_units and not only_some)
            self.results[key], readings, by_position = evaluator.evaluate(sample)
            self.notes += [_on_position(by_position)] if by_position else []
            self.stored += [n for n in each.columns if readings.get(n) not in FROM_WRITTEN]
            self.written += [n for n in each.columns if readings.get(n, "written") in FROM_WRITTEN]
            are_numbers = key not in labels and holds_numbers(
                *next(iter(self.results[key].items()))
            )
            self.transforms += (replace(evaluator, readings=readings, gives_numbers=are_numbers),)
        if source.is_whole:
            known = {name: one for each in self.results.values() for name, one in each.items()}
            self.transforms = (lambda table: known,)


def _advice(statement: Statement) -> tuple[tuple[str, str], ...]:
    """How to declare each factor as labels, in words that suit its role. The outcome has none."""
    found = {
        factor.name: advice
        for role, advice in _IF_LABELS.items()
        for term in getattr(statement, role)
        for factor in term
    }
    return tuple(each for each in found.items() if each[0] != statement.outcome[0].name)


def _multiplied(statement: Statement) -> Iterator[str]:
    """The plain columns of undecided kind that stand in a product with another such factor."""
    for term in (*statement.instruments, *statement.controls, *statement.treatment):
        if len(undecided := [each for each in term if each.kind == "either"]) > 1:
            yield from (each.name for each in undecided if not each.expression)


def _answers_with_levels(
    statement: Statement, sample: Mapping[str, Any], are_numbers: Mapping[str, bool]
) -> tuple[str, ...]:
    """The columns of yes and no in a text file that must be labels, as they would be in a frame.

    They are read as truth values, which gives the same fit unless one multiplies a number that is
    not there by itself: x:union has a slope for each answer.
    """

    def holds_answers(name: str) -> bool:
        if not are_numbers.get(name) or (written := sample.get(as_written(name))) is None:
            return False
        meanings = truth_values(first_labels(open_column(name, written, False)), may_be_text=False)
        return meanings is not None and "1" not in meanings

    regressors = (*statement.controls, *statement.treatment)
    present = set(map(frozenset, regressors))
    return distinct(
        [factor.name]
        for term in (*statement.instruments, *regressors)
        for factor in term
        if any(f.kind == "either" and are_numbers.get(f.name, True) for f in {*term} - {factor})
        and (term not in regressors or frozenset(term) - {factor} not in present)
        and holds_answers(factor.name)
    )


def _add_to_one(columns: Mapping[str, Any]) -> bool:
    if not all(
        isinstance(each, np.ndarray) and each.dtype.kind in "biuf" for each in columns.values()
    ):
        return False
    totals = np.ma.masked_invalid(
        sum(each[:: 1 + len(each) // SAMPLE_ROWS] * 1.0 for each in columns.values())
    )
    return bool(totals.count() and np.ma.allclose(totals, 1.0, rtol=1e-9))


def _on_categories(name: str, values: Any) -> list[Note]:
    """A doubt if a term gave a categorical of numbers, as pandas does when it maps one."""
    if not is_categorical(values) or not all(
        isinstance(v, NUMBER_TYPES) for v in values.categories
    ):
        return []
    text = (
        f"The term {name} gives a categorical, and is taken as labels. For its numbers, add "
        ".astype(float); for labels, put it in C()."
    )
    return [Note(text, is_doubt=True)]


def _on_position(part: str) -> Note:
    text = (
        f"{part} goes by the order of the rows, so it runs on from one unit into the next and over "
        "any gap in time. In a panel, name your columns of units and times, as in "
        "lag(x, 1, unit=firm, time=year) or diff(x, unit=firm, time=year)."
    )
    return Note(text, is_doubt=True)
