"""The Python inside a formula's term: which of its names are columns, and its value."""

import ast
import builtins
import copy
import operator
import re
import unicodedata
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from mmlr_bayes.errors import InputError
from mmlr_bayes.formulas.arithmetic import OPERATIONS, as_real, on_reals
from mmlr_bayes.formulas.cycles import cycle

_QUOTED = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`([^`]*)`""")
# formulaic's own exp10(x) is x**10.
_FUNCTIONS = vars(builtins) | TRANSFORMS | {"exp10": partial(np.power, 10.0), "cycle": cycle}
_MODULES = ("np", "contr")
_LABELLING = ("C", "hashed")
_ELSEWHERE = {
    ("factor", "as.factor", "ordered", "as.character", "category"): "For categories, write C(g).",
    ("relevel",): "For a reference category, write C(g, Treatment('a')).",
    ("offset",): "It must be a term by itself, as in y ~ x + offset(np.log(beds)).",
    ("s", "te", "ns", "rcs"): (
        "For a smooth curve, write bs(x, df=4) or cr(x, df=4, constraints='center')."
    ),
    ("pmax", "pmin"): "Write np.maximum(a, b) or np.minimum(a, b).",
    ("as.numeric", "as.integer"): "Convert the column before the fit, and write its name alone.",
    ("mean", "sd", "std"): "To centre or standardise a column, write center(x) or scale(x).",
    ("ifelse",): "Write np.where(condition, a, b).",
    ("ln",): "Write np.log(x).",
}


def parse(code: str) -> ast.expr:
    """Parse Python in which a column may be named in backticks. Such a name keeps them."""
    quoted: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]
        name = f"_mmlr_quoted_{len(quoted)}"
        quoted[name] = match[0]
        return f" {name} "

    try:
        tree = ast.parse(_QUOTED.sub(stand_in, code).strip(), mode="eval").body
    except (SyntaxError, ValueError):
        name = code.partition("(")[0]
        if any(name in names for names in _ELSEWHERE):
            raise _unknown_function(name) from None
        raise InputError(
            f"The term {code!r} cannot be read as Python. Put a column's name in backticks if it "
            "has spaces or signs, as in scale(`rain %`)."
        ) from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = quoted.get(node.id, node.id)
    return tree


def _unknown_function(name: str) -> InputError:
    hint = next((text for names, text in _ELSEWHERE.items() if name in names), None)
    last = name.rpartition(".")[2]
    function = vars(np).get(last)
    if hint is None and callable(function):
        is_unary = getattr(function, "nin", 0) == 1
        hint = f"Write np.{last}(x)." if is_unary else f"NumPy's is np.{last}()."
    hint = hint or "A formula sees NumPy as np, and none of your own. Compute the term as a column."
    return InputError(f"The formula calls {name}(), which is not a known function. {hint}")


def is_stateful(node: ast.AST) -> bool:
    """Tell whether a node calls a transform that remembers its training values."""
    function = TRANSFORMS.get(_called(node))
    return hasattr(function, "__is_stateful_transform__") and _called(node) != "Q"


def _called(node: ast.AST) -> str:
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else ""


def _function_names(tree: ast.expr, available: Collection[Any]) -> Iterator[ast.Name]:
    """Find the names that stand where a function does. No column hides these."""
    for node in ast.walk(tree):
        found: list[ast.expr] = []
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) in _MODULES:
            base = ast.unparse(node.value)
            needed = base not in available or hasattr(TRANSFORMS[base], node.attr)
            found = [node.value] if needed else []
        elif isinstance(node, ast.Call):
            found = [node.func]
            options = [*node.args[bool(_called(node)) :], *(word.value for word in node.keywords)]
            for option in options:  # As in C(g, Sum) or x.astype(float).
                name = ast.unparse(option)
                if name in _FUNCTIONS and (name not in available or _called(node) == "C"):
                    found.append(option)
        yield from (name for name in found if isinstance(name, ast.Name))


def column_nodes(tree: ast.expr, available: Collection[Any]) -> dict[ast.AST, str]:
    """Map each node that stands for a column to that column's name."""
    functions = set(_function_names(tree, available))
    unknown = sorted(name.id for name in functions if name.id not in _FUNCTIONS)
    if unknown:
        raise _unknown_function(unknown[0])
    # Python reads the micro sign in a name as the Greek letter, and the like.
    spelling = {unicodedata.normalize("NFKC", str(name)): str(name) for name in available}
    nodes = list(ast.walk(tree))
    local = {node.arg for node in nodes if isinstance(node, ast.arg)}
    local |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    columns: dict[ast.AST, str] = {}
    for node in nodes:
        match node:
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
                columns[node] = name
            case ast.Call(func=ast.Name(id="Q")):
                raise InputError("Q() takes one column's name in quotes, as in Q('rain %').")
            case ast.Name(id=name) if node not in functions:
                if name.startswith("`"):
                    columns[node] = name[1:-1]
                elif name in available or name not in local:
                    columns[node] = name if name in available else spelling.get(name, name)
            case ast.Attribute() if ast.unparse(node) in available:
                dotted = ast.unparse(node)
                if dotted.partition(".")[0] not in available:
                    raise InputError(
                        f"Inside a call, the column {dotted!r} needs backticks: `{dotted}`."
                    )
            case ast.Call(func=ast.Attribute(value=ast.Name(id="math" | "numpy" | "pd" as name))):
                if name not in available:
                    raise _unknown_function(ast.unparse(node.func))
    return columns


