"""The package's errors and its one warning, and help in wording them."""

import warnings
from collections.abc import Hashable, Sequence
from numbers import Integral
from typing import NamedTuple


class InputError(ValueError):
    """The input cannot be used as it is.

    This is a `ValueError`. Its message names the cause and a remedy.
    """


class ConvergenceError(InputError):
    """An optimiser stopped short of a minimum, so there is no estimate."""


class InputTypeError(TypeError):
    """An argument or a column is of a type that cannot play its role."""


class InferenceWarning(UserWarning):
    """A statistical doubt about a result. A fit also keeps each one in its notes."""


PUBLIC = (InputError, ConvergenceError, InputTypeError, InferenceWarning)


class Note(NamedTuple):
    """A remark on a result, such as something dropped, withheld or doubted.

    Attributes
    ----------
    text : str
    is_doubt : bool
        Whether it is also raised as an `InferenceWarning`.
    """

    text: str
    is_doubt: bool = False


def announce(notes: Sequence[Note], depth: int) -> tuple[str, ...]:
    """Raise an `InferenceWarning` for each note that is a doubt.

    Parameters
    ----------
    notes : sequence of Note
        Remarks on the result, in the order to show them.
    depth : int
        How many frames lie between this function and the user's code, at which the warning points:
        1 if a public function calls this directly.

    Returns
    -------
    tuple of str
        The texts of all the notes.
    """
    for note in notes:
        if note.is_doubt:
            warnings.warn(note.text, InferenceWarning, stacklevel=depth + 2)
    return tuple(note.text for note in notes)


def listing(items: Sequence[object], most: int = 8) -> str:
    """Quote the first `most` items for a message, and count the rest."""
    shown = ", ".join(map(repr, items[:most]))
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def counted(count: int, noun: str) -> str:
    """A count with its noun, such as "1 row" or "2,000 rows"."""
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def require_count(name: str, value: object, least: int = 1) -> int:
    """Check that an argument is a whole number, and return it as an int.

    Parameters
    ----------
    name : str
        The argument's name, for the message.
    value : object
        What the caller passed.
    least : int
        The smallest value allowed.

    Returns
    -------
    int

    Raises
    ------
    InputTypeError
        If it is a boolean or is not an integer.
    InputError
        If it is below `least`.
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
