"""Parquet and Arrow files. Only the columns needed are decoded, a batch at a time."""

import warnings
from functools import partial
from importlib.util import find_spec
from typing import Any

from ...support.errors import InputError, Note
from ..batch import rows_to_read
from . import data_file
from .data_file import DataFile, Part, Reads

PART_ROWS = 1 << 22  # small row groups are read together up to this


def parquet_parts(file: DataFile) -> list[Part]:
    """Divide a Parquet file into parts that threads can read at the same time.

    Each is a run of row groups, and all but the last have at least `PART_ROWS` rows.
    """
    from pyarrow import parquet

    metadata, needs = parquet.read_metadata(file.path), file.needs
    schema = metadata.schema.to_arrow_schema()
    names = file.find(schema.names)
    _register_pandas_types(schema, names)
    sizes = [metadata.row_group(k).num_rows for k in range(metadata.num_row_groups)]
    if sum(sizes) != metadata.num_rows:
        raise InputError("Its row groups do not add up to the row count in its footer.")
    bytes_per_row = file.path.stat().st_size / max(metadata.num_rows, 1)
    only_labels = {*needs.labels} - {*needs.undecided, *needs.written}
    labels = [own for name, own in names.items() if name in only_labels]

    def read(groups: range, use_threads: bool) -> Reads:
        with parquet.ParquetFile(
            file.path,
            metadata=metadata,
            read_dictionary=_readable_as_codes(metadata, schema, groups, labels),
            buffer_size=data_file.BUFFER_BYTES // 4,  # so that even a long row group is streamed
            pre_buffer=False,
            page_checksum_verification=True,
        ) as reader:
            rows, step = 0, rows_to_read(needs)
            for batch in reader.iter_batches(step, groups, list(names.values()), use_threads):
                rows += len(batch)
                yield _checked_columns(batch, names), int(rows * bytes_per_row)
        if rows != sum(sizes[k] for k in groups):
            raise InputError("A row group holds other rows than the file's footer says.")

    parts, start, first_row, rows = [], 0, 0, 0
    for stop, size in enumerate(sizes, 1):
        rows += size
        if rows - first_row >= PART_ROWS or stop == len(sizes):
            parts.append(Part(file, partial(read, range(start, stop)), first_row))
            start, first_row = stop, rows
    return parts


def arrow_parts(file: DataFile) -> list[Part]:
    """Prepare to read an Arrow file, an Arrow stream or Feather version 1, as a single part."""
    with file.path.open("rb") as opened:
        start = opened.read(6)
    if start.startswith(b"FEA1"):
        return [Part(file, partial(_read_feather_1, file))]
    return [Part(file, partial(_read_arrow, file, start != b"ARROW1"))]


def _read_arrow(file: DataFile, is_stream: bool, use_threads: bool) -> Reads:
    import pyarrow as pa

    with pa.OSFile(str(file.path)) as opened:
        open_reader = pa.ipc.open_stream if is_stream else pa.ipc.open_file
        schema = open_reader(opened).schema
        names = file.find(schema.names)
        _register_pandas_types(schema, names)
        opened.seek(0)
        fields = list(map(schema.names.index, names.values()))
        options = pa.ipc.IpcReadOptions(included_fields=fields, use_threads=use_threads)
        reader = open_reader(opened, options=options)
        if not is_stream:
            for k in range(count := reader.num_record_batches):
                yield _checked_columns(reader.get_batch(k), names), opened.size() * (k + 1) // count
            return
        end = opened.tell()
        for batch in reader:
            yield _checked_columns(batch, names), (end := opened.tell())
        if opened.tell() != opened.size():
            raise InputError("More follows the end of its stream. Put each stream in its own file.")
        if end == opened.size():  # no end marker, which the format allows
            text = f"{str(file.path)!r} has no end marker, and so may have been cut short."
            file.notes.add(Note(text, is_doubt=True))


def _read_feather_1(file: DataFile, use_threads: bool) -> Reads:
    """Read Feather version 1 as one batch, which is mapped into memory rather than loaded."""
    from pyarrow import feather

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Feather V1", DeprecationWarning)
        table = feather.read_table(file.path, memory_map=True, use_threads=use_threads)
    yield _checked_columns(table, file.find(table.schema.names)), file.path.stat().st_size


def _readable_as_codes(metadata: Any, schema: Any, groups: range, labels: list[str]) -> list[str]:
    """The label columns that PyArrow can give as codes and a dictionary, which is fastest for text.

    It cannot for delta encodings. Extension types are left out too.
    """
    import pyarrow as pa

    places = {metadata.schema.column(k).path: k for k in range(metadata.num_columns)}

    def is_readable(name: str) -> bool:
        if name not in places or isinstance(schema.field(name).type, pa.BaseExtensionType):
            return False
        chunks = (metadata.row_group(k).column(places[name]) for k in groups)
        return not any("DELTA" in encoding for chunk in chunks for encoding in chunk.encodings)

    return list(filter(is_readable, labels))


def _checked_columns(batch: Any, names: dict[str, str]) -> dict[str, Any]:
    """A batch's columns by the model's names, validated: a bad offset would crash the process."""
    import pyarrow as pa

    columns = {name: batch[own] for name, own in names.items()}
    for name, column in columns.items():
        kind = column.type
        try:
            column.validate(full=not (pa.types.is_primitive(kind) or pa.types.is_decimal(kind)))
        except pa.ArrowInvalid as error:
            cause = "text that is not UTF-8" if "UTF8" in str(error) else "invalid data"
            raise InputError(f"Column {name!r} holds {cause} ({error}).") from error
    return columns


def _register_pandas_types(schema: Any, names: dict[str, str]) -> None:
    """Have pandas register its Arrow types, without which periods are read as plain integers."""
    fields = map(schema.field, names.values())
    marks = ((field.metadata or {}).get(b"ARROW:extension:name", b"") for field in fields)
    if any(mark.startswith(b"pandas.") for mark in marks) and find_spec("pandas"):
        import pandas as pd
        import pyarrow as pa

        pa.array(pd.array([], "period[D]"))
