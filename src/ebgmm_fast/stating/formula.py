"""A formula as a `Statement`. formulaic parses it; here its parts are only given their roles.

It is written in either of two ways:

    y ~ controls + [treatments ~ instruments] | effects
    y ~ controls | effects | treatments ~ instruments
"""

import ast
import re
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from itertools import chain
from typing import Any

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import ASTNode, Operator, Token

from ..support.errors import InputError
from .expansion import Expansion, Terms, operators_in
from .expressions import Expression, normalised, source_of, too_long
from .stand_ins import StandIns
from .statement import Factor, Statement, Term, term_title

MOST_CHARACTERS, MOST_NAMES = 200_000, 5000

_SHAPE = "Write it as y ~ controls + [treatment ~ instruments] | effects."
_TOO_MANY_PARTS = f"The formula has too many parts. {_SHAPE} Clusters are a keyword."
_BASE_LEVEL = re.compile(
    r"ref=(.+)|(?:contrasts=)?(?:Treatment|contr\.treatment)(?:\((?:base=|reference=)?(.*)\))?"
)


class _Operators(DefaultOperatorResolver):  # type: ignore[misc]
    """formulaic's operators with a ~ that may stand anywhere, since an IV formula has two."""

    @property
    def operators(self) -> list[Operator]:
        """The default operators, with that ~ in the place of formulaic's own ~ and its dot."""
        tilde = Operator("~", arity=2, precedence=-100, associativity="left")
        return [tilde, *(each for each in super().operators if each.symbol not in "~.")]


_PARSER = DefaultFormulaParser(_Operators())
_MINUS = DefaultFormulaParser(include_intercept=False).get_ast("-1").operator


def _no_terms() -> ASTNode:
    return ASTNode(_MINUS, [Token("1", kind=Token.Kind.VALUE)])


@lru_cache  # parsing takes as long as a small fit
def parse_formula(formula: str, needs_instruments: bool) -> Statement:
    """Read a formula, without looking at any data. Weights and clusters are no part of it.

    `needs_instruments` is False for OLS, whose formula need not have `treatments ~ instruments`.
    Raises InputError if the formula cannot be parsed, is over a limit, or lacks a part of a model.
    """
    if len(formula) > MOST_CHARACTERS:
        raise _too_long(f"{MOST_CHARACTERS:,} characters")
    text = (stand_ins := StandIns(formula)).without_code()
    if len(re.findall(r"[\w.]+", text)) > MOST_NAMES:
        raise _too_long(f"{MOST_NAMES:,} factors")
    if text.count("|") > 4 or text.count("~") > 4:
        raise InputError(_TOO_MANY_PARTS)
    try:
        return _TreeReader(stand_ins).statement(_PARSER.get_ast(text), needs_instruments)
    except (RecursionError, MemoryError) as error:  # how Python's parser refuses deep code
        raise too_long() from error
    except FormulaicError as error:
        cause = re.sub(r"\x1b\[[\d;]*m", "", stand_ins.restore(str(error)))
        raise InputError(
            f"The formula cannot be read, and may lack a + or a bracket. {cause}"
        ) from error
    except SyntaxError as error:
        code = stand_ins.restore(error.text or formula).strip()
        raise InputError(
            f"The term {code} is not valid Python ({error.msg}). Put any name that Python would "
            "not take in backticks."
        ) from error


def _too_long(limit: str) -> InputError:
    return InputError(f"The formula has over {limit}, which is the limit. Use keywords instead.")


