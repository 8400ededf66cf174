"""Stata files, read by pandas, with their value labels reconciled across files."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from ...support.errors import InputError, Note
from ..columns import USED_AS_NUMBER
from ..names import match_names
from . import data_file
from .base import located, reading
from .data_file import DataFile, Part, Reads

_OPTIONS = {"convert_dates": False, "convert_categoricals": False, "iterator": True}

ValueLabels: TypeAlias = Mapping[int, str]


class _Coding(NamedTuple):
    """One column's value labels in every file, and a disagreement among them if there is one."""

    by_file: dict[Path, ValueLabels]
    conflict: str | None


class StataFiles:
    """The Stata files of one call.

    Where their value labels agree, each file gets them all, so a wave that labels only some codes
    still matches the others. Where they do not, rows are matched by label and the user is told.
    """

    def __init__(self, paths: Sequence[Path]) -> None:
        self._value_labels = {path: _value_labels(path) for path in paths}
        self._codings: dict[str, _Coding] = {}

    def parts(self, file: DataFile) -> list[Part]:
        """Prepare to read a file as a single part, and note how its value labels are used."""
        needs, names = file.needs, file.find(list(self._value_labels[file.path]))
        codings = {name: self._coding(name) for name in names}
        labels = names.keys() & set(needs.labels) - {*needs.numbers, *needs.undecided}
        for name, coding in codings.items():
            file.notes.update(_notes(name, coding, name in labels))
            if name in needs.undecided and len(coding.by_file[file.path]) > 2:
                file.notes.add(Note(f"{name!r} has value labels, but {USED_AS_NUMBER}"))

        def read(use_threads: bool) -> Reads:
            for frame, position in _frames(file, list(names.values())):
                columns = {name: frame[own] for name, own in names.items()}
                for name in labels:
                    columns[name] = _labelled(name, columns[name], codings[name], file.path)
                yield columns, position

        return [Part(file, read)]

    def _coding(self, name: str) -> _Coding:
        """One column's value labels in every file, pooled unless the files disagree."""
        if name not in self._codings:
            by_file = {path: _labels_of(name, each) for path, each in self._value_labels.items()}
            if not (conflict := _conflict(by_file)):
                every = {code: text for each in by_file.values() for code, text in each.items()}
                by_file = dict.fromkeys(by_file, every)
            self._codings[name] = _Coding(by_file, conflict)
        return self._codings[name]


def _value_labels(path: Path) -> dict[str, ValueLabels]:
    """The value labels of every column of a file, which are empty where it has none."""
    import pandas as pd

    with located(repr(str(path))), reading(), pd.read_stata(path, **_OPTIONS) as reader:
        names, sets = list(reader.variable_labels()), reader.value_labels()
        # pandas has no public way to tell which value labels a column uses.
        return {name: sets.get(key, {}) for name, key in zip(names, reader._lbllist, strict=True)}


def _labels_of(name: str, columns: Mapping[str, ValueLabels]) -> ValueLabels:
    """The value labels that one file has for a column of the model."""
    try:
        return columns[match_names([name], list(columns))[name]]
    except InputError:  # the file's path holds the column, or else reading the file will fail
        return {}


def _frames(file: DataFile, names: list[str]) -> Iterator[tuple[Any, int]]:
    """Read some columns a batch at a time, each with the position reached in the file."""
    import pandas as pd

    with file.path.open("rb") as opened:
        is_tagged = opened.peek(1)[:1] == b"<"  # format 117 or later
        if is_tagged and not file.tail().endswith(b"</stata_dta>"):
            raise ValueError("its closing tag is missing")
        with pd.read_stata(opened, columns=names, **_OPTIONS) as reader:
            rows, done, position = 64, 0, 0
            while True:
                try:
                    frame = reader.read(rows)
                except StopIteration:
                    break
                position, done = opened.tell(), done + len(frame)
                # pandas reads every column's bytes, so a batch is sized by the whole row's width.
                rows = max(rows, 4 * data_file.BUFFER_BYTES * done // position)
                yield frame, position
            if is_tagged and opened.seek(position) and opened.read(7) != b"</data>":
                raise ValueError("it holds other rows than its header says")


def _conflict(by_file: Mapping[Path, ValueLabels]) -> str | None:
    """Describe a code that has two labels, or a label whose codes differ between two files."""
    distinct = {frozenset(labels.items()): path for path, labels in by_file.items()}
    for one, other in combinations(distinct.values(), 2):
        first, second, files = by_file[one], by_file[other], (str(one), str(other))
        for code in sorted(first.keys() & second.keys()):
            if first[code] != second[code]:
                texts = first[code], second[code]
                return f"{code} is {texts[0]!r} in {files[0]!r} and {texts[1]!r} in {files[1]!r}"
        here, there = _codes_by_label(first), _codes_by_label(second)
        for text in sorted(here.keys() & there.keys()):
            if not here[text] & there[text]:
                codes = min(here[text]), min(there[text])
                return f"{text!r} is {codes[0]} in {files[0]!r} and {codes[1]} in {files[1]!r}"
    return None


def _codes_by_label(labels: ValueLabels) -> dict[str, set[int]]:
    codes = defaultdict(set)
    for code, text in labels.items():
        codes[text].add(code)
    return codes


def _notes(name: str, coding: _Coding, is_label: bool) -> list[Note]:
    if not coding.conflict:
        return []
    start = f"The files code {name!r} differently: {coding.conflict}."
    if not is_label:
        return [Note(f"{start} Its codes are used as numbers, as they are.", is_doubt=True)]
    texts = {tuple(sorted(each.values())) for each in coding.by_file.values()}
    is_only_recoded = len(texts) == 1 and len(set(min(texts))) == len(min(texts))
    remedy = "" if is_only_recoded else " If a code was only renamed, label it alike in each."
    return [Note(f"{start} Rows are matched by label.{remedy}", is_doubt=not is_only_recoded)]


def _labelled(name: str, column: Any, coding: _Coding, path: Path) -> Any:
    """Replace a column's codes by their value labels. Codes that share one stay different."""
    if column.dtype.kind not in "iuf":
        return column.mask(column == "")  # Stata's missing text
    texts = coding.by_file[path]
    if not texts and not coding.conflict:
        return column
    column, uses = column.astype("category"), Counter(texts.values())

    def label(code: Any) -> str:
        number = str(int(code) if code == int(code) else code)
        if coding.conflict and code not in texts:
            raise InputError(
                f"Code {number} of {name!r} has no value label, and the files cannot be matched "
                f"by code: {coding.conflict}. Label every code."
            )
        text = texts.get(code, number)
        is_unique = uses[text] == (1 if code in texts else 0)
        return text if is_unique else f"{text} ({number})"

    return column.cat.rename_categories(label)
