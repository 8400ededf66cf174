"""Follow the quotes of delimited text, so that none can swallow the lines after it."""

import numpy as np

from ..support.arrays import Array, Ints
from .compiling import inlined, kernel

QUOTE, SPACE, BACKSLASH, LINE_FEED, RETURN = b'" \\\n\r'
# ASCII's own substitute character stands in for a quote that is only text.
LITERAL_QUOTE = 0x1A
_UNCLOSED, _CUT_OFF = -1, -2


@kernel
def settle_quotes(
    text: Array, delimiter: int, width: int, longest: int, is_last: bool, backslashes: bool
) -> tuple[int, int, Ints]:
    """Find where the last whole record ends, and replace stray quotes by `LITERAL_QUOTE`.

    A quote at the start of a field opens it if the next one that is not escaped is at the end of a
    field. Otherwise it is a stray.

    Parameters
    ----------
    text : (n,) uint8 array
        Starts with a record. It is changed in place.
    delimiter, width : int
        The byte between fields, and the number of fields in a record.
    longest : int
        A quote that is not closed within so many bytes is a stray.
    is_last : bool
        Whether the file ends here.
    backslashes : bool
        Whether a quote is escaped by a backslash, as R does, or else by doubling (RFC 4180).
        Those after a backslash are replaced too.

    Returns
    -------
    end : int
        The bytes that make whole records.
    faults : int
        The quotes that neither enclose a field nor are escaped within one.
    suspects : (k, 2) array
        The two quotes of each field that has a line break, and delimiters enough for a record.
        Two strays may have met there.
    """
    suspects, count = np.empty((text.size // (width + 2) + 1, 2), np.int64), 0
    at, end, faults = 0, 0, 0
    while True:
        while at < text.size and text[np.uint64(at)] != QUOTE:  # unsigned, to skip a check for < 0
            end = at + 1 if _is_break(text[np.uint64(at)]) else end
            at += 1
        if at == text.size:
            break
        if at > 0 and text[at - 1] != delimiter and not _is_break(text[at - 1]):
            at, faults = at + 1, faults + 1
            continue
        closing = _closing_quote(text, at, longest, is_last, backslashes)
        if closing == _CUT_OFF:
            break
        is_field = closing >= 0 and _ends_field(text, closing + 1, delimiter)
        faults += not is_field
        breaks, delimiters = 0, 0
        for inner in range(at + 1, closing):
            breaks += _is_break(text[inner])
            delimiters += text[inner] == delimiter
            if backslashes and is_field and text[inner] == QUOTE:
                text[inner] = LITERAL_QUOTE
        if is_field and breaks and delimiters >= width - 1:
            suspects[count, 0], suspects[count, 1] = at, closing
            count += 1
        # "Big" Al is harmless, unless its second quote really opens a later field.
        if is_field or (closing >= 0 and not breaks and text[closing - 1] != delimiter):
            at = closing
        else:
            text[at] = LITERAL_QUOTE
        at += 1
    return text.size if is_last else end, faults, suspects[:count].copy()


@inlined
def _closing_quote(text: Array, at: int, longest: int, is_last: bool, backslashes: bool) -> int:
    """The first quote after `at` that is not escaped, by a backslash or else by doubling."""
    stop, at = min(text.size, at + longest), at + 1
    while at < stop:
        if text[at] != QUOTE:
            at += 2 if backslashes and text[at] == BACKSLASH else 1
        elif not backslashes and at + 1 < text.size and text[at + 1] == QUOTE:
            at += 2
        else:
            return at
    return _CUT_OFF if stop == text.size and not is_last else _UNCLOSED


@inlined
def _is_break(byte: int) -> bool:
    return (byte == LINE_FEED) | (byte == RETURN)


@inlined
def _ends_field(text: Array, at: int, delimiter: int) -> bool:
    """The end of the text counts. If more follows, this record is looked at again with it."""
    while at < text.size and text[at] == SPACE and delimiter != SPACE:
        at += 1
    return at == text.size or text[at] == delimiter or _is_break(text[at])


@kernel
def squeeze_spaces(text: Array) -> int:
    """Leave one space between the fields of aligned text, and none at the ends of its lines.

    Parameters
    ----------
    text : (n,) uint8 array
        Whole records with settled quotes. It is changed in place.

    Returns
    -------
    int
        The length of the result, which starts where `text` did.
    """
    length, is_quoted, may_open, is_owed, starts_line = 0, False, True, False, True
    for byte in text:
        if not is_quoted and byte == SPACE:
            is_owed, may_open = not starts_line, True
            continue
        starts_line = not is_quoted and _is_break(byte)
        if is_owed and not starts_line:
            text[length] = SPACE
            length += 1
        text[length], is_owed = byte, False
        length += 1
        is_mark = byte == QUOTE and (is_quoted or may_open)
        is_quoted, may_open = is_quoted != is_mark, starts_line or is_mark  # "" opens again
    return length
