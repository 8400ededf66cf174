"""Run one step of an expression as pandas would, but without its traps.

Integers and booleans do not overflow, numbers are not matched against text, and no operand can be
written to.
"""

import operator
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from ..support.errors import InputError
from .expressions import MATCHING, Step
from .functions import namespace
from .series import kind, plain, protected, taken

LOGIC = ("BitAnd", "BitOr", "BitXor", "Invert")
_COMPARISONS = ("Eq", "NotEq", "Lt", "LtE", "Gt", "GtE")
# A bound on the result of each operator that can overflow, from bounds on its operands.
_BOUNDS: dict[str, Any] = {"Add": operator.add, "Sub": operator.add, "Mult": operator.mul}
_BOUNDS |= {"Pow": np.power}
_LARGEST = 2.0**63


class Arithmetic:
    """Runs steps. `has_rounded` says whether an integer outgrew 64 bits, and so became a float."""

    has_rounded = False

    def run(self, step: Step, operands: Sequence[Any]) -> Any:
        """A step's result. Any error is that of the user's code."""
        kinds = list(map(kind, operands))
        _refuse_text_as_number(step, operands, kinds)
        if step.action in LOGIC:
            return _run(step, _for_logic(step.action, operands, kinds))
        if step.action == "Mod" and self.has_rounded and "f" in kinds:
            raise InputError("its whole numbers are too large for a remainder to be exact")
        columns = [k for k, each in zip(kinds, operands, strict=True) if hasattr(each, "dtype")]
        is_exempt = step.action in _COMPARISONS or "f" in columns
        if is_exempt or not {*columns} & {*"biu"}:
            return _run(step, operands)
        is_operator = not step.shown
        operands = [_widened(each, "biu" if is_operator else "iu") for each in operands]
        if is_operator and _cannot_overflow(step.action, operands):
            return _run(step, operands)
        return self._checked_by_floats(step, operands)

    def _checked_by_floats(self, step: Step, operands: Sequence[Any]) -> Any:
        """Run a step on integers or booleans, or on floats if its result would be too large."""
        try:
            result = _run(step, operands)
        except InputError:
            raise
        except (ArithmeticError, TypeError, ValueError):  # as for a negative power
            with suppress(Exception):
                if kind(floats := _run(step, _as_floats(operands))) == "f":
                    self.has_rounded |= bool(np.any(np.abs(floats) >= _LARGEST))
                    return floats
            raise
        if getattr(result, "dtype", None) == np.float16:  # which NumPy picks for booleans
            return _run(step, _as_floats(operands))
        if kind(result) not in "biu" or not hasattr(result, "dtype"):
            return result
        try:  # two rows show cheaply whether the result's type follows its operands' at all
            few = [taken(each, slice(2)) if getattr(each, "ndim", 0) else each for each in operands]
            if kind(_run(step, _as_floats(few))) != "f":
                return result
            floats = _run(step, _as_floats(operands))
        except Exception:  # the step needs integers, as np.gcd does
            return result
        low, high = {"b": (0, 2), "i": (-_LARGEST, _LARGEST), "u": (0, 2 * _LARGEST)}[kind(result)]
        if np.all(((low <= floats) & (floats < high)) | pd.isna(result)):
            return result
        self.has_rounded |= bool(np.any(np.isfinite(floats) & (np.abs(floats) >= _LARGEST)))
        return floats


def as_condition(values: Any) -> Any:
    """Truth values without gaps, in which a missing one is False. Numbers are true unless zero."""
    if kind(values) == "U":
        raise TypeError("text is used as a condition")
    if isinstance(values, pd.Series) and not isinstance(values.dtype, np.dtype):
        return values.astype(float).fillna(0).astype(bool)
    return values


@lru_cache(4096)
def _function(code: str, count: int) -> Any:
    return eval(f"lambda {', '.join(f'_{k}' for k in range(count))}: ({code})", {**namespace()})


def _run(step: Step, operands: Sequence[Any]) -> Any:
    try:
        return plain(_function(step.code, len(operands))(*map(protected, operands)))
    except ValueError as error:
        if "read-only" in str(error):
            raise InputError(f"{step.shown} would write to its operand") from error
        raise


def _refuse_text_as_number(step: Step, operands: Sequence[Any], kinds: list[str]) -> None:
    """Refuse what pandas would answer, though never as meant: "2" == 2, "Yes" * 2 or bool("No")."""
    if step.action in MATCHING and len(operands) > 1:
        column, other = operands[:2]
        is_many = isinstance(other, list | tuple | set | dict | range)
        sought = {kind(each) for each in other if each == each} if is_many else {kinds[1]}
        sides = [{kinds[0]}, sought - {"?"}]
        for text, numbers in (sides, sides[::-1]):
            is_mixed = text == {"U"} and numbers and numbers <= {*"biuf"}
            # A column without any value has no type to go by.
            if is_mixed and not (
                np.all(pd.isna(column)) or (not is_many and np.all(pd.isna(other)))
            ):
                raise TypeError("numbers are compared with text")
    is_truth = step.action.startswith("logical_") or (
        step.action == "astype" and any(each is bool for each in operands)
    )
    if "U" in kinds and (is_truth or step.action == "Mult"):
        raise TypeError("text is used as a number")


def _for_logic(action: str, operands: Sequence[Any], kinds: list[str]) -> Sequence[Any]:
    """& and | on integers work on their bits. Otherwise 0 and 1 are truth values, in any type."""
    if action in LOGIC[:2] and {*kinds} <= {*"iu"}:
        return operands
    found = []
    for each, letter in zip(operands, kinds, strict=True):
        if letter in "iuf":
            numbers = np.asarray(each, float)
            if ((numbers != 0) & (numbers != 1) & ~np.isnan(numbers)).any():
                raise ValueError("&, |, ^ and ~ take conditions, each in its own parentheses")
            each = each == 1 if np.ndim(each) else np.bool_(each == 1)
        found.append(each)
    return found


def _widened(values: Any, kinds: str) -> Any:
    if not hasattr(values, "dtype") or kind(values) not in kinds or values.dtype.itemsize == 8:
        return values
    return values.astype(np.int64 if isinstance(values.dtype, np.dtype) else "Int64")


def _as_floats(operands: Sequence[Any]) -> list[Any]:
    return [
        each.astype(float) if hasattr(each, "dtype") and kind(each) in "biu" else each
        for each in operands
    ]


def _cannot_overflow(action: str, operands: Sequence[Any]) -> bool:
    """Whether an operator is safe on integers, as the extremes of its operands quickly show."""
    if action == "Div" or not all(kind(each) in "biu" for each in operands):
        return True
    if action in ("FloorDiv", "Mod"):
        return bool(np.all(operands[1] != 0))
    if action not in _BOUNDS or "u" in map(kind, operands):
        return False
    arrays = [np.asarray(getattr(each, "values", each)) for each in operands]
    ends = [(float(np.nanmin(each)), float(np.nanmax(each))) for each in arrays]
    is_inverse = action == "Pow" and ends[1][0] < 0
    return (
        not is_inverse and _BOUNDS[action](*(max(-low, high) for low, high in ends)) < _LARGEST / 2
    )
