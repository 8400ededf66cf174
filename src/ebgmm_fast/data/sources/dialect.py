"""How a text file was saved, told from its first lines and the names that it must hold."""

import codecs
import csv
import io
import re
import string
from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice
from typing import NamedTuple

from ...errors import InputError
from ..frames import require_names
from ..kinds import SAMPLE_ROWS, are_mostly_numbers
from ..selection import Needs

MISSING = ["", ".", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null"]
MISSING += [f".{letter}" for letter in string.ascii_lowercase]  # Stata's extended missing values
_EXCEL_ERRORS = {"#DIV/0!", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!"}
NOT_LABELS = {*MISSING, *_EXCEL_ERRORS}  # among numbers, those errors stop the fit
SAMPLE_BYTES = 1 << 20
_DELIMITERS, _MOST_TITLE_LINES = ",;\t|", 50
_SEPARATED = re.compile(r"[-+]?\d*([.,])\d+([eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
# Where Windows-1252 differs from Latin-1. The five bytes that it leaves undefined stay as they are.
_WINDOWS = {b: bytes([b]).decode("cp1252", errors="ignore") or chr(b) for b in range(0x80, 0xA0)}


class Dialect(NamedTuple):
    encoding: str  # for the reader: any that keeps ASCII as it is counts as UTF-8
    delimiter: str
    decimal_point: str
    names: list[str]
    header_lines: int  # up to and including the header
    title_lines: int  # those above the header that are not blank
    booleans: set[str]  # the numeric columns that are written as true and false
    texts: tuple[str, ...]  # the undecided columns that do not hold numbers


def sniff(start: bytes, needs: Needs) -> Dialect:
    encoding = _encoding(start)
    text = decoded(start) if encoding == "utf8" else start.decode(encoding, errors="ignore")
    text = text.removeprefix("\ufeff")
    if len(start) == SAMPLE_BYTES:  # the last line is cut
        text = text[: max(text.rfind("\n"), text.rfind("\r")) + 1]
    wanted = set(needs.columns)

    def lines(delimiter: str) -> Iterator[tuple[list[str], int]]:
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter)
        try:
            for row in reader:
                yield [field.strip() for field in row], reader.line_num
        except csv.Error:  # a field too long for this look; the real reader will judge it
            return

    # The header is the first line with the most of the names, or failing that the most fields.
    candidates = [
        (delimiter, names, end, k)
        for delimiter in _DELIMITERS
        for k, (names, end) in enumerate(islice(lines(delimiter), _MOST_TITLE_LINES))
    ]
    if not candidates:
        raise ValueError("it has no header")
    delimiter, names, end, k = max(candidates, key=lambda c: (len(wanted & {*c[1]}), len(c[1])))
    require_names(needs.columns, names)

    rows = [row for row, _ in islice(lines(delimiter), k + SAMPLE_ROWS)]
    if {len(row) for row in rows[k + 1 :] if row} == {len(names) + 1}:
        names = ["", *names]  # R's write.table gives its row names no heading
    body = [row for row in rows[k + 1 :] if len(row) == len(names)]
    numbers = {n: [row[names.index(n)] for row in body] for n in needs.numbers + needs.undecided}
    texts = tuple(n for n in needs.undecided if n not in needs.numbers and _is_text(numbers[n]))
    numbers = {name: fields for name, fields in numbers.items() if name not in texts}
    booleans = {n for n, v in numbers.items() if {"true", "false"} & set(map(str.lower, v))}
    point, titles = _decimal_point(delimiter, numbers, body), sum(map(any, rows[:k]))
    return Dialect(encoding, delimiter, point, names, end, titles, booleans, texts)


def decoded(text: bytes) -> str:
    """As UTF-8 or, if it is not, as Western text. Different bytes stay different either way."""
    try:
        return codecs.getincrementaldecoder("utf8")().decode(text, final=len(text) < SAMPLE_BYTES)
    except UnicodeDecodeError:
        return text.decode("latin-1").translate(_WINDOWS)


def _is_text(fields: list[str]) -> bool:
    present = [field for field in fields if field not in NOT_LABELS]
    are_truths = {*map(str.lower, present)} <= {"true", "false"}
    return not (are_truths or are_mostly_numbers(present))


def _encoding(start: bytes) -> str:
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even, odd = (start[k:400:2].count(0) for k in (0, 1))
    return "utf8" if max(even, odd) <= len(start[:400]) // 4 else f"utf-16-{'bl'[odd > even]}e"


def _decimal_point(delimiter: str, numbers: dict[str, list[str]], body: list[list[str]]) -> str:
    """The mark that the model's numbers show or, failing them, the other columns'.

    Numbers written the other way then fail to convert.
    """
    if delimiter == ",":
        return "."
    for fields in (numbers.values(), body):
        found = filter(None, map(_SEPARATED.fullmatch, chain(*fields)))
        if marks := Counter(each[1] for each in found if not _THOUSANDS.fullmatch(each[0])):
            return marks.most_common(1)[0][0]
    for name, values in numbers.items():
        if unclear := next(filter(_THOUSANDS.fullmatch, values), None):
            raise InputError(
                f"Column {name!r} holds numbers such as {unclear}, where {unclear[-4]!r} may mark "
                "decimals or thousands. Save the file with commas between its fields."
            )
    return "," if delimiter == ";" else "."
