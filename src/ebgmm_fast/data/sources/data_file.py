"""What a reader of any file format is given, and what it gives back."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from ...support.errors import InputError, Note
from ..names import match_names
from ..selection import Needs

BUFFER_BYTES = 1 << 22

# Batches of columns under the model's names, each with the number of its part's bytes read so far.
Reads: TypeAlias = Iterator[tuple[dict[str, Any], int]]


@dataclass(frozen=True)
class DataFile:
    """A file, and what is wanted of it."""

    path: Path
    needs: Needs
    notes: set[Note]  # where the reader puts what the user should know
    in_path: Sequence[str]  # the columns that its folders' names hold, as year=1990/ does

    def find(self, available: Sequence[str]) -> dict[str, str]:
        """Map the model's name for each column to the file's, which are listed in `available`.

        A column that only the path holds is left out. Raises InputError if a column is in neither
        the file nor its path, or if none is in the file.
        """
        only_in_path = [name for name in self.in_path if name not in available]
        found = match_names(self.needs.columns, [*available, *only_in_path], self.notes)
        if not (own := {name: each for name, each in found.items() if each not in only_in_path}):
            raise InputError("The file holds none of the model's columns.")
        return own

    def tail(self) -> bytes:
        """The last 16 bytes of the file."""
        with self.path.open("rb") as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - 16))
            return file.read()


class Part(NamedTuple):
    """Rows of a file that one thread can read by itself."""

    file: DataFile
    read: Callable[[bool], Reads]  # takes whether it may use more threads
    first_row: int = 0  # the part's first row in the file, for messages
