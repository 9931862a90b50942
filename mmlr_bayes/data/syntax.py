"""Look inside a formula: the columns it reads, and whether it is safe."""

from __future__ import annotations

import ast
import builtins
from collections.abc import Collection, Iterator
from typing import Any

from formulaic import Formula, SimpleFormula
from formulaic.parser.algos.sanitize_tokens import sanitize_tokens
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Token
from formulaic.transforms import TRANSFORMS
from formulaic.utils.code import sanitize_variable_names

from mmlr_bayes.errors import InputError

_TRANSFORMS = (
    "C I Q center scale standardize poly bs cr cs cc log log2 log10 exp exp2 exp10 abs "
    "Treatment Sum Helmert Diff Poly"
)
_CONTRASTS = "treatment sum helmert diff poly SAS"
_NUMPY = (
    "log log1p log2 log10 exp expm1 exp2 sqrt cbrt square power abs absolute sign floor ceil "
    "round sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh minimum maximum clip where pi e"
)
ALLOWED = frozenset(
    [
        *_TRANSFORMS.split(),
        *(f"contr.{name}" for name in _CONTRASTS.split()),
        *(f"np.{name}" for name in _NUMPY.split()),
    ]
)
_PLAIN_NODES = (
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.Constant, ast.List, ast.Tuple, ast.keyword),
    *(ast.operator, ast.unaryop, ast.cmpop, ast.Load),
)


def parse_side(text: str, side: str) -> SimpleFormula:
    """Parse one side of a formula: "lhs" or "rhs" of ``y ~ x``, or "noise" for ``~ x``."""
    example = "'~ x1'" if side == "noise" else "'y ~ x1 + x2'"
    if not isinstance(text, str):
        raise InputError(f"A formula is text such as {example}, not a {type(text).__name__}.")
    try:
        parsed: Any = Formula(text)
    except Exception as error:  # The parser raises SyntaxError and its own kinds alike.
        reason = str(error).partition("\n")[0]
        raise InputError(f"The formula {text!r} cannot be read: {reason}") from None
    part = parsed if side == "noise" else getattr(parsed, side, None)
    if not isinstance(part, SimpleFormula) or not len(part):
        raise InputError(f"The formula {text!r} must have the form {example}.")
    return part


def columns_read(formula: SimpleFormula, available: Collection[Any]) -> list[str]:
    """List the names that must be columns; a column hides a transform of the same name."""
    names = []
    for tree, aliases in _factors(formula):
        for node in ast.walk(tree):
            if isinstance(node, ast.Name):
                name = aliases.get(node.id, node.id)
                known = name in TRANSFORMS or hasattr(builtins, name)
                if node.id in aliases or name in available or not known:
                    names.append(name)
            elif isinstance(node, ast.Call) and ast.unparse(node.func) == "Q":
                names += [str(arg.value) for arg in node.args if isinstance(arg, ast.Constant)]
    return list(dict.fromkeys(names))


def check_allowed(text: str, side: str, columns: Collection[str]) -> None:
    """Refuse anything but arithmetic on columns and the transforms in `ALLOWED`."""
    # formulaic's parser evaluates calls on the left side, so the tokens are checked before it runs.
    for token in sanitize_tokens(tokenize(text)):
        if token.kind is Token.Kind.PYTHON:
            _check_tree(*_python(token.token), None)
    for tree, aliases in _factors(parse_side(text, side)):
        _check_tree(tree, aliases, columns)


def _check_tree(tree: ast.expr, aliases: dict[str, str], columns: Collection[str] | None) -> None:
    pending: list[ast.AST] = [tree]
    while pending:
        node = pending.pop()
        if isinstance(node, ast.Name | ast.Attribute) and ast.unparse(node) in ALLOWED:
            continue
        if isinstance(node, ast.Name) and (
            columns is None or aliases.get(node.id, node.id) in columns
        ):
            continue
        if isinstance(node, ast.Call) and ast.unparse(node.func) in ALLOWED:
            pending += [*node.args, *node.keywords]
        elif isinstance(node, _PLAIN_NODES):
            pending += ast.iter_child_nodes(node)
        else:
            raise InputError(
                f"The formula uses {ast.unparse(node)!r}, which is not an allowed transform. "
                "A stored fit must not be able to run code, so compute that term as a column "
                "of the data and fit again."
            )


def _python(code: str) -> tuple[ast.expr, dict[str, str]]:
    aliases: dict[str, str] = {}
    return ast.parse(sanitize_variable_names(code, {}, aliases), mode="eval").body, aliases


def _factors(formula: SimpleFormula) -> Iterator[tuple[ast.expr, dict[str, str]]]:
    """Yield each factor's syntax tree, with the columns that its quoted names stand for."""
    for term in formula:
        for factor in term.factors:
            if factor.eval_method.value == "lookup":
                yield ast.Name("column", ast.Load()), {"column": factor.expr}
            elif factor.eval_method.value == "python":
                yield _python(factor.expr)
