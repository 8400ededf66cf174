"""Give each term of a statement its role, and set a source to read the model."""

from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

from ..data.selection import Product, Selection
from ..data.sources.base import ONE_SHOT, RowSource
from ..data.sources.opening import open_source
from ..data.spec import InstrumentSet, Key, Spec, distinct
from ..support.errors import InputError, InputTypeError, Note, listing
from .dummies import Level, find_levels
from .factors import Factors
from .statement import Statement, Term


class _SplitTerm(NamedTuple):
    """A term split into its numeric columns, whose product it is, and its label columns."""

    numbers: tuple[str, ...]
    key: Key

    @property
    def identity(self) -> tuple[frozenset[str], frozenset[str]]:
        """The numeric and the label columns without their order, so that a:b equals b:a."""
        return frozenset(self.numbers), frozenset(self.key)

    @property
    def title(self) -> str:
        """The term as a formula would write it, such as z:C(state)."""
        return ":".join([*self.numbers, *(f"C({name})" for name in self.key)])


def open_model(
    data: Any,
    statement: Statement,
    threads: int | None,
    needs_rows: str | None = None,
    is_shard: bool = False,
) -> RowSource:
    """Open the user's data as a source that is set to read a model's columns.

    This samples the first rows if some column's kind is undecided. It takes a whole pass if a
    treatment or a slope needs a column for each level.

    `needs_rows` is given if a later pass will need the rows, so that an iterator is refused at
    once. It starts the message, as "UJIVE takes" does, and " a second pass." follows. `is_shard`
    says that the statistics of these rows may be added to those of others. If `threads` is None,
    every core is used.
    """
    source = open_source(data, threads)
    if needs_rows and not source.is_repeatable:
        raise InputError(f"{needs_rows} a second pass. {ONE_SHOT}")
    with source.closed_on_error():
        factors = Factors.of(statement, source, is_shard)
        source.select(_RoleAssigner(statement, source, factors).selection())
    return source


