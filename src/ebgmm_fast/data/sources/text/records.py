"""Cut text into blocks of whole records.

A record is one row of the table. It spans several lines only within a properly quoted field.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ....kernels import quotes

ALIGNED = "  "  # as a delimiter: any run of spaces and tabs
LITERAL_QUOTE = bytes([quotes.LITERAL_QUOTE])
_LONGEST_FIELD = 1 << 22


class Block(NamedTuple):
    """Some whole records of a text file."""

    text: bytearray  # with each stray quote replaced by LITERAL_QUOTE
    suspects: list[list[int]]  # offsets of both quotes of each field that may have swallowed rows


def whole_records(text: bytearray, delimiter: str, width: int, is_last: bool) -> Block:
    """Move the whole records out of `text` into a block, and leave only the unfinished last one.

    `text` starts with a record, and a record has `width` fields. `is_last` says that the file ends
    here, so that the last record needs no line break.

    Quotes within a field are taken to be doubled, unless taking them as escaped by a backslash
    leaves fewer of them unexplained.
    """
    if delimiter == ALIGNED:
        text[:] = text.replace(b"\t", b" ")
    if b'"' in text:
        rules = ord(delimiter[0]), width, _LONGEST_FIELD, is_last
        escaped = text.copy()
        end, faults, found = quotes.settle_quotes(np.frombuffer(text, np.uint8), *rules, False)
        if faults and b'\\"' in escaped:
            other_end, other_faults, others = quotes.settle_quotes(
                np.frombuffer(escaped, np.uint8), *rules, True
            )
            if other_faults < faults:
                text[:], end, found = escaped, other_end, others
        suspects = found[found[:, 1] < end].tolist()
    else:
        end = len(text) if is_last else after_last_break(text, len(text))
        suspects = []
    block = text[:end]
    del text[:end]
    return Block(block, suspects)


def with_single_delimiters(text: bytearray, delimiter: str) -> bytearray:
    """Leave one space between fields if the delimiter is `ALIGNED`. Other text is not changed."""
    if delimiter != ALIGNED:
        return text
    text = text.copy()
    return text[: quotes.squeeze_spaces(np.frombuffer(text, np.uint8))]


def lines_without_quotes(text: bytearray, opening: int, closing: int) -> Iterator[bytearray]:
    """The lines that a quoted field touches, as they would be if its two quotes were not there.

    `opening` and `closing` are the quotes' offsets. The lines come without their line breaks.
    """
    start = after_last_break(text, opening)
    stops = (text.find(mark, closing) for mark in (b"\n", b"\r"))
    stop = min((at for at in stops if at >= 0), default=len(text))
    joined = text[start:opening] + text[opening + 1 : closing] + text[closing + 1 : stop]
    yield from joined.splitlines()


def after_last_break(text: bytes | bytearray, before: int) -> int:
    """The place just after the last line break that precedes `before`, or 0 if there is none."""
    feed = text.rfind(b"\n", 0, before)
    return 1 + max(feed, text.rfind(b"\r", feed + 1, before))
