"""Find the files that paths, globs and folders stand for, and the columns held in their paths."""

import glob
import os
import re
from collections.abc import Iterable, Sequence
from fnmatch import fnmatch
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np

from ...support.errors import InputError, Note
from ...support.labels import object_array
from ..columns import USED_AS_NUMBER
from ..selection import as_written
from ..text_labels import typed_labels
from .data_file import DataFile
from .text.spellings import MISSING, missing_label_notes

_HIVE_NULL, _LEADING_ZERO = "__HIVE_DEFAULT_PARTITION__", re.compile(r"0\d")
# Formats that keep replaced and deleted rows on disk: what marks their folder, and what reads them.
_TABLE_FORMATS = {
    "a Delta table": ("_delta_log", "polars.scan_delta({})"),
    "an Iceberg table": ("metadata/*.metadata.json*", "polars.scan_iceberg(its_metadata_file)"),
    "a Hudi table": (".hoodie", "hudi.HudiTable({}).read_snapshot()"),
    "a Paimon table": ("snapshot/snapshot-*", "the Arrow table that pypaimon reads"),
}


class FoundFiles(NamedTuple):
    """The files that some paths, globs and folders stand for."""

    paths: list[Path]  # those to read, in order
    skipped: list[Path]  # hidden and bookkeeping files that writers add, such as _SUCCESS


def find_files(patterns: Sequence[Any]) -> FoundFiles:
    """List the files of each path, glob or folder in turn, each in sorted order.

    A folder stands for all the files beneath it. Raises InputError if a pattern matches nothing, a
    file is given twice, or a glob or folder takes in part of a Delta, Iceberg, Hudi or Paimon
    table.
    """
    found: dict[Path, Path] = {}
    skipped = []
    for pattern in map(os.path.expanduser, patterns):
        is_literal = os.path.exists(pattern)
        matches = [pattern] if is_literal else sorted(glob.glob(pattern, recursive=True))
        files = dict.fromkeys(path for match in matches for path in _files_in(Path(match)))
        # A file that is named in full may be one that the table's own library listed.
        if not os.path.isfile(pattern) and (advice := table_format_around(files)):
            raise InputError(advice)
        # A hidden name is read after all if a part of the pattern starts with . or _ and fits it.
        asked = [part for part in Path(pattern).parts if _is_hidden(part)]
        before = len(found)
        for path in files:
            hidden = [part for part in path.parts if _is_hidden(part) and part not in asked]
            if not all(any(fnmatch(part, each) for each in asked) for part in hidden):
                skipped.append(path)
            elif found.setdefault(path.resolve(), path) is not path:
                raise InputError(f"{str(path)!r} is given twice, which would count its rows twice.")
        if len(found) == before:
            raise InputError(f"No file matches {pattern!r}.")
    return FoundFiles(list(found.values()), skipped)


def table_format_around(paths: Iterable[Path]) -> str | None:
    """Check whether any file lies in a table that keeps a log, such as a Delta table.

    If one does, returns a message that says how to read that table.
    """
    parents = {path.parent for path in paths}
    folders = {each for parent in parents for each in (parent.resolve() / "file").parents}
    for folder in sorted(folders):
        for kind, (mark, remedy) in _TABLE_FORMATS.items():
            if glob.glob(os.path.join(glob.escape(str(folder)), mark)):
                return (
                    f"{str(folder)!r} is {kind}. Its files include replaced and deleted rows, "
                    f"which only its own library can tell. Pass {remedy.format(repr(str(folder)))}."
                )
    return None


class Partitioning:
    """The columns that Hive-style folders hold, as in year=1990/state=Ohio/part.parquet.

    A column holds numbers or booleans if `typed_labels` finds that all its folders' values do.
    `texts` gives, for each of the source's files, the text of each column in its path.
    """

    def __init__(self, paths: Sequence[Path]) -> None:
        self.texts = {path: _pairs_in(path) for path in paths}
        self._columns: dict[str, _PathColumn] = {}
        for name in {name for pairs in self.texts.values() for name in pairs}:
            texts = {pairs.get(name, "") for pairs in self.texts.values()} - {_HIVE_NULL}
            labels = object_array(sorted(texts - MISSING))
            values, notes = typed_labels(name, labels)
            self._columns[name] = _PathColumn(
                dict(zip(labels, values.tolist(), strict=True)),
                is_text=any(isinstance(value, str) for value in values),
                are_codes=any(_LEADING_ZERO.match(label) for label in labels),
                notes=[*notes, *missing_label_notes(name, texts & MISSING - {""})],
            )

    def columns(
        self, file: DataFile, name: str, key: str, rows: int, is_text: bool
    ) -> dict[str, Any]:
        """Repeat the value that a file's path holds for each row of a batch, and its text if asked.

        The model calls the column `name`, and the path calls it `key`. `is_text` says that the
        files are text, all of whose labels get their type later. Labels are returned as an Arrow
        dictionary array, and numbers as a NumPy array. Any notes go to `file`.
        """
        import pyarrow as pa

        text, found, needs = self.texts[file.path][key], self._columns[key], file.needs
        file.notes.update(found.notes)
        is_label = name not in needs.numbers and not needs.may_be_either(name)
        is_undecided = needs.may_be_either(name) and name in dict(needs.if_labels)
        label = pa.array([text if text in found.values else None], pa.string())
        own = labels = pa.DictionaryArray.from_arrays(np.zeros(rows, np.int8), label)
        if not (found.is_text or (is_label and is_text) or (is_undecided and found.are_codes)):
            own = np.full(rows, found.values.get(text, np.nan))
            if is_undecided and len(found.values) > 2:
                remark = f"{name!r} is read from the folders' names, and {USED_AS_NUMBER}"
                file.notes.add(Note(remark))
        if name not in needs.written:
            return {name: own}
        return {name: own, as_written(name): labels.cast(pa.string())}


class _PathColumn(NamedTuple):
    values: dict[str, Any]  # what each text that is not missing stands for
    is_text: bool
    are_codes: bool  # such as 01, which as a control or an instrument are labels
    notes: list[Note]


def _pairs_in(path: Path) -> dict[str, str]:
    pairs = (folder.partition("=") for folder in path.parent.parts if "=" in folder[1:])
    return {unquote(name): unquote(value) for name, _, value in pairs}


def _is_hidden(part: str) -> bool:
    """Whether a file's or folder's name starts with a point, or with _ and is no partition."""
    return part[0] == "." or (part[0] == "_" and "=" not in part)


def _files_in(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    return [file for each in sorted(path.iterdir()) for file in _files_in(each)]
