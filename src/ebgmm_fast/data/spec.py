"""Which column plays which role."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain
from typing import TypeAlias

from ..support.tabular import Names, parse_names

# Label columns, whose combinations are the levels of a term. With none, there is one level.
Key: TypeAlias = tuple[str, ...]
CONSTANT: Key = ()

WEIGHT_TYPES = ("sampling", "frequency")


@dataclass(frozen=True, init=False)
class InstrumentSet:
    """Instruments with cells of their own. `iv` takes a list of these as its `instruments`.

    The set gives a moment for each instrument in each cell that occurs.

    Parameters
    ----------
    instruments : str or list of str, optional
        Column names. If omitted, the cell indicators are the instruments.
    cells : str or list of str, optional
        Label columns, whose combinations the instruments are interacted with. If omitted, the
        instruments are used as they are.

    Attributes
    ----------
    instruments, cells : tuple of str
        The names given. Either may be empty.

    Raises
    ------
    TypeError
        If an argument holds anything but column names.
    ValueError
        If an argument lists a name twice.
    """

    instruments: tuple[str, ...]
    cells: Key

    def __init__(self, instruments: Names = None, cells: Names = None) -> None:
        vars(self).update(
            instruments=parse_names("instruments", instruments), cells=parse_names("cells", cells)
        )


@dataclass(frozen=True)
class Spec:
    """The column names of a linear IV model, by role.

    The outcome, treatments and controls are numeric columns, of the data or derived from it.
    `base_levels` names each level that a formula's dummies are measured from, as "column[label]",
    since the dummies' own names do not show it.
    """

    outcome: tuple[str, ...]  # a model has one
    treatment: tuple[str, ...]
    sets: tuple[InstrumentSet, ...]
    controls: tuple[str, ...]
    effects: tuple[Key, ...]  # the label columns of each absorbed effect
    weights: tuple[str, ...] = ()  # one column, or none
    # The label columns along which rows depend on each other. With any, the meat is made of scores
    # that are summed by those labels, and such sums need only the rows' second moments.
    dependence: tuple[str, ...] = ()
    weight_type: str = "sampling"  # one of WEIGHT_TYPES
    base_levels: tuple[str, ...] = ()

    @property
    def instruments(self) -> tuple[str, ...]:
        """The numeric columns of all the sets of instruments, each once."""
        return distinct(each.instruments for each in self.sets)

    @property
    def cells(self) -> tuple[str, ...]:
        """The label columns of all the sets of instruments, each once."""
        return distinct(each.cells for each in self.sets)

    @property
    def regressors(self) -> tuple[str, ...]:
        """The instruments and controls: the numeric columns that rows can be grouped by."""
        return self.instruments + self.controls

    @property
    def numeric(self) -> tuple[str, ...]:
        """The instruments, controls, outcome and treatments, in that order."""
        return self.regressors + self.outcome + self.treatment

    @property
    def labels(self) -> tuple[str, ...]:
        """The label columns of the cells, the effects and the rows' dependence, each once."""
        return distinct([self.cells, *self.effects, self.dependence])

    @property
    def has_sampling_weights(self) -> bool:
        """Whether the rows have weights that are not counts of repeats."""
        return bool(self.weights) and self.weight_type == "sampling"


def distinct(groups: Iterable[Iterable[str]]) -> tuple[str, ...]:
    """Join several lists of names into one tuple, with each name where it first appears."""
    return tuple(dict.fromkeys(chain.from_iterable(groups)))


def title(key: Key) -> str:
    """The name of a key in messages and summaries, such as "state × year"."""
    return " × ".join(key)
