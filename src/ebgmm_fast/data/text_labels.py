"""Give a type to labels that were read as text, which is possible only once all have been seen."""

import datetime
import re
from collections import defaultdict
from collections.abc import Hashable
from decimal import Decimal

import numpy as np

from ..support.arrays import Array
from ..support.errors import Note, listing
from ..support.labels import label_key, object_array
from .levels import as_whole

_INTEGER = re.compile(r"\s*[-+]?\d+\s*", re.ASCII)
_DECIMAL = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*", re.ASCII)
# pandas writes 6 as 6.0 in a column with gaps, and R writes 100000 as 1e+05.
_WHOLE_AS_FLOAT = re.compile(r"-?(0|[1-9]\d*)\.0|-?\d(\.\d+)?e\+\d\d", re.ASCII)
_TRUTHS = {"true": True, "false": False}
_ANY_TRUTHS = _TRUTHS | {"t": True, "f": False, "1": True, "0": False}


def typed_labels(name: str, labels: Array) -> tuple[Array, list[Note]]:
    """Convert a column's labels from text to booleans or numbers, if every one of them is such.

    They stay text if converting would merge codes such as 01 and 001. A whole number and its
    spelling as a float, 6 and 6.0, do become one label.

    `labels` must be all of the column's labels, and are returned as they are unless each is a
    string. They keep their order, so two may now be equal. The notes hold a doubt if labels that
    seem to mean the same are kept apart.
    """
    if labels.dtype != object or not all(isinstance(label, str) for label in labels):
        return labels, []
    words = {text.lower() for text in labels}
    if words == {"t", "f"} or (words & _TRUTHS.keys() and words <= _ANY_TRUTHS.keys()):
        return np.array([_ANY_TRUTHS[text.lower()] for text in labels]), []
    values, spellings = list(map(_value, labels)), defaultdict(list)
    for text, value in zip(labels, values, strict=True):
        spellings[value].append(text)
    twins = [texts for texts in spellings.values() if len(texts) > 1]
    if words > {"t", "f"} and words <= _ANY_TRUTHS.keys():  # 1 and 0 beside t and f
        twins.append(sorted(labels))
    if all(isinstance(value, int | float) for value in values):
        twins = [t for t in twins if sum(not _WHOLE_AS_FLOAT.fullmatch(text) for text in t) > 1]
        if not twins:
            whole = as_whole(numbers := object_array(values))
            return numbers if whole is None else whole, []
    if not twins:
        return labels, []
    text = (
        f"{name!r} is read as text, so labels such as {listing(twins[0])} are different. If they "
        "are meant to be the same, write them alike."
    )
    return labels, [Note(text, is_doubt=True)]


def text_twins(name: str, labels: Array) -> list[Note]:
    """Warn if a column holds both a label and its text, as 1 and "1", which are different levels.

    So are a decimal fraction and the nearest float. `labels` are all of the column's distinct
    labels, and only the first such pair is reported.
    """
    types = set(map(type, labels)) if labels.dtype == object else set()
    if len(types) < 2:
        return []
    floats = {label for label in labels if isinstance(label, float)}
    for label in (label for label in labels if isinstance(label, Decimal)):
        if label not in floats and float(label) in floats:
            doubt = (
                f"{name!r} holds {label} both as a decimal and as a float, which differ slightly "
                "and are taken as different labels. Give it one type."
            )
            return [Note(doubt, is_doubt=True)]
    others = {label_key(label): label for label in labels if not isinstance(label, str)}
    others |= {str(label): label for label in others.values()}
    for text in (label for label in labels if isinstance(label, str)):
        for key in (text, label_key(_value(text)), text.encode(errors="replace")):
            if key in others:
                doubt = (
                    f"{name!r} holds both {others[key]!r} and the text {text!r}, which are taken "
                    "as different labels. If they are meant to be the same, give it one type."
                )
                return [Note(doubt, is_doubt=True)]
    return []


def _value(text: str) -> Hashable:
    """What a text seems to mean: a number, a date, or else itself."""
    if _DECIMAL.fullmatch(text):
        return int(text) if _INTEGER.fullmatch(text) else float(text)
    try:
        return datetime.datetime.fromisoformat(text)
    except ValueError:
        return text
