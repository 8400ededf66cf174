"""What a pass asks of any source of rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias, TypeVar

from ...arrays import Array
from ...errors import InputError, InputTypeError, Note
from ..batch import Batch, Preview
from ..selection import Needs, Selection
from ..spec import Spec
from ..text_labels import text_twins, typed_labels

Result = TypeVar("Result")
Work: TypeAlias = Callable[[Batch], Iterable[Result]]
Combine: TypeAlias = Callable[[Iterable[Result]], Result]

ONE_SHOT = (
    "An iterator can be read only once: pass a list of batches, a function that returns a new "
    "iterator, or files."
)


class StartAgain(Exception):
    """A pass has shown that its plan does not suit the data, and gives up."""


class RowSource(ABC):
    """It can be sampled as soon as it is opened, and read once it has a selection."""

    selection: Selection
    is_whole = False  # whether a sample has all the rows
    is_repeatable = True
    may_not_repeat = False  # though it is taken to, as a user's function or iterable is
    is_text = False  # whether numbers among the labels come as text

    def __init__(self, threads: int) -> None:
        self.threads = threads  # that this process may use
        self._notes: set[Note] = set()

    @abstractmethod
    def sample(self, needs: Needs) -> Any:
        """A table of the first rows, with at least the undecided columns. They are read again."""

    def select(self, selection: Selection) -> None:
        self.selection = selection

    @property
    def spec(self) -> Spec:
        return self.selection.spec

    def preview(self) -> Preview:
        """Of the first batch that has rows. The batches looked at are still to be reduced."""
        if (preview := self._first_preview()) is None:
            raise no_rows()
        return preview

    @abstractmethod
    def _first_preview(self) -> Preview | None: ...

    @abstractmethod
    def reduce(self, work: Work[Result], combine: Combine[Result]) -> Result:
        """Combine every batch's results, in an order that no thread count or timing affects.

        `combine` may also be given its own results, or none.
        """

    def notes(self) -> list[Note]:
        """What the user should know of how the rows were read."""
        return [*self.selection.notes, *sorted(self._notes)]  # threads add them in any order

    def typed_labels(self, name: str, labels: Array) -> tuple[Array, list[Note]]:
        """All of a column's distinct labels as they are meant, and any doubts about them."""
        return typed_labels(name, labels) if self.is_text else (labels, text_twins(name, labels))


def no_rows() -> InputError:
    return InputError("The data has no rows.")


@contextmanager
def located(where: str) -> Iterator[None]:
    """Say in which part of the data an error arose."""
    try:
        yield
    except (InputError, InputTypeError) as error:
        raise type(error)(f"In {where}: {error}") from error


@contextmanager
def reading() -> Iterator[None]:
    """Readers meet a damaged file with errors of every kind."""
    try:
        yield
    except (InputError, InputTypeError, MemoryError, ImportError):
        raise
    except (PermissionError, FileNotFoundError, NotImplementedError) as error:
        raise InputError(f"The file cannot be read ({error}).") from error
    except Exception as error:
        raise InputError(
            f"The file cannot be read, and may be truncated or corrupt ({error})."
        ) from error


def guarded(tables: Iterable[Any]) -> Generator[Any, None, None]:
    with reading():
        yield from tables
