"""The ways to read a column of a file or a batch, whose type may not be the one that it once had.

A text file does not say whether 02134 is a number, Yes a truth value or 1980-06-01 a date. Stata
has both codes and their labels. A batch may hold integers as floats, because one is missing. A term
takes the first reading under which it can be computed, and keeps to it in later batches.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from ..data.kinds import SAMPLE_ROWS, are_mostly_numbers
from ..data.selection import as_written
from .series import as_series, gaps_in, kind, plain, with_gaps

Reading: TypeAlias = Literal["stored", "whole", "floats", "written", "digits", "dates"]
FROM_WRITTEN = ("written", "digits", "dates")  # the readings that need a file's own form


class Readings:
    """One column of a batch, as the source stores it and, for some files, as it is written."""

    def __init__(self, name: str, table: Mapping[str, Any]) -> None:
        self._name, self._table = name, table

    @cached_property
    def stored(self) -> Any:
        """The column as its source gives it."""
        return as_series(self._name, self._table[self._name])

    @cached_property
    def _written(self) -> Any:
        values = self._table.get(as_written(self._name))
        return None if values is None else as_series(self._name, values)

    def possible(self, texts: tuple[str, ...] | None) -> list[Reading]:
        """The readings to try, the likeliest first.

        `texts` is given if the term treats the column as text, and has any that it looks for.
        """
        own, written = kind(self.stored), self._written
        by_kind: dict[str, Reading] = {"i": "whole", "u": "whole", "f": "floats"}
        stored = by_kind.get(own, "stored")
        if written is None:
            return [stored]
        if own not in "biuf":
            return ["written", "dates"]
        if kind(written) != "U" or isinstance(written.dtype, pd.CategoricalDtype):  # Stata's
            return [stored, "written"] if texts is None else ["written", stored]
        first = written.dropna()[:SAMPLE_ROWS].unique().tolist()
        words = {each.lower() for each in first} - {"0", "1"}
        if words and words <= {"true", "false"}:
            return ["written", stored] if texts else [stored, "written"]
        # The reader gives no numbers for a column with a stray word, or whose first rows are alike.
        if words and (own == "b" or (self.stored.isna().all() and _has_words(written))):
            return ["written", stored]
        if first and all(each.lstrip("+-").isdecimal() for each in first):
            if max(map(len, first)) > 15 and texts is None:  # too many for a float
                return ["digits", stored, "written"]
            stored = "whole"
        if texts and not are_mostly_numbers(texts):  # a mistake, which the numbers will show
            return [stored]
        return [stored, "written"] if texts is None else ["written", stored]

    def read(self, reading: Reading) -> Any:
        """The column under a reading. It is left as it is stored if that one does not apply."""
        if reading in FROM_WRITTEN and self._written is not None:
            if reading == "dates":
                return pd.to_datetime(self._written, format="ISO8601")
            return plain(self._written.astype("Int64")) if reading == "digits" else self._written
        values = self.stored
        if reading == "whole" and kind(values) == "f":
            gaps, numbers = gaps_in(values), values.to_numpy()
            with np.errstate(invalid="ignore"):
                whole = numbers.astype(np.int64)
            is_exact = (whole == numbers) & (np.abs(numbers) <= 2**53)
            if (is_exact if gaps is None else is_exact | gaps).all():
                return with_gaps(pd.Series(whole, copy=False), gaps)
        elif reading == "floats" and kind(values) in "iu":
            return values.astype(float)
        return values


def _has_words(written: Any) -> bool:
    """Whether any text does not even look like a number."""
    odd = written[written.str.contains(r"[^-\d.]", na=False)].unique()[:SAMPLE_ROWS]
    return not all(are_mostly_numbers([each]) for each in odd)
