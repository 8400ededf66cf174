"""Multiply out a formula's operators, within limits that keep the work under a second."""

from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any, TypeAlias

from formulaic.parser.types import ASTNode, Token

from ..support.errors import InputError, Note
from .statement import Factor, Term, term_title

MOST_PRODUCTS = 2000  # the interactions in any part of a formula
MOST_FACTORS = 32  # in one interaction
_MOST_MULTIPLICATIONS = 100 * MOST_PRODUCTS  # most of which may repeat a term

# Terms in order, each under the set of its factors, since a:b is b:a. The constant has none.
Terms: TypeAlias = dict[frozenset[Factor], Term]


class Expansion:
    """Turns parts of formulaic's syntax tree into terms, in the order that formulaic gives them.

    `factors_of` reads one of the tree's leaves. `notes` gains any doubts.
    """

    def __init__(self, factors_of: Callable[[Any], Term]) -> None:
        self._factors_of, self._multiplications = factors_of, 0
        self.notes: list[Note] = []

    def terms(self, tree: Any, are_effects: bool = False) -> Terms:
        """Expand a tree without any ~ or |. Among effects, a^b is an interaction."""
        done: dict[int, Terms] = {}

        def of(node: Any) -> Terms:
            if isinstance(node, ASTNode):
                return done.pop(id(node))
            term = self._factors_of(node)
            return {frozenset(term): term}

        for node in operators_in(tree):
            symbol, last = node.operator.symbol, node.args[-1]
            if len(node.args) == 1:
                done[id(node)] = of(last) if symbol == "+" else {}
            elif (
                symbol in ("^", "**") and isinstance(last, Token) and last.kind is Token.Kind.VALUE
            ):
                done[id(node)] = self._power(of(node.args[0]), symbol, last.token)
            else:
                done[id(node)] = self._combined(symbol, of(node.args[0]), of(last), are_effects)
        return _within_limit(of(tree))

    def _combined(self, symbol: str, left: Terms, right: Terms, are_effects: bool) -> Terms:
        if symbol == "+":
            return _joined(left, right)
        if symbol == "-":
            for key in right:
                left.pop(key, None)
            return left
        if symbol == "**" or (symbol == "^" and not are_effects):
            a, b = _shown(left), _shown(right)
            raise InputError(
                f"The term {a}{symbol}{b} has a power that is no number. To interact effects, put "
                f"{a}^{b} after a |."
            )
        if not are_effects:
            self._check_for_squares(left, right)
        if symbol in ("/", "in"):
            outer, inner = (left, right) if symbol == "/" else (right, left)
            whole = tuple(dict.fromkeys(chain(*outer.values())))
            return _joined(outer, self._products({frozenset(whole): whole}, inner))
        products = self._products(left, right)
        return _within_limit(_joined(_joined(left, right), products)) if symbol == "*" else products

    def _products(self, left: Terms, right: Terms) -> Terms:
        self._multiplications += len(left) * len(right)
        if self._multiplications > _MOST_MULTIPLICATIONS:
            raise _too_many_products()
        products: Terms = {}
        for one, first in left.items():
            for other, second in right.items():
                if (key := one | other) not in products:
                    products[key] = tuple(dict.fromkeys(first + second))
                if len(key) > MOST_FACTORS:
                    raise InputError(
                        f"The formula has a product of over {MOST_FACTORS} factors, which is the "
                        "limit. Write it within I(...)."
                    )
            if len(products) > MOST_PRODUCTS + len(left) + len(right):
                raise _too_many_products()
        return _within_limit(products)

    def _power(self, base: Terms, symbol: str, power: str) -> Terms:
        """All products of up to `power` of the terms. x^2 is refused, since it would be x."""
        if len(base) == 1 or not power.isdigit() or not int(power):
            a = _shown(base)
            raise InputError(
                f"In a formula, {a}{symbol}{power} is not a power of the column. For that, write "
                f"I({a}**{power})."
            )
        products = base
        for _ in range(min(int(power), len(base)) - 1):
            products = self._products(products, base)
        return products

    def _check_for_squares(self, left: Terms, right: Terms) -> None:
        """A factor times itself is only itself. Refuse that, unless other products may be meant."""
        shared = frozenset().union(*left) & frozenset().union(*right)
        if names := [each.name for each in shared if each.kind != "labels"]:
            x = min(names)
            text = f"In a formula, {x} times itself is only {x}. For its square, write I({x}**2)."
            if len(left) == 1 or len(right) == 1:
                raise InputError(text)
            self.notes.append(Note(text, is_doubt=True))


def operators_in(tree: Any) -> Iterator[ASTNode]:
    """A tree's operator nodes, inner ones first. It does not recurse: a long sum is a deep tree."""
    found = [tree] if isinstance(tree, ASTNode) else []
    for node in found:
        found += [each for each in node.args if isinstance(each, ASTNode)]
    return reversed(found)


def _joined(terms: Terms, more: Terms) -> Terms:
    for key, term in more.items():
        terms.setdefault(key, term)
    return terms


def _shown(terms: Terms) -> str:
    return " + ".join(map(term_title, terms.values()))


def _within_limit(terms: Terms) -> Terms:
    if sum(len(key) > 1 for key in terms) > MOST_PRODUCTS:
        raise _too_many_products()
    return terms


def _too_many_products() -> InputError:
    return InputError(
        f"The formula expands to over {MOST_PRODUCTS:,} interactions, which is the limit. a*b*c "
        "has every product of its factors: write (a + b + c)**2 for the pairs, or a:b:c for one."
    )
