"""Whether a step gives each row a value that depends on that row alone, told by trying it.

Only then do batches give what one table would. A batch may happen to hide a dependence, as one year
of data hides that of year - year.min(). So its rows are tried among others, made from them, that
have other values and a long run of gaps.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import compress, pairwise
from typing import Any

import numpy as np
import pandas as pd

from ..support.arrays import Ints, Mask
from .series import gaps_in, is_column, kind, plain, taken, with_gaps

_ROWS, _GAPS = 32, 4096


class Trial:
    """Tries a step, which `run` computes from its operands, on a few of a batch's `size` rows."""

    def __init__(
        self, run: Callable[[Sequence[Any], int], Any], operands: Sequence[Any], size: int
    ) -> None:
        self._run, self._operands, self._size = run, operands, size
        self._are_columns = [is_column(each, size) for each in operands]
        self._rows = np.linspace(0, size - 1, _ROWS).astype(np.int64)

    def looks_at_other_rows(self, result: Any, is_quick: bool) -> bool:
        """Whether any row's value changes with the company that it keeps.

        With `is_quick` only the batch's own rows are tried. That is enough if it is the whole
        table, or if a sample has had the full trial.
        """
        if not is_column(result, self._size):
            return True
        if is_quick:
            return not self._holds_for_own_rows(result)
        for operands, size, whole in self._samples():
            if not _agree(taken(whole, slice(_ROWS)), taken(result, self._rows)):
                return True
            cuts = sorted([0, 1, _ROWS + _ROWS // 2, size // 2, size])
            parts = (np.arange(size)[start:stop] for start, stop in pairwise(cuts))
            return not all(self._gives(operands, rows, whole) for rows in parts if len(rows))
        return True

    def depends_on_order(self, result: Any) -> bool:
        """Whether any row's value changes with the order of the rows."""
        if not is_column(result, self._size):  # a moving window does, unless it is within groups
            windows = pd.api.typing
            return type(result) in (
                windows.Rolling,
                windows.Expanding,
                windows.ExponentialMovingWindow,
            )
        if not any(self._are_columns) or self._holds_for_own_rows(result):  # as within groups
            return False
        # A few thousand rows tell a lag, which goes by order, from a mean, which does not.
        rows = np.union1d(np.arange(min(self._size, _GAPS)), self._rows_with_gaps())
        with suppress(Exception):  # as poly may on rows that are all alike
            whole = self._run(part := self._part(self._operands, rows), len(rows))
            return not self._gives(part, np.arange(len(rows))[::-1], whole, recodes=False)
        return False

    def _holds_for_own_rows(self, result: Any) -> bool:
        return self._gives(self._operands, self._rows_with_gaps()[::-1], result)

    def _rows_with_gaps(self) -> Ints:
        """The chosen rows, and those of each operand's last gaps."""
        each = map(gaps_in, compress(self._operands, self._are_columns))
        last = (np.flatnonzero(gaps)[-_ROWS:] for gaps in each if gaps is not None)
        return np.concatenate([self._rows, *last])

    def _part(self, operands: Sequence[Any], rows: Ints) -> list[Any]:
        each = zip(operands, self._are_columns, strict=True)
        return [taken(values, rows) if is_so else values for values, is_so in each]

    def _samples(self) -> Iterator[tuple[list[Any], int, Any]]:
        """The operands, size and result of ever plainer samples, but for those that fail."""
        for is_varied, gaps in ((True, _GAPS), (False, _GAPS), (True, 0), (False, 0)):
            with suppress(Exception):  # the made-up values may be outside its domain
                operands, places = list(self._operands), np.flatnonzero(self._are_columns)
                turns = np.append(np.full(2 * _ROWS, -1), np.arange(gaps) % len(places))
                turns[-1] = -1  # a last value, to fill backwards from
                for turn, at in enumerate(places):
                    operands[at] = self._sample(operands[at], is_varied, turns == turn)
                whole = self._run(operands, size := 2 * _ROWS + gaps)
                if is_column(whole, size):
                    yield operands, size, whole

    def _sample(self, values: Any, is_varied: bool, is_gap: Mask) -> Any:
        """The chosen rows, then the same in reverse and changed, and so on with the gaps."""
        rows = np.resize(np.append(self._rows, self._rows[::-1]), len(is_gap))
        is_changed = np.arange(len(rows)) // _ROWS == 1
        sample = taken(values, rows)
        if is_varied and sample.ndim == 1:
            sample = _varied(pd.Series(sample), is_changed)
            sample = sample.to_numpy() if isinstance(values, np.ndarray) else sample
        # NumPy's own arrays can have gaps only among floats.
        if isinstance(values, np.ndarray):
            return np.where(is_gap, np.nan, sample.T).T if kind(values) == "f" else sample
        return with_gaps(sample, is_gap)

    def _gives(self, operands: Sequence[Any], rows: Ints, whole: Any, recodes: bool = True) -> bool:
        """Whether some rows, by themselves and in this order, get the values that they have."""
        part = self._part(operands, rows)
        try:
            found = self._run(list(map(_recoded, part)) if recodes else part, len(rows))
        except Exception:
            return False
        return is_column(found, len(rows)) and _agree(found, taken(whole, rows))


def _varied(values: Any, where: Any) -> Any:
    """Other values of the same type in some rows."""
    steps = np.where(where, np.arange(len(values)) % 3 + 1, 0)
    if isinstance(values.dtype, pd.CategoricalDtype):
        codes = (values.cat.codes.to_numpy() + steps) % len(values.dtype.categories)
        return values.mask(where, pd.Categorical.from_codes(codes, dtype=values.dtype))
    match kind(values):
        case "b":
            return values ^ where
        case "i" | "u" | "f":
            return values + steps.astype(getattr(values.dtype, "numpy_dtype", values.dtype))
        case "M" | "m":
            return values + pd.to_timedelta(400 * steps, "D").as_unit("s")
        case "U":
            return values.mask(where, values + "0")
    return values


def _recoded(values: Any) -> Any:
    """A categorical with other codes, as another batch may have if its order means nothing."""
    if (
        isinstance(dtype := getattr(values, "dtype", None), pd.CategoricalDtype)
        and not dtype.ordered
    ):
        return values.cat.reorder_categories(dtype.categories[::-1])
    return values


def _agree(one: Any, other: Any) -> bool:
    """Whether two columns have the same values, in whatever types and but for rounding."""
    if np.shape(one) != np.shape(other):
        return False
    if np.ndim(one) == 2:
        pairs = zip(np.asarray(one).T, np.asarray(other).T, strict=True)
        return all(_agree(plain(a), plain(b)) for a, b in pairs)
    if ((gaps := np.asarray(pd.isna(one))) != np.asarray(pd.isna(other))).any():
        return False
    one, other = np.asarray(one[~gaps]), np.asarray(other[~gaps])
    if "f" in (kinds := {kind(one), kind(other)}) and kinds <= {*"biuf"} and len(one):
        rounding = 1e-5 if np.float32 in (one.dtype, other.dtype) else 1e-9
        size = np.abs(np.nan_to_num(one.astype(float), posinf=0, neginf=0)).mean()
        return bool(np.allclose(one, other, rounding, rounding * size))
    return one.tolist() == other.tolist()
