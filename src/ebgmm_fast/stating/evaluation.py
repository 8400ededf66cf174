"""Evaluate an expression on a batch. This is the one contract, whatever source the batch is from.

1. A term gives what pandas would give on the user's own column (`series`, `readings`).
2. But integer and boolean arithmetic cannot overflow, and no column is written to (`operators`).
3. A row that lacks a value lacks whatever is computed from it, even a comparison, unless the term
   deals with the gap itself (`_Run`).
4. A term that looks at other rows is refused unless it sees them all (`row_wise`).
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import reduce
from itertools import islice, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..data.frames import open_columns
from ..data.kinds import are_mostly_numbers
from ..support.arrays import Mask
from ..support.errors import InputError
from .expressions import Expression, Step
from .functions import PANEL_FUNCTIONS
from .operators import Arithmetic, as_condition
from .readings import Reading, Readings
from .row_wise import Trial
from .series import gaps_in, is_column, kind, plain, spread, taken, with_gaps

_MOST_TRIES = 32  # combinations of the columns' readings


class Evaluated(NamedTuple):
    """An expression's result on a batch, and what computing it has shown."""

    columns: dict[str, Any]  # one under its name, or several under name[1], name[2] and so on
    readings: dict[str, Reading]  # of the columns that had values to go by
    by_position: str | None  # if that was asked: the first part that depends on the rows' order


@dataclass(frozen=True)
class Evaluator:
    """Computes an expression's columns for each batch of a source."""

    expression: Expression
    only_some: str | None  # if a batch is not all the rows, the words for what holds them
    is_label: bool = False
    minds_order: bool = False  # whether to find out if it depends on the rows' order
    readings: Mapping[str, Reading] = field(default_factory=dict)  # those that a sample settled
    gives_numbers: bool = False  # whether it did in the sample

    def __call__(self, table: Mapping[str, Any]) -> dict[str, Any]:
        """The expression's columns for a batch, by name."""
        return self.evaluate(table).columns

    def evaluate(self, table: Mapping[str, Any]) -> Evaluated:
        """Compute the expression. Raises InputError if it fails, or the contract refuses it."""
        expression = self.expression
        size = open_columns(table, [], expression.columns).labels[0].size
        columns = {name: Readings(name, table) for name in expression.columns}
        first: tuple[Exception, dict[str, Any]] | None = None
        for readings in self._readings(columns):
            run, inputs = _Run(self, size), {}
            try:
                inputs = {name: each.read(readings[name]) for name, each in columns.items()}
                with np.errstate(all="ignore"):  # NaN is then dropped, and an infinity refused
                    result = run.result(list(inputs.values()))
                break
            except MemoryError:
                raise
            except InputError as error:  # a refusal, which no other reading should get around
                raise InputError(
                    f"The term {expression.name} cannot be computed: {error}."
                ) from error
            except Exception as error:  # the code is the user's
                if not size:  # a column without any value has no type to go by
                    return Evaluated({expression.name: np.zeros(0)}, {}, None)
                first = first or (error, inputs)
        else:
            assert first
            raise _failure(expression.name, *first) from first[0]
        self._check(run, result.values, readings, inputs)
        is_sample = self.only_some and not self.readings
        settled = {n: r for n, r in readings.items() if is_sample and inputs[n].notna().any()}
        return Evaluated(self._as_columns(result, size), settled, run.by_position)

    def _readings(self, columns: dict[str, Readings]) -> Iterator[dict[str, Reading]]:
        """The combinations to try: the first few, and then the last reading of every column."""
        possible = [
            [self.readings[name]]
            if name in self.readings
            else each.possible(self.expression.as_text.get(name))
            for name, each in columns.items()
        ]
        last = tuple(each[-1] for each in possible)
        for each in dict.fromkeys([*islice(product(*possible), _MOST_TRIES), last]):
            yield dict(zip(columns, each, strict=True))

    def _check(
        self, run: "_Run", result: Any, readings: dict[str, Reading], inputs: dict[str, Any]
    ) -> None:
        name = self.expression.name
        if run.across_rows:
            raise InputError(
                f"The term {name} cannot be used with {self.only_some}: {run.across_rows} may "
                "learn from other rows, and would see only some. Give one table in memory, compute "
                "the column beforehand, or write it with fixed numbers, as I((x - 40) / 10)."
            )
        if self.is_label and run.arithmetic.has_rounded and kind(result) == "f":
            raise InputError(
                f"The term {name} gives whole numbers too large to be exact, so its labels could "
                "merge. To combine labels, write C(a):C(b)."
            )
        for column, values in inputs.items():
            if self.expression.makes_text and readings[column] == "whole" and kind(values) == "f":
                raise InputError(
                    f"The term {name} spells out {column!r}, which has whole numbers in its first "
                    "rows and fractions here. Give it one type."
                )

    def _as_columns(self, result: "_Value", size: int) -> dict[str, Any]:
        name, values = self.expression.name, result.values
        if isinstance(values, pd.api.extensions.ExtensionArray | pd.Index | list):
            values = plain(pd.Series(values))
        if not is_column(values, size):
            if isinstance(values, pd.Series):
                raise InputError(f"The term {name} reorders or drops rows.")
            raise InputError(f"The term {name} does not give a value for each row.")
        if self.gives_numbers and isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
            values = plain(values.astype(object))  # map gives one only if no two values meet
        if values.ndim == 1:
            return {name: _for_batch(values, result.unknown)}
        each = enumerate(np.asarray(values).T, 1)
        return {f"{name}[{k}]": _for_batch(plain(one), result.unknown) for k, one in each}


