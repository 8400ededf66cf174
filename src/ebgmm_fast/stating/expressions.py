"""The Python expressions of a formula, such as I(age**2), cut into steps of one operation each.

`evaluation` runs the steps, and so can see what each one does to its operands.
"""

import ast
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..support.errors import InputError
from .functions import PANEL_FUNCTIONS, namespace
from .stand_ins import StandIns

MOST_OPERATIONS = 2000

# The operations that match a column against their other operand, and never fail for its type.
MATCHING = ("Eq", "NotEq", "eq", "ne", "isin", "map")
# With one of these, the expression says itself what becomes of a missing value.
_ON_MISSING = {"fillna", "fmax", "fmin", "isfinite", "isna", "isnan", "isnull", "nan_to_num"}
_ON_MISSING |= {"isnat", "notna", "notnull"}
_ACCESSORS = ("cat", "dt", "str")
_TYPES = ("bool", "float", "int", "object", "str")  # as in x.astype(int)
_SCOPES = (ast.Lambda, ast.DictComp, ast.GeneratorExp, ast.ListComp, ast.SetComp)
_OPERATORS = (ast.BinOp, ast.UnaryOp, ast.Compare)
_RUNS = ({ast.BitAnd}, {ast.BitOr})


class Step(NamedTuple):
    """One operation. Values are numbered: first the expression's columns, then the steps."""

    code: str  # in which the operands are _0, _1 and so on
    operands: tuple[int, ...] = ()  # their numbers
    action: str = ""  # an operator's class in `ast`, or the last name of what is called
    shown: str = ""  # as the user wrote it; empty for an operator
    is_elementwise: bool = True  # by its very type, as an operator or a ufunc is
    is_function: bool = False  # a call, and not of a method
    tests_for_gaps: bool = False  # such as isna or fillna


@dataclass(frozen=True, eq=False)
class Expression:
    """A Python expression in some columns, ready to be evaluated on a batch."""

    name: str  # the expression with the user's column names, which names its result
    columns: tuple[str, ...]
    steps: tuple[Step, ...]
    handled: frozenset[int]  # the values whose gaps it deals with itself, as x.fillna(0) does
    # The columns that it treats as text, each with the texts that it is matched against.
    as_text: Mapping[str, tuple[str, ...]]
    makes_text: bool  # whether it spells out any value, as astype(str) does
    # What only the data can show to be a column: a.b in a.b**2, or str in x.map(str).
    doubtful: tuple[str, ...]
    _code: str = field(repr=False)
    _stand_ins: StandIns = field(repr=False)

    @classmethod
    def of(
        cls, code: str, stand_ins: StandIns, known: Collection[str] | None = None
    ) -> "Expression":
        """Prepare `normalised` code. `known` are the doubtful names that are columns.

        Raises InputError if the expression uses no column, or calls a function that is unknown or
        would write to a column.
        """
        found = _Steps(code, stand_ins, known or ())
        if not found.columns and (known is not None or not found.doubtful):
            raise InputError(f"The term {found.name} uses no column of the data.")
        return cls(
            found.name,
            tuple(found.columns),
            tuple(found.steps),
            frozenset(found.handled),
            found.as_text,
            found.makes_text,
            tuple(found.doubtful),
            code,
            stand_ins,
        )

    def given(self, known: Collection[str]) -> "Expression":
        """The expression once these of its doubtful names have turned out to be columns."""
        return self.of(self._code, self._stand_ins, known) if known or not self.columns else self

    @property
    def bare_column(self) -> str | None:
        """The column's name if the expression is just one column, and otherwise None."""
        return None if self.steps or self.doubtful else self.columns[0]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Expression) and self.name == other.name

    def __hash__(self) -> int:
        return hash(self.name)


def normalised(code: str) -> str:
    """Code in Python's standard layout, on one line. Raises InputError if it is over the limit."""
    tree = ast.parse(code.replace("\n", " "), mode="eval").body
    operations = [each for each in ast.walk(tree) if isinstance(each, (*_OPERATORS, ast.Call))]
    if len(operations) > MOST_OPERATIONS:
        raise too_long()
    for node in reversed(operations):  # ast.unparse would recurse down the whole of a long sum
        match node:
            case ast.BinOp(ast.BinOp(op=inner), outer) if _is_one_run(inner, outer):
                node.left = ast.Name(ast.unparse(node.left))
    return ast.unparse(tree)


def too_long() -> InputError:
    """Build the error for a term with too many operations, or too many within one another."""
    return InputError(
        f"A term of the formula is too long: the limit is {MOST_OPERATIONS:,} operations, and "
        "fewer if each is within the last. Compute it beforehand."
    )


def source_of(node: Any, code: str) -> str:
    """The part of `normalised` code from which a node was parsed."""
    return code.encode()[node.col_offset : node.end_col_offset].decode()


