"""The package's errors and its one warning, and help in wording them."""

from collections.abc import Sequence
from numbers import Integral


class InputError(ValueError):
    """The input has no answer. The message names the cause and a remedy."""


class InputTypeError(TypeError):
    """An argument or a column is of a type that cannot play its role."""


class InferenceWarning(UserWarning):
    """A statistical doubt about a result. A fit also keeps each one in its notes."""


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
