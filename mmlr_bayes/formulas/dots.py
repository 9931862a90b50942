"""Read the dots of a changed formula, such as ``. ~ . + z``, as R's `update` does."""

import re

from mmlr_bayes.formulas.grammar import parse_side

# Quoted text, which is passed over, or a dot that is no part of a name, a call or a number.
_QUOTED_OR_DOT = re.compile(r"""`[^`]*`|'[^']*'|"[^"]*"|(?<![\w)\]`'"])\.(?!\w)""")


def with_dots(formula: str, old: str) -> str:
    """Put the same side of the `old` formula in the place of each dot, or of an empty response."""
    left, _, right = formula.partition("~")
    response, _, terms = old.partition("~")
    left = _substitute(left.strip() or ".", response.strip())
    right = _substitute(right.strip(), terms.strip())
    changed = f"{left} ~ {right}".strip()
    # In brackets, the old terms lose their "- 1".
    bracketed = f"({terms.strip()})" in right and f"({terms.strip()})" not in formula
    if bracketed and _has_intercept(right) and not _has_intercept(terms):
        return f"{changed} - 1"
    return changed


def _substitute(side: str, old: str) -> str:
    def replace(found: re.Match[str]) -> str:
        if found[0] != ".":
            return found[0]
        before = side[: found.start()].rstrip()[-1:]
        after = side[found.end() :].lstrip()[:1]
        stands_alone = before in ("", "+", "(") and after in ("", "+", "-", ")")
        return old if stands_alone else f"({old})"

    return _QUOTED_OR_DOT.sub(replace, side)


def _has_intercept(terms: str) -> bool:
    return "1" in map(str, parse_side(f"y ~ {terms}", "rhs").terms)
