"""What a stored formula may contain: nothing that could run code."""

import ast
from collections.abc import Collection

from mmlr_bayes.errors import InputError
from mmlr_bayes.formulas.expression import column_nodes
from mmlr_bayes.formulas.grammar import parse_side

_TRANSFORMS = (
    "C I Q center scale standardize poly bs cr cs cc cycle log log2 log10 exp exp2 exp10 abs "
    "Treatment Sum Helmert Diff Poly"
)
_CONTRASTS = "treatment sum helmert diff poly SAS"
_NUMPY = (
    "log log1p log2 log10 exp expm1 exp2 sqrt cbrt square power abs absolute sign floor ceil "
    "round sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh minimum maximum clip where pi e"
)
ALLOWED = frozenset(_TRANSFORMS.split()) | {f"contr.{name}" for name in _CONTRASTS.split()}
ALLOWED |= {f"np.{name}" for name in _NUMPY.split()}
_PLAIN_NODES = (
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.Constant, ast.List, ast.Tuple, ast.keyword),
    *(ast.operator, ast.unaryop, ast.cmpop, ast.Load),
)


def check_allowed(text: str, side: str, columns: Collection[str]) -> None:
    """Refuse anything but arithmetic on `columns` and the transforms in `ALLOWED`."""
    for tree in parse_side(text, side).trees.values():
        pending: list[ast.AST] = [tree]
        names: list[ast.AST] = []
        refused: list[ast.AST] = []
        for node in pending:
            if isinstance(node, ast.Name | ast.Attribute) and ast.unparse(node) in ALLOWED:
                continue
            if isinstance(node, ast.Call) and ast.unparse(node.func) in ALLOWED:
                pending += [*node.args, *node.keywords]
            elif isinstance(node, _PLAIN_NODES):
                pending += ast.iter_child_nodes(node)
            else:
                (names if isinstance(node, ast.Name) else refused).append(node)
        if not refused:
            read = column_nodes(tree, columns)
            refused = [name for name in names if read.get(name) not in columns]
        if refused:
            raise InputError(
                f"The formula uses {ast.unparse(refused[0])!r}, which is not an allowed transform. "
                "A stored fit must not be able to run code, so compute that term as a column "
                "of the data and fit again."
            )
