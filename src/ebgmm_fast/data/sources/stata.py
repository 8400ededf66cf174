"""Stata files, read by pandas, with their value labels reconciled across files."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ...support.errors import InputError, Note
from ..columns import USED_AS_NUMBER
from ..names import match_names
from ..selection import as_written
from . import data_file
from .base import located, reading
from .data_file import DataFile, Part, Reads

_OPTIONS = {"convert_dates": False, "convert_categoricals": False, "iterator": True}
_INTEGERS = {"b": "Int8", "h": "Int16", "l": "Int32"}
# The unit in which each format of dates counts from 1960, as NumPy names it.
_DATE_UNITS = {"tc": "ms", "td": "D", "d": "D", "tm": "M", "tq": "3M", "th": "6M"}

ValueLabels: TypeAlias = Mapping[int, str]


class _Variable(NamedTuple):
    """What a file's header says of one column."""

    value_labels: ValueLabels  # empty if it has none
    integers: str | None  # their type, if it holds such: pandas gives floats where one is missing
    display: str  # its format, such as %td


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
        self._variables = {path: _variables(path) for path in paths}
        self._codings: dict[str, _Coding] = {}

    def parts(self, file: DataFile) -> list[Part]:
        """Prepare to read a file as a single part, and note how its value labels are used."""
        variables = self._variables[file.path]
        needs, names = file.needs, file.find(list(variables))
        codings = {name: self._coding(name) for name in names}
        labels = names.keys() & set(needs.labels) - {*needs.numbers, *needs.undecided}
        for name, coding in codings.items():
            is_number = name in needs.numbers + needs.undecided
            if name not in needs.written or not needs.undecided:  # else its use is not yet known
                file.notes.update(_notes(name, coding, not is_number))
            may_be_labels = name in needs.undecided and name in dict(needs.if_labels)
            if may_be_labels and len(coding.by_file[file.path]) > 2:
                file.notes.add(Note(f"{name!r} has value labels, but {USED_AS_NUMBER}"))

        def read(use_threads: bool) -> Reads:
            for frame, position in _frames(file, list(names.values())):
                columns = {name: frame[own] for name, own in names.items()}
                for name in needs.written:
                    if name in names:
                        variable = variables[names[name]]
                        columns |= _for_terms(name, columns[name], variable, codings[name], file)
                for name in labels:
                    columns[name] = _labelled(name, frame[names[name]], codings[name], file.path)
                yield columns, position

        return [Part(file, read)]

    def _coding(self, name: str) -> _Coding:
        """One column's value labels in every file, pooled unless the files disagree."""
        if name not in self._codings:
            by_file = {path: _labels_of(name, each) for path, each in self._variables.items()}
            if not (conflict := _conflict(by_file)):
                every = {code: text for each in by_file.values() for code, text in each.items()}
                by_file = dict.fromkeys(by_file, every)
            self._codings[name] = _Coding(by_file, conflict)
        return self._codings[name]


def _variables(path: Path) -> dict[str, _Variable]:
    import pandas as pd

    with located(repr(str(path))), reading(), pd.read_stata(path, **_OPTIONS) as reader:
        names, sets = list(reader.variable_labels()), reader.value_labels()
        # pandas has no public way to tell a column's value labels, type or format.
        each = zip(names, reader._lbllist, reader._typlist, reader._fmtlist, strict=True)
        return {
            name: _Variable(sets.get(key, {}), _INTEGERS.get(kind), display)
            for name, key, kind, display in each
        }


def _labels_of(name: str, columns: Mapping[str, _Variable]) -> ValueLabels:
    """The value labels that one file has for a column of the model."""
    try:
        return columns[match_names([name], list(columns))[name]].value_labels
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


def _for_terms(
    name: str, column: Any, variable: _Variable, coding: _Coding, file: DataFile
) -> dict[str, Any]:
    """A column in its declared type, and as Stata shows it: as dates, or by its value labels."""
    found = {name: column.astype(variable.integers) if variable.integers else column}
    form = re.match(r"%-?(t.|d)", variable.display)
    if form and (unit := _DATE_UNITS.get(form[1])) and column.dtype.kind in "iuf":
        counts = np.floor(column.to_numpy(float)).astype(f"m8[{unit}]")
        found[as_written(name)] = (np.datetime64("1960") + counts).astype("M8[ms]")
    elif column.dtype.kind not in "iuf":
        found[name] = _labelled(name, column, coding, file.path)
    elif texts := coding.by_file[file.path]:
        codes = sorted({*texts, *column.dropna().unique()})
        ordered = column.astype("category").cat.set_categories(codes, ordered=True)
        found[as_written(name)] = _labelled(
            name, ordered, coding._replace(conflict=None), file.path
        )
    return found


def _labelled(name: str, column: Any, coding: _Coding, path: Path) -> Any:
    """Replace a column's codes by their value labels. Codes that share one stay different."""
    if column.dtype.kind not in "iuf" and column.dtype != "category":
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
