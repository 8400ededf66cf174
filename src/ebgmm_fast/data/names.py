"""Match the names that a model uses to the columns that a table or file has."""

import difflib
from collections.abc import Sequence
from typing import Any

from ..support.errors import InputError, Note, listing


def has_name(name: str, available: Sequence[Any]) -> bool:
    """Whether any column has this name, in whatever case."""
    return name.casefold() in (str(each).casefold() for each in available)


def match_names(
    wanted: Sequence[str], available: Sequence[Any], notes: set[Note] | None = None
) -> dict[str, Any]:
    """Map each wanted name to the table's own name for that column, or raise InputError.

    A column that is named by an integer goes by its digits. A name that no column has matches one
    that differs from it only in case, if there is just one and no other name asks for it. `notes`
    gains a note for each such match.
    """
    texts, found = list(map(str, available)), {}
    for name in wanted:
        if texts.count(name) > 1:
            raise InputError(f"The data repeats a column name, {name!r}. Rename one.")
        if name in texts:
            found[name] = available[texts.index(name)]
            continue
        alike = [text for text in texts if text.casefold() == name.casefold()]
        if len(alike) != 1 or sum(other.casefold() == name.casefold() for other in wanted) > 1:
            close = alike or difflib.get_close_matches(name, texts, n=1)
            hint = f"It has {listing(available)}."
            if close:
                hint = f"Did you mean {' or '.join(map(repr, close))}?"
            raise InputError(f"The data has no column {name!r}. {hint}")
        found[name] = available[texts.index(alike[0])]
        if notes is not None:
            notes.add(Note(f"{name!r} is read from the column {alike[0]!r}."))
    return found
