"""The levels of a term that needs a column for each, as x:C(group) among the controls does."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import closing
from functools import partial
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..data.batch import Batch
from ..data.numbering import number_groups
from ..data.sources.base import RowSource
from ..data.spec import Key, distinct, title
from ..support.errors import InputError, Note
from ..support.labels import as_list, in_order, label_key, object_array

MOST_LEVELS = 500  # each is a dense column, and their cross-products cost the square


class Level(NamedTuple):
    """One level of a label column. Levels sort by their place."""

    place: int  # its rank in a categorical's own order, and otherwise in sorted order
    label: Hashable
    spellings: frozenset[Hashable]  # as the source holds it: a text file may have both 6 and 6.0


class _SeenLabels(NamedTuple):
    """Each key's combinations of labels in some rows, and each column's own orders of labels."""

    combinations: dict[Key, set[tuple[Hashable, ...]]]
    orders: dict[str, dict[tuple[Hashable, ...], None]]  # batches may list only what they have


def find_levels(
    source: RowSource, keys: Sequence[Key], notes: list[Note]
) -> dict[Key, list[tuple[Level, ...]]]:
    """Find the combinations of labels that occur in complete rows. It takes a pass over the data.

    Each key's combinations come in order, with a level for each of its columns. The source's
    selection must have those columns among its labels, and `notes` gains any doubts about them.
    Raises InputError if a key has more than `MOST_LEVELS` combinations.
    """
    found, levels = _seen(source, keys, MOST_LEVELS), {}
    for key in keys:
        if len(rows := list(found.combinations[key])) > MOST_LEVELS:
            raise InputError(
                f"{title(key)} has over {MOST_LEVELS} levels, which is the limit for a treatment "
                "or a slope that varies by level. Use coarser labels."
            )
        columns = []
        for k, name in enumerate(key):
            spellings = [row[k] for row in rows]
            typed, doubts = source.typed_labels(name, object_array(spellings))
            columns.append(_as_levels(as_list(typed), spellings, list(found.orders.get(name, ()))))
            notes += doubts
        levels[key] = sorted(set(zip(*columns, strict=True)))
    return levels


def count_levels(source: RowSource, keys: Sequence[Key], most: int) -> dict[Key, int]:
    """Count each key's combinations in a pass. Any count above `most` is only a lower bound."""
    found = _seen(source, keys, most)
    return {key: len(found.combinations[key]) for key in keys}


def independent(margins: Sequence[Sequence[Hashable]], candidates: Sequence[int]) -> list[int]:
    """Those candidates among some combinations whose indicators add to the span so far.

    Each of the `margins` gives every combination a label, and stands for those labels' indicators.
    """
    size = len(margins[0])
    spanned = [[one == other for other in each] for each in margins for one in dict.fromkeys(each)]
    basis, kept = linalg.orth(np.array(spanned, float).T), []
    for at in candidates:
        rest = np.eye(1, size, at)[0] - basis @ basis[at]
        if rest[at] > 1e-8:
            basis = np.column_stack([basis, rest / np.sqrt(rest[at])])
            kept.append(at)
    return kept


def _as_levels(
    labels: list[Hashable], spellings: list[Hashable], orders: list[tuple[Hashable, ...]]
) -> list[Level]:
    """The level of each of a column's labels, which may repeat."""
    by_label = defaultdict(set)
    for label, spelling in zip(labels, spellings, strict=True):
        by_label[label].add(spelling)
    order = dict.fromkeys([*_one_order(orders), *(labels[at] for at in in_order(labels))])
    places = {label: place for place, label in enumerate(order)}
    return [Level(places[label], label, frozenset(by_label[label])) for label in labels]


def _one_order(orders: list[tuple[Hashable, ...]]) -> Sequence[Hashable]:
    """Merge the batches' orders of categories. Where they leave a choice, sorting decides."""
    every = list(dict.fromkeys(chain(*orders)))
    longest = max(orders, key=len, default=())
    if len(longest) == len(every):
        return longest
    waiting, merged = [every[at] for at in in_order(every)], list[Hashable]()
    pairs = {pair for each in orders for pair in pairwise(each)}
    while waiting and len(merged) < 2 * MOST_LEVELS:
        later = {second for _, second in pairs}
        merged.append(first := next((each for each in waiting if each not in later), waiting[0]))
        waiting.remove(first)
        pairs = {pair for pair in pairs if first not in pair}
    return merged + waiting


def _seen(source: RowSource, keys: Sequence[Key], most: int) -> _SeenLabels:
    return source.reduce(partial(_in_batch, keys, most), partial(_merged, most))


def _in_batch(keys: Sequence[Key], most: int, batch: Batch) -> Iterator[_SeenLabels]:
    categories = {name: batch.labels[name].categories() for name in distinct(keys)}
    orders = {name: {tuple(map(label_key, each)): None} for name, each in categories.items()}

    def in_chunk(rows: slice) -> _SeenLabels:
        chunk, found = batch.read(rows).complete(), {}
        for key in keys:
            raw = [chunk.labels[name] for name in key]
            first_rows = number_groups(raw, len(raw[0])).first_rows[: 2 * most]
            decoded = (batch.labels[n].decode(chunk.labels[n][first_rows]) for n in key)
            found[key] = set(map(label_key, zip(*map(as_list, decoded), strict=True)))
        return _SeenLabels(found, orders)

    with closing(batch.over_chunks(in_chunk, 1 << 18, 4)) as results:
        yield _merged(most, results)


def _merged(most: int, parts: Iterable[_SeenLabels]) -> _SeenLabels:
    """Join what was seen, and stop once a key has more than `most` combinations."""
    total = _SeenLabels(defaultdict(set), defaultdict(dict))
    for part in parts:
        for name, orders in part.orders.items():
            total.orders[name] |= orders
        for key, combinations in part.combinations.items():
            total.combinations[key] |= combinations
        if any(len(each) > most for each in total.combinations.values()):
            break
    return total
