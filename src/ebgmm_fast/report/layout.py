"""Numbers, tables and notes laid out on a page of plain text."""

import textwrap
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

WIDTH = 78


def page(title: str, rows: Sequence[Sequence[str]], footer: str, notes: Iterable[str] = ()) -> str:
    """Lay out a title, a table between rules, a footer and notes. `rows` includes the header."""
    rule = "=" * WIDTH
    lines = [title, rule, *table(rows), rule, *wrapped(footer), *bullets(notes)]
    return "\n".join(lines)


def bullets(notes: Iterable[str]) -> list[str]:
    """The lines of a bulleted list of notes, wrapped to the page."""
    return [line for note in notes for line in wrapped(note, "* ")]


def number(value: float | None) -> str:
    """A number to four digits, or in full from a thousand to a billion. NaN is "withheld"."""
    if value is None or np.isnan(value):
        return "withheld"
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.4g}"


def shared_format(std_errors: Sequence[float]) -> str:
    """One format for a block of estimates, showing three digits of its least standard error."""
    if not min(std_errors) > 0:
        return ".4g"
    decimals = max(0, 2 - int(np.floor(np.log10(min(std_errors)))))
    return f".{decimals}f" if decimals <= 8 and max(std_errors) < 1e7 else ".3e"


def pairs(values: Mapping[str, str]) -> list[str]:
    """The lines of a list of titles and values, with the values aligned and wrapped."""
    indent = max(map(len, values)) + 3
    return [line for key, value in values.items() for line in wrapped(value, key.ljust(indent))]


def wrapped(text: str, title: str = "") -> list[str]:
    """The lines of a text that is wrapped to the page, and hangs from a `title`."""
    if text and text.isprintable() and len(line := title + text.rstrip(" ")) <= WIDTH:
        return [line]  # textwrap would take a tenth of a small fit's time to find that
    return textwrap.wrap(text, WIDTH, initial_indent=title, subsequent_indent=" " * len(title))


def table(rows: Sequence[Sequence[str]]) -> list[str]:
    """Align rows of cells as lines: the first column to the left, the others to the right."""
    first, *others = [max(map(len, column)) for column in zip(*rows, strict=True)]
    gap = max(2, (WIDTH - first - sum(others)) // len(others))
    first = max(first, WIDTH - sum(others) - gap * len(others))
    return [
        (row[0].ljust(first) + "".join(map(str.rjust, row[1:], [w + gap for w in others]))).rstrip()
        for row in rows
    ]
