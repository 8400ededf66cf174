"""Number the times in a column as periods, so that a lag is a difference of those numbers."""

import datetime
import re
from typing import Any, NamedTuple

import numpy as np

from ...data.levels import as_whole, kinds_of_labels
from ...support.arrays import Array, Floats, Ints
from ...support.errors import InputError, InputTypeError, Note, counted
from ...support.labels import label_key, object_array

_OFF_STEP = 0.1  # of a step; 1990.083 and 1990.167 are months
_MOSTLY_EMPTY = 1 / 3  # times written as 19904 and 19911 leave more than this share empty
_QUARTER_OR_MONTH = re.compile(r"(\d{4})(?:[- ]?Q([1-4])|[-M](0?[1-9]|1[0-2]))", re.I)
_CLOCK = {"D": "day", "h": "hour", "m": "minute", "s": "second", "ms": "millisecond"}
_RENUMBER = "Give dates, or number the periods 1, 2, 3 and so on."


class Periods(NamedTuple):
    """The periods of some times."""

    numbers: Floats  # whole, and from 0
    step: str  # the length of a period, in words

    def gaps(self, name: str) -> list[Note]:
        """A note if some periods have no rows. If many have none, the times may be misread."""
        span = int(self.numbers.max()) + 1
        if not (empty := span - len(np.unique(self.numbers))):
            return []
        text = (
            f"In steps of {self.step}, {name!r} spans {span:,} periods, and no row lies in "
            f"{empty:,} of them. Lags count those too. If they should not, number the periods 1, "
            "2, 3 and so on."
        )
        return [Note(text, is_doubt=empty > _MOSTLY_EMPTY * span)]


def periods_of(name: str, times: Array) -> Periods:
    """Number the `times` of the column `name`, by the longest step that keeps them all apart.

    They may be numbers, dates, durations or pandas periods, or text that spells those. It raises
    `InputTypeError` for anything else, and `InputError` for fractions that have no common step.
    """
    if kinds_of_labels(times) == {"text"}:
        times = object_array([_parsed(name, text) for text in times])
    kind, *others = sorted(kinds_of_labels(times))
    if kind == "Period" and len({each.freqstr for each in times}) == 1:
        return _in_steps(np.array([each.ordinal for each in times]), "period")
    if others or kind not in ("numbers", "dates", "durations", "times in a time zone"):
        raise InputTypeError(
            f"HAC cannot put the times in {name!r} in order: they are of mixed or unknown kinds, "
            f"such as {times[0]!r}. {_RENUMBER}"
        )
    if kind == "numbers":
        whole = as_whole(times)
        return _of_fractions(name, times.astype(float)) if whole is None else _in_steps(whole)
    if kind == "times in a time zone":
        clocks = _as_numpy(object_array([each.replace(tzinfo=None) for each in times]))
        return _of_dates(clocks, clocks - np.array([each.utcoffset() for each in times], "m8[us]"))
    times = _as_numpy(times)
    return _of_clock(times) if kind == "durations" else _of_dates(times, times)


def _parsed(name: str, text: str) -> Any:
    try:
        if found := _QUARTER_OR_MONTH.fullmatch(text := text.strip()):
            year, quarter, month = found.groups()
            return datetime.date(int(year), int(month or 3 * int(quarter)), 1)
        is_number = re.fullmatch(r"-?[\d.]+", text)
        return float(text) if is_number else datetime.datetime.fromisoformat(text)
    except ValueError:
        raise InputTypeError(
            f"HAC cannot read {text!r} in {name!r} as a time. Text must be written as 2001-03-31, "
            f"2001-03 or 2001Q1. {_RENUMBER}"
        ) from None


def _as_numpy(times: Array) -> Array:
    return np.array(list(map(label_key, times))) if times.dtype == object else times


def _of_dates(clocks: Array, instants: Array) -> Periods:
    """Months differ in length and trading days skip weekends, so the calendar is tried too."""
    dates, months = clocks.astype("M8[D]"), clocks.astype("M8[M]").astype(np.int64)
    days = dates.astype(np.int64)
    counts = {"year": months // 12, "quarter": months // 3, "month": months}
    counts |= {"week": (days + 3) // 7, "day": days}  # day 0 is a Thursday
    if np.is_busday(dates).all():
        counts["weekday"] = np.busday_count(dates.min(), dates)
    distinct = len(np.unique(instants))
    found = [_in_steps(c, unit) for unit, c in counts.items() if len(np.unique(c)) == distinct]
    return min([*found, _of_clock(instants)], key=lambda periods: periods.numbers.max())


def _of_clock(times: Array) -> Periods:
    """Instants or durations, in the longest of the clock's units that measures them exactly."""
    for code, unit in _CLOCK.items():
        if ((rounded := times.astype(f"{times.dtype.kind}8[{code}]")) == times).all():
            return _in_steps(rounded.astype(np.int64), unit)
    return _in_steps(times.astype(np.int64), "tick")


def _in_steps(counts: Ints, unit: str = "") -> Periods:
    since = counts - counts.min()
    step = int(np.gcd.reduce(since)) or 1
    return Periods((since // step).astype(float), counted(step, unit) if unit else f"{step:,}")


def _of_fractions(name: str, times: Floats) -> Periods:
    distinct, places = np.unique(times, return_inverse=True)
    gaps = np.diff(distinct)
    steps = np.rint(gaps / gaps.min(initial=np.inf))
    step = gaps.sum() / steps.sum() if len(gaps) else 1.0
    if (np.abs(gaps / step - steps) > _OFF_STEP).any():
        raise InputError(f"The times in {name!r} are not evenly spaced. {_RENUMBER}")
    return Periods(np.append(0.0, steps.cumsum())[places], f"{step:.3g}")
