"""From the bytes of a text file's fields to numbers, truth values and labels."""

import re
from collections.abc import Callable, Iterable
from itertools import chain
from typing import Any

from ....support.errors import InputError, Note
from ...kinds import SAMPLE_ROWS, are_mostly_numbers
from .records import LITERAL_QUOTE
from .spellings import (
    GROUP_MARKS,
    MISSING_LABELS,
    MISSING_NUMBERS,
    NO_NUMBER,
    PLAIN_TRUTHS,
    UNCLEAR,
    decimal_mark_shown,
    missing_label_notes,
    other_mark,
    truth_values,
)
from .stream import decoded

_NUMBER = r"(?i)^-?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf(inity)?|nan)$"


class NumberFormat:
    """The way in which a file writes numbers, learnt from the numbers themselves.

    `samples` has the first values of each of the model's numeric columns. If those leave a doubt,
    `first_fields` is called for the first rows of all columns. `mark` is the decimal mark, which is
    None until some number shows it. `notes` gains a note for each column that is read with
    thousands separators.
    """

    def __init__(
        self,
        delimiter: str,
        samples: dict[str, list[str]],
        first_fields: Callable[[], Iterable[str]],
        notes: set[Note],
    ) -> None:
        self._delimiter, self._first_fields, self._notes = delimiter, first_fields, notes
        self._blank = {name for name, values in samples.items() if {*values} <= MISSING_NUMBERS}
        self.mark: str | None = None
        # Whether an ambiguous number such as 1,234 may be read with a thousands separator.
        self._is_sure = False
        self._learn_mark(chain(*samples.values()))
        for name, values in samples.items():
            self._settle(name, values)

    def numbers(self, name: str, column: Any, if_labels: str) -> Any:
        """Parse a column of bytes that PyArrow's own conversion has refused, into Arrow float64.

        It may have thousands separators, a typographic minus, padded missing values, or true and
        false. Missing values become nulls. Raises InputError if a value is not a number, or if
        nothing shows which the decimal mark is. `if_labels` is the advice for a stray word.
        """
        import pyarrow as pa
        from pyarrow import compute

        text = as_written(column)
        if meanings := self._late_truths(name, text):
            words = text.cast(pa.binary()).dictionary_encode()
            return truths(name, words, meanings, if_labels).cast("f8")
        if self.mark is None:
            marked = text.filter(compute.match_substring_regex(text, "[.,]"))
            self._settle(name, marked[:SAMPLE_ROWS].to_pylist())

        plain = self._without_thousands(name, compute.replace_substring(text, "−", "-"))
        if self.mark == ",":  # any point that is left must then fail
            plain = compute.replace_substring(compute.replace_substring(plain, ".", "?"), ",", ".")
        plain = compute.replace_substring_regex(plain, r"^\+([\d.])", r"\1")
        if len(wrong := text.filter(compute.invert(compute.match_substring_regex(plain, _NUMBER)))):
            raise _unreadable(name, wrong[0].as_py(), "a number", if_labels)
        return plain.cast(pa.float64())

    def _late_truths(self, name: str, text: Any) -> dict[str, bool] | None:
        """The meaning of each word, if a block holds truth values that the first rows did not."""
        from pyarrow import compute

        if compute.all(compute.match_substring_regex(text, "(?i)^(true|false|0|1)$")).as_py():
            return PLAIN_TRUTHS
        if name not in self._blank:
            return None
        return truth_values(text.drop_null().unique()[:SAMPLE_ROWS].to_pylist(), may_be_text=False)

    def _learn_mark(self, values: Iterable[str]) -> None:
        """Take the decimal mark from some of the model's numbers, if it is not yet known."""
        if self.mark is None and (shown := decimal_mark_shown(values)):
            self.mark, self._is_sure = shown, (shown, self._delimiter) != (",", ",")

    def _settle(self, name: str, values: list[str]) -> None:
        """Set the decimal mark, if it is unknown, from these values or else from all columns."""
        self._learn_mark(values)
        if self.mark or not (unclear := next(filter(UNCLEAR.fullmatch, values), None)):
            return
        has_commas = self._delimiter == ","
        is_plain = has_commas and "." in unclear
        self.mark = "." if is_plain else decimal_mark_shown(self._first_fields())
        self._is_sure = has_commas and self.mark == "."
        if self.mark == unclear[-4] and not is_plain:  # an unused column may be no number at all
            text = (
                f"In {name!r}, {unclear} is read with {self.mark!r} as its decimal mark, which "
                "only the unused columns show. If it marks thousands, save the file without those."
            )
            self._notes.add(Note(text, is_doubt=True))
        if self.mark is None or (has_commas and self.mark == ","):
            raise InputError(
                f"Column {name!r} holds numbers such as {unclear}, where {unclear[-4]!r} may mark "
                "decimals or thousands. Save the file with a decimal point, commas between its "
                "fields and no thousands separators."
            )

    def _without_thousands(self, name: str, text: Any) -> Any:
        """Remove the separators between groups of three digits, or of two as in India."""
        from pyarrow import compute

        marks = GROUP_MARKS + (other_mark(self.mark) if self.mark else "")
        decimals = rf"({re.escape(self.mark or '.')}\d*)?"
        groups = rf"[1-9]\d{{0,2}}([{marks}]\d{{3}})+|[1-9]\d?([{marks}]\d\d)+[{marks}]\d{{3}}"
        is_grouped = compute.match_substring_regex(text, rf"^[-+]?({groups}){decimals}$")
        if not self._is_sure:
            is_unclear = compute.match_substring_regex(text, f"^{UNCLEAR.pattern}$")
            is_grouped = compute.and_not(is_grouped, is_unclear)
        if not compute.any(is_grouped).as_py():
            return text
        self._notes.add(Note(f"{name!r} is read with thousands separators."))
        joined = compute.replace_substring_regex(text, f"[{marks}]", "")
        return compute.if_else(is_grouped, joined, text)


