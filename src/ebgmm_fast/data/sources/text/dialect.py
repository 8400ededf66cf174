"""How a text file is laid out, told from its first lines and the names that it must hold."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from ....support.errors import InputError, Note, counted
from ...kinds import SAMPLE_ROWS
from .records import ALIGNED, LITERAL_QUOTE, after_last_break, whole_records, with_single_delimiters
from .stream import decoded

SAMPLE_BYTES = 1 << 20
_DELIMITERS = (",", ";", "\t", "|", ALIGNED)
_MOST_TITLE_LINES = 50
_FRACTION = re.compile(r"[-+]?\d*[.,]\d+([eE][-+]?\d+)?")


class Dialect(NamedTuple):
    """The layout of a text file.

    `unnamed_at_end` counts the fields that exist only because rows end in a delimiter, and which
    must stay empty. `first_rows` has only rows with the right number of fields, and holds each byte
    as one character.
    """

    delimiter: str  # one character, or ALIGNED
    names: list[str]  # one for each field of a row, and empty where the header gives none
    unnamed_at_end: int
    header_lines: int  # the lines up to and including the header
    first_rows: list[list[str]]
    notes: list[Note]  # what was skipped or assumed

    def sample(self, place: int) -> list[str]:
        """The first values, as text, of the column at this place in a row (counting from 0)."""
        return [as_text(row[place]) for row in self.first_rows]


class _HeaderScore(NamedTuple):
    """How well a row would serve as the header. Scores are compared field by field."""

    names_found: int  # how many of the wanted names it holds
    is_split: bool  # whether a delimiter of one character divides it into several fields
    rows_as_wide: int  # how many of the first rows have as many fields; 0 if no name is found
    width: int  # its number of fields


def sniff(start: bytes, is_whole: bool, wanted: Sequence[str], file_name: str) -> Dialect:
    """Work out a file's delimiter, header and columns from its first bytes.

    `is_whole` says that `start` is all of the text. The header is recognised by the `wanted` column
    names. Raises InputError if the file is blank, or if the header's names cannot be matched to the
    rows' fields.
    """
    if not is_whole:  # its last line is cut
        start = start[: after_last_break(start, len(start))]
    delimiter, title_rows = _find_header(start, wanted)
    rows = list(islice(rows_of(start, delimiter), title_rows + SAMPLE_ROWS))
    if delimiter == ALIGNED:
        singly = list(islice(rows_of(start, " "), title_rows + SAMPLE_ROWS))
        if _has_single_spaces([row for row, _ in singly[title_rows:] if row] or [[]]):
            delimiter, rows = " ", singly
    header, header_lines = rows[title_rows]
    notes = []
    if titles := sum(has_values(row) for row, _ in rows[:title_rows]):
        notes.append(Note(f"Skipped {counted(titles, 'line')} above the header in {file_name!r}."))

    names = list(map(as_text, header))
    body = [row for row, _ in rows[title_rows + 1 :] if has_values(row)]
    widths = Counter(map(len, body))
    width = max(widths, key=widths.__getitem__, default=len(names))
    body = [row for row in body if len(row) == width]
    if names[0] == "#" and width == len(names) - 1:  # NumPy's savetxt makes the header a comment
        names = names[1:]
    elif names[0].startswith("# ") and names[0] not in wanted:
        names[0] = names[0][2:]
    if not any(names[width:]):  # the header alone ends in a delimiter
        names = names[:width]
    is_quoted = b"".join(start.splitlines()[header_lines:][:1]).startswith(b'"')
    names, unnamed_at_end, doubts = _names_padded_to_rows(names, body, is_quoted, file_name)
    body = [row for row in body if len(row) == len(names)]
    return Dialect(delimiter, names, unnamed_at_end, header_lines, body, notes + doubts)


def split_line(line: bytearray, delimiter: str) -> list[str]:
    """Split one line into its fields, decoded and stripped of spaces."""
    rows = rows_of(line, delimiter)
    return next(([*map(as_text, row)] for row, _ in rows), [])


def as_text(field: str) -> str:
    """Decode a field that has one character for each byte, restore its quotes and strip it."""
    if field.isascii() and field.isprintable():
        return field.strip()
    return decoded(field.encode("latin-1").replace(LITERAL_QUOTE, b'"')).strip()


def rows_of(start: bytes | bytearray, delimiter: str) -> Iterator[tuple[list[str], int]]:
    """Split text into records with Python's csv module, to inspect it rather than to load it.

    The text starts with a record. Yields each record's fields, and the line on which it ends
    (counting from 1). The fields hold each byte as one character, and `as_text` decodes them.
    """
    block = whole_records(bytearray(start), delimiter, len(start), True).text
    text = with_single_delimiters(block, delimiter).decode("latin-1")
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter[0])
    try:
        for row in reader:
            yield row, reader.line_num
    except csv.Error:  # a field too long for this look; the real reader will judge it
        return


def _find_header(start: bytes, wanted: Sequence[str]) -> tuple[str, int]:
    """The delimiter and the number of rows above the header: the first row with the best score."""
    folded = {name.casefold() for name in wanted}
    best: _HeaderScore | None = None
    for delimiter in _DELIMITERS:
        is_one_character = delimiter != ALIGNED
        if best and is_one_character and delimiter.encode() not in start:
            continue
        if best and not is_one_character and best.names_found == len(folded) and best.is_split:
            break
        rows = [row for row, _ in islice(rows_of(start, delimiter), 2 * _MOST_TITLE_LINES)]
        widths = Counter(len(row) for row in rows if has_values(row))
        for k, row in enumerate(rows[:_MOST_TITLE_LINES]):
            if not has_values(row):
                continue
            found = len(folded & {as_text(name).removeprefix("# ").casefold() for name in row})
            is_split = is_one_character and len(row) > 1
            score = _HeaderScore(found, is_split, widths[len(row)] * (found > 0), len(row))
            if best is None or score > best:
                best, best_delimiter, title_rows = score, delimiter, k
    if best is None:
        raise InputError("The file has no header.")
    return best_delimiter, title_rows


def _has_single_spaces(rows: list[list[str]]) -> bool:
    """Whether each space is a delimiter, so that two in a row enclose an empty field."""
    header, body = rows[0], rows[1:-3] or rows[1:]  # the sample may end within a quoted field
    if "" in header[1:-1] or len(set(map(len, body))) != 1:
        return False
    *columns, last = zip(*body, strict=True)
    if len(body[0]) == len(header):  # unless a name has a space, and the rows end in one
        return any(last) or not header[-1]
    return all(map(any, columns[1:]))


def _names_padded_to_rows(
    names: list[str], body: list[list[str]], is_quoted: bool, file_name: str
) -> tuple[list[str], int, list[Note]]:
    """Add empty names where rows have more fields than the header.

    The extra fields may be empty ones at the end, or R's row name at the start, which R quotes
    unless it is told not to. Returns the names, the number of empty fields at the end, and notes on
    what was assumed.
    """
    if not body or (extra := len(body[0]) - len(names)) <= 0:
        return names, 0, []
    empty_at_end = 0
    while empty_at_end < extra and not any(row[-1 - empty_at_end].strip() for row in body):
        empty_at_end += 1
    first = [row[0].strip() for row in body]
    fractions = sum(bool(_FRACTION.fullmatch(value)) for value in first)
    are_row_names = len(set(first)) == len(first) and 3 * fractions < 2 * len(first)
    # Otherwise the rows may end in a separator, after which someone has put a few remarks.
    is_last_filled = 2 * sum(bool(row[-1 - empty_at_end].strip()) for row in body) > len(body)
    notes = []
    if empty_at_end == extra and are_row_names:
        text = (
            f"The rows of {file_name!r} have more fields than its header, and are taken to end in "
            "a separator. If instead they start with a row name, give that column a heading."
        )
        notes.append(Note(text, is_doubt=True))
    elif empty_at_end == extra - 1 and are_row_names and (is_quoted or is_last_filled):
        text = (
            f"The first field of {file_name!r} is taken as a row name. If instead its last column "
            "lacks a heading, every column is misread: give it one."
        )
        notes.append(Note(text, is_doubt=not is_quoted))
    elif empty_at_end < extra - 1 or (empty_at_end < extra and any(first)):
        raise InputError(
            f"The header has {counted(len(names), 'name')} and the rows have {len(body[0]):,} "
            "fields, so it is not clear which column is which. Give every column a heading."
        )
    return [""] * (extra - empty_at_end) + names + [""] * empty_at_end, empty_at_end, notes


def has_values(row: list[str]) -> bool:
    """Whether any field of a row is more than blanks."""
    return any(map(str.strip, row))
