"""Split a formula into terms, and notice operators that do not do what they seem to.

formulaic's parser runs the calls on a formula's left side and garbles some quoted names. So it
sees only the operators, with a stand-in for each column and each piece of Python.
"""

import ast
import keyword
import re
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

from formulaic import Formula, SimpleFormula
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import ASTNode, Factor, Term, Token

from mmlr_bayes.errors import InputError
from mmlr_bayes.formulas import expression

_MOST_PRODUCTS = 100_000  # Twenty times the columns that a model may have.
_ARITHMETIC = "Arithmetic goes inside I(), as in I(a - b), I(a / 2) or I(a**2)."


class Doubt(NamedTuple):
    """What a formula does that may not be meant, and how to write the arithmetic on `factors`.

    Categories have no arithmetic. Nesting them is usual, so that doubt is `for_numbers` alone.
    """

    message: str
    advice: str
    factors: tuple[str, ...]
    for_numbers: bool = False


class Side(NamedTuple):
    """The terms, each factor's syntax tree by its name, and what may have been misread.

    `offsets` names the factors that are no terms, but are added with a coefficient of 1.
    `varying` is the column of ``(1 | id)``, if there is one.
    """

    terms: SimpleFormula
    trees: dict[str, ast.expr]
    doubts: list[Doubt]
    offsets: tuple[str, ...] = ()
    varying: str | None = None


def quoted(name: object) -> str:
    """Write a column's name as a formula needs it."""
    text = str(name)
    return text if text.isidentifier() and not keyword.iskeyword(text) else f"`{text}`"


def level_term(name: object) -> str:
    """Write the term that gives each value of a column a level."""
    return f"(1 | {':'.join(map(quoted, str(name).split(':')))})"


def plain_terms(formula: str) -> str:
    """Return the right side of a model's formula, without any ``(1 | id)``."""
    level = r"\(\s*1\s*\|(?:`[^`]*`|[^)])*\)"
    return re.sub(level, "1", re.sub(rf"\s*\+\s*{level}", "", formula.partition("~")[2])).strip()


def parse_side(text: str, side: str) -> Side:
    """Parse one side of a formula: "lhs" or "rhs" of ``y ~ x``, or "noise" for ``~ x``."""
    example = "'~ x1'" if side == "noise" else "'y ~ x1 + x2'"
    if not isinstance(text, str):
        raise InputError(f"A formula is text such as {example}, not a {type(text).__name__}.")
    try:
        parsed = _parse(text, side)
    except InputError:
        raise
    except Exception as error:  # The parser raises SyntaxError and its own kinds alike.
        reason = str(error).partition("\n")[0]
        if any(sign in reason for sign in ("literal", "scaling", "`**", "`^")):
            reason = f"{reason.partition(' (tip')[0].rstrip('.')}. {_ARITHMETIC}"
        if "_mmlr_" in reason:
            reason = (
                "two terms have no operator between them. Put a column's name in backticks if it "
                "has spaces, as in `wind speed`."
            )
        raise InputError(f"The formula {text!r} cannot be read: {reason}") from None
    if parsed is None:
        raise InputError(f"The formula {text!r} must have the form {example}.")
    return parsed


