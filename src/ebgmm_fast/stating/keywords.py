"""Turn the arguments of a call, whether keywords or a formula, into a `Statement`."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

from ..data.spec import WEIGHT_TYPES, InstrumentSet
from ..support.errors import InputError, InputTypeError, listing, require_choice
from ..support.extras import require_library
from ..support.tabular import Names, parse_names
from .statement import Factor, Statement, Term

Instruments: TypeAlias = Names | InstrumentSet | Iterable[str | InstrumentSet]
Effects: TypeAlias = Names | Iterable[str | Iterable[str]]


class Roles(NamedTuple):
    """The arguments of `iv` that a formula takes the place of, as the user gave them."""

    outcome: Names = None
    treatment: Names = None
    instruments: Instruments = None
    cells: Names = None
    controls: Names = None
    absorb: Effects = None  # a tuple or list within the list is an interaction


def stated(
    formula: str | None,
    roles: Roles,
    weights: Names = None,
    weight_type: str = "sampling",
    dependence: tuple[str, ...] = (),
    needs_instruments: bool = True,
) -> Statement:
    """Check a call's description of its model, by formula or by `roles`, and put it in one form.

    `needs_instruments` is False for OLS. Raises InputError if a role is lacking, has too many
    columns or is given both ways, and InputTypeError if an argument is not a name or the formula is
    not a string.
    """
    if formula is None:
        statement = _from_keywords(roles)
    elif not isinstance(formula, str):
        raise InputTypeError(f"formula must be a string, not {type(formula).__name__}.")
    elif given := [role for role, names in roles._asdict().items() if names is not None]:
        raise InputError(f"Give a formula or {listing(given)}, not both: it names those roles.")
    else:
        require_library("formulaic", "A formula", "formula")
        from .formula import parse_formula

        statement = parse_formula(formula, needs_instruments)
    if needs_instruments and not statement.instruments:
        raise InputError("There are no instruments: give instruments, cells, or both.")

    require_choice("weight_type", weight_type, WEIGHT_TYPES)
    weights = parse_names("weights", weights)
    if len(weights) > 1:
        raise InputError(f"weights must name one column, not {len(weights)}.")
    if weight_type == "frequency" and not weights:
        raise InputError("weight_type is 'frequency', but weights names no column.")
    return replace(
        statement,
        weights=weights,
        dependence=dependence,
        weight_type=weight_type,
        needs_instruments=needs_instruments,
    )


def _from_keywords(roles: Roles) -> Statement:
    outcome = parse_names("outcome", roles.outcome)
    treatment = parse_names("treatment", roles.treatment)
    if len(outcome) != 1:
        raise InputError(f"outcome must name one column, not {len(outcome)}.")
    if not treatment:
        raise InputError("treatment must name at least one column.")
    by_cell = []
    for each in _instrument_sets(roles.instruments, roles.cells):
        labels = _labels(each.cells)
        by_cell += [(*labels, Factor(name, "either")) for name in each.instruments] or [labels]
    plain = [(Factor(name, "either"),) for name in parse_names("controls", roles.controls)]
    return Statement(
        (Factor(outcome[0], "numbers"),),
        tuple((Factor(name, "numbers"),) for name in treatment),
        tuple(by_cell),
        (*map(_labels, _effects(roles.absorb)), *plain),
    )


def _instrument_sets(instruments: Instruments, cells: Names) -> list[InstrumentSet]:
    """List the sets of instruments. Plain names make one set, together with `cells`."""
    given = _as_list(instruments)
    sets = [each for each in given if isinstance(each, InstrumentSet)]
    plain = InstrumentSet([each for each in given if not isinstance(each, InstrumentSet)], cells)
    if sets and plain.cells and not plain.instruments:
        raise InputError("Each InstrumentSet has its own cells. Move cells into one of them.")
    return [each for each in (plain, *sets) if each.instruments or each.cells]


def _effects(absorb: Effects) -> list[tuple[str, ...]]:
    """The label columns of each absorbed effect. A tuple or list in the list is an interaction."""
    given = _as_list(absorb)
    parse_names("absorb", [each for each in given if not isinstance(each, tuple | list)])
    return [key for each in given if (key := parse_names("absorb", each))]


def _as_list(given: Any) -> list[Any]:
    if given is None:
        return []
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _labels(names: tuple[str, ...]) -> Term:
    return tuple(Factor(name, "labels") for name in names)
