"""What a pass asks of any source of rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias, TypeVar

from ...support.arrays import Array
from ...support.errors import InputError, InputTypeError, Note
from ..batch import Batch, Preview
from ..look_alikes import look_alikes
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


class RowSource(ABC):
    """Rows that are read as a sequence of batches.

    Its methods are called in order: `sample` if the kind of some column is undecided, `select`,
    `preview`, and then `reduce` once for each pass.
    """

    selection: Selection  # set by `select`
    is_whole = False  # whether `sample` gives all the rows
    is_repeatable = True  # whether a second pass is allowed, which it is not for an iterator
    may_not_repeat = False  # whether a second pass might differ, as a user's function might
    is_text = False  # whether it is text files, in which numeric labels too come as text

    def __init__(self, threads: int) -> None:
        self.threads = threads
        self._notes: set[Note] = set()

    @abstractmethod
    def has_column(self, name: str) -> bool:
        """Whether the first rows have a column that this name would match."""

    @abstractmethod
    def sample(self, needs: Needs) -> Any:
        """Read the first rows, to tell numbers from labels. The next pass still includes them.

        Returns a table or mapping that has at least the undecided columns, by the model's names.
        """

    def select(self, selection: Selection) -> None:
        """Set the columns that `preview` and `reduce` will read."""
        self.selection = selection

    @property
    def spec(self) -> Spec:
        """The selected model's columns, by role."""
        return self.selection.spec

    def preview(self) -> Preview:
        """Preview the first batch that has rows. The next pass still includes that batch.

        Raises InputError if no batch has rows.
        """
        if (preview := self._first_preview()) is None:
            raise no_rows()
        return preview

    @abstractmethod
    def _first_preview(self) -> Preview | None:
        """The preview of the first batch that has rows, or None if none has."""

    @abstractmethod
    def reduce(self, work: Work[Result], combine: Combine[Result]) -> Result:
        """Make one pass: run some work on every batch, and combine the results.

        They are combined in an order that no thread count or timing affects. `work` may give
        several results for a batch, such as one for each chunk. `combine` must also accept results
        of its own, and an empty iterable.
        """

    def close(self) -> None:  # noqa: B027
        """Let go of whatever `sample` or `preview` left open for the next pass."""

    @contextmanager
    def closed_on_error(self) -> Iterator[None]:
        """Close the source if the block fails, since a traceback may keep it alive for long."""
        try:
            yield
        except BaseException:
            self.close()
            raise

    def notes(self) -> list[Note]:
        """What the user should know of how the rows were read."""
        return [*self.selection.notes, *sorted(self._notes)]  # threads add them in any order

    def typed_labels(self, name: str, labels: Array) -> tuple[Array, list[Note]]:
        """Give a column's labels their final type, once a pass has found them all.

        Labels from text files may become numbers or booleans, and two may then be equal. Those that
        a term made keep their type. The notes are doubts about labels that look alike and are kept
        apart.
        """
        if self.is_text and name in self.selection.needs.columns:
            labels, doubts = typed_labels(name, labels)
        else:
            doubts = text_twins(name, labels)
        return labels, doubts + look_alikes(name, labels)


def no_rows() -> InputError:
    """Build the error for a source without any row."""
    return InputError("The data has no rows.")


@contextmanager
def located(where: str) -> Iterator[None]:
    """Start the message of any input error within the block with `where`, such as "batch 3"."""
    try:
        yield
    except (InputError, InputTypeError) as error:
        raise type(error)(f"In {where}: {error}") from error


@contextmanager
def reading() -> Iterator[None]:
    """Turn a file reader's errors into InputError. A damaged file can raise any kind."""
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
    """Iterate over a reader's tables, turning its errors into InputError."""
    with reading():
        yield from tables
