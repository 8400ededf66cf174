"""Deal clusters into shares by their labels, alike in every batch, thread and process.

Labels that are one cluster must fall in one share, as 6, 6.0 and a text file's "6.0" do. So must
those that only look alike, or no share would have both to warn of.
"""

import datetime
import math
import re
import unicodedata
import zlib
from typing import Any
from uuid import UUID

import numpy as np

from ...kernels.keys import MIX
from ...support.arrays import Array, Mask
from ...support.labels import DATE_TYPES, DURATION_TYPES, NUMBER_TYPES, label_key

_WRAP = 2**64  # larger numbers are taken modulo this, or long identifiers would round to one float
_TRUTHS = frozenset(["t", "f", "true", "false", "0", "1"])
_NUMERAL = re.compile(r"\s*[-+]?((?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?)\s*", re.ASCII)
_PUNCTUATION = re.compile(r"[\W_]+")
_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)


class Undealt(Exception):
    """Raised when shares might not find the clusters that a single pass would."""


def in_share(labels: list[Array], share: int, shares: int) -> Mask:
    """Which clusters fall in a share, given their labels in each column."""
    mixed = np.zeros(len(labels[0]), np.uint64)
    for column in labels:
        if column.dtype == object:
            column = np.fromiter(map(_number, column), np.float64, len(column))
        elif column.dtype.kind in "Mm":
            column = _microseconds(column)
        sizes = np.abs(column, dtype=np.float64)
        np.fmod(sizes, float(_WRAP), out=sizes, where=sizes >= _WRAP)
        sizes[sizes == 1] = 0  # whether text is read as true and false depends on all its spellings
        bits = mixed + sizes.view(np.uint64)
        mixed = (bits ^ (bits >> np.uint64(32))) * MIX
    return (mixed >> np.uint64(32)) % np.uint64(shares) == share


def _number(label: Any) -> float:
    """A number on which equal labels agree. Python's own hash of text differs between processes."""
    if isinstance(label, str):
        return _number_of_text(label)
    if isinstance(label, datetime.datetime) and label.tzinfo:
        return (label - _EPOCH) // datetime.timedelta(microseconds=1)
    if isinstance(label, DATE_TYPES + DURATION_TYPES):
        return float(_microseconds(label_key(label)))
    if isinstance(label, NUMBER_TYPES):
        return _wrapped(abs(label))
    if isinstance(label, bytes | UUID):
        return _number_of_text(label.decode("latin-1") if isinstance(label, bytes) else str(label))
    if isinstance(label, tuple):
        return zlib.crc32(np.array(list(map(_number, label))).tobytes())
    raise Undealt


def _number_of_text(text: str) -> float:
    if found := _NUMERAL.fullmatch(text):
        return _wrapped(int(found[1]) if found[1].isdigit() else float(found[1]))
    word = _PUNCTUATION.sub("", unicodedata.normalize("NFKD", text).casefold())
    return 0 if word in _TRUTHS else zlib.crc32(word.encode())


def _wrapped(size: Any) -> float:
    return 0 if size == math.inf else float(size if int(size) < _WRAP else int(size) % _WRAP)


def _microseconds(times: Any) -> Any:
    return times.astype(f"{times.dtype.kind}8[us]").astype(np.int64)
