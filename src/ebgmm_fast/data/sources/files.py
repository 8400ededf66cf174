"""Files as a source: find them, and read their parts on a thread pool."""

import glob
import os
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

from ...errors import InputError, Note, listing
from ...extras import require_library
from ...progress import progress_bar
from ...threads import ordered_map, several
from ..batch import Batch, Preview
from ..selection import Needs
from . import readers
from .base import Combine, Result, Source, Work, guarded, located, no_rows, reading
from .text import csv_parts

_Reader = Callable[[Path, Needs, set[Note]], list[readers.Part]]
_FORMATS: dict[str, _Reader] = {
    **dict.fromkeys([".parquet", ".pq", ".parq"], readers.parquet_parts),
    **dict.fromkeys([".csv", ".tsv", ".txt", ".csv.gz", ".tsv.gz", ".txt.gz"], csv_parts),
    **dict.fromkeys([".arrow", ".arrows", ".feather", ".ipc"], readers.arrow_parts),
    ".dta": readers.stata_parts,
}


class Files(Source):
    def __init__(self, patterns: Sequence[Any], threads: int) -> None:
        self.threads, self._notes = threads, set[Note]()
        paths, skipped = _find(patterns)
        if names := [str(path) for path in skipped if _ending(path) in _FORMATS]:
            self._notes.add(Note(f"Skipped for a name that starts with . or _: {listing(names)}."))
        self._stamps = {path: _stamp(path) for path in paths}
        self._readers = {path: _reader_for(path) for path in self._stamps}
        text = [path for path, each in self._readers.items() if each is csv_parts]
        self.is_text = bool(text)
        if text and len(text) < len(self._readers):
            raise InputError(
                f"{str(text[0])!r} is text, which has no types, and other files are not. "
                "Convert it, or add the cell_stats of each format."
            )

    def sample(self, needs: Needs) -> Any:
        for part in self._parts(needs):
            with located(repr(str(part.path))), closing(guarded(part.read(False))) as tables:
                for table, _ in tables:
                    if len(table):
                        return table
        raise no_rows()

    def _first_preview(self) -> Preview | None:
        for part in self._parts(self.selection.needs):
            previews = self._results(part, lambda batch: [batch.preview()], 1, lambda size: None)
            with closing(previews):
                if preview := next(filter(None, previews), None):
                    return preview
        return None

    def reduce(self, work: Work[Result], combine: Combine[Result]) -> Result:
        has_several, parts = several(self._parts(self.selection.needs))
        within, stopped = 1 if has_several else self.threads, threading.Event()
        size = sum(size for size, _ in self._stamps.values())
        with progress_bar(size, "Reading", "B", None) as advance:

            def step(size: int) -> None:
                if stopped.is_set():  # another part failed, or the user interrupted
                    raise InputError("The pass was stopped.")
                advance(size)

            def reduce_part(part: readers.Part) -> Result:
                with closing(self._results(part, work, within, step)) as results:
                    return combine(results)

            with closing(ordered_map(reduce_part, parts, self.threads, stopped.set)) as results:
                total = combine(results)
        for path, stamp in self._stamps.items():
            if _stamp(path) != stamp:
                raise InputError(f"{str(path)!r} changed while it was being read. Fit it again.")
        return total

    def notes(self) -> list[Note]:
        return super().notes() + sorted(self._notes)  # threads add them in any order

    def _parts(self, needs: Needs) -> Iterator[readers.Part]:
        for path, parts_of in self._readers.items():
            with located(repr(str(path))), reading():
                parts = parts_of(path, needs, self._notes)
            yield from parts

    def _results(
        self, part: readers.Part, work: Work[Result], threads: int, step: Callable[[int], object]
    ) -> Generator[Result, None, None]:
        row, done = part.first_row, 0
        with located(repr(str(part.path))):
            for table, position in guarded(part.read(threads > 1)):
                step(position - done)
                batch = Batch(table, self.selection, threads, row)
                row, done = row + batch.size, position
                yield from work(batch)


def _reader_for(path: Path) -> _Reader:
    if (reader := _FORMATS.get(_ending(path))) is None:
        raise InputError(
            f"The format of {str(path)!r} cannot be told from its name. The endings read are "
            f"{listing(list(_FORMATS), most=len(_FORMATS))}."
        )
    library = "pandas" if reader is readers.stata_parts else "pyarrow"
    require_library(library, f"Reading {path.name!r}", "files")
    return reader


def _ending(path: Path) -> str:
    return "".join(path.suffixes[-2 if path.suffix.lower() == ".gz" else -1 :]).lower()


def _stamp(path: Path) -> tuple[int, int]:
    try:
        status = path.stat()
    except OSError as error:
        raise InputError(f"{str(path)!r} cannot be read: {error.strerror}.") from error
    return status.st_size, status.st_mtime_ns


def _find(patterns: Sequence[Any]) -> tuple[list[Path], list[Path]]:
    """The files to read; and the hidden and bookkeeping ones that writers of data sets add."""
    found: dict[Path, Path] = {}
    skipped = []
    for pattern in map(os.path.expanduser, patterns):
        is_literal = os.path.exists(pattern)
        matches = [pattern] if is_literal else sorted(glob.glob(pattern, recursive=True))
        # A part of the pattern that itself starts with such a mark asks for what it matches.
        asked = [part for part in Path(pattern).parts if part[0] in "._"]
        before = len(found)
        for path in dict.fromkeys(path for match in matches for path in _files_in(Path(match))):
            marked = [part for part in path.parts if part[0] in "._" and part not in asked]
            if not all(any(fnmatch(part, each) for each in asked) for part in marked):
                skipped.append(path)
            elif found.setdefault(path.resolve(), path) is not path:
                raise InputError(f"{str(path)!r} is given twice, which would count its rows twice.")
        if len(found) == before:
            raise InputError(f"No file matches {pattern!r}.")
    return list(found.values()), skipped


def _files_in(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    return [file for each in sorted(path.iterdir()) for file in _files_in(each)]
