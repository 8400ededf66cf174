"""How programs write missing values, truth values and numbers."""

import re
import string
from collections import Counter
from collections.abc import Iterable

from ...kinds import are_mostly_numbers

MISSING = {"", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NaT", "NULL", "null", "Null"}
MISSING |= {"\\N", "(null)", "<null>", "[NULL]"}  # databases
MISSING |= {f".{mark}" for mark in ["", "_", *string.ascii_letters]}  # Stata and SAS
MISSING |= {"#NULL!"}  # SPSS, by way of Excel
# These may well be labels, but are no numbers.
NO_NUMBER = {"None", "missing", "na", "NAN"}
MISSING_NUMBERS = MISSING | NO_NUMBER
# Among numbers, Excel's errors stop the fit.
MISSING_LABELS = MISSING | {"#DIV/0!", "#NAME?", "#NUM!", "#REF!", "#VALUE!"}

PLAIN_TRUTHS = {"true": True, "false": False, "1": True, "0": False}
_TRUTH_WORDS = [("t", "f"), ("yes", "no"), ("y", "n"), (".t.", ".f."), (".true.", ".false.")]
_TRUTH_WORDS += [("wahr", "falsch"), ("vrai", "faux"), ("verdadero", "falso")]  # Excel, translated

# Besides a point or a comma: an apostrophe or a space, each of two or three kinds.
GROUP_MARKS = "'’ \u00a0\u202f"
# 1,234 and 1.234 show nothing: each mark may stand before decimals or before thousands.
UNCLEAR = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_DECIMAL = re.compile(rf"[-+−]?[\d{GROUP_MARKS}]*([.,])\d+([eE][-+]?\d+)?")
_GROUPED = re.compile(r"[-+−]?[1-9]\d{0,2}(?P<mark>[.,])(\d{2,3}(?P=mark))*\d{3}([.,]\d+)?")


def truth_values(sample: Iterable[str], may_be_text: bool) -> dict[str, bool] | None:
    """The meaning of each lower-case word, if a column holds truth values.

    One that `may_be_text` must show both of a pair: F alone may stand for female.
    """
    words = {value.lower() for value in sample if value not in MISSING_LABELS}
    if words & {"true", "false"} and (words <= PLAIN_TRUTHS.keys() or not may_be_text):
        return PLAIN_TRUTHS
    for yes, no in _TRUTH_WORDS:
        if words == {yes, no} or (words and words < {yes, no} and not may_be_text):
            return {yes: True, no: False, "true": True, "false": False}
    return None


def holds_text(sample: Iterable[str]) -> bool:
    """Whether a column that may hold labels or numbers holds labels."""
    present = {value for value in sample if value not in MISSING_LABELS}
    return not are_mostly_numbers(present - NO_NUMBER or present)


def decimal_mark_shown(values: Iterable[str]) -> str | None:
    """The mark that most of these numbers show to be the decimal one, if any does."""
    votes = Counter[str]()
    for value in values:
        if UNCLEAR.fullmatch(value):
            continue
        if found := _DECIMAL.fullmatch(value):
            votes[found[1]] += 1
        elif found := _GROUPED.fullmatch(value):
            votes[other_mark(found["mark"])] += 1
    return votes.most_common(1)[0][0] if votes else None


def other_mark(mark: str) -> str:
    """A comma for a point, and a point for a comma."""
    return "," if mark == "." else "."
