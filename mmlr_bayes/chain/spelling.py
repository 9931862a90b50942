"""Tell a misspelt state from a new one."""

import difflib
import re
from collections.abc import Collection, Iterable

from mmlr_bayes._helpers.types import State

_STRAY = " .,;:!?*#/\\()[]'\"`´‘’“”\u200b\ufeff"


def _bare(label: State) -> str:
    return re.sub(r"[\s_]+|(?<=\w)-", "", str(label)).casefold()


def same_word(first: State, second: State) -> bool:
    """Tell whether two labels differ only in letter case, spacing or type."""
    return _bare(first) == _bare(second)


def is_slip(first: State, second: State) -> bool:
    """Tell whether one slip of the keys parts two labels. "stage 1" and "stage 2" are no slip."""
    if same_word(first, second):
        return True
    a = _bare(first)
    b = _bare(second)
    lettered = all(re.search(r"[\W_]\w$|[a-z][A-Z]$", str(label)) for label in (first, second))
    if lettered or max(len(a), len(b)) < 3:
        return False
    for _ in ("from the front", "from the back"):
        while a and a[0] == b[:1]:
            a = a[1:]
            b = b[1:]
        a = a[::-1]
        b = b[::-1]
    swapped = len(a) == 2 and a == b[::-1]
    return (a + b).isalpha() and (swapped or max(len(a), len(b)) == 1)


def is_mistyped(first: State, second: State) -> bool:
    """As `is_slip`, but stray punctuation counts too. A sign, as in "A+" and "A-", is meant."""
    a = str(first).strip(_STRAY)
    b = str(second).strip(_STRAY)
    return is_slip(first, second) or (bool(a and b) and is_slip(a, b))


def did_you_mean(label: State, states: Iterable[State]) -> str:
    """Suggest the nearest state in a sentence, with a space before it; nothing if none is near."""
    spelt = {str(state).casefold(): state for state in states}
    near = [state for state in spelt.values() if is_mistyped(label, state)]
    near += [spelt[text] for text in difflib.get_close_matches(str(label).casefold(), spelt, 1)]
    return f" Did you mean {near[0]!r}?" if near else ""


def passed_through(pairs: Collection[tuple[State, State]]) -> set[State]:
    """Find the states that transitions both enter and leave. A misspelt one seldom is."""
    return {source for source, _ in pairs} & {target for _, target in pairs}
