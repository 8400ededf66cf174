"""Results as HTML for notebooks. Every cell is escaped, so users' labels stay text."""

from collections.abc import Iterable, Sequence
from html import escape

from .text import TITLE, Plain, assumptions, summarise

_RULE = "border-top: 1px solid #888"
_LEFT, _RIGHT = (f'style="text-align: {side}; padding: 0.1em 0.6em"' for side in ("left", "right"))


def fit_html(fit: Plain) -> str:
    """The summary that a notebook shows for a fit, from `Fit.to_dict()`."""
    model, blocks, diagnostics, notes = summarise(fit)
    width = len(blocks[0][0])

    def described(pairs: dict[str, str]) -> list[list[str]]:
        return [[key, value.replace("   ", "\u2003")] for key, value in pairs.items()]

    bodies = [body(described(model), width), *(body(block, width, True) for block in blocks)]
    return page([*bodies, body(described(diagnostics), width)], TITLE, assumptions(fit), notes)


def body(rows: Sequence[Sequence[str]], width: int, has_header: bool = False) -> str:
    """Write rows of cells as a `tbody` with a rule above it, in a table of `width` columns.

    A full row holds numbers, aligned right. A shorter one holds text that runs to the edge.
    """
    lines = []
    for i, (first, *others) in enumerate(rows):
        tag = "th" if has_header and i == 0 else "td"
        form = _RIGHT
        if len(others) < width - 1:
            form = f'colspan="{width - len(others)}" {_LEFT}'
        cells = "".join(f"<{tag} {form}>{escape(cell)}</{tag}>" for cell in others)
        lines.append(f"<tr><{tag} {_LEFT}>{escape(first)}</{tag}>{cells}</tr>")
    return f'<tbody style="{_RULE}">{"".join(lines)}</tbody>'


def page(bodies: Iterable[str], title: str, footer: str, notes: Sequence[str]) -> str:
    """Wrap the results of `body` in a `div` with a caption (unless it is ""), footer and notes."""
    caption = f'<caption style="caption-side: top; text-align: left">{escape(title)}</caption>'
    items = "".join(f"<li>{escape(note)}</li>" for note in notes)
    # The classes keep MathJax from reading a label's dollar signs.
    return (
        '<div class="tex2jax_ignore mathjax_ignore"><table style="border-collapse: collapse">'
        f"{caption if title else ''}{''.join(bodies)}</table><p>{escape(footer)}</p>"
        f"{f'<ul>{items}</ul>' if items else ''}</div>"
    )
