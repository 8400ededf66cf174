"""The levels of a term that needs a column for each, as x:C(group) among the controls does."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import closing
from functools import partial
from typing import NamedTuple, TypeAlias

from ..data.batch import Batch
from ..data.numbering import number_groups
from ..data.sources.base import Source
from ..data.spec import Key, title
from ..data.text_labels import typed_labels
from ..errors import InputError
from ..labels import as_list, in_order, label_key, object_array

MOST_LEVELS = 500  # each is a dense column, and their cross-products cost the square

_Found: TypeAlias = dict[Key, set[tuple[Hashable, ...]]]


class Level(NamedTuple):
    label: Hashable
    spellings: frozenset[Hashable]  # as the source has it: text may spell 6 as 6.0 too


def find_levels(source: Source, keys: Sequence[Key]) -> dict[Key, list[tuple[Level, ...]]]:
    """Each key's combinations that occur in complete rows, in order. It takes a pass."""
    found, levels = source.reduce(partial(_in_batch, keys), _merged), {}
    for key in keys:
        rows = list(found[key])
        each = [_as_levels(name, [row[k] for row in rows], source) for k, name in enumerate(key)]
        by_labels = {tuple(level.label for level in row): row for row in zip(*each, strict=True)}
        labels = list(by_labels)
        levels[key] = [by_labels[labels[at]] for at in in_order(labels)]
    return levels


def _as_levels(name: str, labels: list[Hashable], source: Source) -> list[Level]:
    typed = as_list(typed_labels(name, object_array(labels))[0]) if source.is_text else labels
    spellings = defaultdict(set)
    for label, spelling in zip(typed, labels, strict=True):
        spellings[label].add(spelling)
    return [Level(label, frozenset(spellings[label])) for label in typed]


def _in_batch(keys: Sequence[Key], batch: Batch) -> Iterator[_Found]:
    def in_chunk(rows: slice) -> _Found:
        chunk, found = batch.read(rows).complete(), {}
        for key in keys:
            raw = [chunk.labels[name] for name in key]
            first_rows = number_groups(raw, len(raw[0]))[1][: 2 * MOST_LEVELS]
            decoded = (batch.labels[n].decode(chunk.labels[n][first_rows]) for n in key)
            found[key] = set(map(label_key, zip(*map(as_list, decoded), strict=True)))
        return found

    with closing(batch.over_chunks(in_chunk, 1 << 18, 4)) as results:
        yield _merged(results)


def _merged(parts: Iterable[_Found]) -> _Found:
    total: _Found = defaultdict(set)
    for part in parts:
        for key, combinations in part.items():
            total[key] |= combinations
            if len(total[key]) > MOST_LEVELS:
                raise InputError(
                    f"{title(key)} has over {MOST_LEVELS} levels, which is the limit for a "
                    "treatment or a slope that varies by level. Use coarser labels."
                )
    return total
