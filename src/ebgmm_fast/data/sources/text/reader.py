"""Delimited text, parsed by PyArrow a block of whole records at a time."""

import re
from collections.abc import Collection, Iterator
from contextlib import closing
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any

from ....support.errors import InputError, Note, counted
from ....support.threads import read_ahead
from ...batch import rows_to_read
from ...kinds import are_mostly_numbers
from ...selection import Needs, as_written
from .. import data_file
from ..data_file import DataFile, Part, Reads
from . import values
from .dialect import SAMPLE_BYTES, Dialect, has_values, rows_of, sniff, split_line
from .records import (
    LITERAL_QUOTE,
    Block,
    lines_without_quotes,
    whole_records,
    with_single_delimiters,
)
from .spellings import MISSING_NUMBERS, holds_text, truth_values
from .stream import decoded, line_number, pieces

_LINE = re.compile(rb"[^\r\n]*(\r\n|\r|\n|\Z)")
# Stands in for an unknown decimal mark, so that PyArrow refuses the first number that has one.
_NO_MARK = "\x01"


class TextFiles:
    """The text files of one call. Each file's layout is worked out once, however many passes."""

    def __init__(self) -> None:
        self._parts: dict[tuple[Path, Needs], Part] = {}
        # The latest file's layout, so that a pass need not work out again what the sample did.
        self._latest: dict[tuple[Path, frozenset[str]], tuple[Dialect, bytes]] = {}

    def parts(self, file: DataFile) -> list[Part]:
        """Prepare to read a file as a single part.

        A file cannot be entered midway, since any place may be within a quoted field.
        """
        known = self._parts.get((file.path, file.needs))
        if known is None or known.file.notes is not file.notes:
            key = file.path, frozenset(file.needs.columns)
            self._latest = {key: self._latest.get(key) or _dialect_and_start(file)}
            known = Part(file, _TextReader(file, *self._latest[key]).read)
            self._parts[file.path, file.needs] = known
        return [known]


def _dialect_and_start(file: DataFile) -> tuple[Dialect, bytes]:
    with closing(pieces(file.path, SAMPLE_BYTES)) as stream:
        first = [piece.text for piece in islice(stream, 2)]
    start = b"".join(first[:1])
    return sniff(start, len(first) < 2, file.needs.columns, file.path.name), start


def _first_fields(file: DataFile) -> Iterator[str]:
    """Every field of a file's first rows, which are read again rather than kept for each file."""
    dialect, _ = _dialect_and_start(file)
    return map(str.strip, chain(*dialect.first_rows))


def _is_padded(dialect: Dialect, place: int) -> bool:
    """Whether spaces around a column's values are the file's layout, and no part of any text."""
    sample = dialect.sample(place)
    if truth_values(sample, may_be_text=False) or not holds_text(sample):
        return True
    return all(row[place][:1] in " " for row in dialect.first_rows)


