"""Give each term of a statement its role, and set a source to read the model."""

from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from itertools import product
from math import prod
from typing import Any, NamedTuple

from ..data.selection import Product, Selection
from ..data.sources.base import ONE_SHOT, RowSource
from ..data.sources.opening import open_source
from ..data.spec import CONSTANT, InstrumentSet, Key, Spec, distinct
from ..support.errors import InputError, InputTypeError, Note, counted, listing
from .dummies import Level, count_levels, find_levels, independent
from .factors import Factors
from .statement import Factor, Statement, Term, term_title

MOST_COLUMNS = 5000  # that are made as products, once every level has its own
MOST_EFFECTS = 200  # each pair has a table of sums
_FEW_TREATMENTS = 32  # with more, a pass costs so much that the cells are first counted


class _SplitTerm(NamedTuple):
    """A term split into its numeric columns, whose product it is, and its label columns."""

    numbers: tuple[str, ...]
    key: Key
    labels: tuple[Factor, ...] = ()  # those of its label factors that name a base level

    @property
    def omitted(self) -> set[str]:
        """The label columns whose base level has no column, whatever else the model has."""
        return {each.name for each in self.labels if each.omits_base}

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
        self._taken = set(factors.needs.columns)
        self._base_levels: set[str] = set()
        self._notes = [*statement.notes, *factors.notes, *_endogenous_controls(statement)]

    def selection(self) -> Selection:
        """Work out the model's `Spec`, and how to derive its columns from the source's."""
        statement = self._statement
        instruments = self._split(statement.instruments)
        controls = self._split(statement.controls, () if statement.reports_controls else None)
        outcome = self._split([statement.outcome])
        treatment = self._split(statement.treatment, statement.controls)
        if len(outcome) > 1 or outcome[0].key:
            name = ":".join(factor.name for factor in statement.outcome)
            raise InputTypeError(f"The outcome {name} must be numeric or boolean, and one column.")
        effects = [each for each in controls if not each.numbers]
        controls = [each for each in controls if each.numbers]
        _require_every_level(instruments, effects)
        _require_every_level(effects, effects)
        if len(effects) > MOST_EFFECTS or len({each.key for each in instruments}) > MOST_EFFECTS:
            raise InputError(
                f"The model has over {MOST_EFFECTS} effects or sets of cells, which is the limit. "
                "C(a):C(b) spans C(a) and C(b), so write it in place of C(a)*C(b)."
            )
        if not (statement.has_constant or effects):
            raise InputError("The formula leaves out the constant, which is always included here.")
        if statement.reports_controls:
            treatment, controls = controls, []
            if not treatment:
                raise InputError("The formula has no numeric term to give a coefficient for.")
            if absorbed := [each.title for each in effects]:
                self._notes.append(Note(f"Absorbed, and so not shown: {listing(absorbed)}."))

        sets = self._sets(instruments, effects)
        if statement.needs_instruments:
            self._require_enough_moments(sets, sum(not each.key for each in treatment))
        levels = self._levels(controls + treatment)
        spec = Spec(
            self._columns(outcome, [], levels),
            self._columns(treatment, effects + controls, levels, must_differ=True),
            sets,
            self._columns(controls, effects, levels),
            tuple(dict.fromkeys(each.key for each in effects)),
            statement.weights,
            statement.dependence,
            statement.weight_type,
            tuple(sorted(self._base_levels)),
        )
        _require_one_role_each(spec)
        products, factors = tuple(self._products.values()), self._factors
        return Selection(
            spec, factors.needs, factors.transforms, products, tuple(dict.fromkeys(self._notes))
        )

    def _split(
        self, terms: Sequence[Term], beside: Sequence[Term] | None = None
    ) -> list[_SplitTerm]:
        """Split each term into numbers and labels, once for each column of a factor such as poly.

        a:b and b:a are one term, and keep the order in which they were first written. For
        treatments, `beside` has the controls: columns that add to one then lose their first, as
        dummies do.
        """

        def as_first_written(names: Iterable[str]) -> tuple[str, ...]:
            names = distinct([names])
            return self._first_orders.setdefault(frozenset(names), names)

        found: list[_SplitTerm] = []
        present = {frozenset(), *map(frozenset, (*terms, *(beside or ())))}
        for term in terms:
            columns = [self._factors.columns[factor] for factor in term]
            key = as_first_written(each.names[0] for each in columns if each.are_labels)
            choices = [
                each.names[beside is not None and each.add_to_one and {*term} - {f} in present :]
                for f, each in zip(term, columns, strict=True)
                if not each.are_labels
            ]
            if (count := prod(map(len, choices))) > 1 and len(found) + count > MOST_COLUMNS:
                raise _too_many_columns(term_title(term))
            based = tuple(each for each in term if each.base is not None)
            found += [_SplitTerm(as_first_written(each), key, based) for each in product(*choices)]
        return list(dict.fromkeys(found))

    def _sets(
        self, terms: list[_SplitTerm], effects: list[_SplitTerm]
    ) -> tuple[InstrumentSet, ...]:
        """Group the instruments by their cells, leaving out any term that another contains.

        Such a term adds no instrument, but would change the model of the moments' errors.
        """

        def is_within(term: _SplitTerm, other: _SplitTerm) -> bool:
            return term.numbers == other.numbers and set(term.key) <= set(other.key)

        terms = list(dict.fromkeys(each._replace(labels=()) for each in terms))
        keyed = [each for each in terms if each.key]
        kept = [a for a in terms if not any(a is not b and is_within(a, b) for b in keyed)]
        kept = [a for a in kept if not any(is_within(a, b) for b in effects)] or kept
        is_kept = set(kept)
        if left_out := [each.title for each in terms if each not in is_kept]:
            text = "Left out of the instruments, since another term or an effect contains it"
            self._notes.append(Note(f"{text}: {listing(left_out)}."))
        sets: dict[tuple[Key, bool], list[str]] = {}
        for each in kept:
            names = sets.setdefault((each.key, bool(each.numbers)), [])
            names += [self._column(each.numbers, {})] if each.numbers else []
        return tuple(InstrumentSet(names, key) for (key, _), names in sets.items())

    def _require_enough_moments(self, sets: tuple[InstrumentSet, ...], treatments: int) -> None:
        """Refuse more treatments than there can be moments, before their products are summed."""
        keys, cells = [each.cells for each in sets if each.cells], {CONSTANT: 1}
        if keys:
            if treatments <= _FEW_TREATMENTS or not self._source.is_repeatable:
                return
            self._select_every_column()
            cells |= count_levels(self._source, list(dict.fromkeys(keys)), treatments)
        moments = sum(cells[each.cells] * max(1, len(each.instruments)) for each in sets)
        if 0 < moments < treatments:
            raise InputError(
                f"The instruments give at most {counted(moments, 'moment')}, and so cannot "
                f"identify the effects of {treatments:,} treatments. Add instruments or cells: for "
                "m moments and p treatments, iv takes m - p ≥ 2."
            )

    def _levels(self, terms: Sequence[_SplitTerm]) -> dict[Key, list[tuple[Level, ...]]]:
        """Find, in one pass, the levels of those terms that take a column for each level."""
        if not (keyed := [each for each in terms if each.key]):
            return {}
        if not self._source.is_repeatable:
            raise InputError(f"Finding the levels of {keyed[0].title} takes a pass. {ONE_SHOT}")
        self._select_every_column()
        keys = list(dict.fromkeys(each.key for each in keyed))
        return find_levels(self._source, keys, self._notes)

    def _select_every_column(self) -> None:
        """Prepare a pass over the labels, whose rows are those that the fit will keep."""
        statement, factors = self._statement, self._factors
        numbers, labels = (
            distinct(each.names for each in factors.columns.values() if each.are_labels == wanted)
            for wanted in (False, True)
        )
        spec = Spec(numbers, (), (), (), (labels,), statement.weights, statement.dependence)
        self._source.select(Selection(spec, factors.needs, factors.transforms))

    def _columns(
        self,
        terms: list[_SplitTerm],
        others: list[_SplitTerm],
        levels: dict[Key, list[tuple[Level, ...]]],
        must_differ: bool = False,
    ) -> tuple[str, ...]:
        """Name a column for each term, or for each of its levels.

        A label's base level gets none if the model has the same term without that label, among
        these or the `others`. The constant counts as such a term. With `must_differ`, as for
        treatments, neither does any other level that the rest of the model spans.
        """
        outside = [*others, _SplitTerm((), ())]
        known = {each.identity for each in (*terms, *outside) if not each.omitted}
        names = []
        for place, term in enumerate(terms):
            if not term.key:
                names.append(self._column(term.numbers, {}))
                continue
            numbers, key = term.identity
            rows = [dict(zip(term.key, each, strict=True)) for each in levels[term.key]]
            bases = {name: self._base(term, name, [row[name] for row in rows]) for name in term.key}
            based = [n for n in term.key if n in term.omitted or (numbers, key - {n}) in known]
            kept = [at for at, row in enumerate(rows) if all(row[n] != bases[n] for n in based)]
            # A term gives way to those with fewer labels, and to earlier ones with as many.
            before = (t for k, t in enumerate(terms) if (len(t.key), k) < (len(key), place))
            margins = [
                [tuple(row[n].place for n in key & {*each.key}) for row in rows]
                for each in (*outside, *before)
                if must_differ and {*each.numbers} == numbers and not each.omitted
            ]
            measured_from = based
            if margins and kept:
                kept.sort(key=lambda at: sum(rows[at][n] == bases[n] for n in key))
                if 0 < len(needed := independent(margins, kept)) < len(kept):
                    kept, measured_from = needed, list(term.key)
            self._base_levels |= {f"{name}[{bases[name].label}]" for name in measured_from}
            names += [self._column(term.numbers, rows[at], based) for at in sorted(kept)]
        return distinct([names])

    def _base(self, term: _SplitTerm, name: str, levels: list[Level]) -> Level:
        """A label's base level: the one that this term names, or another does, or the first."""
        factors = (*term.labels, *self._statement.factors)
        wanted = next((f.base for f in factors if f.name == name and f.base is not None), None)
        if not (found := [each for each in levels if wanted is None or each.label == wanted]):
            raise InputError(f"{name} has no level {wanted!r} in the rows that are used.")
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
        if name in self._taken or self._products.setdefault(name, made) != made:
            raise InputError(f"Two columns of the model are called {name!r}. Rename one.")
        if len(self._products) > MOST_COLUMNS:
            raise _too_many_columns(name)
        return name


def _too_many_columns(last: str) -> InputError:
    return InputError(
        f"With {last} the formula has over {MOST_COLUMNS:,} columns, which is the limit."
    )


def _require_every_level(terms: list[_SplitTerm], effects: list[_SplitTerm]) -> None:
    """Refuse to leave a level out of cells or an effect, unless the model spans it all the same."""
    known = {each.identity for each in (*terms, *effects, _SplitTerm((), ()))}
    for term in terms:
        numbers, key = term.identity
        if any((numbers, key - {name}) not in known for name in term.omitted):
            raise InputError(
                f"Instruments and effects keep every level, so the ref in {term.title} cannot be "
                "followed. Leave it out, or set that level's values to zero with I(...)."
            )


def _endogenous_controls(statement: Statement) -> Iterator[Note]:
    """Warn of each control that is made from a treatment's column."""

    def columns(term: Term) -> set[str]:
        inputs = (f.expression.columns if f.expression else [f.name] for f in term)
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