@lru_cache(maxsize=64)
def _parse(text: str, side: str) -> Side | None:
    skeleton, factors, trees, levels = _skeleton(text)

    def restore(terms: Any) -> list[Term]:
        return [Term(factors.get(part.expr, part) for part in term.factors) for term in terms]

    root: Any = DefaultFormulaParser().get_ast(skeleton)
    halves = list(root.args) if isinstance(root, ASTNode) and root.operator.symbol == "~" else []
    if side != "noise" and len(halves) != 2:
        return None
    doubts = [list(_doubts(half, restore, trees, side == "lhs")) for half in halves or [root]]
    parsed: Any = Formula(skeleton)
    part = parsed if side == "noise" else getattr(parsed, side, None)
    if not isinstance(part, SimpleFormula) or not len(part):
        return None
    terms, varying = _without_levels(restore(part), levels, text, side)
    used = {factor.expr for term in terms for factor in term.factors}
    trees = {name: tree for name, tree in trees.items() if name in used}
    offsets = {name: inner for name, tree in trees.items() if (inner := _offset(tree))}
    kept = [term for term in terms if not any(f.expr in offsets for f in term.factors)]
    joined = any(len(term.factors) > 1 for term in terms if term not in kept)
    if offsets and side == "rhs" and not (kept or joined):
        raise InputError(
            f"In {text!r}, offset() must be a term by itself, beside one that has a coefficient. "
            "Keep the intercept, as in 'y ~ 1 + offset(np.log(beds))'."
        )
    if offsets and (side != "rhs" or joined):
        raise InputError(
            f"In {text!r}, offset() must be a term by itself, beside the other terms of the "
            "model's own formula, as in 'y ~ x + offset(np.log(beds))'."
        )
    found = doubts[0 if side == "lhs" else -1]
    return Side(
        terms=SimpleFormula(kept),
        trees=trees | offsets,
        doubts=found,
        offsets=tuple(offsets),
        varying=varying,
    )


def _without_levels(
    terms: list[Term], levels: dict[str, str], text: str, side: str
) -> tuple[list[Term], str | None]:
    """Take out ``(1 | id)``, and name its column. `levels` maps such factors to their columns."""
    own = [term for term in terms if any(factor.expr in levels for factor in term.factors)]
    if not own:
        return terms, None
    if side != "rhs" or len(own) == len(terms) or any(len(term.factors) > 1 for term in own):
        raise InputError(
            f"In {text!r}, a term such as (1 | id) must stand by itself, beside the intercept or "
            "the other terms of the model's own formula, as in 'y ~ x + (1 | id)'."
        )
    if len(own) > 1:
        raise InputError(
            f"The formula has {' and '.join(map(str, own))}, but only one column can have levels. "
            "Keep the one with the most values, and add the other as an ordinary term, such as "
            "C(site). For more, see 'Varying slopes' in docs/pymc.md."
        )
    return [term for term in terms if term not in own], levels[own[0].factors[0].expr]


def _offset(tree: ast.expr) -> ast.expr | None:
    """Return the argument of ``offset(...)``, if this is such a call."""
    if not (isinstance(tree, ast.Call) and ast.unparse(tree.func) == "offset"):
        return None
    if len(tree.args) != 1 or tree.keywords:
        raise InputError("offset() takes one expression, as in offset(np.log(beds)).")
    return tree.args[0]


def _skeleton(text: str) -> tuple[str, dict[str, Factor], dict[str, ast.expr], dict[str, str]]:
    words: list[str] = []
    trees = {}
    levels = {}
    stand_ins: dict[str, str] = {}
    tokens = iter(list(tokenize(text)))
    for token in tokens:
        name = token.token
        if name == ".":
            raise InputError(
                "The formula has a '.', but 'every other column' is not supported: that would "
                "take in the duration and the states. List the terms, as in 'y ~ x1 + x2'."
            )
        if token.kind is Token.Kind.OPERATOR and "|" in name:
            column = _level_column(words[-2:], name, tokens)
            name = level_term(column)
            levels[name] = column
            words[-2:] = [stand_ins.setdefault(name, f"_mmlr_{len(stand_ins)}")]
            continue
        if token.kind is Token.Kind.PYTHON:
            tree = expression.parse(name)
            name = ast.unparse(tree).replace("\n", " ")
        elif token.kind is Token.Kind.NAME:
            tree = ast.Name(f"`{name}`", ast.Load())
            name = "`1`" if name == "1" else name  # A bare 1 is the intercept.
        else:
            words.append(f"%{name}%" if name.isalpha() else name)
            continue
        trees[name] = tree
        words.append(stand_ins.setdefault(name, f"_mmlr_{len(stand_ins)}"))
    factors = {word: Factor(name, eval_method="python") for name, word in stand_ins.items()}
    return " ".join(words), factors, trees, levels


