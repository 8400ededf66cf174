"""The package's errors and its one warning, and help in wording them."""

import warnings
from collections.abc import Hashable, Sequence
from numbers import Integral
from typing import NamedTuple


class InputError(ValueError):
    """The input has no answer. The message names the cause and a remedy."""


class ConvergenceError(InputError):
    """An optimiser stopped short of a minimum, so there is no estimate."""


class InputTypeError(TypeError):
    """An argument or a column is of a type that cannot play its role."""


class InferenceWarning(UserWarning):
    """A statistical doubt about a result. A fit also keeps each one in its notes."""


class Note(NamedTuple):
    text: str
    is_doubt: bool = False


def announce(notes: Sequence[Note], depth: int) -> tuple[str, ...]:
    """The notes' texts. Doubts also become warnings, at the user's call `depth` frames up."""
    for note in notes:
        if note.is_doubt:
            warnings.warn(note.text, InferenceWarning, stacklevel=depth + 2)
    return tuple(note.text for note in notes)


def listing(items: Sequence[object], most: int = 8) -> str:
    """The first few items, quoted, and a count of the rest."""
    shown = ", ".join(map(repr, items[:most]))
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def require_count(name: str, value: object, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InputTypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < least:
        raise InputError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def require_choice(name: str, value: object, choices: Sequence[object]) -> None:
    if not (isinstance(value, Hashable) and value in choices):
        raise InputError(f"{name} must be one of {listing(choices)}, not {value!r}.")