class _RoleAssigner:
    """Turns a statement's terms into named columns by role, and collects the products they need."""

    def __init__(self, statement: Statement, source: RowSource, factors: Factors) -> None:
        self._statement, self._source, self._factors = statement, source, factors
        self._products: dict[str, Product] = {}
        self._first_orders: dict[frozenset[str], tuple[str, ...]] = {}
        self._base_levels: set[str] = set()
        self._notes = [*factors.notes, *_endogenous_controls(statement)]

    def selection(self) -> Selection:
        """Work out the model's `Spec`, and how to derive its columns from the source's."""
        statement = self._statement
        roles = statement.instruments, statement.controls, [statement.outcome], statement.treatment
        instruments, controls, outcome, treatment = map(self._split, roles)
        if len(outcome) > 1 or outcome[0].key:
            name = ":".join(factor.name for factor in statement.outcome)
            raise InputTypeError(f"The outcome {name} must be numeric or boolean, and one column.")
        effects = [each for each in controls if not each.numbers]
        controls = [each for each in controls if each.numbers]
        if not (statement.has_constant or effects):
            raise InputError("The formula leaves out the constant, which is always included here.")
        if statement.reports_controls:
            treatment, controls = controls, []
            if not treatment:
                raise InputError("The formula has no numeric term to give a coefficient for.")
            if absorbed := [each.title for each in effects]:
                self._notes.append(Note(f"Absorbed, and so not shown: {listing(absorbed)}."))

        levels = self._levels(controls + treatment)
        spec = Spec(
            self._columns(outcome, [], levels),
            self._columns(treatment, effects + controls, levels),
            self._sets(instruments, effects),
            self._columns(controls, effects, levels),
            tuple(each.key for each in effects),
            statement.weights,
            statement.dependence,
            statement.weight_type,
            tuple(sorted(self._base_levels)),
        )
        _require_one_role_each(spec)
        products, factors = tuple(self._products.values()), self._factors
        return Selection(spec, factors.needs, factors.transforms, products, tuple(self._notes))

    def _split(self, terms: Iterable[Term]) -> list[_SplitTerm]:
        """Split each term into numbers and labels, once for each column of a factor such as poly.

        a:b and b:a are one term, and keep the order in which they were first written.
        """

        def as_first_written(names: Iterable[str]) -> tuple[str, ...]:
            names = distinct([names])
            return self._first_orders.setdefault(frozenset(names), names)

        found = []
        for term in terms:
            columns = [self._factors.columns[factor] for factor in term]
            key = as_first_written(each.names[0] for each in columns if each.are_labels)
            choices = product(*(each.names for each in columns if not each.are_labels))
            found += [_SplitTerm(as_first_written(numbers), key) for numbers in choices]
        return list(dict.fromkeys(found))

    def _sets(
        self, terms: list[_SplitTerm], effects: list[_SplitTerm]
    ) -> tuple[InstrumentSet, ...]:
        """Group the instruments by their cells, leaving out any term that another contains.

        Such a term adds no instrument, but would change the model of the moments' errors.
        """

        def is_within(term: _SplitTerm, other: _SplitTerm) -> bool:
            return term.numbers == other.numbers and set(term.key) <= set(other.key)

        kept = [a for a in terms if not any(a is not b and is_within(a, b) for b in terms)]
        kept = [a for a in kept if not any(is_within(a, b) for b in effects)] or kept
        if left_out := [each.title for each in terms if each not in kept]:
            text = "Left out of the instruments, since another term or an effect contains it"
            self._notes.append(Note(f"{text}: {listing(left_out)}."))
        sets: dict[tuple[Key, bool], list[str]] = {}
        for each in kept:
            names = sets.setdefault((each.key, bool(each.numbers)), [])
            names += [self._column(each.numbers, {})] if each.numbers else []
        return tuple(InstrumentSet(names, key) for (key, _), names in sets.items())

    def _levels(self, terms: Sequence[_SplitTerm]) -> dict[Key, list[tuple[Level, ...]]]:
        """Find, in one pass, the levels of those terms that take a column for each level."""
        if not (keyed := [each for each in terms if each.key]):
            return {}
        if not self._source.is_repeatable:
            raise InputError(f"Finding the levels of {keyed[0].title} takes a pass. {ONE_SHOT}")
        statement, factors = self._statement, self._factors
        numbers, labels = (
            distinct(each.names for each in factors.columns.values() if each.are_labels == wanted)
            for wanted in (False, True)
        )
        # Every column takes part, so that the rows are those that the fit will keep.
        spec = Spec(numbers, (), (), (), (labels,), statement.weights, statement.dependence)
        self._source.select(Selection(spec, factors.needs, factors.transforms))
        return find_levels(self._source, list(dict.fromkeys(each.key for each in keyed)))

    def _columns(
        self,
        terms: list[_SplitTerm],
        others: list[_SplitTerm],
        levels: dict[Key, list[tuple[Level, ...]]],
    ) -> tuple[str, ...]:
        """Name a column for each term, or for each of its levels.

        A label's base level gets none if the model has the same term without that label, among
        these or the `others`. The constant counts as such a term.
        """
        constant = _SplitTerm((), ())
        known = {each.identity for each in (*terms, *others, constant)}
        names = []
        for term in terms:
            numbers, key = term.identity
            combinations = levels.get(term.key, [()])
            bases = {
                name: self._base(name, [each[k] for each in combinations])
                for k, name in enumerate(term.key)
                if (numbers, key - {name}) in known
            }
            for combination in combinations:
                by_label = dict(zip(term.key, combination, strict=True))
                if not any(by_label[name] == base for name, base in bases.items()):
                    names.append(self._column(term.numbers, by_label, bases))
        return tuple(names)

    def _base(self, name: str, levels: list[Level]) -> Level:
        """Choose and record a label's base level: the one the user named, or else the first."""
        named = (f.base for f in self._statement.factors if f.name == name and f.base is not None)
        wanted = next(named, None)
        if not (found := [each for each in levels if wanted is None or each.label == wanted]):
            raise InputError(f"{name} has no level {wanted!r} in the rows that are used.")
        self._base_levels.add(f"{name}[{min(found).label}]")
        return min(found)

    def _column(
        self, numbers: tuple[str, ...], levels: Mapping[str, Level], with_base: Container[str] = ()
    ) -> str:
        """Name a product as formulaic would, and record it unless it is just one column."""
        if len(numbers) == 1 and not levels:
            return numbers[0]
        dummies = (f"{n}[{'T.' * (n in with_base)}{each.label}]" for n, each in levels.items())
        name = ":".join([*numbers, *dummies])
        made = Product(name, numbers, tuple((n, each.spellings) for n, each in levels.items()))
        if name in self._factors.needs.columns or self._products.setdefault(name, made) != made:
            raise InputError(f"Two columns of the model are called {name!r}. Rename one.")
        return name


def _endogenous_controls(statement: Statement) -> Iterator[Note]:
    """Warn of each control that is made from a treatment's column."""

    def columns(term: Term) -> set[str]:
        inputs = (dict(f.expression.columns).values() if f.expression else [f.name] for f in term)
        return set(distinct(inputs))

    treatments = [each for term in statement.treatment if len(each := columns(term)) == 1]
    for term in statement.controls:
        if shared := [min(each) for each in treatments if each <= columns(term)]:
            text = (
                f"The control {':'.join(factor.name for factor in term)} is made from the "
                f"treatment {shared[0]}, and is taken as exogenous. If it is not, make it a "
                "treatment too."
            )
            yield Note(text, is_doubt=True)


def _require_one_role_each(spec: Spec) -> None:
    if not spec.treatment:
        raise InputError("The treatment has only one level, so it has no effect to estimate.")
    role_of: dict[str, str] = {}
    for role in ("instruments", "controls", "treatment", "outcome"):
        for name in getattr(spec, role):
            if role_of.setdefault(name, role) != role:
                raise InputError(
                    f"Column {name!r} is listed under both {role_of[name]} and {role}. "
                    "Keep it in one of them."
                )
