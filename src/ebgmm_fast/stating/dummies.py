"""The levels of a term that needs a column for each, as x:C(group) among the controls does."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import closing
from functools import partial
from typing import NamedTuple

from ..data.batch import Batch
from ..data.numbering import number_groups
from ..data.sources.base import RowSource
from ..data.spec import Key, distinct, title
from ..support.errors import InputError
from ..support.labels import as_list, in_order, label_key, object_array

MOST_LEVELS = 500  # each is a dense column, and their cross-products cost the square


class Level(NamedTuple):
    """One level of a label column. Levels sort by their place."""

    place: int  # its rank in a categorical's own order, and otherwise in sorted order
    label: Hashable
    spellings: frozenset[Hashable]  # as the source holds it: a text file may have both 6 and 6.0


class _SeenLabels(NamedTuple):
    """Each key's combinations of labels in some rows, and each column's own order of labels."""

    combinations: dict[Key, set[tuple[Hashable, ...]]]
    categories: dict[str, Sequence[Hashable]]


def find_levels(source: RowSource, keys: Sequence[Key]) -> dict[Key, list[tuple[Level, ...]]]:
    """Find the combinations of labels that occur in complete rows. It takes a pass over the data.

    Each key's combinations come in order, with a level for each of its columns. The source's
    selection must have those columns among its labels. Raises InputError if a key has more than
    `MOST_LEVELS` combinations.
    """
    found = source.reduce(partial(_in_batch, keys), _merged)
    levels = {}
    for key in keys:
        rows = list(found.combinations[key])
        each = (
            _as_levels(name, [row[k] for row in rows], found.categories.get(name, ()), source)
            for k, name in enumerate(key)
        )
        levels[key] = sorted(set(zip(*each, strict=True)))
    return levels


def _as_levels(
    name: str, labels: list[Hashable], categories: Sequence[Hashable], source: RowSource
) -> list[Level]:
    """The level of each of a column's labels, which may repeat."""
    typed_array, _ = source.typed_labels(name, object_array(labels))
    typed = as_list(typed_array)
    spellings = defaultdict(set)
    for label, spelling in zip(typed, labels, strict=True):
        spellings[label].add(spelling)
    order = dict.fromkeys([*map(label_key, categories), *(typed[at] for at in in_order(typed))])
    places = {label: place for place, label in enumerate(order)}
    return [Level(places[label], label, frozenset(spellings[label])) for label in typed]


def _in_batch(keys: Sequence[Key], batch: Batch) -> Iterator[_SeenLabels]:
    categories = {name: batch.labels[name].categories() for name in distinct(keys)}

    def in_chunk(rows: slice) -> _SeenLabels:
        chunk, found = batch.read(rows).complete(), {}
        for key in keys:
            raw = [chunk.labels[name] for name in key]
            first_rows = number_groups(raw, len(raw[0])).first_rows[: 2 * MOST_LEVELS]
            decoded = (batch.labels[n].decode(chunk.labels[n][first_rows]) for n in key)
            found[key] = set(map(label_key, zip(*map(as_list, decoded), strict=True)))
        return _SeenLabels(found, categories)

    with closing(batch.over_chunks(in_chunk, 1 << 18, 4)) as results:
        yield _merged(results)


def _merged(parts: Iterable[_SeenLabels]) -> _SeenLabels:
    total = _SeenLabels(defaultdict(set), {})
    for part in parts:
        for name, categories in part.categories.items():  # a batch may list only those that it has
            total.categories[name] = max(total.categories.get(name, ()), categories, key=len)
        for key, combinations in part.combinations.items():
            total.combinations[key] |= combinations
            if len(total.combinations[key]) > MOST_LEVELS:
                raise InputError(
                    f"{title(key)} has over {MOST_LEVELS} levels, which is the limit for a "
                    "treatment or a slope that varies by level. Use coarser labels."
                )
    return total
