"""Whether an expression gives each row a value that depends on that row alone.

Only then do batches give what one table would. Trying it on some batches could not show this, so
it is read from the code, and whatever is not known to be safe is taken not to be.
"""

import ast
from collections.abc import Mapping
from typing import Any

import numpy as np

_FUNCTIONS = {"I", "abs", "exp10", "pow", "round", "np.clip", "np.nan_to_num", "np.round"}
_METHODS = {"abs", "astype", "between", "clip", "fillna", "mask", "pow", "round", "where"}
_METHODS |= {"eq", "ge", "gt", "le", "lt", "ne", "isna", "isnull", "notna", "notnull"}
# These look a value up in their other arguments, which must then be constants.
_LOOKING_UP = {"np.digitize", "np.interp", "np.isin", "isin", "map", "replace"}
_ACCESSORS = ("str", "dt")
_ACROSS_ROWS = ("cat", "get_dummies", "freq")  # what those accessors offer that is not row-wise


def obstacle_to_batches(
    expression: ast.expr, columns: set[str], namespace: Mapping[str, Any]
) -> str | None:
    """Find a part of an expression that may look at other rows, such as x.mean().

    Returns the code of the outermost such part, or None if the expression is known to be row-wise.
    `columns` are the names in it that stand for columns, and `namespace` has the functions that it
    may call.
    """

    def is_constant(node: ast.AST) -> bool:
        return not any(isinstance(each, ast.Name) and each.id in columns for each in ast.walk(node))

    def is_safe_call(call: ast.Call) -> bool:
        name, arguments = ast.unparse(call.func), [*call.args, *call.keywords]
        if not is_constant(call.func):  # a method, whose name is judged as an attribute
            is_look_up = name.rpartition(".")[2] in _LOOKING_UP
            return not is_look_up or all(map(is_constant, arguments))
        if name in _LOOKING_UP or (name == "poly" and "raw=True" in map(ast.unparse, arguments)):
            return all(map(is_constant, arguments[1:]))
        function = getattr(np, name[3:], None) if name[:3] == "np." else namespace.get(name)
        is_elementwise = isinstance(function, np.ufunc) and function.signature is None
        return is_elementwise or name in _FUNCTIONS or (name, len(arguments)) == ("np.where", 3)

    def is_safe(node: ast.AST) -> bool:
        match node:
            case ast.Call():
                return is_safe_call(node)
            case ast.Attribute(value=ast.Attribute(attr=accessor)) if accessor in _ACCESSORS:
                return node.attr not in _ACROSS_ROWS
            case ast.Attribute():
                return node.attr in (*_METHODS, *_LOOKING_UP, *_ACCESSORS)
            case ast.Subscript():
                return isinstance(node.value, ast.Attribute) and node.value.attr == "str"
            case ast.BinOp():
                return not isinstance(node.op, ast.MatMult)
            case ast.Compare():
                return not any(isinstance(each, ast.In | ast.NotIn) for each in node.ops)
        return isinstance(node, ast.Name | ast.UnaryOp | ast.keyword)

    unsafe = (node for node in ast.walk(expression) if not (is_constant(node) or is_safe(node)))
    return next(map(ast.unparse, unsafe), None)
