"""The package's errors and its one warning, and help in wording them."""

import inspect
import warnings
from collections.abc import Hashable, Sequence
from numbers import Integral
from typing import NamedTuple


class InputError(ValueError):
    """The input cannot be used as it is.

    This is a `ValueError`. Its message names the cause and a remedy. For a lack of memory it is a
    `MemoryError` too.
    """


class ConvergenceError(InputError):
    """An optimiser stopped short of a minimum, so there is no estimate."""


class OutOfMemoryError(InputError, MemoryError):
    """The work needs more memory than the process may use."""


class InputTypeError(TypeError):
    """An argument or a column is of a type that cannot play its role."""


class InferenceWarning(UserWarning):
    """A statistical doubt about a result. A fit also keeps each one in its notes."""


class StartAgain(Exception):
    """Raised to abandon a pass whose plan does not suit the data, so that another can be tried."""


PUBLIC = (InputError, ConvergenceError, InputTypeError, InferenceWarning)


class Note(NamedTuple):
    """A remark on a result, such as something dropped, withheld or doubted."""

    text: str
    is_doubt: bool = False  # whether it is also raised as an `InferenceWarning`


def announce(notes: Sequence[Note]) -> tuple[str, ...]:
    """Raise an `InferenceWarning` for each note that is a doubt, and return every note's text.

    The warning points at the line that called the package.
    """
    package, level, frame = __name__.partition(".")[0], 1, inspect.currentframe()
    while frame and str(frame.f_globals.get("__name__")).partition(".")[0] == package:
        level, frame = level + 1, frame.f_back
    for note in notes:
        if note.is_doubt:
            warnings.warn(note.text, InferenceWarning, stacklevel=level)
    return tuple(note.text for note in notes)


def listing(items: Sequence[object], most: int = 8) -> str:
    """Quote the first `most` items for a message, and count the rest."""
    shown = ", ".join(map(repr, items[:most]))
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def counted(count: int, noun: str) -> str:
    """A count with its noun, such as "1 row" or "2,000 rows"."""
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def require_count(name: str, value: object, least: int = 1) -> int:
    """Check that the argument `name` is a whole number, and return it as an int.

    A boolean or any other type raises `InputTypeError`, and a value below `least` `InputError`.
    """
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InputTypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < least:
        raise InputError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def require_choice(name: str, value: object, choices: Sequence[object]) -> None:
    """Raise `InputError` unless the argument called `name` is one of `choices`."""
    if not (isinstance(value, Hashable) and value in choices):
        raise InputError(f"{name} must be one of {listing(choices)}, not {value!r}.")