def truths(name: str, column: Any, meanings: dict[str, bool], if_labels: str) -> Any:
    """Convert an Arrow dictionary array of words, as bytes, to booleans with nulls where missing.

    The words in `meanings` are in lower case. Raises InputError if a word is not among them and
    does not stand for a missing value.
    """
    import pyarrow as pa

    words = [decoded(word).strip() for word in column.dictionary.to_pylist()]
    for word in words:
        if word.lower() not in meanings and word not in MISSING_NUMBERS:
            raise _unreadable(name, word, "true or false, as the first rows are", if_labels)
    return pa.array([meanings.get(word.lower()) for word in words], pa.bool_()).take(column.indices)


def labels(name: str, column: Any, notes: set[Note]) -> Any:
    """Decode an Arrow dictionary array of bytes to one of strings, where a missing label is null.

    Text that is not UTF-8 is read as Windows-1252, so none fails. `notes` gains notes on the
    encoding, and on words that were or might be taken as missing.
    """
    import pyarrow as pa

    try:
        texts = column.dictionary.cast(pa.string()).to_pylist()
    except pa.ArrowInvalid:
        texts = list(map(decoded, column.dictionary.to_pylist()))
        notes.add(Note(f"{name!r} is not UTF-8 and was read as Latin-1 (Windows-1252)."))
    bare, stray = set(map(str.strip, texts)), LITERAL_QUOTE.decode()
    notes.update(missing_label_notes(name, bare & MISSING_LABELS - {""}))
    for word in bare & NO_NUMBER:
        notes.add(Note(f"{word!r} in {name!r} is a label like any other, and not missing."))
    known = [None if t.strip() in MISSING_LABELS else t.replace(stray, '"') for t in texts]
    return pa.DictionaryArray.from_arrays(column.indices, pa.array(known, pa.string()))


def as_written(column: Any) -> Any:
    """Decode the bytes of a column of numbers or truth values to text, with nulls where missing."""
    import pyarrow as pa
    from pyarrow import compute

    text = compute.utf8_trim_whitespace(_as_strings(column))
    return compute.if_else(compute.is_in(text, pa.array(MISSING_NUMBERS)), None, text)


def as_plain_text(column: Any, is_padded: bool) -> Any:
    """Decode what `labels` gave, without the surrounding spaces if it `is_padded`."""
    from pyarrow import compute

    words = compute.utf8_trim_whitespace(column.dictionary) if is_padded else column.dictionary
    return words.take(column.indices)


def _as_strings(column: Any) -> Any:
    import pyarrow as pa

    try:
        return column.cast(pa.string())
    except pa.ArrowInvalid:
        return pa.array(list(map(decoded, column.to_pylist())), pa.string())


def _unreadable(name: str, value: str, expected: str, if_labels: str) -> InputError:
    value = value.replace(LITERAL_QUOTE.decode(), '"')[:60]
    remedy = "Correct it, or leave the field empty to drop its row."
    if value.startswith("#"):
        remedy = f"It may be a spreadsheet's error. {remedy}"
    elif are_mostly_numbers([value]):
        remedy = "If it is one, save the column as plain numbers, as -1234.5, with no units."
    elif if_labels:
        remedy = f"{remedy} {if_labels}"
    return InputError(f"Column {name!r} cannot be read: {value!r} is not {expected}. {remedy}")