class _TreeReader:
    """Turns formulaic's syntax tree into terms, with the user's own names for the columns."""

    def __init__(self, stand_ins: StandIns) -> None:
        self._stand_ins, self._expansion = stand_ins, Expansion(self._factors)

    def statement(self, tree: Any, needs_instruments: bool) -> Statement:
        """Give each part of formulaic's syntax tree its role. The tree is changed in place."""
        if not _is_operator(tree, "~"):
            raise InputError(f"The formula has no outcome to the left of a ~. {_SHAPE}")
        outcome, right_side = tree.args
        parts, stages = _parts(right_side), []  # a stage is a pair of treatments and instruments
        if _is_operator(
            outcome, "~"
        ):  # as in fixest: y ~ controls | effects | treatments ~ instruments
            (outcome, before), instruments = outcome.args, parts.pop(0)
            *first_parts, treatment = _parts(before)
            parts, stages = first_parts + parts, [(treatment, instruments)]
            if not first_parts:
                raise InputError(f"The formula has a ~ too many. {_SHAPE}")
        parts = [_without_stages(part, stages) for part in parts]
        after_bars = [terms for part in parts[1:] if (terms := self._terms(part, are_effects=True))]
        if len(stages) > 1 or len(parts) > 3 or len(after_bars) > 1:
            raise InputError(_TOO_MANY_PARTS)
        controls = self._expanded(parts[0])
        if any(node.operator.symbol != ":" for node in operators_in(outcome)):
            raise InputError("The formula must have one outcome. To compute one, use I(...).")
        if not (outcomes := self._terms(outcome)):
            raise InputError(f"The formula has no outcome. {_SHAPE}")
        statement = Statement(
            outcomes[0],
            (),
            (),
            (*chain(*after_bars), *filter(None, controls.values())),
            has_constant=frozenset() in controls,
        )
        if not (stages or needs_instruments):
            return replace(statement, reports_controls=True, notes=tuple(self._expansion.notes))
        treatment, instruments = stages[0] if stages else (_no_terms(), _no_terms())
        if not (instruments := self._terms(instruments)):
            raise InputError(f"The formula has no instruments. {_SHAPE}")
        if not (treatment := self._terms(treatment)):
            raise InputError(f"The formula has no treatment. {_SHAPE}")
        notes = tuple(self._expansion.notes)
        return replace(statement, treatment=treatment, instruments=instruments, notes=notes)

    def _expanded(self, part: Any, are_effects: bool = False) -> Terms:
        for node in operators_in(part):
            if node.operator.symbol in "~|":
                raise InputError(f"The formula has a {node.operator.symbol} out of place. {_SHAPE}")
        return self._expansion.terms(part, are_effects)

    def _terms(self, part: Any, are_effects: bool = False) -> tuple[Term, ...]:
        """Expand one part into its terms, without the constant. An effect's factors are labels."""
        terms = tuple(filter(None, self._expanded(part, are_effects).values()))
        if not are_effects:
            return terms
        for term in terms:
            if len({each.kind for each in term}) > 1:
                raise InputError(
                    f"After a |, every factor of {term_title(term)} is a label. For slopes by "
                    "level, move it to the controls; otherwise write it as a^b."
                )
        return tuple(tuple(each._replace(kind="labels") for each in term) for term in terms)

    def _factors(self, token: Token) -> Term:
        """Read a leaf of the tree. The constant has no factor, and fixest's i(group, x) has two."""
        stand_ins, name = self._stand_ins, token.token
        if token.kind is Token.Kind.VALUE:
            if name == "1":
                return ()
            raise InputError(f"The term {name} is a bare value. To compute with it, use I(...).")
        if name not in stand_ins.codes:
            return (Factor(stand_ins.columns.get(name, name), "either"),)
        code = normalised(stand_ins.codes[name])
        shown, node = stand_ins.restore(code), ast.parse(code, mode="eval").body
        if isinstance(node, ast.Subscript) and isinstance(node.value, ast.Name):
            raise InputError(f"For the slopes of {shown}, put x:C(group) among the controls.")
        function = getattr(node.func, "id", "") if isinstance(node, ast.Call) else ""
        if not isinstance(node, ast.Call) or function not in ("C", "factor", "i"):
            return (self._factor(code),)
        given = [source_of(each, code) for each in node.args]
        count = 2 if function == "i" else 1  # of the arguments that are factors
        options = ", ".join([*given[count:], *map(ast.unparse, node.keywords)])
        if given and (found := _BASE_LEVEL.fullmatch(options or "Treatment")):
            with suppress(ValueError, SyntaxError, TypeError):  # the level is not a plain value
                hash(base := ast.literal_eval(found[1] or found[2] or "None"))
                options = ""
        if options or not given:
            raise InputError(
                f"The term {shown} has options that cannot be followed. Write C(column), "
                "C(column):z or C(column, Treatment(base))."
            )
        labels, *others = map(self._factor, given[:count])
        omits_base = function == "i" and base is not None
        return labels._replace(kind="labels", base=base, omits_base=omits_base), *others

    def _factor(self, code: str) -> Factor:
        expression = Expression.of(code, self._stand_ins)
        if (name := expression.bare_column) is not None:
            return Factor(name, "either")
        return Factor(expression.name, "either", expression)


def _is_operator(node: Any, symbol: str) -> bool:
    return isinstance(node, ASTNode) and node.operator.symbol == symbol


def _parts(node: Any) -> list[Any]:
    """Split a tree at each |, from left to right."""
    return (
        [part for each in node.args for part in _parts(each)] if _is_operator(node, "|") else [node]
    )


def _without_stages(part: Any, stages: list[Any]) -> Any:
    """Move each [treatments ~ instruments] that is added to the part into `stages`."""
    sums = [part]
    for node in sums:
        if _is_operator(node, "+") or (_is_operator(node, "-") and len(node.args) == 2):
            for k in range(len(node.args) if _is_operator(node, "+") else 1):
                if _is_operator(node.args[k], "~"):
                    stages.append(node.args[k].args)
                    node.args[k] = _no_terms()
                sums.append(node.args[k])
    return part
