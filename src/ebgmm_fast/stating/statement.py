"""A model as it was stated: for each role, terms that are products of factors."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

from ..support.errors import Note
from .expressions import Expression


class Factor(NamedTuple):
    """One factor of a term: a column of the data, or an expression in some columns."""

    name: str
    kind: Literal["numbers", "labels", "either"]  # with "either", the type of its values decides
    expression: Expression | None = None  # None for a plain column
    base: Hashable = None  # the level that its dummies are measured from, if the user named one
    omits_base: bool = False  # whether that level never has a column, as in fixest's i(g, ref=)


Term: TypeAlias = tuple[Factor, ...]


def term_title(term: Term) -> str:
    """A term as a formula would write it, such as z:C(state)."""
    return ":".join(f"C({f.name})" if f.kind == "labels" else f.name for f in term) or "1"


@dataclass(frozen=True)
class Statement:
    """A model as the user stated it, before any data has been looked at.

    Each term is a product of factors. A term of labels alone is an absorbed effect among the
    controls, and cell indicators among the instruments. `reports_controls` is True for an OLS
    formula that sets no treatments apart, all of whose numeric terms are then treatments.
    """

    outcome: Term
    treatment: tuple[Term, ...]
    instruments: tuple[Term, ...]
    controls: tuple[Term, ...]
    weights: tuple[str, ...] = ()  # at most one column
    dependence: tuple[str, ...] = ()  # as in `Spec`
    weight_type: str = "sampling"  # "sampling" or "frequency"
    reports_controls: bool = False
    has_constant: bool = True  # False if a formula removes the constant, as 0 + x does
    needs_instruments: bool = True  # False for OLS, which only drops the rows that lack them
    notes: tuple[Note, ...] = ()  # doubts about what a formula means

    @property
    def factors(self) -> list[Factor]:
        """The distinct factors of the instruments, controls, outcome and treatments."""
        terms = (*self.instruments, *self.controls, self.outcome, *self.treatment)
        return list(dict.fromkeys(factor for term in terms for factor in term))
