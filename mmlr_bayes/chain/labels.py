"""State labels and their integer codes."""

from collections.abc import Iterable, Sequence
from itertools import chain
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.types import Ints, State
from mmlr_bayes.chain.spelling import did_you_mean
from mmlr_bayes.errors import InputError, listing, name_rows, plain

UNSEEN = -1
"""The code of a start or end state that was not recorded."""


def check_states(states: Iterable[State]) -> tuple[State, ...]:
    """Return the labels as plain Python values, or say why they cannot serve."""
    if isinstance(states, str | set | frozenset) or not isinstance(states, Iterable):
        raise InputError(f"⟦states⟧ must be a list of labels, in order; got {states!r}.")
    labels = tuple(plain(state) for state in states)
    if not all(pd.api.types.is_hashable(label) for label in labels):
        raise InputError("State labels must be hashable, such as text or numbers.")
    if any(pd.isna(label) is True for label in labels):
        raise InputError("A state label is None or NaN, which mean 'not seen'. Rename the state.")
    if len(set(labels)) < len(labels) or len(set(map(str, labels))) < len(labels):
        raise InputError(f"State labels must differ from each other; got {listing(labels, 20)}.")
    return labels


def as_list(labels: Any) -> list[State]:
    """Take None as no label, and anything but a list or the like as one."""
    single = isinstance(labels, str) or not isinstance(labels, Iterable)
    return [] if labels is None else [labels] if single else [plain(label) for label in labels]


def find_states(name: str, labels: Any, states: Sequence[State]) -> tuple[int, ...]:
    """Return the sorted codes of the states that an option names. Text may stand for a number."""
    labels = [labels] if isinstance(labels, tuple) and labels in states else as_list(labels)
    codes = {str(state): code for code, state in enumerate(states)}
    spelt = [str(states[states.index(label)] if label in states else label) for label in labels]
    unknown = [label for label, text in zip(labels, spelt, strict=True) if text not in codes]
    if unknown:
        raise InputError(
            f"⟦{name}⟧ names {listing(unknown)}, but the states are {listing(states, 20)}."
            f"{did_you_mean(unknown[0], states)}"
        )
    return tuple(sorted({codes[text] for text in spelt}))


def _sorted(labels: Iterable[State]) -> tuple[State, ...]:
    """Order labels found in data. A gap in a column turns 1 into 1.0, which is undone here."""
    found = [plain(label) for label in labels]
    distinct = {int(v) if isinstance(v, float) and v.is_integer() else v for v in found}
    numeric = all(isinstance(label, Real) for label in distinct)
    key: Any = float if numeric else str
    return check_states(sorted(distinct, key=key))


def states_in(columns: Sequence[pd.Series], others: Iterable[State] = ()) -> tuple[State, ...]:
    """Order the labels of some columns: as an ordered categorical has them, or else sorted."""
    labels = _sorted([*(v for values in columns for v in values.dropna().unique()), *others])
    ordered = [list(v.dtype.categories) for v in columns if getattr(v.dtype, "ordered", False)]
    order = [*chain(*sorted(ordered, key=len, reverse=True)), *labels]
    return tuple(sorted(labels, key=order.index)) if ordered else labels


def as_labels(values: Any, states: Sequence[State]) -> pd.Series:
    """Wrap one label, or a sequence of labels, in a Series."""
    if isinstance(values, pd.Series):
        return values
    if not pd.api.types.is_list_like(values) or (isinstance(values, tuple) and values in states):
        return pd.Series([values.item() if isinstance(values, np.ndarray) else values])
    if isinstance(values, np.ndarray) and values.ndim > 1:
        raise InputError(f"Give one state for each row; got an array of shape {values.shape}.")
    return pd.Series(values if isinstance(values, np.ndarray) else list(values))


def encode_states(
    name: str, values: pd.Series, states: Sequence[State], fitted: bool = False
) -> Ints:
    """Give each label its position in `states`, or `UNSEEN`. Once `fitted`, those cannot change."""
    positions, found = pd.factorize(values)
    lookup = {state: code for code, state in enumerate(states)}
    unknown = [place for place, label in enumerate(found) if label not in lookup]
    if unknown:
        labels = [found[place] for place in unknown]
        raise InputError(
            f"{name} has states that the environment lacks: {listing(labels)} "
            f"({name_rows(np.isin(positions, unknown), values.index)}). "
            f"Its states are {listing(states, 20)}.{did_you_mean(labels[0], states)} "
            f"{_hint(list(found), states, fitted)}"
        )
    return np.array([*(lookup[label] for label in found), UNSEEN], dtype=np.int64)[positions]


def _hint(found: list[State], states: Sequence[State], fitted: bool) -> str:
    count = len(states)
    if tuple(states) == tuple(range(count)) and set(found) <= set(range(1, count + 1)):
        return (
            "The data look 1-based while the default labels start at 0: "
            f"pass ⟦states={list(range(1, count + 1))}⟧⟦ to Environment¦⟧."
        )
    spellings = {str(state).strip().casefold() for state in states}
    if all(str(label).strip().casefold() in spellings for label in found):
        return "They differ only in letter case, spaces or type (text against number)."
    if fitted:
        return "Correct the data."
    return (
        "Correct the data, or name the states with ⟦Environment(..., states=[...])¦--states⟧. An "
        "end that stands for several states goes in ⟦censored=⟧."
    )