def _level_column(before: list[str], bar: str, tokens: Iterator[Token]) -> str:
    """Read the rest of ``(1 | id)``, whose first words were `before` the bar."""
    if before != ["(", "1"] or bar.strip("|"):
        raise InputError(
            "A formula can have '|' only as in 'y ~ x + (1 | id)', with the brackets, which gives "
            "each id a level of its own. Slopes that vary, as in (x | id), are not built; see "
            "'Varying slopes' in docs/pymc.md."
        )
    names = []
    for name, after in zip(tokens, tokens, strict=False):
        if name.kind is not Token.Kind.NAME or after.token not in (":", ")"):
            break
        names.append(name.token)
        if after.token == ")":
            return ":".join(names)
    raise InputError(
        "The bar in (1 | id) must be followed by the bare name of one column, whose values are "
        "taken as labels. To combine columns, as for wards within hospitals, write "
        "(1 | hospital:ward)."
    )


def _as_python(terms: list[Term], trees: dict[str, ast.expr]) -> str:
    """Write terms as one operand of the arithmetic inside I()."""
    products = []
    for term in terms:
        factors = []
        for factor in term.factors:
            tree = trees.get(factor.expr)
            if isinstance(tree, ast.Name):
                factors.append(quoted(tree.id.strip("`")))
            elif tree is None or isinstance(tree, ast.Call):
                factors.append(factor.expr)
            else:
                factors.append(f"({factor.expr})")
        products.append(" * ".join(factors))
    text = " + ".join(products)
    return text if len(terms) == 1 and len(terms[0].factors) == 1 else f"({text})"


def _subtraction(term: Term, trees: dict[str, ast.expr]) -> str:
    tree = trees.get(str(term.factors[0].expr))
    inner = _offset(tree) if tree else None
    if inner:
        negated = ast.unparse(ast.UnaryOp(ast.USub(), inner))
        return f"To subtract the offset, write + offset({negated})."
    return f"To subtract, write I(... - {_as_python([term], trees)})."


def _doubts(root: Any, restore: Any, trees: dict[str, ast.expr], response: bool) -> Iterator[Doubt]:
    nodes = [root] if isinstance(root, ASTNode) else []
    for node in nodes:
        nodes += [child for child in node.args if isinstance(child, ASTNode)]
    for node in reversed(nodes):  # Innermost first, so that nothing huge is ever expanded.
        symbol = node.operator.symbol
        if symbol in {"+", "~"}:
            continue
        *others, right = (restore(child.to_terms()) for child in node.args)
        left = others[0] if others else []
        a = " + ".join(map(str, left))
        b = " + ".join(map(str, right))
        x = _as_python(left, trees)
        y = _as_python(right, trees)
        factors = tuple(factor.expr for term in left + right for factor in term.factors)
        if symbol == "-":
            for term in right:
                if term not in left and (str(term) != "1" or response):
                    yield Doubt(
                        f"'- {term}' removes a term that is not there, so it does nothing.",
                        _subtraction(term, trees),
                        tuple(factor.expr for factor in term.factors),
                    )
        elif symbol in {"**", "^"}:
            if b.isdecimal() and len(left) ** min(int(b), 99) + int(b) > _MOST_PRODUCTS:
                raise InputError(f"The formula's power {b} makes too many terms. {_ARITHMETIC}")
            if len(left) == 1 and b != "1":
                power = f"I({x}**{b})"
                inner = _offset(trees[a]) if a in trees else None
                if inner:
                    power = f"offset(({ast.unparse(inner)})**{b})"
                yield Doubt(
                    f"'{a}{symbol}{b}' is just {a}.", f"For a power, write {power}.", factors
                )
        elif len(left) * len(right) > _MOST_PRODUCTS:
            raise InputError("The formula's products make too many terms.")
        elif len(left) == len(right) == 1 and set(left[0].factors) & set(right[0].factors):
            yield Doubt(
                f"'{a}{symbol}{b}' counts a repeated factor once.",
                f"For arithmetic, write I({x} {symbol.replace(':', '*')} {y}).",
                factors,
            )
        elif symbol == "/":
            yield Doubt(
                f"'{x}/{y}' nests one term in another, and is no ratio.",
                f"To divide, write I({x} / {y}); to nest numbers, write the terms out with ':'.",
                factors,
                for_numbers=True,
            )
