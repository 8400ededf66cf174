"""What an expression may call: NumPy as np, formulaic's transforms, Python's own, and lags."""

import builtins
from functools import cache, partial
from numbers import Integral
from typing import Any

import numpy as np

from ..support.arrays import Ints
from ..support.errors import InputError

MOST_DEGREES = 1000  # the columns of a transform such as poly
PANEL_FUNCTIONS = ("lag", "diff")


@cache
def namespace() -> dict[str, Any]:
    """The functions by name."""
    from formulaic.transforms import TRANSFORMS

    found = vars(builtins) | {k: v for k, v in TRANSFORMS.items() if k not in ("C", "hashed", "Q")}
    for name, function in found.items():
        if getattr(function, "__is_stateful_transform__", False):
            found[name] = partial(_on_finite_rows, function)
    # formulaic 1.2's exp10 gives x¹⁰.
    return found | {"exp10": partial(np.power, 10.0), "lag": lag, "diff": diff}


def lag(values: Any, offset: int = 1, *, unit: Any = None, time: Any = None) -> Any:
    """The value that a row's unit had `offset` periods earlier, or missing if it has no such row.

    `unit` is a column or a list of them, and is left out for a single series. `time` counts periods
    in whole numbers, or holds pandas periods. Without it, the lag is by position in the table.
    """
    import pandas as pd

    if isinstance(offset, bool) or not isinstance(offset, Integral):
        raise InputError("its second argument must be a whole number: lag(x, 2, unit=…, time=…)")
    values = pd.Series(values) if np.ndim(values) == 1 else pd.DataFrame(values)
    if time is None:
        if unit is not None:
            raise InputError("it has a unit but no time, which it needs to see gaps: add time=")
        return values.shift(offset)
    units = [] if unit is None else list(unit) if isinstance(unit, list | tuple) else [unit]
    rows = _earlier_rows(list(map(pd.Series, units)), pd.Series(time), offset)
    return values.reset_index(drop=True).reindex(rows).set_axis(values.index)


def diff(values: Any, offset: int = 1, *, unit: Any = None, time: Any = None) -> Any:
    """The change since `offset` periods earlier. The arguments are those of `lag`."""
    values = values.astype(float) if values.dtype.kind == "b" else values
    return values - lag(values, offset, unit=unit, time=time)


def _earlier_rows(units: list[Any], time: Any, offset: int) -> Ints:
    """For each row, the row of the same unit `offset` periods before it, or -1."""
    import pandas as pd

    known = np.flatnonzero(np.logical_and.reduce([each.notna() for each in (*units, time)]))
    periods, parts = _periods(time.iloc[known]), [each.array[known] for each in units]
    index = pd.MultiIndex.from_arrays([*parts, periods])
    if not index.is_unique:
        row = known[index.duplicated().argmax()]
        where = " and ".join(str(each.iloc[row]) for each in (*units, time))
        raise InputError(
            f"several rows have {where} as their {'unit and time' if units else 'time'}. Give a "
            "unit that tells them apart, or drop the repeats"
        )
    found = index.get_indexer(index.set_levels(index.levels[-1] - offset, level=-1))
    rows = np.full(len(time), -1)
    rows[known] = np.where(found < 0, -1, known[found])
    return rows


def _periods(time: Any) -> Ints:
    import pandas as pd

    if isinstance(time.dtype, pd.CategoricalDtype):
        time = time.astype(time.dtype.categories.dtype)
    if isinstance(time.dtype, pd.PeriodDtype):
        return time.array.asi8
    if time.dtype.kind not in "biuf" or (time != np.floor(time)).any():
        raise InputError(
            "its time must count periods in whole numbers. For dates, say what a period is, as "
            "time=date.dt.year or time=date.dt.to_period('M')"
        )
    return time.astype(np.int64).to_numpy()


def _on_finite_rows(transform: Any, values: Any, *arguments: Any, **options: Any) -> Any:
    """Apply a transform such as center to the finite values alone, and keep the others as they are.

    Otherwise one missing value would make the mean that it learns missing, and so every row.
    """
    sizes = [*arguments[:1], options.get("df"), options.get("degree")]
    is_basis = transform.__name__ not in ("center", "scale", "standardize")
    if is_basis and any(isinstance(each, Integral) and int(each) > MOST_DEGREES for each in sizes):
        raise InputError(f"it would have over {MOST_DEGREES:,} columns, which is the limit")
    values = np.asarray(values, np.float64)
    is_finite = np.isfinite(values)
    found = transform(values[is_finite], *arguments, **options)
    found = np.column_stack(list(found.values())) if isinstance(found, dict) else np.asarray(found)
    result = np.empty((len(values), *found.shape[1:]))
    result.T[...], result[is_finite] = values, found
    return result