def _is_one_run(inner: ast.operator, outer: ast.operator) -> bool:
    """Whether (a inner b) outer c needs no brackets."""
    pair = {type(inner), type(outer)}
    return pair <= {ast.Add, ast.Sub} or pair <= {ast.Mult, ast.Div} or pair in _RUNS


class _Steps:
    """Finds an expression's columns, and then replaces its operations from the inside out."""

    def __init__(self, code: str, stand_ins: StandIns, known: Collection[str]) -> None:
        self._code, self._stand_ins, self._known = code, stand_ins, known
        self.name = stand_ins.restore(code)
        self.columns: dict[str, int] = {}
        self.doubtful: dict[str, None] = {}
        self.steps: list[Step] = []
        self.handled: set[int] = set()
        self.as_text: dict[str, tuple[str, ...]] = {}
        self.makes_text = False

        tree = ast.parse(code, mode="eval")
        self._parents = {kid: each for each in ast.walk(tree) for kid in ast.iter_child_nodes(each)}
        self._local = {each.arg for each in self._parents if isinstance(each, ast.arg)}
        names = [each for each in self._parents if isinstance(each, ast.Name)]
        self._local |= {each.id for each in names if isinstance(each.ctx, ast.Store)}
        self._enclosed = {
            inner
            for each in self._parents
            if isinstance(each, _SCOPES)
            for inner in ast.walk(each)
            if inner is not each
        }
        for name in sorted(names, key=lambda each: each.col_offset):
            self._find_column(name)
        self._numbers: dict[tuple[str, tuple[int, ...]], int] = {}
        for node in reversed(list(ast.walk(tree.body))):
            if self._is_operation(node) and any(_values_in(node)):
                self._replace(node, self._step(node))
        if self.columns and not isinstance(tree.body, ast.Name):
            self._step(tree.body)

    def _find_column(self, node: ast.Name) -> None:
        """Any name that is not called is a column, unless it is np or a type, or has more to it."""
        parent, name = self._parents[node], self._stand_ins.columns.get(node.id, node.id)
        is_quoted = node.id in self._stand_ins.columns
        if node.id in self._local and node in self._enclosed:
            return
        if isinstance(parent, ast.Call) and parent.func is node:
            return self._read_call(parent, node.id)
        if node.id == "np" and isinstance(parent, ast.Attribute):
            return
        if not is_quoted and self._may_be_function(node):
            call = self._parents[parent] if isinstance(parent, ast.keyword) else parent
            if _action(call) == "astype" or not self._is_known(name):
                return
        found: ast.AST = node
        for dotted, attribute in () if is_quoted else self._dotted_names(node):
            if self._is_known(dotted):
                name, found = dotted, attribute
        self._replace(found, self.columns.setdefault(name, len(self.columns)))

    def _is_known(self, name: str) -> bool:
        self.doubtful[name] = None
        return name in self._known

    def _may_be_function(self, node: ast.Name) -> bool:
        """Whether a name stands where a function or a type may, as in x.map(str.lower)."""
        parent = self._parents[node]
        if node.id in _TYPES:
            return isinstance(parent, ast.Call | ast.keyword | ast.Attribute)
        is_to_method = isinstance(parent, ast.Call) and self._is_method(parent)
        return is_to_method and node.id in namespace()

    def _dotted_names(self, node: ast.Name) -> Iterator[tuple[str, ast.AST]]:
        """The longer names that a.b.c might hold, short of a method or of dt in a.dt.year."""
        name, attribute = node.id, self._parents[node]
        while isinstance(attribute, ast.Attribute) and not self._is_on_a_path(attribute):
            yield (name := f"{name}.{attribute.attr}"), attribute
            attribute = self._parents[attribute]

    def _read_call(self, call: ast.Call, function: str) -> None:
        """Check a function's name. Q("name") is itself a column, as is the text in unit="firm"."""
        named: list[tuple[ast.AST, ast.AST]] = []
        if function == "Q" and len(call.args) == 1:
            named = [(call, call.args[0])]
        elif function in PANEL_FUNCTIONS:
            given = (each.value for each in call.keywords if each.arg in ("unit", "time"))
            named = [(each, each) for one in given for each in getattr(one, "elts", [one])]
        elif function not in namespace():
            raise InputError(
                f"The term {self.name} calls {self._stand_ins.restore(function)}, which a formula "
                "does not know. Use NumPy, as np.sqrt, or compute the column beforehand."
            )
        for node, name in named:
            if isinstance(name, ast.Constant):
                self._replace(node, self.columns.setdefault(str(name.value), len(self.columns)))

    def _is_operation(self, node: ast.AST) -> bool:
        if node in self._enclosed:
            return False
        if isinstance(node, ast.Attribute):
            return not self._is_on_a_path(node)
        return isinstance(node, (*_OPERATORS, ast.Call, ast.Subscript))

    def _is_on_a_path(self, node: ast.Attribute) -> bool:
        """Whether an attribute only leads on: a method, or the str of x.str.lower() or x.str[0]."""
        parent = self._parents[node]
        is_entered = isinstance(parent, ast.Attribute | ast.Subscript) and node is parent.value
        return node is getattr(parent, "func", None) or (is_entered and node.attr in _ACCESSORS)

    def _is_method(self, call: ast.Call) -> bool:
        return isinstance(call.func, ast.Attribute) and not ast.unparse(call.func).startswith("np.")

    def _step(self, node: Any) -> int:
        """Make a step of an operation whose inner ones have been replaced, and give its number."""
        action, is_call = _action(node), isinstance(node, ast.Call)
        is_function = is_call and not any(_values_in(node.func))
        is_operator = isinstance(node, _OPERATORS)
        shown = "" if is_operator else self._stand_ins.restore(source_of(node, self._code))
        is_elementwise = is_operator and action not in ("MatMult", "In", "NotIn")
        if is_function:
            is_elementwise = self._is_elementwise(node, shown)
        self._note_text(node, action)
        # Constants become values too, so that an operation's operands are all there, in order.
        for each in node.args if is_call else ast.iter_child_nodes(node) if is_operator else ():
            is_whole = isinstance(each, ast.expr) and not isinstance(each, ast.Starred)
            if is_whole and not any(_values_in(each)):
                self._replace(each, self._add(Step(ast.unparse(each))))
        operands = list(_values_in(node))
        numbers = tuple(int(each.id) for each in operands)
        for place, value in enumerate(operands):
            value.id = f"_{place}"
        tests = action in _ON_MISSING or any(k.arg == "na" for k in getattr(node, "keywords", ()))
        waiting = list(numbers) if tests else []
        for number in waiting:
            if number not in self.handled and number >= len(self.columns):
                waiting += self.steps[number - len(self.columns)].operands
            self.handled.add(number)
        code = ast.unparse(node)
        return self._add(Step(code, numbers, action, shown, is_elementwise, is_function, tests))

    def _add(self, step: Step) -> int:
        """A step's number. One that repeats another is the same value."""
        key, number = (step.code, step.operands), len(self.columns) + len(self.steps)
        if self._numbers.setdefault(key, number) == number:
            self.steps.append(step)
        return self._numbers[key]

    def _is_elementwise(self, call: ast.Call, shown: str) -> bool:
        """Whether a function is known to be so. Refuses a ufunc that would write to a column."""
        name = ast.unparse(call.func)
        function = getattr(np, name[3:], None) if name[:3] == "np." else namespace().get(name)
        if not isinstance(function, np.ufunc):
            return name in ("I", "abs") or (name, len(call.args)) == ("np.where", 3)
        if len(call.args) > function.nin or any(each.arg == "out" for each in call.keywords):
            hint = f" For three, write {name}({name}(a, b), c)." if function.nin == 2 else ""
            raise InputError(
                f"In {shown}, NumPy would overwrite the last argument: {name} takes only "
                f"{'one' if function.nin == 1 else function.nin}.{hint}"
            )
        return function.signature is None

    def _note_text(self, node: Any, action: str) -> None:
        """Record a column that is itself spelt out, or is matched against text."""
        given = [*ast.iter_child_nodes(node)]
        spells = action in ("astype", "map", "apply") and any(
            ast.unparse(each) in ("str", "'str'", "'string'") for each in node.args
        )
        self.makes_text |= spells
        texts = []
        if not spells and (isinstance(node, ast.Compare) or action in (*MATCHING, "replace")):
            given += [k for e in given for k in getattr(e, "keys", getattr(e, "elts", ()))]
            texts = [v for e in given if isinstance(v := getattr(e, "value", None), str)]
        if (spells or texts) and (number := int(next(_values_in(node)).id)) < len(self.columns):
            column = list(self.columns)[number]
            self.as_text[column] = (*self.as_text.get(column, ()), *texts)

    def _replace(self, node: ast.AST, number: int) -> None:
        """Put a value in a node's place. Its name is its number, as no name in code can be."""
        value, parent = ast.Name(str(number)), self._parents[node]
        for name, held in ast.iter_fields(parent):
            if held is node:
                setattr(parent, name, value)
            elif isinstance(held, list):
                held[:] = [value if each is node else each for each in held]


def _values_in(node: ast.AST) -> Iterator[ast.Name]:
    """The values within a node, from left to right."""
    if isinstance(node, ast.Name) and node.id.isdigit():
        yield node
    for child in ast.iter_child_nodes(node):
        yield from _values_in(child)


def _action(node: ast.AST) -> str:
    match node:
        case ast.BinOp(op=operator) | ast.UnaryOp(op=operator) | ast.Compare(ops=[operator, *_]):
            return type(operator).__name__
        case ast.Call(func=ast.Attribute(attr=name) | ast.Name(id=name)):
            return name
    return ""
