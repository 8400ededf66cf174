"""Turn a batch into chunks of `Rows`, on whichever machine it is, and keep a tally of them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import zip_longest

import numpy as np

from ..data.batch import Batch, data_changed
from ..data.chunks import Chunk, Dropped
from ..data.columns import Column
from ..data.levels import Combinations
from ..data.numbering import number_groups
from ..data.spec import CONSTANT, Key, Spec
from ..support.arrays import Array, Codes, Floats
from .first_pass import Result, up_to_two_values
from .tables import Tables
from .terms import Coding, LinearFunction, Rows, Terms

# Each chunk zeroes and merges its own tables, so there are fewer than for groups.
_SHORTEST_CHUNK, _ENOUGH_CHUNKS = 1 << 17, 4


class KnownLevels:
    """The number that the first pass gave to each level of a key, by its labels as read.

    `labels` has a (levels,) array for each column of the key.
    """

    def __init__(self, key: Key, labels: list[Array], numbers: Codes) -> None:
        self._levels, self._numbers = Combinations(key), np.empty_like(numbers)
        self._numbers[self._levels.add(labels)] = numbers

    def find(self, labels: list[Array]) -> Codes:
        """Look up the numbers of some levels. An unknown label raises, as the data have changed."""
        if (found := self._levels.find(labels)) is None:
            raise data_changed()
        return self._numbers[found]


@dataclass(frozen=True)
class Fingerprint:
    """A checksum that tells whether a later pass has read the same data as the first.

    It is Σ w·y·f, for an arbitrary linear function f of all a row's columns and labels, so the
    first pass's tables give it. No order of the rows changes it, but nearly any change to a column
    does, even one that only shuffles it.
    """

    function: LinearFunction  # f
    outcome: int  # the place of y in v
    expected: float  # the sum in the first pass
    tolerance: float  # the difference that is put down to rounding

    @classmethod
    def of(cls, tables: Tables, keys: Sequence[Key], outcome: int) -> "Fingerprint":
        """Draw f from a fixed seed, and compute the sum that the first pass's tables imply.

        Only the levels of `keys` enter f.
        """
        gram, rng = tables.by_level(CONSTANT)[:, 0], np.random.default_rng(0)
        spreads = np.sqrt(gram.diagonal() / gram[0, 0])
        slopes = rng.uniform(0.5, 1, len(gram)) / np.where(spreads > 0, spreads, 1.0)
        on_levels = {key: rng.uniform(-1, 1, tables.count(key)) for key in keys}
        expected = slopes @ gram[outcome]
        expected += sum(each @ tables.by_level(k)[0, :, outcome] for k, each in on_levels.items())
        size = (len(gram) + len(on_levels)) * gram[0, 0] * spreads[outcome]
        return cls(LinearFunction(slopes, on_levels), outcome, float(expected), float(1e-9 * size))

    def part_of(self, rows: Rows) -> float:
        """Sum w·y·f over one chunk of rows."""
        return float(np.einsum("n,n->", rows.weighted(self.outcome), self.function.at(rows)))

    def matches(self, found: float) -> bool:
        """Tell whether a later pass's total is the expected one, to within rounding."""
        return abs(found - self.expected) <= self.tolerance


@dataclass(frozen=True)
class Tally:
    """What a pass notes of its rows beside their sums. Tallies of chunks add up with `+`.

    A later pass fills in only `rows` and `fingerprint`. `instrument_values` holds each instrument's
    values if it has at most two, and else None.
    """

    rows: int = 0  # those that were used
    fingerprint: float = 0.0  # their part of the `Fingerprint`, in a later pass
    nobs: float = 0  # their number, with frequency weights counted as repeats
    dropped: Dropped = field(default_factory=lambda: Dropped(0, {}))
    instrument_values: list[frozenset[float] | None] = field(default_factory=list)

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
        )


@dataclass(frozen=True)
class Reader:
    """All that a worker needs to turn batches into chunks of `Rows` in one pass.

    A table in memory cannot change between passes, and its columns' raw codes serve as labels.
    """

    spec: Spec
    terms: Terms
    origin: Floats  # (width,), subtracted from each row to give v
    is_in_memory: bool
    keys: Sequence[Key]  # by which the rows are coded
    known: dict[Key, KnownLevels] | None = None  # the first pass's levels; None during that pass
    unscanned: frozenset[str] = frozenset()  # columns where the first pass found nothing missing
    squares_weights: bool = False  # as the meat of V needs of sampling weights
    fingerprint: Fingerprint | None = None  # the checksum to add up, if any

    def over_batch(
        self,
        work: Callable[[Rows], Result],
        combine: Callable[[Iterable[Result]], Result],
        batch: Batch,
    ) -> Iterator[tuple[Result, Tally]]:
        """Apply `work` to the complete rows of each chunk of a batch, and yield results in order.

        `combine([])` stands for the result of a chunk that has no rows left.
        """

        def over_chunk(part: slice) -> tuple[Result, Tally]:
            chunk = batch.read(part, self.unscanned).complete()
            if not len(chunk.numbers[self.spec.outcome[0]]):
                return combine([]), Tally(dropped=chunk.dropped)
            with np.errstate(all="ignore"):  # values that are out of range are refused afterwards
                rows = self._rows(batch, chunk)
                tally = self._tally(chunk, rows)
                if self.squares_weights:
                    rows = replace(rows, weights=np.square(rows.weighted(0)))
                return work(rows), tally

        with closing(batch.over_chunks(over_chunk, _SHORTEST_CHUNK, _ENOUGH_CHUNKS)) as results:
            yield from results

    def _rows(self, batch: Batch, chunk: Chunk) -> Rows:
        columns = [chunk.numbers[name] for name in self.terms.instruments + self.terms.columns]
        codings = {key: self._coding(key, batch, chunk) for key in dict.fromkeys(self.keys)}
        decoders = {n: partial(_decoded, c) for n, c in batch.labels.items() if self.is_in_memory}
        count = len(columns[0])
        return Rows(count, (None, *columns), self.origin, chunk.weights, codings, decoders)

    def _coding(self, key: Key, batch: Batch, chunk: Chunk) -> Coding:
        raw = [chunk.labels[name] for name in key]
        codes, first_rows = number_groups(raw, len(raw[0]))
        each = zip(key, raw, strict=True)
        labels = [self._labels(batch.labels[name], column[first_rows]) for name, column in each]
        known = (self.known or {}).get(key)
        return Coding(codes, labels, None if known is None else known.find(labels))

    def _labels(self, column: Column, raw: Array) -> Array:
        if not self.is_in_memory:
            return column.decode(raw)
        return raw.astype(np.int64) if raw.dtype.kind in "Mm" else raw

    def _tally(self, chunk: Chunk, rows: Rows) -> Tally:
        if self.known is not None:
            return Tally(rows.count, self.fingerprint.part_of(rows) if self.fingerprint else 0.0)
        is_counted = self.spec.weight_type == "frequency"
        return Tally(
            rows.count,
            nobs=float(rows.weighted(0).sum()) if is_counted else rows.count,
            dropped=chunk.dropped,
            instrument_values=[up_to_two_values(chunk.numbers[n]) for n in self.terms.instruments],
        )


def _decoded(column: Column, raw: Array) -> Array:
    return column.decode(raw.astype(column.dtype, copy=False))
