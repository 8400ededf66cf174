"""Files as a source: read their parts on a thread pool."""

import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from ...support.errors import InputError, InputTypeError, Note, listing
from ...support.extras import require_library
from ...support.progress import progress_bar
from ...support.threads import allows_arrow_pool, ordered_map, several
from ..batch import Batch, Preview
from ..kinds import first_labels
from ..levels import kinds_of_labels
from ..names import match_names
from ..selection import Needs
from .arrow_files import arrow_parts, parquet_parts
from .base import Combine, Result, RowSource, Work, guarded, located, no_rows, reading
from .data_file import DataFile, Part
from .folders import Partitioning, find_files
from .formats import Format, format_of, known_format, without_endings
from .looking_ahead import shows_its_kind, stand_in
from .stata import StataFiles
from .text.reader import TextFiles


class Files(RowSource):
    """Parquet, Arrow, Stata or text files as a source, given as paths, globs or folders.

    Text files cannot be mixed with the other formats.
    """

    def __init__(self, patterns: Sequence[Any], threads: int) -> None:
        super().__init__(threads)
        paths, skipped = find_files(patterns)
        if names := [str(path) for path in skipped if known_format(path)]:
            self._notes.add(Note(f"Skipped for a name that starts with . or _: {listing(names)}."))
        self._notes.update(_on_copies(paths))
        self._stamps = {path: _stamp(path) for path in paths}
        self._formats, self._partitioning = _formats(paths), Partitioning(paths)
        self.is_text = "text" in self._formats.values()
        stata = StataFiles([path for path, each in self._formats.items() if each == "stata"])
        self._readers: dict[Format, Callable[[DataFile], list[Part]]] = {
            "parquet": parquet_parts,
            "text": TextFiles().parts,
            "arrow": arrow_parts,
            "stata": stata.parts,
        }
        self._label_kinds: dict[str, tuple[Path, str]] = {}

    def has_column(self, name: str) -> bool:
        """Whether the first file, or its path, has a column of this name."""
        if name in next(iter(self._partitioning.texts.values())):
            return True
        with suppress(InputError), closing(self._all_tables(Needs((), (name,)), set())) as tables:
            return next(tables, None) is not None
        return False

    def sample(self, needs: Needs) -> Any:
        """The first batch that has rows, with a stand-in for a column that hides its kind there."""
        with closing(self._all_tables(needs)) as tables:
            if (first := next(tables, None)) is None:
                raise no_rows()
        path, table = first
        in_path = {name.casefold() for name in self._partitioning.texts[path]}
        for name in filter(needs.may_be_either, needs.undecided):
            if name.casefold() in in_path:
                continue
            with located(repr(str(path))):
                if shows_its_kind(name, table[name], self.is_text):
                    continue
            others = tuple(each for each in needs.undecided if each != name)
            as_words = replace(needs, labels=(*needs.labels, name), undecided=others)
            with closing(self._all_tables(as_words if self.is_text else needs, set())) as tables:
                later = (each for _, each in tables)
                table[name] = stand_in(name, later, self.is_text, len(table[name]))
        return table

    def _all_tables(
        self, needs: Needs, notes: set[Note] | None = None
    ) -> Generator[tuple[Path, dict[str, Any]], None, None]:
        """Each batch that has rows, with its file. Notes go to `notes`, if that is given."""
        for part in self._parts(needs, notes):
            with located(repr(str(part.file.path))), closing(self._tables(part, False)) as tables:
                for table, _ in tables:
                    if len(next(iter(table.values()))):
                        yield part.file.path, table

    def _first_preview(self) -> Preview | None:
        for part in self._parts(self.selection.needs):
            previews = self._results(part, lambda batch: [batch.preview()], 1, lambda size: None)
            with closing(previews):
                if preview := next(filter(None, previews), None):
                    return preview
        return None

    def reduce(self, work: Work[Result], combine: Combine[Result]) -> Result:
        """Run `work` on the files' parts, and refuse the result if a file changed meanwhile.

        Several parts get a thread each. A single part gets all the threads.
        """
        has_several, parts = several(self._parts(self.selection.needs))
        threads_per_part = 1 if has_several else self.threads
        stopped = threading.Event()
        size = sum(size for size, _ in self._stamps.values())
        with progress_bar(size, "Reading", "B", None) as advance:

            def step(size: int) -> None:
                if stopped.is_set():  # another part failed, or the user interrupted
                    raise InputError("The pass was stopped.")
                advance(size)

            def reduce_part(part: Part) -> Result:
                with closing(self._results(part, work, threads_per_part, step)) as results:
                    return combine(results)

            with closing(ordered_map(reduce_part, parts, self.threads, stopped.set)) as results:
                total = combine(results)
        for path, stamp in self._stamps.items():
            if _stamp(path) != stamp:
                raise InputError(f"{str(path)!r} changed while it was being read. Fit it again.")
        return total

    def _parts(self, needs: Needs, notes: set[Note] | None = None) -> Iterator[Part]:
        notes = self._notes if notes is None else notes
        for path, file_format in self._formats.items():
            file = DataFile(path, needs, notes, list(self._partitioning.texts[path]))
            with located(repr(str(path))), reading():
                parts = self._readers[file_format](file)
            yield from parts

    def _tables(
        self, part: Part, use_threads: bool
    ) -> Generator[tuple[dict[str, Any], int], None, None]:
        """The reader's batches, with the columns that the file's path holds."""
        needs = part.file.needs
        for columns, position in guarded(part.read(use_threads)):
            rows = len(next(iter(columns.values())))
            absent = [name for name in needs.columns if name not in columns]
            for name, own in match_names(absent, part.file.in_path).items():
                columns |= self._partitioning.columns(part.file, name, own, rows, self.is_text)
            yield columns, position

    def _results(
        self, part: Part, work: Work[Result], threads: int, step: Callable[[int], object]
    ) -> Generator[Result, None, None]:
        """Run `work` on each batch of a part, and report the bytes read to `step`."""
        row, done = part.first_row, 0
        use_threads = threads > 1 if self.is_text else allows_arrow_pool(threads)
        with located(repr(str(part.file.path))):
            for table, position in self._tables(part, use_threads):
                step(position - done)
                batch = Batch(table, self.selection, threads, row)
                if row == 0 and len(self._formats) > 1:
                    self._require_same_kinds(batch, part.file.path)
                row, done = row + batch.size, position
                yield from work(batch)

    def _require_same_kinds(self, batch: Batch, path: Path) -> None:
        """Refuse labels whose kind differs between files. Merging would too, but names no file."""
        for name, column in batch.labels.items():
            labels = first_labels(column)
            for kind in kinds_of_labels(labels) if len(labels) else ():
                other, other_kind = self._label_kinds.setdefault(name, (path, kind))
                if kind != other_kind:
                    raise InputTypeError(
                        f"Column {name!r} holds {kind} here and {other_kind} in {str(other)!r}, "
                        "so its labels cannot be matched. Give it one type."
                    )