class _Value(NamedTuple):
    """A step's result. For a column, pandas' values may hide gaps, which are marked beside them."""

    values: Any
    unknown: Mask | None = None  # the rows whose values came from a gap, as False from NaN > 0
    excused: Mask | None = None  # the rows whose gaps the term deals with itself


class _Run:
    """One run through an expression's steps."""

    def __init__(self, evaluator: Evaluator, size: int) -> None:
        self._evaluator, self._size, self.arithmetic = evaluator, size, Arithmetic()
        self.across_rows: str | None = None  # the part that may not be run on only some rows
        self.by_position: str | None = None

    def result(self, inputs: list[Any]) -> _Value:
        """The value of the last step, or of the one at which `across_rows` stopped the run."""
        expression, values = self._evaluator.expression, dict[int, _Value]()
        uses = Counter(number for step in expression.steps for number in step.operands)
        for number, each in enumerate([*inputs, *expression.steps]):
            if isinstance(each, Step):
                value = self._after(each, [values[k] for k in each.operands])
                uses.subtract(each.operands)
                for done in {k for k in each.operands if not uses[k]}:
                    del values[done]
            else:
                value = _Value(each)
            if number in expression.handled and is_column(value.values, self._size):
                value = _Value(value.values, None, _any([gaps_in(value.values), value.excused]))
            if self.across_rows:
                break
            values[number] = value
        return value

    def _after(self, step: Step, operands: list[_Value]) -> _Value:
        if step.code == "I(_0)":
            return operands[0]
        values = [each.values for each in operands]
        result = self._computed(step, values, self._size)
        has_unknown = any(each.unknown is not None for each in operands)
        if not step.is_elementwise and self._is_across_rows(step, values, result, has_unknown):
            # Other rows must see the hidden gaps too, as the row after one does in lag(x > 0).
            values = [with_gaps(each.values, each.unknown) for each in operands]
            operands = [_Value(v, None, o.excused) for v, o in zip(values, operands, strict=True)]
            result = self._computed(step, values, self._size) if has_unknown else result
        if not is_column(result, self._size):
            return _Value(result)
        hidden = [self._hidden(step, k, each, result) for k, each in enumerate(operands)]
        if _is_choice(step):  # a branch may be unknown where it is not taken
            is_true = np.asarray(as_condition(values[0]), bool)
            for k, is_taken in ((1, is_true), (2, ~is_true)):
                hidden[k] = None if (rows := hidden[k]) is None else rows & is_taken
        return _Value(result, _any(hidden), _any(each.excused for each in operands))

    def _hidden(self, step: Step, place: int, operand: _Value, result: Any) -> Mask | None:
        """The rows in which an operand's gaps may not show in the result.

        A result that could have a gap and has none is taken at its word, as that of x.ffill() is.
        """
        if not is_column(values := operand.values, self._size) or step.tests_for_gaps:
            return operand.unknown
        is_condition = (_is_choice(step) and place == 0) or _is_for_numpy(step, values)
        is_alike = step.shown and kind(result) == kind(values) and step.action != "astype"
        is_trusted = (
            is_alike or (kind(result) in "fMm?" and step.action != "Pow") or _is_choice(step)
        )
        if (is_trusted and not is_condition) or (gaps := gaps_in(values)) is None:
            return operand.unknown
        return _any([operand.unknown, gaps if operand.excused is None else gaps & ~operand.excused])

    def _computed(self, step: Step, operands: Sequence[Any], size: int) -> Any:
        """Run a step. If it fails on gaps, as astype(int) does, run it on the complete rows."""
        operands = list(operands)
        for k, each in enumerate(operands):
            if step.tests_for_gaps and step.is_function and kind(each) in "biu":
                operands[k] = each.astype(float) if is_column(each, size) else each
            elif _is_for_numpy(step, each) or (k == 0 and _is_choice(step)):
                operands[k] = as_condition(each)
        try:
            result = self.arithmetic.run(step, operands)
        except (InputError, MemoryError):
            raise
        except Exception:
            gaps = _any(gaps_in(each) for each in operands if is_column(each, size))
            if gaps is None:
                raise
            if gaps.all():
                return self._on_blanks(step, operands, size)
            part = [taken(each, ~gaps) if is_column(each, size) else each for each in operands]
            result = self.arithmetic.run(step, part)
            return spread(result, gaps) if is_column(result, size - int(gaps.sum())) else result
        is_spelt = self._evaluator.expression.makes_text and step.shown and is_column(result, size)
        if is_spelt and kind(result) == "f" and "f" not in map(kind, operands):
            return self._as_without_gaps(step, operands, result)
        return result

    def _on_blanks(self, step: Step, operands: list[Any], size: int) -> Any:
        """A failed step without one complete row. An empty column has no type, and may be text."""
        blank = pd.Series(None, range(size), "string")
        as_text = [blank if is_column(v, size) and np.all(pd.isna(v)) else v for v in operands]
        with suppress(Exception):
            return self.arithmetic.run(step, as_text)
        return pd.Series(np.nan, range(size))

    def _as_without_gaps(self, step: Step, operands: list[Any], result: Any) -> Any:
        """Undo pandas' floats for integers with a gap, lest one batch spell 1985 as 1985.0."""
        size = len(result)
        gaps = _any(gaps_in(each) for each in (*operands, result) if is_column(each, size))
        if gaps is None or gaps.all():
            return result
        rows = np.flatnonzero(~gaps)[:2]
        with suppress(Exception):
            few = [taken(each, rows) if is_column(each, size) else each for each in operands]
            if kind(self.arithmetic.run(step, few)) in "iu":
                return plain(pd.Series(result).astype("Int64"))
        return result

    def _is_across_rows(self, step: Step, values: list[Any], result: Any, must_know: bool) -> bool:
        """Try a step as far as anything depends on it, and record what that shows."""
        evaluator, shown = self._evaluator, step.shown or self._evaluator.expression.name
        minds_order = evaluator.minds_order and not self.by_position
        if not (self._size and (evaluator.only_some or must_know or minds_order)):
            return False
        if step.is_function and step.action in PANEL_FUNCTIONS and "time=" in step.code:
            is_across = True  # though one period's rows would not show it
        else:
            trial = Trial(lambda *given: self._aside(step, *given), values, self._size)
            if minds_order and trial.depends_on_order(result):
                self.by_position = shown
            is_settled = len(evaluator.readings) == len(evaluator.expression.columns)
            is_quick = is_settled or not evaluator.only_some
            must_know = must_know or bool(evaluator.only_some)
            is_across = must_know and trial.looks_at_other_rows(result, is_quick)
        if is_across and evaluator.only_some:
            self.across_rows = shown
        return is_across

    def _aside(self, step: Step, operands: Sequence[Any], size: int) -> Any:
        return _Run(self._evaluator, size)._computed(step, operands, size)