class _TextReader:
    """Reads one text file, given its dialect and the `start` of its text.

    Each column's type is fixed here from its role and its first values. PyArrow is left to guess
    none, since its guess could differ from block to block.
    """

    def __init__(self, file: DataFile, dialect: Dialect, start: bytes) -> None:
        self._file, self._dialect, needs = file, dialect._replace(first_rows=[]), file.needs
        file.notes.update(dialect.notes)
        *_, header = islice(_LINE.finditer(start), dialect.header_lines)
        self._header_bytes = header.end()
        self._places = {n: dialect.names.index(own) for n, own in file.find(dialect.names).items()}

        self._truths, numeric = dict[str, dict[str, bool]](), dict[str, list[str]]()
        for name in (n for n in self._places if n in needs.numbers + needs.undecided):
            sample, may_be_text = dialect.sample(self._places[name]), needs.may_be_either(name)
            if meanings := truth_values(sample, may_be_text):
                self._truths[name] = meanings
            elif not may_be_text or ({*sample} - MISSING_NUMBERS and not holds_text(sample)):
                numeric[name] = sample
        self._numbers = list(numeric)
        self._padded = {
            n for n in needs.written if n in self._places and _is_padded(dialect, self._places[n])
        }
        self._format = values.NumberFormat(
            dialect.delimiter, numeric, partial(_first_fields, file), file.notes
        )
        self._left_to_arrow = set(numeric)  # until PyArrow refuses one of their values

    def read(self, use_threads: bool) -> Reads:
        """Yield batches of columns by the model's names, each with the bytes read so far.

        With `use_threads`, another thread reads and cuts the next block while this one is parsed.
        """
        import pyarrow as pa

        held, rows, position = list[dict[str, Any]](), 0, 0

        def joined() -> dict[str, Any]:
            return {name: pa.chunked_array([each[name] for each in held]) for name in held[0]}

        blocks = read_ahead(self._blocks()) if use_threads else self._blocks()
        for block, offset, position in blocks:
            self._refuse_swallowed_rows(block, offset)
            if columns := self._columns(block.text, offset):
                held.append(columns)
                rows += len(next(iter(columns.values())))
            if rows >= rows_to_read(self._file.needs) // 4:
                yield joined(), position
                held, rows = [], 0
        if held:
            yield joined(), position

    def _blocks(self) -> Iterator[tuple[Block, int, int]]:
        """Yield each block after the header, its offset in the text, and the file's bytes read."""
        path, delimiter, width = self._file.path, self._dialect.delimiter, len(self._dialect.names)
        pending, offset, position, is_complete = bytearray(), self._header_bytes, 0, True
        skip = offset
        for piece in pieces(path, data_file.BUFFER_BYTES // 4):
            pending += piece.text[skip:]
            skip, position = max(0, skip - len(piece.text)), piece.position
            is_complete = piece.is_packed or piece.text.rstrip(b"\x1a")[-1:] in b"\r\n"
            yield (block := whole_records(pending, delimiter, width, False)), offset, position
            offset += len(block.text)
        if not is_complete:  # the only sign that a file was cut in its last field
            text = f"No line break ends {str(path)!r}, which may have been cut short."
            self._file.notes.add(Note(text, is_doubt=True))
        pending = pending.rstrip(b"\x1a")  # how DOS ended a file
        yield whole_records(pending, delimiter, width, True), offset, position

    def _columns(self, text: bytearray, offset: int) -> dict[str, Any] | None:
        """Convert a block to the model's columns. Return None if it has no rows."""
        file, dialect = self._file, self._dialect
        if not text or text.isspace() or not len(table := self._parsed(text, offset)):
            return None
        if LITERAL_QUOTE in text:
            file.notes.add(Note(f"Stray quotes in {file.path.name!r} are read as text."))
        for place in self._unnamed_places:
            if value := next(filter(bytes.strip, table[str(place)].unique().to_pylist()), None):
                raise InputError(
                    f"A row has {decoded(value)[:60]!r} after the last of the "
                    f"{len(dialect.names) - dialect.unnamed_at_end:,} columns that the header "
                    "names, where the first rows have nothing. Give every column a heading."
                )
        columns, written = {}, file.needs.written
        for name, place in self._places.items():
            columns[name] = self._converted(name, table[str(place)].chunk(0))
        if self._left_to_arrow.intersection(written):
            table = self._parsed(text, offset, as_bytes=written)
        for name in written:
            if name in self._numbers or name in self._truths:
                own = values.as_written(table[str(self._places[name])].chunk(0).cast("binary"))
            else:
                own = values.as_plain_text(columns[name], name in self._padded)
            columns[as_written(name)] = own
        return columns

    def _converted(self, name: str, column: Any) -> Any:
        """A block's column as truth values, labels or numbers."""
        import pyarrow as pa

        needs = self._file.needs
        if_labels = dict(needs.if_labels).get(name, "")
        try:
            if name in self._truths:
                return values.truths(name, column, self._truths[name], if_labels)
            if name not in self._numbers:
                return values.labels(name, column, self._file.notes)
            is_done = name in self._left_to_arrow
            return column if is_done else self._format.numbers(name, column, if_labels)
        except InputError:
            if name in needs.written and needs.may_be_either(name):  # its text may be all it takes
                return pa.nulls(len(column), pa.bool_() if name in self._truths else pa.float64())
            raise

    @property
    def _unnamed_places(self) -> range:
        width = len(self._dialect.names)
        return range(width - self._dialect.unnamed_at_end, width)

    def _parsed(self, text: bytearray, offset: int, as_bytes: Collection[str] = ()) -> Any:
        """Parse a block into a table of the columns needed, named by their places.

        If PyArrow refuses a number, the block is parsed again with that column as bytes, which it
        then stays. After any other failure it is parsed again without its blank lines.
        """
        import pyarrow as pa
        from pyarrow import csv

        dialect = self._dialect
        types = dict.fromkeys(map(str, self._unnamed_places), pa.binary())
        for name, place in self._places.items():
            octets = pa.binary() if name in self._numbers else pa.dictionary("int32", "binary")
            is_parsed = name in self._left_to_arrow and name not in as_bytes
            types[str(place)] = pa.float64() if is_parsed else octets

        single = with_single_delimiters(text, dialect.delimiter)
        try:
            return csv.read_csv(
                pa.BufferReader(pa.py_buffer(single)),
                csv.ReadOptions(
                    use_threads=False,
                    block_size=len(single) + 1,
                    column_names=list(map(str, range(len(dialect.names)))),
                ),
                csv.ParseOptions(delimiter=dialect.delimiter[0], newlines_in_values=True),
                csv.ConvertOptions(
                    include_columns=list(types),
                    column_types=types,
                    null_values=sorted(MISSING_NUMBERS),
                    decimal_point=self._format.mark or _NO_MARK,
                ),
            ).combine_chunks()
        except pa.ArrowInvalid as error:
            found = re.match(r"In CSV column #(\d+)", str(error))
            refused = {n for n in self._left_to_arrow if found and self._places[n] == int(found[1])}
            rest = text if refused else self._without_blank_lines(text, offset)
            if not refused and rest == text:
                raise
        self._left_to_arrow -= refused
        return self._parsed(rest, offset, as_bytes)

    def _without_blank_lines(self, text: bytearray, offset: int) -> bytearray:
        """Empty the lines of only spaces or delimiters, and refuse any other of the wrong width."""
        lines, width, done = text.splitlines(keepends=True), len(self._dialect.names), 0
        for row, last in rows_of(text, self._dialect.delimiter):
            if row and len(row) != width:
                if has_values(row):
                    number = line_number(self._file.path, offset + sum(map(len, lines[:done])))
                    shown = decoded(bytes(lines[done].replace(LITERAL_QUOTE, b'"'))).strip()[:60]
                    raise InputError(
                        f"Line {number:,} has {counted(len(row), 'field')} where {width:,} are "
                        f"expected: {shown!r}. Look there for a stray separator, quote or line "
                        "break, or for the end of a truncated file."
                    )
                lines[done:last] = [bytearray(b"\n" * len(line)) for line in lines[done:last]]
            done = last
        return bytearray().join(lines)

    def _refuse_swallowed_rows(self, block: Block, offset: int) -> None:
        """Refuse a quoted field whose lines look like rows, since its quotes may be two strays."""
        for opening, closing_quote in block.suspects:
            lines = lines_without_quotes(block.text, opening, closing_quote)
            if len(list(islice(filter(self._looks_like_a_row, lines), 2))) == 2:
                first, last = (
                    line_number(self._file.path, offset + at) for at in (opening, closing_quote)
                )
                raise InputError(
                    f"Lines {first:,} to {last:,} look like rows, but a quote on the first and "
                    "another on the last make them one field. Remove those quotes if they are "
                    "strays, and otherwise load the file yourself."
                )

    def _looks_like_a_row(self, line: bytearray) -> bool:
        fields = split_line(line, self._dialect.delimiter)
        if len(fields) != len(self._dialect.names):
            return False
        numbers = {fields[self._places[name]] for name in self._numbers} - MISSING_NUMBERS
        return all(are_mostly_numbers([each]) for each in numbers)