def _formats(paths: Sequence[Path]) -> dict[Path, Format]:
    formats = {path: format_of(path) for path in paths}
    for file_format, path in {each: path for path, each in formats.items()}.items():
        library = "pandas" if file_format == "stata" else "pyarrow"
        require_library(library, f"Reading {path.name!r}", "files")
    text = [path for path, each in formats.items() if each == "text"]
    if 0 < len(text) < len(formats):
        raise InputError(
            f"{str(text[0])!r} is text, which has no types, and other files are not. "
            "Convert it, or add the cell_stats of each format."
        )
    return formats


def _on_copies(paths: Sequence[Path]) -> list[Note]:
    """A doubt if two files differ only in their endings, as a.csv and a.csv.gz do."""
    by_stem: dict[Path, Path] = {}
    for path in paths:
        if (other := by_stem.setdefault(without_endings(path), path)) is not path:
            text = (
                f"Both {str(other)!r} and {str(path)!r} are read. If one is a copy, leave it out."
            )
            return [Note(text, is_doubt=True)]
    return []


def _stamp(path: Path) -> tuple[int, int]:
    """A file's size and time of last change, which show whether it was written to."""
    try:
        status = path.stat()
    except OSError as error:
        raise InputError(f"{str(path)!r} cannot be read: {error.strerror}.") from error
    return status.st_size, status.st_mtime_ns
