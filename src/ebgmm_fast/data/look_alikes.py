"""Find text labels that are kept apart, though they differ only in how they were typed."""

import re
import unicodedata
from collections.abc import Sequence
from itertools import compress

import numpy as np

from ..support.arrays import Array, Ints
from ..support.errors import Note

_BLOCK = 1 << 13  # labels that are folded together, as one text
_GRADE = re.compile(r"\s*[A-Za-z]{1,3}-\s*")  # B- is not B
_NOT_ASCII_WORD = re.compile(r"[^\w\0-\x7f]")
# To lower case, with a space for each mark but - and . (Symbols, such as + and %, are no marks.)
_MARKS = b"\t\n\r!\"'(),/:;?[\\]_{}*"
_FOLD = bytes.maketrans(_MARKS, b" " * len(_MARKS)).lower()


def look_alikes(name: str, labels: Array) -> list[Note]:
    """Warn if two of a column's labels differ only in case, spaces, punctuation or Unicode form.

    The labels may repeat. Only the pair that sorts first is reported, so that the note does not
    depend on the order of the rows.
    """
    if labels.dtype != object or not len(labels):
        return []
    blocks = (labels[at : at + _BLOCK] for at in range(0, len(labels), _BLOCK))
    keys = np.concatenate([_folded_hashes(block.tolist()) for block in blocks])
    if np.diff(np.sort(keys)).all():
        return []
    order = np.argsort(keys)
    tied = np.flatnonzero(np.diff(keys[order]) == 0)
    ones, others = labels[order[tied]], labels[order[tied + 1]]
    differ = tied[ones != others]
    if not len(differ):
        return []
    at = np.flatnonzero(np.isin(keys, keys[order[differ]]))
    groups: dict[tuple[int, bool], set[str]] = {}
    for key, label in zip(keys[at].tolist(), labels[at], strict=True):
        if isinstance(label, str):
            groups.setdefault((key, bool(_GRADE.fullmatch(label))), set()).add(str(label))
    if not (twins := min((sorted(each) for each in groups.values() if len(each) > 1), default=[])):
        return []
    is_unseen = len({unicodedata.normalize("NFC", each) for each in twins}) < len(twins)
    shown = ", ".join(map(ascii if is_unseen else repr, twins[:4]))
    text = (
        f"{name!r} has labels such as {shown}, which differ only in case, spaces, punctuation or "
        "Unicode form, and are kept apart. If they are meant to be the same, write them alike."
    )
    return [Note(text, is_doubt=True)]


def _folded_hashes(labels: Sequence[object]) -> Ints:
    """A hash of each label in a standard form. Joined, they cost no Python call for each."""
    try:
        text = "\0".join(labels)  # type: ignore[arg-type]
    except TypeError:  # not all are text
        text = ""
    if text.count("\0") != len(labels) - 1 or not text:
        are_text = [isinstance(each, str) and each != "" for each in labels]
        hashes = np.fromiter(map(hash, labels), np.int64, len(labels))
        if any(are_text):
            texts = [str(each).replace("\0", " ") for each in compress(labels, are_text)]
            hashes[are_text] = _folded_hashes(texts)
        return hashes
    if not text.isascii():
        text = unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", text).casefold())
        for mark in set(_NOT_ASCII_WORD.findall(text)):
            kind = unicodedata.category(mark)
            if kind[0] in "PZ" or kind == "Cf":
                text = text.replace(mark, "-" if kind == "Pd" else " ")
    buffer = bytearray(f"\0{text}\0", "utf-8", "replace").translate(_FOLD)
    octets = np.frombuffer(buffer, np.uint8)
    before, own, after = octets[:-2], octets[1:-1], octets[2:]
    # Before a digit a mark may mean something: 1.1 is not 11, nor is -1 or .1 the same as 1.
    is_sign = (own == ord("-")) | (own == ord("."))
    matters = (before - ord("0") < 10) & (is_sign | (own == ord(" "))) | (before == 0) & is_sign
    own[np.flatnonzero(matters & (after - ord("0") < 10))] -= 31  # to a code that is kept
    folded = own.tobytes().translate(None, b" -.").split(b"\0")
    return np.fromiter(map(hash, folded), np.int64, len(labels))
