"""CSV through PyArrow's streaming reader, in the dialect that the file turns out to have."""

import re
from pathlib import Path
from typing import Any

from ...errors import InputError, Note, counted
from ..batch import rows_to_read
from ..columns import IF_LABELS
from ..selection import Needs
from . import readers
from .dialect import MISSING, NOT_LABELS, SAMPLE_BYTES, Dialect, decoded, sniff


def csv_parts(path: Path, needs: Needs, notes: set[Note]) -> list[readers.Part]:
    import pyarrow as pa

    compression = "gzip" if path.suffix.lower() == ".gz" else None
    with pa.input_stream(str(path), compression) as stream:
        dialect = sniff(stream.read(SAMPLE_BYTES), needs)
    if dialect.title_lines:
        lines = counted(dialect.title_lines, "line")
        notes.add(Note(f"Skipped {lines} above the header in {path.name!r}."))
    tail = b"\n" if compression else readers.tail(path).replace(b"\0", b"")  # gzip checks itself
    # This is the only sign that a file was cut in its last field.
    if not tail.endswith((b"\n", b"\r")):
        notes.add(Note(f"No line break ends {str(path)!r}, which may have been cut short.", True))

    def read(use_threads: bool) -> readers.Tables:
        file, batches, rows, end = pa.OSFile(str(path)), [], 0, None
        try:
            for batch in _open(pa.input_stream(file, compression), dialect, needs):
                end = batch[-1][-1].as_py() if len(batch) else end
                batches.append(_with_text_labels(batch, dialect, needs, notes))
                if (rows := rows + len(batch)) >= rows_to_read(needs) // 4:
                    yield pa.Table.from_batches(batches), file.tell()
                    batches, rows = [], 0
        except pa.ArrowInvalid as error:
            if not (found := re.match(r"In CSV column #(\d+): (.*)", str(error))):
                raise
            name = dialect.names[int(found[1])]
            raise InputError(f"Column {name!r} cannot be read: {found[2]}. {IF_LABELS}") from error
        # PyArrow lets a quote that is never closed swallow the rest of the file.
        is_open = isinstance(end, bytes) and end.endswith((b"\n", b"\r"))
        if is_open and not tail.rstrip().endswith(b'"'):
            raise ValueError("a quote in its last column is never closed")
        if batches:
            yield pa.Table.from_batches(batches), path.stat().st_size

    return [readers.Part(path, read)]


def _open(stream: Any, dialect: Dialect, needs: Needs) -> Any:
    """A reader of the columns needed and the last one, named by position."""
    import pyarrow as pa
    from pyarrow import csv

    # The first lines cannot tell whether decimals or words come later, so nothing is guessed.
    types = {len(dialect.names) - 1: pa.binary()}
    for name in needs.labels + dialect.texts:
        types[dialect.names.index(name)] = pa.dictionary(pa.int32(), pa.binary())
    for name in {*needs.numbers, *needs.undecided}.difference(dialect.texts):
        types[dialect.names.index(name)] = pa.bool_() if name in dialect.booleans else pa.float64()
    by_position = {str(k): types[k] for k in sorted(types)}
    return csv.open_csv(
        stream,
        csv.ReadOptions(
            use_threads=False,
            block_size=readers.BUFFER_BYTES // 4,
            skip_rows=dialect.header_lines - 1,
            skip_rows_after_names=1,
            column_names=list(map(str, range(len(dialect.names)))),
            encoding=dialect.encoding,
        ),
        csv.ParseOptions(
            delimiter=dialect.delimiter,
            newlines_in_values=True,
            invalid_row_handler=lambda row: "error" if row.text.strip() else "skip",
        ),
        csv.ConvertOptions(
            include_columns=list(by_position),
            column_types=by_position,
            null_values=MISSING,
            decimal_point=dialect.decimal_point,
        ),
    )


def _with_text_labels(batch: Any, dialect: Dialect, needs: Needs, notes: set[Note]) -> Any:
    """Labels come as bytes, so that no encoding can fail and what counts as missing is seen."""
    import pyarrow as pa

    columns = {name: batch[str(dialect.names.index(name))] for name in needs.columns}
    for name, column in columns.items():
        if not pa.types.is_dictionary(column.type):
            continue
        try:
            labels = column.dictionary.cast(pa.string()).to_pylist()
        except pa.ArrowInvalid:
            labels = list(map(decoded, column.dictionary.to_pylist()))
            text = f"{name!r} is not UTF-8 and was read as Latin-1 (Windows-1252)."
            notes.add(Note(text))
        absent = {label for label in labels if label.strip() in NOT_LABELS}
        for mark in set(map(str.strip, absent)) - {""}:
            text = (
                f"{mark!r} in {name!r} was read as missing, and its rows were dropped. If it is a "
                "real label, rename it or load the file yourself."
            )
            notes.add(Note(text, is_doubt=mark[0] != "."))
        known = pa.array([None if label in absent else label for label in labels], pa.string())
        columns[name] = pa.DictionaryArray.from_arrays(column.indices, known)
    return pa.record_batch(columns)
