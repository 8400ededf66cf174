"""How a text file is laid out, told from its first lines and the names that it must hold."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from ....errors import InputError, Note, counted
from ...kinds import SAMPLE_ROWS
from .records import ALIGNED, LITERAL_QUOTE, whole_records, with_single_delimiters
from .stream import decoded

SAMPLE_BYTES = 1 << 20
_DELIMITERS, _MOST_TITLE_LINES = (",", ";", "\t", "|", ALIGNED), 50
_FRACTION = re.compile(r"[-+]?\d*[.,]\d+([eE][-+]?\d+)?")


class Dialect(NamedTuple):
    """A text file's layout.

    Attributes
    ----------
    delimiter : str
    names : list of str
        One for each field of a row, and empty where the header gives none.
    unnamed_at_end : int
        The fields that only a delimiter at the end of each line makes. They must stay empty.
    header_lines : int
        The lines up to and including the header.
    first_rows : list of lists of str
        Those that have the right number of fields, with each byte as one character.
    notes : list of Note
    """

    delimiter: str
    names: list[str]
    unnamed_at_end: int
    header_lines: int
    first_rows: list[list[str]]
    notes: list[Note]

    def sample(self, place: int) -> list[str]:
        """The first values of one column."""
        return [as_text(row[place]) for row in self.first_rows]


def sniff(start: bytes, is_whole: bool, wanted: Sequence[str], file_name: str) -> Dialect:
    """From the `start` of a file, which may be the whole of it."""
    if not is_whole:  # its last line is cut
        start = start[: max(start.rfind(b"\n"), start.rfind(b"\r")) + 1]
    delimiter, title_rows = _find_header(start, wanted)
    rows = list(islice(rows_of(start, delimiter), title_rows + SAMPLE_ROWS))
    if delimiter == ALIGNED:
        singly = list(islice(rows_of(start, " "), title_rows + SAMPLE_ROWS))
        if _has_single_spaces([row for row, _ in singly[title_rows:] if row] or [[]]):
            delimiter, rows = " ", singly
    notes, (header, header_lines) = [], rows[title_rows]
    if titles := sum(_has_values(row) for row, _ in rows[:title_rows]):
        notes.append(Note(f"Skipped {counted(titles, 'line')} above the header in {file_name!r}."))

    names = list(map(as_text, header))
    body = [row for row, _ in rows[title_rows + 1 :] if _has_values(row)]
    width = Counter(map(len, body)).most_common(1)[0][0] if body else len(names)
    body = [row for row in body if len(row) == width]
    if names[0] == "#" and width == len(names) - 1:  # NumPy's savetxt makes the header a comment
        names = names[1:]
    elif names[0].startswith("# ") and names[0] not in wanted:
        names[0] = names[0][2:]
    if not any(names[width:]):  # the header alone ends in a delimiter
        names = names[:width]
    names, unnamed_at_end, doubts = _aligned_with_rows(names, body, file_name)
    body = [row for row in body if len(row) == len(names)]
    return Dialect(delimiter, names, unnamed_at_end, header_lines, body, notes + doubts)


def split_line(line: bytearray, delimiter: str) -> list[str]:
    """The fields of one line."""
    rows = rows_of(line, delimiter)
    return next(([*map(as_text, row)] for row, _ in rows), [])


def as_text(field: str) -> str:
    """A field that was read byte by byte, as its writer meant it."""
    return decoded(field.encode("latin-1").replace(LITERAL_QUOTE, b'"')).strip()


def rows_of(start: bytes | bytearray, delimiter: str) -> Iterator[tuple[list[str], int]]:
    """Each record's fields, and the number of the line on which it ends."""
    block = whole_records(bytearray(start), delimiter, len(start), True).text
    text = with_single_delimiters(block, delimiter).decode("latin-1")
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter[0])
    try:
        for row in reader:
            yield row, reader.line_num
    except csv.Error:  # a field too long for this look; the real reader will judge it
        return


def _find_header(start: bytes, wanted: Sequence[str]) -> tuple[str, int]:
    """The delimiter, and the rows above the header: the first row with the most of the names."""
    folded = {name.casefold() for name in wanted}
    best: tuple[tuple[int, bool, int, int], str, int] | None = None
    for delimiter in _DELIMITERS:
        is_mark = delimiter != ALIGNED
        if best and not is_mark and best[0][:2] == (len(folded), True):
            break
        rows = [row for row, _ in islice(rows_of(start, delimiter), 2 * _MOST_TITLE_LINES)]
        widths = Counter(len(row) for row in rows if _has_values(row))
        for k, row in enumerate(rows[:_MOST_TITLE_LINES]):
            if not _has_values(row):
                continue
            found = len(folded & {as_text(name).removeprefix("# ").casefold() for name in row})
            is_split = is_mark and len(row) > 1
            merit = found, is_split, widths[len(row)] * (found > 0), len(row)
            if best is None or merit > best[0]:
                best = merit, delimiter, k
    if best is None:
        raise InputError("The file has no header.")
    return best[1], best[2]


def _has_single_spaces(rows: list[list[str]]) -> bool:
    """Whether each space is a delimiter, so that two in a row enclose an empty field."""
    header, body = rows[0], rows[1:-3] or rows[1:]  # the sample may end within a quoted field
    if "" in header[1:-1] or len(set(map(len, body))) != 1:
        return False
    *columns, last = zip(*body, strict=True)
    if len(body[0]) == len(header):  # unless a name has a space, and the rows end in one
        return any(last) or not header[-1]
    return all(map(any, columns[1:]))


def _aligned_with_rows(
    names: list[str], body: list[list[str]], file_name: str
) -> tuple[list[str], int, list[Note]]:
    """Rows may have more fields than the header: empty ones last, or R's row names first."""
    if not body or (extra := len(body[0]) - len(names)) <= 0:
        return names, 0, []
    last = 0
    while last < extra and not any(row[-1 - last].strip() for row in body):
        last += 1
    first = [row[0].strip() for row in body]
    are_row_names = len(set(first)) == len(first) and 2 * len(first) > 3 * sum(
        bool(_FRACTION.fullmatch(value)) for value in first
    )
    notes = []
    if last == extra and are_row_names:
        text = (
            f"The rows of {file_name!r} have more fields than its header, and are taken to end in "
            "a separator. If instead they start with a row name, give that column a heading."
        )
        notes.append(Note(text, is_doubt=True))
    elif last == extra - 1 and are_row_names:
        notes.append(Note(f"The first field of {file_name!r} is taken as a row name."))
    elif last < extra - 1 or (last < extra and any(first)):
        raise InputError(
            f"The header has {counted(len(names), 'name')} and the rows have {len(body[0]):,} "
            "fields, so it is not clear which column is which. Give every column a heading."
        )
    return [""] * (extra - last) + names + [""] * last, last, notes


def _has_values(row: list[str]) -> bool:
    return any(map(str.strip, row))
