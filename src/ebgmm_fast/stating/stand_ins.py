"""Plain names that stand in for a formula's quoted columns and its Python code while it is parsed.

A column's own name therefore never reaches a parser, whatever it holds, and formulaic's parser
sees no Python.
"""

import re
import unicodedata

from ..support.errors import InputError

MOST_BRACKETS = 50  # within one another

_TEXT = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_QUOTING = re.compile(rf"{_TEXT}|`([^`]*)`(\.?)|(\w+)")
_PIECE = re.compile(rf"{_TEXT}|[\w.]+|.", re.DOTALL)
_OPENING, _CLOSING = ("(", "[", "{"), (")", "]", "}")


class StandIns:
    """The stand-ins of one text, such as _column0_ and _code1_, and what each one means.

    In `text`, each name in backticks has its stand-in. So has any that Python would respell, as it
    turns nº into no.
    """

    def __init__(self, formula: str) -> None:
        self._names: dict[tuple[str, str], str] = {}
        self.columns: dict[str, str] = {}
        self.codes: dict[str, str] = {}
        self.text = _QUOTING.sub(self._quoted, formula)

    def without_code(self) -> str:
        """The text with a stand-in for each call, such as log(x).abs(), and for each {code}."""
        pieces: list[str] = []
        depth, start, outside = 0, None, 0  # the open code's first piece, and the depth around it
        for piece in [*_PIECE.findall(self.text), " "]:
            goes_on = piece in _OPENING[:2] or piece[0] == "."
            if start is not None and depth == outside and (pieces[start] == "{" or not goes_on):
                code = "".join(pieces[start + 1 : -1] if pieces[start] == "{" else pieces[start:])
                pieces[start:], start = [f" {self._name('code', code.strip())} "], None
            is_call = piece in _OPENING[:2] and pieces and re.match(r"\.?[^\W\d]", pieces[-1])
            if start is None and (is_call or piece == "{"):
                start, outside = len(pieces) - bool(is_call), depth
            depth += (piece in _OPENING) - (piece in _CLOSING)
            if depth > MOST_BRACKETS:
                raise InputError(
                    f"The formula has over {MOST_BRACKETS} brackets within one another, which is "
                    "the limit. Compute the term beforehand."
                )
            pieces.append(piece)
        if start is not None:
            code = self.restore("".join(pieces[start:]).strip())
            raise InputError(f"The formula cannot be read: a bracket is left open in {code[:80]}")
        return "".join(pieces)

    def restore(self, text: str) -> str:
        """Put the code and the columns' own names back, in backticks where they need them."""

        def shown(found: re.Match[str]) -> str:
            column = self.columns.get(found[0], found[0])
            return column if column.isidentifier() else f"`{column}`"

        text = re.sub(r"_code\d+_", lambda found: self.codes.get(found[0], found[0]), text)
        return re.sub(r"_column\d+_", shown, text)

    def _quoted(self, found: re.Match[str]) -> str:
        quoted, point, word = found.groups()
        if quoted is not None:
            return f" {self._name('column', quoted)}{point or ' '}"
        is_respelt = word and not unicodedata.is_normalized("NFKC", word)
        return self._name("column", word) if is_respelt else found[0]

    def _name(self, kind: str, meaning: str) -> str:
        name = self._names.setdefault((kind, meaning), f"_{kind}{len(self._names)}_")
        (self.codes if kind == "code" else self.columns)[name] = meaning
        return name
