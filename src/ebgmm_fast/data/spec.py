"""Which column plays which role."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain
from typing import TypeAlias

from ..tabular import Names, parse_names

# Label columns, whose combinations are the levels of a term. With none, there is one level.
Key: TypeAlias = tuple[str, ...]
CONSTANT: Key = ()

WEIGHT_TYPES = ("sampling", "frequency")


@dataclass(frozen=True, init=False)
class InstrumentSet:
    """Instruments with cells of their own. `iv` takes a list of these as its `instruments`.

    Parameters
    ----------
    instruments : str or list of str, optional
        If omitted, the cell indicators are the instruments.
    cells : str or list of str, optional
        Labels, whose combinations the instruments are interacted with.
    """

    instruments: tuple[str, ...]
    cells: Key

    def __init__(self, instruments: Names = None, cells: Names = None) -> None:
        vars(self).update(
            instruments=parse_names("instruments", instruments), cells=parse_names("cells", cells)
        )


@dataclass(frozen=True)
class Spec:
    """The column names of a linear IV model, by role."""

    outcome: tuple[str, ...]
    treatment: tuple[str, ...]
    sets: tuple[InstrumentSet, ...]
    controls: tuple[str, ...]
    effects: tuple[Key, ...]
    weights: tuple[str, ...] = ()
    cluster: tuple[str, ...] = ()  # one column, or two for two-way clusters
    weight_type: str = "sampling"
    # Each level that a formula's dummies are measured from, since their names do not show it.
    base_levels: tuple[str, ...] = ()

    @property
    def instruments(self) -> tuple[str, ...]:
        return distinct(each.instruments for each in self.sets)

    @property
    def cells(self) -> tuple[str, ...]:
        return distinct(each.cells for each in self.sets)

    @property
    def regressors(self) -> tuple[str, ...]:
        """The numeric columns that rows can be grouped by."""
        return self.instruments + self.controls

    @property
    def numeric(self) -> tuple[str, ...]:
        return self.regressors + self.outcome + self.treatment

    @property
    def labels(self) -> tuple[str, ...]:
        return distinct([self.cells, *self.effects, self.cluster])

    @property
    def cluster_keys(self) -> list[Key]:
        """Each way of clustering and, if there are two, their intersection."""
        return [(name,) for name in self.cluster] + [self.cluster] * (len(self.cluster) == 2)

    @property
    def has_sampling_weights(self) -> bool:
        return bool(self.weights) and self.weight_type == "sampling"


def distinct(groups: Iterable[Iterable[str]]) -> tuple[str, ...]:
    """All their names, each where it first appears."""
    return tuple(dict.fromkeys(chain.from_iterable(groups)))


def title(key: Key) -> str:
    return " × ".join(key)
