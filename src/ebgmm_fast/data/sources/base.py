"""What a pass asks of any source of rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias, TypeVar

from ...errors import InputError, InputTypeError, Note
from ..batch import Batch

Result = TypeVar("Result")
Work: TypeAlias = Callable[[Batch], Result]
Combine: TypeAlias = Callable[[Iterable[Result]], Result]


class Source(ABC):
    is_repeatable = True
    is_text = False  # whether numbers among the labels come as text

    @abstractmethod
    def peek(self, look: Callable[[Batch], Result | None]) -> Result | None:
        """The first result that is not None. The batches looked at are still to be reduced."""

    @abstractmethod
    def reduce(self, work: Work[Result], combine: Combine[Result]) -> Result:
        """Combine every batch's result, in an order that no thread count or timing affects."""

    def notes(self) -> list[Note]:
        """What the user should know of how the rows were read."""
        return []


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
    except (InputError, InputTypeError):
        raise
    except Exception as error:
        raise InputError(
            f"The file cannot be read, and may be truncated or corrupt ({error})."
        ) from error


def guarded(tables: Iterable[Any]) -> Iterator[Any]:
    with reading():
        yield from tables
