"""How programs write missing values, truth values and numbers."""

import re
import string
from collections import Counter
from collections.abc import Iterable

from ....support.errors import Note
from ...kinds import are_mostly_numbers

MISSING = {"", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NaT", "NULL", "null", "Null"}
MISSING |= {"\\N", "(null)", "<null>", "[NULL]"}  # databases
MISSING |= {f".{mark}" for mark in ["", "_", *string.ascii_letters]}  # Stata and SAS
MISSING |= {"#NULL!", "-nan", "-NaN"}  # SPSS, by way of Excel; and C
# These are missing among numbers. Among labels they may well be real, and are kept.
NO_NUMBER = {"None", "missing", "na", "NAN"}
MISSING_NUMBERS = MISSING | NO_NUMBER
# Excel's error values are missing among labels. Among numbers they stop the fit.
MISSING_LABELS = MISSING | {"#DIV/0!", "#NAME?", "#NUM!", "#REF!", "#VALUE!"}

PLAIN_TRUTHS = {"true": True, "false": False, "1": True, "0": False}
_TRUTH_WORDS = [("t", "f"), ("yes", "no"), ("y", "n"), (".t.", ".f."), (".true.", ".false.")]
_TRUTH_WORDS += [("wahr", "falsch"), ("vrai", "faux"), ("verdadero", "falso")]  # Excel, translated

# Thousands separators besides a point or a comma: two kinds of apostrophe and three of space.
GROUP_MARKS = "'’ \u00a0\u202f"
# 1,234 and 1.234 are ambiguous: the mark may be a decimal mark or a thousands separator.
UNCLEAR = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_DECIMAL = re.compile(rf"[-+−]?[\d{GROUP_MARKS}]*([.,])\d+([eE][-+]?\d+)?")
_GROUPED = re.compile(r"[-+−]?[1-9]\d{0,2}(?P<mark>[.,])(\d{2,3}(?P=mark))*\d{3}([.,]\d+)?")
_ENOUGH_VOTES = 200


def truth_values(sample: Iterable[str], may_be_text: bool) -> dict[str, bool] | None:
    """Recognise a column of truth values, such as yes and no, from its first values.

    Returns the meaning of each word in lower case, or None if the column holds something else.
    `may_be_text` says that the column's role also allows labels. Words other than true and false
    must then show both of their pair, since F alone may stand for female.
    """
    words = {value.lower() for value in sample if value not in MISSING_LABELS}
    if words & {"true", "false"} and (words <= PLAIN_TRUTHS.keys() or not may_be_text):
        return PLAIN_TRUTHS
    for yes, no in _TRUTH_WORDS:
        if words == {yes, no} or (words and words < {yes, no} and not may_be_text):
            return {yes: True, no: False, "true": True, "false": False}
    return None


def holds_text(sample: Iterable[str]) -> bool:
    """Whether under half of a column's first distinct values look like numbers.

    Missing values are not counted, nor are words such as None unless there is nothing else.
    """
    present = {value for value in sample if value not in MISSING_LABELS}
    return not are_mostly_numbers(present - NO_NUMBER or present)


def decimal_mark_shown(values: Iterable[str]) -> str | None:
    """Tell the decimal mark by a vote among numbers, in which those such as 1,234 abstain.

    Values that are not numbers are ignored. Returns None if no value shows the mark.
    """
    votes = Counter[str]()
    for value in values:
        if UNCLEAR.fullmatch(value):
            continue
        if found := _DECIMAL.fullmatch(value):
            votes[found[1]] += 1
        elif found := _GROUPED.fullmatch(value):
            votes[other_mark(found["mark"])] += 1
        if found and votes.total() == _ENOUGH_VOTES:
            break
    return max(votes, key=votes.__getitem__, default=None)


def other_mark(mark: str) -> str:
    """Swap a point for a comma, or a comma for a point."""
    return "," if mark == "." else "."


def missing_label_notes(name: str, words: Iterable[str]) -> Iterable[Note]:
    """A note for each word that was read as a missing label, and a doubt if it could be real."""
    for word in words:
        text = (
            f"{word!r} in {name!r} was read as missing, and its rows were dropped. If it is a "
            "real label, rename it or load the file yourself."
        )
        yield Note(text, is_doubt=word[0] not in ".\\")
