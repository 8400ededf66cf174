"""Turn a batch into chunks of `Rows`, on whichever machine it is, and keep a tally of them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from itertools import zip_longest

import numpy as np

from ..arrays import Array, Codes, Floats
from ..data.batch import Batch, data_changed
from ..data.chunks import Chunk, Dropped
from ..data.columns import Column
from ..data.levels import Combinations
from ..data.numbering import number_groups
from ..data.spec import CONSTANT, Key, Spec
from .first_pass import Result, up_to_two_values
from .tables import Tables
from .terms import Coding, Line, Rows, Terms

# Each chunk zeroes and merges its own tables, so there are fewer than for groups.
_SHORTEST_CHUNK, _ENOUGH_CHUNKS = 1 << 17, 4


class KnownLevels:
    """The number that the first pass gave to each level of a key, by its labels as read."""

    def __init__(self, key: Key, labels: list[Array], numbers: Codes) -> None:
        self._levels, self._numbers = Combinations(key), np.empty_like(numbers)
        self._numbers[self._levels.add(labels)] = numbers

    def find(self, labels: list[Array]) -> Codes:
        if (found := self._levels.find(labels)) is None:
            raise data_changed()
        return self._numbers[found]


@dataclass(frozen=True)
class Fingerprint:
    """Σ w·y·f for an arbitrary linear function f of all a row's columns and labels.

    The first pass's tables give it. No order of the rows changes it, but nearly any change to a
    column does, even one that only shuffles it.
    """

    function: Line
    outcome: int  # y's place in v
    expected: float
    tolerance: float

    @classmethod
    def of(cls, tables: Tables, keys: Sequence[Key], outcome: int) -> "Fingerprint":
        gram, rng = tables.by_level(CONSTANT)[:, 0], np.random.default_rng(0)
        spreads = np.sqrt(gram.diagonal() / gram[0, 0])
        slopes = rng.uniform(0.5, 1, len(gram)) / np.where(spreads > 0, spreads, 1.0)
        on_levels = {key: rng.uniform(-1, 1, tables.count(key)) for key in keys}
        expected = slopes @ gram[outcome]
        expected += sum(each @ tables.by_level(k)[0, :, outcome] for k, each in on_levels.items())
        size = (len(gram) + len(on_levels)) * gram[0, 0] * spreads[outcome]
        return cls(Line(slopes, on_levels), outcome, float(expected), float(1e-9 * size))

    def part_of(self, rows: Rows) -> float:
        return float(np.einsum("n,n->", rows.weighted(self.outcome), self.function.at(rows)))

    def matches(self, found: float) -> bool:
        return abs(found - self.expected) <= self.tolerance


@dataclass(frozen=True)
class Tally:
    """What a pass notes of its rows beside their sums. A later one fills in only the first two."""

    rows: int = 0
    fingerprint: float = 0.0
    nobs: float = 0
    dropped: Dropped = field(default_factory=lambda: Dropped(0, {}))
    instrument_values: list[frozenset[float] | None] = field(default_factory=list)
    has_numbered_clusters: bool = True

    def __add__(self, other: "Tally") -> "Tally":
        pairs = zip_longest(
            self.instrument_values, other.instrument_values, fillvalue=frozenset[float]()
        )
        return Tally(
            self.rows + other.rows,
            self.fingerprint + other.fingerprint,
            self.nobs + other.nobs,
            self.dropped + other.dropped,
            [None if a is None or b is None or len(a | b) > 2 else a | b for a, b in pairs],
            self.has_numbered_clusters and other.has_numbered_clusters,
        )


@dataclass(frozen=True)
class Reader:
    spec: Spec
    terms: Terms
    origin: Floats
    # One table in memory cannot change, and its columns' raw codes serve as labels.
    is_alone: bool
    keys: Sequence[Key]
    # For the passes after the first:
    known: dict[Key, KnownLevels] | None = None
    unscanned: frozenset[str] = frozenset()  # columns in which the first found nothing missing
    squares_weights: bool = False
    fingerprint: Fingerprint | None = None

    def over_batch(
        self,
        work: Callable[[Rows], Result],
        combine: Callable[[Iterable[Result]], Result],
        batch: Batch,
    ) -> Iterator[tuple[Result, Tally]]:
        def over_chunk(part: slice) -> tuple[Result, Tally]:
            chunk = batch.read(part, self.unscanned).complete()
            if not len(chunk.numbers[self.spec.outcome[0]]):
                return combine([]), Tally(dropped=chunk.dropped)
            with np.errstate(all="ignore"):  # values that are out of range are refused afterwards
                rows = self._rows(batch, chunk)
                tally = self._tally(batch, chunk, rows)
                if self.squares_weights:
                    rows = replace(rows, weights=np.square(rows.weighted(0)))
                return work(rows), tally

        with closing(batch.over_chunks(over_chunk, _SHORTEST_CHUNK, _ENOUGH_CHUNKS)) as results:
            yield from results

    def _rows(self, batch: Batch, chunk: Chunk) -> Rows:
        columns = [chunk.numbers[name] for name in self.terms.instruments + self.terms.columns]
        codings = {key: self._coding(key, batch, chunk) for key in dict.fromkeys(self.keys)}
        return Rows(len(columns[0]), (None, *columns), self.origin, chunk.weights, codings)

    def _coding(self, key: Key, batch: Batch, chunk: Chunk) -> Coding:
        raw = [chunk.labels[name] for name in key]
        codes, first_rows = number_groups(raw, len(raw[0]))
        each = zip(key, raw, strict=True)
        labels = [self._labels(batch.labels[name], column[first_rows]) for name, column in each]
        known = (self.known or {}).get(key)
        return Coding(codes, labels, None if known is None else known.find(labels))

    def _labels(self, column: Column, raw: Array) -> Array:
        if not self.is_alone:
            return column.decode(raw)
        return raw.astype(np.int64) if raw.dtype.kind in "Mm" else raw

    def _tally(self, batch: Batch, chunk: Chunk, rows: Rows) -> Tally:
        if self.known is not None:
            return Tally(rows.count, self.fingerprint.part_of(rows) if self.fingerprint else 0.0)
        is_counted = self.spec.weight_type == "frequency"
        return Tally(
            rows.count,
            nobs=float(rows.weighted(0).sum()) if is_counted else rows.count,
            dropped=chunk.dropped,
            instrument_values=[up_to_two_values(chunk.numbers[n]) for n in self.terms.instruments],
            has_numbered_clusters=all(batch.labels[n].holds_numbers for n in self.spec.cluster),
        )
