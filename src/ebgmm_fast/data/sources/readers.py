"""The readers of binary formats. Only the columns needed are decoded, a batch at a time."""

import os
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from ...errors import Note
from ..batch import rows_to_read
from ..frames import require_names
from ..selection import Needs

PART_ROWS = 1 << 22  # small row groups are read together up to this
BUFFER_BYTES = 1 << 22
_AS_CODES = "is used as a number. For its levels, list it under cells or absorb, or put it in C()."

# Each table comes with the bytes of its part that are done.
Tables: TypeAlias = Iterator[tuple[Any, int]]


class Part(NamedTuple):
    """Rows of a file that one thread can read. `read` is told whether it may use more."""

    path: Path
    read: Callable[[bool], Tables]
    first_row: int = 0


def parquet_parts(path: Path, needs: Needs, notes: set[Note]) -> list[Part]:
    from pyarrow import parquet

    metadata = parquet.read_metadata(path)
    require_names(needs.columns, metadata.schema.to_arrow_schema().names)
    sizes = [metadata.row_group(k).num_rows for k in range(metadata.num_row_groups)]
    if sum(sizes) != metadata.num_rows:
        raise ValueError("its row groups do not add up to its row count")
    bytes_per_row = path.stat().st_size / max(metadata.num_rows, 1)

    def read(groups: range, use_threads: bool) -> Tables:
        with parquet.ParquetFile(
            path,
            metadata=metadata,
            read_dictionary=[name for name in needs.labels if name not in needs.undecided],
            buffer_size=BUFFER_BYTES // 4,  # so that a row group is streamed, however long it is
            pre_buffer=False,
            page_checksum_verification=True,
        ) as file:
            rows, step = 0, rows_to_read(needs)
            for batch in file.iter_batches(step, groups, needs.columns, use_threads):
                rows += len(batch)
                batch.select(needs.labels).validate(full=True)  # codes beyond their dictionary
                yield batch, int(rows * bytes_per_row)
        if rows != sum(sizes[k] for k in groups):
            raise ValueError("a row group holds other rows than its footer says")

    parts, start, first_row, rows = [], 0, 0, 0
    for stop, size in enumerate(sizes, 1):
        rows += size
        if rows - first_row >= PART_ROWS or stop == len(sizes):
            parts.append(Part(path, partial(read, range(start, stop)), first_row))
            start, first_row = stop, rows
    return parts


def arrow_parts(path: Path, needs: Needs, notes: set[Note]) -> list[Part]:
    import pyarrow as pa

    def read(use_threads: bool) -> Tables:
        with pa.OSFile(str(path)) as file:
            is_stream = file.read(6) != b"ARROW1"
            if is_stream and not tail(path).endswith(b"\xff\xff\xff\xff\0\0\0\0"):
                raise ValueError("it is neither an Arrow file nor a stream with its end marker")
            open_reader = pa.ipc.open_stream if is_stream else pa.ipc.open_file
            file.seek(0)
            names = open_reader(file).schema.names
            require_names(needs.columns, names)
            fields = [names.index(name) for name in needs.columns]
            file.seek(0)
            options = pa.ipc.IpcReadOptions(included_fields=fields, use_threads=use_threads)
            reader = open_reader(file, options=options)
            count = 0 if is_stream else reader.num_record_batches
            for k, batch in enumerate(reader if is_stream else map(reader.get_batch, range(count))):
                batch.validate(full=True)
                yield batch, file.tell() if is_stream else file.size() * (k + 1) // count
            if is_stream and file.tell() != file.size():
                raise ValueError("more follows the end of its stream")

    return [Part(path, read)]


def stata_parts(path: Path, needs: Needs, notes: set[Note]) -> list[Part]:
    import pandas as pd

    def read(use_threads: bool) -> Tables:
        options = {"convert_dates": False, "convert_categoricals": False, "iterator": True}
        with path.open("rb") as file:
            is_tagged = file.peek(1)[:1] == b"<"  # format 117 or later
            if is_tagged and not tail(path).endswith(b"</stata_dta>"):
                raise ValueError("its closing tag is missing")
            with pd.read_stata(file, columns=needs.columns, **options) as reader:
                names = list(reader.variable_labels())
                require_names(needs.columns, names)
                # pandas has no public way to tell which value labels a column uses.
                label_sets = dict(zip(names, reader._lbllist, strict=True))
                rows, done, position = 64, 0, 0
                while True:
                    try:
                        frame = reader.read(rows)
                    except StopIteration:
                        break
                    position, done = file.tell(), done + len(frame)
                    rows = max(rows, 4 * BUFFER_BYTES * done // position)  # whole rows are read
                    for name in set(needs.labels) - {*needs.numbers, *needs.undecided}:
                        texts = reader.value_labels().get(label_sets[name], {})
                        frame[name] = _stata_labels(frame[name], texts)
                    for name in needs.undecided:
                        if len(reader.value_labels().get(label_sets[name], {})) > 2:
                            notes.add(Note(f"{name!r} has value labels, but {_AS_CODES}"))
                    yield frame, position
                if is_tagged and file.seek(position) and file.read(7) != b"</data>":
                    raise ValueError("it holds other rows than its header says")

    return [Part(path, read)]


def _stata_labels(column: Any, texts: Mapping[int, str]) -> Any:
    """Value labels, since files may code them differently. Different codes stay different."""
    if column.dtype.kind not in "iuf":
        return column.mask(column == "")  # Stata's missing text
    if not texts:
        return column
    column, uses = column.astype("category"), Counter(texts.values())

    def label(code: Any) -> str:
        number = str(int(code) if code == int(code) else code)
        text = texts.get(code, number)
        return text if uses[text] == (code in texts) else f"{text} ({number})"

    return column.cat.rename_categories(label)


def tail(path: Path) -> bytes:
    with path.open("rb") as file:
        file.seek(max(0, file.seek(0, os.SEEK_END) - 16))
        return file.read()
