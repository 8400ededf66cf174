"""The Python expressions of a formula, such as I(age**2), with each column behind a plain name.

A column's own name therefore never reaches Python's parser, whatever it holds.
"""

import ast
import builtins
import re
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from ..support.errors import InputError
from .operators import Operators, called, names_in
from .row_wise import obstacle_to_batches

_TEXT_OR_BACKTICKS = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`([^`]*)`""")
_TYPES = ("bool", "float", "int", "str")  # as in x.astype(int)
# With one of these, the expression says itself what becomes of a missing value.
_ON_MISSING = {"fillna", "fmax", "fmin", "isfinite", "isna", "isnan", "isnull", "nan_to_num"}
_ON_MISSING |= {"notna", "notnull"}
# With one of these, a row takes another's value, and may lack its own.
_FROM_OTHER_ROWS = {"bfill", "ffill", "interpolate", "lag", "shift"}


class Backticks:
    """Plain stand-in names for a formula's columns, and the way back to their own names.

    `text` is the formula with a stand-in, such as _column0_, for each name in backticks.
    """

    def __init__(self, formula: str) -> None:
        self._columns: dict[str, str] = {}
        self.text = _TEXT_OR_BACKTICKS.sub(
            lambda found: found[0] if found[1] is None else f" {self.stand_in(found[1])} ", formula
        )

    def stand_in(self, column: str) -> str:
        """The stand-in for a column, which is made on first use."""
        return self._columns.setdefault(column, f"_column{len(self._columns)}_")

    def column(self, name: str) -> str:
        """The column that a stand-in means. Any other name is returned as it is."""
        return next((column for column, each in self._columns.items() if each == name), name)

    def restore(self, text: str) -> str:
        """Put the columns' own names back into a text, in backticks where they need them."""

        def shown(found: re.Match[str]) -> str:
            column = self.column(found[0])
            return column if column.isidentifier() else f"`{column}`"

        return re.sub(r"_column\d+_", shown, text)


@dataclass(frozen=True)
class Expression:
    """A Python expression in some columns, ready to be evaluated on a batch."""

    name: str  # the expression with the user's column names, which names its result
    code: str  # what is run: columns have stand-ins, and operands go through `operators.helpers`
    columns: tuple[tuple[str, str], ...]  # each column's name in the code, and in the data
    required: tuple[str, ...]  # the names in the code whose missing values make the result missing
    obstacle: str | None  # the part, if any, that may make a row's value depend on other rows

    @classmethod
    def of(cls, node: ast.expr, backticks: Backticks) -> "Expression":
        """Prepare a parsed expression, whose tree is changed in place.

        `backticks` gains a stand-in for each column that has none yet. Raises InputError if the
        expression uses no column, or calls an unknown function.
        """
        name = backticks.restore(ast.unparse(node))
        renamer = _ColumnRenamer(name, backticks)
        node = renamer.visit(node)
        if not renamer.columns:
            raise InputError(f"The term {name} uses no column of the data.")
        obstacle = obstacle_to_batches(node, set(renamer.columns), namespace())
        optional = _names_within(node, _ON_MISSING | _FROM_OTHER_ROWS)
        operators = Operators(_names_within(node, _ON_MISSING))
        return cls(
            name,
            ast.unparse(operators.visit(ast.parse(ast.unparse(node), mode="eval"))),
            tuple(renamer.columns.items()),
            tuple(each for each in renamer.columns if each not in optional),
            obstacle and backticks.restore(obstacle),
        )

    @property
    def bare_column(self) -> str | None:
        """The column's name if the expression is just one column, and otherwise None."""
        return dict(self.columns).get(self.code)


def _names_within(tree: ast.AST, functions: set[str]) -> set[str]:
    """The names that appear in any call to one of these functions or methods."""
    calls = (each for each in ast.walk(tree) if called(each).rpartition(".")[2] in functions)
    return {name for call in calls for name in names_in(call)}


@cache
def namespace() -> dict[str, Any]:
    """What an expression may call: NumPy as np, formulaic's transforms and Python's own."""
    from formulaic.transforms import TRANSFORMS

    found = vars(builtins) | {k: v for k, v in TRANSFORMS.items() if k not in ("C", "hashed")}
    for name, function in found.items():
        if getattr(function, "__is_stateful_transform__", False):
            found[name] = partial(_on_finite_rows, function)
    # formulaic 1.2's exp10 gives x¹⁰.
    return found | {"exp10": partial(np.power, 10.0)}


class _ColumnRenamer(ast.NodeTransformer):
    """Replaces each column in an expression by its stand-in, and lists them in `columns`.

    Any name that is not called is a column, but for np and the types, so a column may be named log
    or scale.
    """

    def __init__(self, term: str, backticks: Backticks) -> None:
        self._term, self._backticks, self.columns = term, backticks, dict[str, str]()

    def visit_Call(self, node: ast.Call) -> ast.AST:
        """Rename a call's arguments but not its function. Q("name") is itself a column."""
        if not isinstance(function := node.func, ast.Name):
            return self.generic_visit(node)
        if function.id == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self._column(str(node.args[0].value))
        if function.id not in namespace():
            raise InputError(
                f"The term {self._term} calls {self._backticks.restore(function.id)}, which a "
                "formula does not know. Use NumPy, as np.sqrt, or compute the column beforehand."
            )
        node.args = list(map(self.visit, node.args))
        node.keywords = list(map(self.visit, node.keywords))
        return node

    def visit_Name(self, node: ast.Name) -> ast.AST:
        """Replace a name by its column's stand-in, unless it is np or a type."""
        return node if node.id in ("np", *_TYPES) else self._column(self._backticks.column(node.id))

    def _column(self, column: str) -> ast.Name:
        self.columns[name := self._backticks.stand_in(column)] = column
        return ast.Name(name)


def _on_finite_rows(transform: Any, values: Any, *arguments: Any, **options: Any) -> Any:
    """Apply a transform such as center to the finite values alone, and keep the others as they are.

    Otherwise one missing value would make the mean that it learns missing, and so every row.
    """
    values = np.asarray(values, np.float64)
    is_finite = np.isfinite(values)
    found = transform(values[is_finite], *arguments, **options)
    found = np.column_stack(list(found.values())) if isinstance(found, dict) else np.asarray(found)
    result = np.empty((len(values), *found.shape[1:]))
    result.T[...], result[is_finite] = values, found
    return result