def label_columns(tree: ast.expr, available: Collection[Any]) -> set[str]:
    """Find the columns that a term takes as labels: in C(), as text, or compared with text."""
    columns = column_nodes(tree, available)
    found = list[ast.AST]()
    for node in ast.walk(tree):
        match node:
            case ast.Call(args=[first, *_]) if _called(node) in _LABELLING:
                found.append(first)
            case ast.Attribute(attr="str"):
                found.append(node.value)
            case ast.Call(func=ast.Attribute(value=owner), args=[ast.Name(id="str" | "object")]):
                found.append(owner)  # As in code.astype(str), or code.map(str).
            case ast.Compare() if _has_text(node, columns):
                found += [node.left, *node.comparators]
            case ast.Call(func=ast.Attribute(value=owner)) if _has_text(node, columns):
                found += [owner, *node.args[:1]]
    return {columns[node] for node in found if node in columns}


def dated_columns(tree: ast.expr, available: Collection[Any]) -> set[str]:
    """Find the columns that a term takes as dates."""
    columns = column_nodes(tree, available)
    calls = (
        node for node in ast.walk(tree) if isinstance(node, ast.Call) and _called(node) == "cycle"
    )
    return {columns[first] for call in calls for first in call.args[:1] if first in columns}


def matched(tree: ast.expr, available: Collection[Any]) -> Iterator[set[str]]:
    """Yield the pairs of columns that a term tests for equality."""
    columns = column_nodes(tree, available)
    for node in ast.walk(tree):
        match node:
            case ast.Compare(left=left, ops=[ast.Eq() | ast.NotEq()], comparators=[right]):
                if left in columns and right in columns:
                    yield {columns[left], columns[right]}


def _has_text(node: ast.AST, columns: Collection[ast.AST]) -> bool:
    if isinstance(node, ast.Constant):
        return isinstance(node.value, str)
    return node not in columns and any(_has_text(n, columns) for n in ast.iter_child_nodes(node))


def row_parts(tree: ast.AST) -> Iterator[ast.expr]:
    """Yield the calls and look-ups whose values are not frozen by a transform's state."""
    if is_stateful(tree) or _called(tree) in _LABELLING:
        children: list[Any] = tree.args[:1]  # type: ignore[attr-defined]
    else:
        children = [] if isinstance(tree, ast.Lambda) else list(ast.iter_child_nodes(tree))
        if isinstance(tree, ast.Call | ast.Attribute | ast.Subscript):
            yield tree
    for child in children:
        yield from row_parts(child)


def evaluate(
    tree: ast.expr, data: Mapping[str, Any], state: dict[str, Any], *, real: bool = True
) -> Any:
    """Compute a term. Transforms learn into `state`, or use what it holds.

    Without `real`, arithmetic is NumPy's own on each column's storage type.
    """
    tree = copy.deepcopy(tree)
    rewriter = _Rewriter(tree, data, state, real)
    code = ast.fix_missing_locations(ast.Expression(rewriter.visit(tree)))
    with np.errstate(all="ignore"):
        return eval(compile(code, "<formula>", "eval"), rewriter.names)


class _Rewriter(ast.NodeTransformer):
    """Binds each name to its column or function, and routes operations through real numbers."""

    def __init__(
        self, tree: ast.expr, data: Mapping[str, Any], state: dict[str, Any], real: bool
    ) -> None:
        self.names: dict[str, Any] = {}
        self._data = data
        self._state = state
        self._real = real
        self._columns = column_nodes(tree, data)
        self._functions = set(_function_names(tree, data))

    def _bind(self, value: Any) -> ast.Name:
        name = f"<{len(self.names)}>"
        self.names[name] = value
        return ast.Name(name, ast.Load())

    def _call(self, function: Callable[..., Any], args: list[Any], keywords: Any = ()) -> ast.Call:
        return ast.Call(self._bind(function), args, list(keywords))

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if node in self._functions:
            return self._bind((_FUNCTIONS if self._real else _FUNCTIONS | TRANSFORMS)[node.id])
        if node in self._columns:
            self.names[node.id] = self._data[self._columns[node]]
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        return self._operate(node, "left", "right")

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        return self._operate(node, "operand")

    def _operate(self, node: ast.BinOp | ast.UnaryOp, *fields: str) -> ast.expr:
        self.generic_visit(node)
        if not self._real or type(node.op) not in OPERATIONS:
            return node
        return self._call(OPERATIONS[type(node.op)], [getattr(node, name) for name in fields])

    def visit_Call(self, node: ast.Call) -> ast.expr:
        if node in self._columns:
            return self._bind(self._data[self._columns[node]])
        key = ast.unparse(node)
        stateful = is_stateful(node)
        name = _called(node)
        self.generic_visit(node)
        if stateful:
            state = self._bind(self._state.setdefault(key, {}))
            node.keywords.append(ast.keyword("_state", state))
            if self._real:
                node.args[:1] = [self._call(as_real, [first]) for first in node.args[:1]]
        if stateful or name in _LABELLING or not self._real:
            return node
        if isinstance(node.func, ast.Attribute):
            method = partial(on_reals, partial(_method, node.func.attr))
            return self._call(method, [node.func.value, *node.args], node.keywords)
        return self._call(on_reals, [node.func, *node.args], node.keywords)


def _method(name: str, owner: Any, /, *args: Any, **options: Any) -> Any:
    return operator.methodcaller(name, *args, **options)(owner)
