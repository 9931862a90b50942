"""Kinds of jump, as users name them: a (from, to) pair, or a state for every entry to it."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from mmlr_bayes._helpers.types import Floats, State
from mmlr_bayes.chain.labels import find_states
from mmlr_bayes.errors import InputError

ANY = -1
Jump: TypeAlias = tuple[int, int]
"""The codes of its source, which may be `ANY`, and of its target."""

_FORM = "lumps lists (from, to) pairs for jumps and states for entries: [('well', 'ill'), 'dead']."


def parse_jumps(given: Any, states: Sequence[State]) -> tuple[Jump, ...]:
    """Read a user's list, in its order."""
    if given is None:
        return ()
    if isinstance(given, str) or not isinstance(given, Iterable):
        given = [given]
    # A bare pair could mean one jump or two entries, and a set has no order.
    if isinstance(given, Mapping | set) or (
        isinstance(given, tuple) and len(given) == 2 and all(item in states for item in given)
    ):
        raise InputError(f"{_FORM} Got {given!r}, which is no list.")
    jumps = tuple(_jump(item, states) for item in given)
    if len(set(jumps)) < len(jumps):
        raise InputError("⟦lumps⟧ names the same jump twice. Give each once.")
    return jumps


def _jump(item: Any, states: Sequence[State]) -> Jump:
    if not isinstance(item, tuple | list) or item in states:
        return ANY, find_states("lumps", [item], states)[0]
    codes = [find_states("lumps", [state], states)[0] for state in item]
    if len(codes) != 2 or codes[0] == codes[1]:
        raise InputError(f"{_FORM} A pair needs two different states; got {item!r}.")
    return codes[0], codes[1]


def jump_marks(jumps: Sequence[Jump], states: int) -> Floats:
    """Mark the transitions that each one counts, shape (jumps, from, to)."""
    marks = np.zeros((len(jumps), states, states))
    for place, (source, target) in enumerate(jumps):
        marks[place, slice(None) if source == ANY else source, target] = 1
    return marks * (1 - np.eye(states))


def jump_option(jump: Jump, states: Sequence[State]) -> Any:
    """Write one as a user would."""
    return states[jump[1]] if jump[0] == ANY else (states[jump[0]], states[jump[1]])


def jump_label(jump: Jump, states: Sequence[State]) -> State:
    """Name one in a table."""
    return states[jump[1]] if jump[0] == ANY else f"{states[jump[0]]} -> {states[jump[1]]}"
