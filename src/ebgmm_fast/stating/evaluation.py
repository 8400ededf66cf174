"""Evaluate an expression on a batch. Its columns reach it as pandas series, whatever held them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..data.columns import Column
from ..data.frames import open_column, open_columns
from ..data.kinds import is_categorical
from ..data.numbering import number_groups
from ..support.arrays import Mask
from ..support.errors import InputError, InputTypeError
from ..support.labels import as_list
from .expressions import Expression, namespace
from .operators import helpers


def evaluate(expression: Expression, table: Mapping[str, Any]) -> dict[str, Any]:
    """Compute an expression's columns for one batch.

    One column goes under the expression's name, and several under name[1], name[2] and so on. A
    row's result is missing if it lacks a required input, or if a missing value was compared. Raises
    InputError if the code fails, or does not give a value for each row in order.
    """
    opened = open_columns(table, [], [column for _, column in expression.columns])
    size = opened.labels[0].size
    inputs = {name: _series(column, table[column]) for name, column in expression.columns}
    is_missing = np.zeros(size, bool)
    for name in expression.required:
        is_missing |= inputs[name].isna().to_numpy()
    # An expression that may look at other rows gets every row. Any other gets only complete ones.
    is_left_out = np.zeros(size, bool) if expression.obstacle else is_missing.copy()
    if is_left_out.any():
        inputs = {name: series[~is_left_out] for name, series in inputs.items()}
    result, is_undefined = _run(expression, inputs)
    if is_undefined.any():
        is_missing[~is_left_out] |= is_undefined
    columns = {expression.name: result}
    if np.ndim(result) == 2:
        columns = {f"{expression.name}[{k}]": each for k, each in enumerate(result.T, 1)}
    if not is_missing.any():
        return columns
    is_kept = ~is_missing[~is_left_out]
    return {name: _with_gaps(each[is_kept], is_missing) for name, each in columns.items()}


def _run(expression: Expression, inputs: dict[str, Any]) -> tuple[Any, Mask]:
    """Run the code. Return the resulting array, and the rows that compared a missing value."""
    index = next(iter(inputs.values())).index
    size, is_undefined = len(index), np.zeros(len(index), bool)
    try:
        with np.errstate(all="ignore"):  # NaN is then dropped, and an infinity refused
            result = eval(expression.code, namespace() | inputs | helpers(is_undefined))
    except Exception as error:  # the code is the user's
        if not size:  # a column without any value has no type to go by
            return np.zeros(0), is_undefined
        hint = " For a power, write **." if "^" in expression.name else ""
        cause = f"{type(error).__name__}: {error}"
        raise InputError(
            f"The term {expression.name} cannot be computed ({cause}).{hint}"
        ) from error
    if isinstance(result, pd.Series):
        if not result.index.equals(index):
            raise InputError(f"The term {expression.name} reorders or drops rows.")
        result = result.to_numpy() if isinstance(result.dtype, np.dtype) else result.array
    elif not isinstance(result, pd.api.extensions.ExtensionArray):
        result = np.asarray(result)
    if result.ndim not in (1, 2) or len(result) != size:
        raise InputError(f"The term {expression.name} does not give a value for each row.")
    return result, is_undefined


def _with_gaps(values: Any, is_missing: Mask) -> Any:
    """Spread values over the rows that are not missing, and mark the other rows as missing."""
    if not isinstance(values, np.ndarray):
        return values.take(np.where(is_missing, -1, np.cumsum(~is_missing) - 1), allow_fill=True)
    whole = np.zeros(len(is_missing), values.dtype)
    if values.dtype == object:
        whole[:] = None
    whole[~is_missing] = values
    return np.ma.MaskedArray(whole, is_missing)


def _series(name: str, values: Any) -> Any:
    """Convert a column to a pandas series.

    Numbers become float64, since age**2 overflows an int8 and loses digits in a float32.
    """
    try:
        column = open_column(name, values, numeric=True)
        numbers, is_missing = column.read(slice(0, column.size))
    except InputTypeError:
        if isinstance(values, pd.Series):
            return values.reset_index(drop=True)
        labels = _labels(column := open_column(name, values, numeric=False))
        if categories := column.categories():
            return labels.astype(pd.CategoricalDtype(categories, ordered=True))
        return labels.astype("category") if is_categorical(values) else labels
    if numbers.dtype.kind in "iu" and numbers.itemsize == 8 and len(numbers):
        present = numbers if is_missing is None else np.where(is_missing, 0, numbers)
        if max(int(present.max()), -int(present.min())) > 2**53:
            raise InputError(
                f"Column {name!r} holds whole numbers too large for a formula to compute with "
                "exactly. Compute the term beforehand."
            )
    if is_missing is not None or numbers.dtype != bool:
        numbers = numbers.astype(np.float64, copy=is_missing is not None)
    if is_missing is not None:
        numbers[is_missing] = np.nan
    return pd.Series(numbers, copy=False)


def _labels(column: Column) -> Any:
    """Decode a whole column of labels into a pandas series."""
    if not column.size:
        return pd.Series([], dtype=str)
    raw, is_missing = column.read(slice(0, column.size))
    present = raw if is_missing is None else raw[~is_missing]
    groups, first_rows = number_groups([present], len(present))
    labels = pd.Series(as_list(column.decode(present[first_rows])) or [""]).array.take(groups)
    return pd.Series(labels if is_missing is None else _with_gaps(labels, is_missing), copy=False)
