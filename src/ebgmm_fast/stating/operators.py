"""Operators as users mean them, which is not always as NumPy has them.

True + True is 2, & works on 0 and 1 as floats, and NaN > 0 is missing rather than False.
"""

import ast
from functools import partial
from typing import Any

import numpy as np

from ..support.arrays import Mask


def called(node: ast.AST) -> str:
    """The name of the function that a node calls, such as "np.log". Empty if it is no call."""
    return ast.unparse(node.func) if isinstance(node, ast.Call) else ""


def names_in(tree: ast.AST) -> set[str]:
    """All the names in a syntax tree, but for np."""
    return {each.id for each in ast.walk(tree) if isinstance(each, ast.Name) and each.id != "np"}


class Operators(ast.NodeTransformer):
    """Rewrites an expression so that each operand goes through one of the `helpers`.

    `handled` names the columns whose missing values the expression deals with itself, as
    x.fillna(0) does.
    """

    def __init__(self, handled: set[str]) -> None:
        self._handled = handled

    def visit_Call(self, node: ast.Call) -> ast.AST:
        """Rewrite a call's arguments. The branches of np.where may compare missing values."""
        if called(node) != "np.where" or not node.args:
            return self.generic_visit(node)
        in_branch = Operators(names_in(node))  # a branch may be undefined where it is not taken
        node.args = [self.visit(node.args[0]), *map(in_branch.visit, node.args[1:])]
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        """Have a comparison mark the rows with a missing operand, and refuse numbers with text."""
        operands = [node.left, *node.comparators]
        with_text = any(
            isinstance(each, ast.Constant) and isinstance(each.value, str) for each in operands
        )
        left, *others = (
            self._through("_compared", each, with_text, not names_in(each) & self._handled)
            for each in operands
        )
        return ast.Compare(left, node.ops, others)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        """Make the operands of & and | truth values, and those of other operators numbers."""
        as_needed = "_truth" if isinstance(node.op, ast.BitAnd | ast.BitOr) else "_number"
        left, right = (self._through(as_needed, each) for each in (node.left, node.right))
        return ast.BinOp(left, node.op, right)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        """Make the operand of ~ a truth value, and that of any other operator a number."""
        as_needed = "_truth" if isinstance(node.op, ast.Invert) else "_number"
        return ast.UnaryOp(node.op, self._through(as_needed, node.operand))

    def _through(self, function: str, operand: ast.expr, *flags: bool) -> ast.expr:
        return ast.Call(ast.Name(function), [self.visit(operand), *map(ast.Constant, flags)], [])


def helpers(is_undefined: Mask) -> dict[str, Any]:
    """The functions that a rewritten expression calls, by the names that its code uses.

    As the expression runs, they set `is_undefined` in each row where a missing value is compared.
    """
    return {"_number": _number, "_truth": _truth, "_compared": partial(_compared, is_undefined)}


def _compared(is_undefined: Mask, values: Any, with_text: bool, must_be_known: bool) -> Any:
    import pandas as pd

    if with_text and _kind(values) in ("b", "f"):
        raise TypeError("numbers are compared with text")
    if must_be_known and np.shape(values) == is_undefined.shape:
        is_undefined |= np.asarray(pd.isna(values))
    return values


def _number(values: Any) -> Any:
    return values.astype(np.float64) if _kind(values) == "b" else values


def _truth(values: Any) -> Any:
    if _kind(values) != "f":
        return values
    if ((values != 0) & (values != 1) & ~np.isnan(values)).any():
        raise ValueError("&, | and ~ take conditions, each in its own parentheses")
    return values == 1


def _kind(values: Any) -> str:
    return str(getattr(getattr(values, "dtype", None), "kind", ""))
