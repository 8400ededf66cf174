"""Match labels by value across batches, whatever dtype or dictionary each batch has."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..support.arrays import Array, Codes, Ints
from ..support.errors import InputTypeError
from ..support.labels import (
    DATE_TYPES,
    DURATION_TYPES,
    NUMBER_TYPES,
    as_list,
    label_key,
    object_array,
)
from .numbering import KeyIndex

_KINDS = {
    "dates": DATE_TYPES,
    "durations": DURATION_TYPES,
    "numbers": NUMBER_TYPES,
    "text": (str,),
}


class Levels:
    """The distinct labels of one column, numbered from 0 in order of first appearance.

    While every label is a whole number they are kept in a compiled hash table, with no Python
    object for each.
    """

    def __init__(self, name: str) -> None:
        self._name, self._kinds = name, set[str]()
        self._parts = list[Array]()  # the new labels of each call to `add`
        # The hash table serves until a label is no whole number. Then the dict takes over for all.
        self._whole, self._by_label = KeyIndex(width=1), dict[Any, int]()

    def __len__(self) -> int:
        return len(self._by_label) or self._whole.count

    def add(self, labels: Array) -> Codes:
        """Number some labels, giving the next free numbers to those that are new.

        The labels may repeat, but none may be missing. Raises InputTypeError if they are of another
        kind than the earlier ones, as text is after numbers.
        """
        self._require_same_kind(labels)
        before = len(self)
        if not self._by_label and (whole := as_whole(labels)) is not None:
            codes = self._whole.add(whole[:, None])
        else:
            known = self._by_label or {
                key: k for k, key in enumerate(self._whole.keys[:, 0].tolist())
            }
            codes = np.array([known.setdefault(k, len(known)) for k in _keys(labels)], np.int32)
            self._by_label = known
        if len(self) > before:  # a label's first row is the one that raises the highest code
            highest = np.maximum.accumulate(np.append(np.int32(before - 1), codes))
            self._parts.append(labels[highest[1:] > highest[:-1]])
        return codes

    def find(self, labels: Array) -> Codes | None:
        """Look up labels without adding any, so that threads may do it at the same time.

        None of them may be missing. Returns None if any is new.
        """
        if not self._by_label:
            whole = as_whole(labels)
            return None if whole is None else self._whole.find(whole[:, None])
        codes = np.array([self._by_label.get(key, -1) for key in _keys(labels)], np.int32)
        return None if (codes < 0).any() else codes

    def labels(self) -> Array:
        """The distinct labels, in the order of their numbers.

        They have the batches' dtype if those share one, and are otherwise int64 or objects. Raises
        InputTypeError if the same fraction came as float32 and as float64, and so made two levels.
        """
        if len({part.dtype for part in self._parts}) == 1:
            return np.concatenate(self._parts)
        if not self._by_label:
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
        """Refuse a change of kind between batches: 1 here and "1" there is a reader's accident."""
        kinds = kinds_of_labels(labels)
        if kinds and self._kinds and not kinds & self._kinds:
            raise InputTypeError(
                f"Column {self._name!r} holds {min(self._kinds)} in one part of the data and "
                f"{min(kinds)} in another, so its labels cannot be matched. Give it one type. "
                "(Labels in CSV files are numbers only if all are: read such files in one call.)"
            )
        self._kinds |= kinds


class Combinations:
    """The distinct combinations of one or more columns' labels, numbered as they first appear.

    `add` and `find` take one array of labels for each column.
    """

    def __init__(self, names: Sequence[str]) -> None:
        self._columns, self._index = list(map(Levels, names)), KeyIndex(len(names))

    def __len__(self) -> int:
        return self._index.count if len(self._columns) > 1 else len(self._columns[0])

    def add(self, labels: Sequence[Array]) -> Codes:
        """Number some combinations, giving the next free numbers to those that are new."""
        codes = [levels.add(each) for levels, each in zip(self._columns, labels, strict=True)]
        return self._index.add(np.stack(codes, 1, dtype=np.int64)) if len(codes) > 1 else codes[0]

    def find(self, labels: Sequence[Array]) -> Codes | None:
        """Look up combinations without adding any, so that threads may do it at the same time.

        Returns None if any is new.
        """
        found = [levels.find(each) for levels, each in zip(self._columns, labels, strict=True)]
        if len(codes := [each for each in found if each is not None]) < len(found):
            return None
        return self._index.find(np.stack(codes, 1, dtype=np.int64)) if len(codes) > 1 else codes[0]

    def labels(self) -> list[Array]:
        """For each column, an array of its label in every combination, in their order."""
        if len(self._columns) == 1:
            return [self._columns[0].labels()]
        return [
            each.labels()[at] for each, at in zip(self._columns, self._index.keys.T, strict=True)
        ]


def kinds_of_labels(labels: Array) -> set[str]:
    """Name the kinds of value in an array of labels, in words such as "numbers" or "text"."""
    if len(labels) and getattr(labels[0], "tzinfo", None):
        return {"times in a time zone"}
    types = set(map(type, labels)) if labels.dtype == object else {labels.dtype.type}
    return {_kind(each) for each in types}


def _kind(label_type: type) -> str:
    each = (kind for kind, types in _KINDS.items() if issubclass(label_type, types))
    return next(each, label_type.__name__)


def _keys(labels: Array) -> list[Any]:
    """The labels as dictionary keys, which are equal just when the labels are."""
    items = as_list(labels)
    is_plain = set(map(type, items)) <= {str, int, float}
    return items if is_plain else list(map(label_key, items))


def as_whole(labels: Array) -> Ints | None:
    """Convert labels, of which none is missing, to int64, or return None if that changes any."""
    if labels.dtype.kind in "Mm" or (len(labels) and _kind(type(labels[0])) != "numbers"):
        return None
    try:
        with np.errstate(invalid="ignore"):
            whole = labels.astype(np.int64)
    except (TypeError, ValueError, OverflowError):
        return None
    return whole if (whole == labels).all() else None
