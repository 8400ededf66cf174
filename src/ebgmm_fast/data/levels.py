"""Match labels by value across batches, whatever dtype or dictionary each batch has."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import Array, Codes, Ints
from ..errors import InputTypeError
from ..labels import DATE_TYPES, DURATION_TYPES, NUMBER_TYPES, as_list, label_key, object_array
from .numbering import KeyIndex

_KINDS = {
    "dates": DATE_TYPES,
    "durations": DURATION_TYPES,
    "numbers": NUMBER_TYPES,
    "text": (str,),
}


class Levels:
    """Numbers one column's labels as they first appear. Whole numbers never pass through Python."""

    def __init__(self, name: str) -> None:
        self._name, self._parts, self._kinds = name, list[Array](), set[str]()
        self._whole, self._others = KeyIndex(width=1), dict[Any, int]()

    def __len__(self) -> int:
        return len(self._others) or self._whole.count

    def add(self, labels: Array) -> Codes:
        self._require_same_kind(labels)
        before = len(self)
        if not self._others and (whole := as_whole(labels)) is not None:
            codes = self._whole.add(whole[:, None])
        else:
            known = self._others or {
                key: k for k, key in enumerate(self._whole.keys[:, 0].tolist())
            }
            codes = np.array([known.setdefault(k, len(known)) for k in _keys(labels)], np.int32)
            self._others = known
        if len(self) > before:  # a label's first row is the one that raises the highest code
            highest = np.maximum.accumulate(np.append(np.int32(before - 1), codes))
            self._parts.append(labels[highest[1:] > highest[:-1]])
        return codes

    def find(self, labels: Array) -> Codes | None:
        """Like `add`, but None if a label is new. It changes nothing, so threads may share it."""
        if not self._others:
            whole = as_whole(labels)
            return None if whole is None else self._whole.find(whole[:, None])
        codes = np.array([self._others.get(key, -1) for key in _keys(labels)], np.int32)
        return None if (codes < 0).any() else codes

    def labels(self) -> Array:
        if len({part.dtype for part in self._parts}) == 1:
            return np.concatenate(self._parts)
        if not self._others:
            return self._whole.keys[:, 0].copy()
        fractions = [part for part in self._parts if part.dtype.kind == "f"]
        if len({part.itemsize for part in fractions}) > 1:
            rounded = np.concatenate(fractions).astype(np.float32)
            if len(np.unique(rounded)) < len(rounded):
                raise InputTypeError(
                    f"Column {self._name!r} holds the same fractions as float32 in one part of the "
                    "data and as float64 in another, where they differ. Give it one type."
                )
        return object_array([label for part in self._parts for label in as_list(part)])

    def _require_same_kind(self, labels: Array) -> None:
        """1 and "1" are different labels, but between batches they are a reader's accident."""
        kinds = kinds_of_labels(labels)
        if kinds and self._kinds and not kinds & self._kinds:
            raise InputTypeError(
                f"Column {self._name!r} holds {min(self._kinds)} in one part of the data and "
                f"{min(kinds)} in another, so its labels cannot be matched. Give it one type. "
                "(Labels in CSV files are numbers only if all are: read such files in one call.)"
            )
        self._kinds |= kinds


class Combinations:
    """The same for the combinations of one or more columns' labels, given as an array of each."""

    def __init__(self, names: Sequence[str]) -> None:
        self._columns, self._index = list(map(Levels, names)), KeyIndex(len(names))

    def __len__(self) -> int:
        return self._index.count if len(self._columns) > 1 else len(self._columns[0])

    def add(self, labels: Sequence[Array]) -> Codes:
        codes = [levels.add(each) for levels, each in zip(self._columns, labels, strict=True)]
        return self._index.add(np.stack(codes, 1, dtype=np.int64)) if len(codes) > 1 else codes[0]

    def find(self, labels: Sequence[Array]) -> Codes | None:
        found = [levels.find(each) for levels, each in zip(self._columns, labels, strict=True)]
        if len(codes := [each for each in found if each is not None]) < len(found):
            return None
        return self._index.find(np.stack(codes, 1, dtype=np.int64)) if len(codes) > 1 else codes[0]

    def labels(self) -> list[Array]:
        if len(self._columns) == 1:
            return [self._columns[0].labels()]
        return [
            each.labels()[at] for each, at in zip(self._columns, self._index.keys.T, strict=True)
        ]


def kinds_of_labels(labels: Array) -> set[str]:
    """In words, such as "numbers" or "text"."""
    if len(labels) and getattr(labels[0], "tzinfo", None):
        return {"times in a time zone"}
    types = set(map(type, labels)) if labels.dtype == object else {labels.dtype.type}
    return {_kind(each) for each in types}


def _kind(label_type: type) -> str:
    each = (kind for kind, types in _KINDS.items() if issubclass(label_type, types))
    return next(each, label_type.__name__)


def _keys(labels: Array) -> list[Any]:
    items = as_list(labels)
    is_plain = set(map(type, items)) <= {str, int, float}
    return items if is_plain else list(map(label_key, items))


def as_whole(labels: Array) -> Ints | None:
    """As 64-bit integers, if that changes none of them."""
    if labels.dtype.kind in "Mm" or (len(labels) and _kind(type(labels[0])) != "numbers"):
        return None
    try:
        with np.errstate(invalid="ignore"):
            whole = labels.astype(np.int64)
    except (TypeError, ValueError, OverflowError):
        return None
    return whole if (whole == labels).all() else None
