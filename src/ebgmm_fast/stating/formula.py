"""A formula as a `Statement`. formulaic parses it; here its parts are only given their roles.

It is written in either of two ways:

    y ~ controls + [treatments ~ instruments] | effects
    y ~ controls | effects | treatments ~ instruments
"""

import ast
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from itertools import chain
from typing import Any

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import ASTNode, Operator, Token

from ..support.errors import InputError
from .expressions import Backticks, Expression
from .operators import called
from .statement import Factor, Statement, Term

_SHAPE = "Write it as y ~ controls + [treatment ~ instruments] | effects."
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


_OPERATORS = _Operators()
_PARSER = DefaultFormulaParser(_OPERATORS)
_NO_TERMS = DefaultFormulaParser(include_intercept=False).get_ast("-1")


@lru_cache  # parsing takes as long as a small fit
def parse_formula(formula: str, needs_instruments: bool) -> Statement:
    """Read a formula, without looking at any data. Weights and clusters are no part of it.

    `needs_instruments` is False for OLS, whose formula need not have `treatments ~ instruments`.
    Raises InputError if the formula cannot be parsed, or does not have the parts of a model.
    """
    backticks = Backticks(formula)
    try:
        return _TreeReader(backticks).statement(_PARSER.get_ast(backticks.text), needs_instruments)
    except FormulaicError as error:
        cause = re.sub(r"\x1b\[[\d;]*m", "", backticks.restore(str(error)))
        raise InputError(
            f"The formula cannot be read, and may lack a + or a bracket. {cause}"
        ) from error
    except SyntaxError as error:
        code = backticks.restore(error.text or formula).strip()
        raise InputError(
            f"The term {code} is not valid Python ({error.msg}). Put any name that Python would "
            "not take in backticks."
        ) from error


class _TreeReader:
    """Turns formulaic's syntax tree into terms, with the user's own names for the columns."""

    def __init__(self, backticks: Backticks) -> None:
        self._backticks = backticks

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
            raise InputError(f"The formula has too many parts. {_SHAPE} Clusters are a keyword.")
        controls = (*chain(*after_bars), *self._terms(parts[0]))
        if any(node.operator.symbol != ":" for node in _nodes(outcome)):
            raise InputError("The formula must have one outcome. To compute one, use I(...).")
        if not (outcomes := self._terms(outcome)):
            raise InputError(f"The formula has no outcome. {_SHAPE}")
        statement = Statement(
            outcomes[0], (), (), controls, has_constant="1" in parts[0].to_terms()
        )
        if not (stages or needs_instruments):
            return replace(statement, reports_controls=True)
        treatment, instruments = stages[0] if stages else (_NO_TERMS, _NO_TERMS)
        if not (instruments := self._terms(instruments)):
            raise InputError(f"The formula has no instruments. {_SHAPE}")
        if not (treatment := self._terms(treatment)):
            raise InputError(f"The formula has no treatment. {_SHAPE}")
        return replace(statement, treatment=treatment, instruments=instruments)

    def _terms(self, part: Any, are_effects: bool = False) -> tuple[Term, ...]:
        """Expand one part into its terms, without the constant. An effect's factors are labels."""
        for node in _nodes(part):
            if node.operator.symbol in "~|":
                raise InputError(f"The formula has a {node.operator.symbol} out of place. {_SHAPE}")
            if node.operator.symbol in ("^", "**"):
                self._resolve_power(node, are_effects)
        terms = []
        for term in part.to_terms():
            if str(term) == "1":
                continue
            factors = [factor for each in term.factors for factor in self._factors(each)]
            if are_effects:
                if len({each.kind for each in factors}) > 1:
                    raise InputError(
                        f"After a |, every factor of {self._shown([term])} is a label. For slopes "
                        "by level, move it to the controls; otherwise write it as a^b."
                    )
                factors = [each._replace(kind="labels") for each in factors]
            terms.append(tuple(dict.fromkeys(factors)))
        return tuple(terms)

    def _shown(self, terms: Any) -> str:
        return self._backticks.restore(" + ".join(map(str, terms)))

    def _resolve_power(self, node: ASTNode, are_effects: bool) -> None:
        """Make a^b an interaction among the effects, and refuse x^2, which would silently be x."""
        symbol, (base, power) = node.operator.symbol, node.args
        is_number = isinstance(power, Token) and power.kind is Token.Kind.VALUE
        if are_effects and symbol == "^" and not is_number:
            node.operator = _OPERATORS.operator_table[":"][0]
        elif not is_number:
            a, b = (self._shown(each.to_terms()) for each in node.args)
            raise InputError(
                f"The term {a}{symbol}{b} has a power that is no number. To interact effects, put "
                f"{a}^{b} after a |."
            )
        elif len(base.to_terms()) == 1 or not power.token.isdigit() or not int(power.token):
            a = self._shown(base.to_terms())
            raise InputError(
                f"In a formula, {a}{symbol}{power} is not a power of the column. For that, write "
                f"I({a}**{power})."
            )

    def _factors(self, factor: Any) -> list[Factor]:
        """Convert one of formulaic's factors. fixest's i(group, x) gives two, and all else one."""
        shown = self._backticks.restore(factor.expr)
        if factor.eval_method.value == "literal":
            raise InputError(f"The term {shown} is a bare value. To compute with it, use I(...).")
        if factor.eval_method.value == "lookup":
            return [Factor(self._backticks.column(factor.expr), "either")]
        node = ast.parse(factor.expr, mode="eval").body
        if isinstance(node, ast.Subscript) and isinstance(node.value, ast.Name):
            raise InputError(f"For the slopes of {shown}, put x:C(group) among the controls.")
        if not isinstance(node, ast.Call) or called(node) not in ("C", "factor", "i"):
            return [self._factor(node)]
        options, is_fixest = [*node.args[1:], *node.keywords], called(node) == "i"
        if node.args:
            labels = self._factor(node.args[0])._replace(kind="labels")
            if not options or (is_fixest and len(node.args) == 2 and not node.keywords):
                return [labels, *map(self._factor, options)]
            if found := _BASE_LEVEL.fullmatch(", ".join(map(ast.unparse, options))):
                with suppress(ValueError, SyntaxError):  # the level is not a plain value
                    return [labels._replace(base=ast.literal_eval(found[1] or found[2] or "None"))]
        raise InputError(
            f"The term {shown} has options that cannot be followed. Write C(column), C(column):z "
            "or C(column, Treatment(base)). Instruments and effects keep every level."
        )

    def _factor(self, node: Any) -> Factor:
        expression = Expression.of(node, self._backticks)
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


def _nodes(tree: Any) -> Iterator[ASTNode]:
    """A tree's operator nodes, inner ones first. It does not recurse: a long sum is a deep tree."""
    found = [tree] if isinstance(tree, ASTNode) else []
    for node in found:
        found += [each for each in node.args if isinstance(each, ASTNode)]
    return reversed(found)


def _without_stages(part: Any, stages: list[Any]) -> Any:
    """Move each [treatments ~ instruments] that is added to the part into `stages`."""
    sums = [part]
    for node in sums:
        if _is_operator(node, "+") or (_is_operator(node, "-") and len(node.args) == 2):
            for k in range(len(node.args) if _is_operator(node, "+") else 1):
                if _is_operator(node.args[k], "~"):
                    stages.append(node.args[k].args)
                    node.args[k] = _NO_TERMS
                sums.append(node.args[k])
    return part