def _is_choice(step: Step) -> bool:
    return step.code == "np.where(_0, _1, _2)"


def _is_for_numpy(step: Step, values: Any) -> bool:
    """Whether truth values with gaps go to a function of NumPy, which has no such type."""
    is_nullable = isinstance(getattr(values, "dtype", None), pd.BooleanDtype)
    return is_nullable and step.code.startswith("np.")


def _any(masks: Iterable[Mask | None]) -> Mask | None:
    found = [each for each in masks if each is not None]
    return reduce(np.logical_or, found) if found else None


def _for_batch(values: Any, unknown: Mask | None) -> Any:
    """A column as an array, in which the unknown rows are missing."""
    if isinstance(values, pd.Series) and not isinstance(values.dtype, np.dtype):
        return with_gaps(values, unknown).array
    return np.asarray(values) if unknown is None else np.ma.MaskedArray(np.asarray(values), unknown)


def _failure(name: str, error: Exception, inputs: dict[str, Any]) -> InputError:
    hint = " For a power, write **." if "^" in name else ""
    if ".dt accessor" in str(error):
        hint = " In a text file, dates must be written as 1984-01-24."
    for column, values in inputs.items():
        texts = values.dropna()[:1000].unique() if kind(values) == "U" else []
        if len(texts) and are_mostly_numbers(texts):
            odd = next((each for each in texts if not are_mostly_numbers([each])), texts[0])
            hint += f" {column!r} holds text, such as {odd!r}."
    cause = f"{type(error).__name__}: {error}"
    return InputError(f"The term {name} cannot be computed ({cause}).{hint}")
