"""From the ways people write rates to a checked generator matrix."""

from collections.abc import Iterable, Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.arguments import as_floats
from mmlr_bayes._helpers.types import Floats, Mask, State
from mmlr_bayes.chain.labels import check_states
from mmlr_bayes.chain.spelling import did_you_mean, is_slip, passed_through, same_word
from mmlr_bayes.errors import InputError, listing, warn

# Published generators are rounded, so their rows sum to zero only roughly.
_ROUNDING = 0.01


def parse_rates(rates: Any, states: Iterable[State] | None) -> tuple[Floats, tuple[State, ...]]:
    """Return the generator and the state labels."""
    matrix, labels = read_matrix("rates", rates, states)
    _check_rates(matrix, labels)
    return with_diagonal(matrix), labels


def read_matrix(
    name: str, rates: Any, states: Iterable[State] | None
) -> tuple[Floats, tuple[State, ...]]:
    """Read the argument `name` as finite numbers by (from, to), with the states' labels."""
    if _is_symbolic(rates):
        raise InputError(
            f"{name} holds a PyMC or PyTensor variable, but random rates are not supported: paths "
            "are drawn for fixed rates. Give numbers, for example from estimate_rates."
        )
    labels = None if states is None else check_states(states)
    if isinstance(rates, Mapping):
        matrix, labels = _from_mapping(name, rates, labels)
    elif isinstance(rates, pd.DataFrame):
        matrix, labels = _from_frame(name, rates, labels)
    else:
        matrix = as_floats(name, rates)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise InputError(
            f"{name} must be a square matrix with a row for each state; got shape {matrix.shape}."
        )
    labels = tuple(range(len(matrix))) if labels is None else labels
    if len(labels) != len(matrix):
        raise InputError(f"⟦states⟧ has {len(labels)} labels, but {name} has {len(matrix)} rows.")
    if not np.isfinite(matrix).all():
        raise InputError(
            f"{name} is missing or not finite at (from, to) = "
            f"{pairs_at(~np.isfinite(matrix), labels)}. Use 0 where there is no transition."
        )
    return matrix, labels


def with_diagonal(rates: Floats) -> Floats:
    """Set the diagonal so that each row sums to zero."""
    off_diagonal = rates - np.diag(np.diag(rates))
    return off_diagonal - np.diag(off_diagonal.sum(axis=1))


def _is_symbolic(value: Any) -> bool:
    if isinstance(value, Mapping | list | tuple):
        return any(map(_is_symbolic, value.values() if isinstance(value, Mapping) else value))
    return type(value).__module__.startswith("pytensor")


def _from_mapping(
    name: str, rates: Mapping[Any, Any], labels: tuple[State, ...] | None
) -> tuple[Floats, tuple[State, ...]]:
    bad = [key for key in rates if not isinstance(key, tuple) or len(key) != 2]
    if bad:
        raise InputError(f"The keys of {name} must be (from, to) pairs; got {listing(bad)}.")
    named = check_states(dict.fromkeys(state for pair in rates for state in pair))
    if labels is None:
        # Numbers keep their natural order; other labels keep the order of first mention.
        numbered = all(isinstance(state, int) for state in named)
        labels = tuple(sorted(named)) if numbered else named  # type: ignore[type-var]
        _warn_of_slips(name, named, list(rates))
    unknown = [state for state in named if state not in labels]
    if unknown:
        raise InputError(
            f"{name} names {listing(unknown)}, which states lacks."
            f"{did_you_mean(unknown[0], labels)} Add or correct it."
        )
    rows = [[rates.get((source, target), 0.0) for target in labels] for source in labels]
    return as_floats(name, rows), labels


def _warn_of_slips(name: str, named: tuple[State, ...], pairs: list[tuple[State, State]]) -> None:
    """A mapping names each state several times, and one slip would make a new state."""
    whole = passed_through(pairs)
    for first, second in combinations([state for state in named if isinstance(state, str)], 2):
        suspect = same_word(first, second) or not {first, second} <= whole
        if suspect and is_slip(first, second) and not {(first, second), (second, first)} & {*pairs}:
            warn(
                f"{name} names both {first!r} and {second!r}, which are taken as two states. Did "
                "you mean one? If they differ, list all the states in ⟦states=⟧."
            )


def _from_frame(
    name: str, rates: pd.DataFrame, labels: tuple[State, ...] | None
) -> tuple[Floats, tuple[State, ...] | None]:
    if rates.shape[0] != rates.shape[1]:
        raise InputError(
            f"{name} must be a square matrix, but has {len(rates)} rows and the columns "
            f"{listing(rates.columns, 12)}. {_why_not_square(rates)}"
        )
    rows = check_states(rates.index)
    columns = check_states(rates.columns)
    default = tuple(range(len(rates)))
    # A CSV header is text even where the index is numeric.
    position = {str(label): place for place, label in enumerate(columns)}
    unread = rates.astype(object).apply(pd.to_numeric, errors="coerce").isna() & rates.notna()
    for i, j in np.argwhere(unread.to_numpy(bool))[:1]:
        raise InputError(
            f"{name} must hold numbers, but has {rates.iat[i, j]!r} in row {rows[i]!r}, column "
            f"{columns[j]!r}."
        )
    if rates.isna().any(axis=None):  # An empty cell is then named, whatever marks it.
        rates = rates.astype(object).where(rates.notna(), np.nan)
    matrix = as_floats(name, rates)
    if set(map(str, rows)) == set(position):
        matrix = matrix[:, [position[str(label)] for label in rows]]
    elif rows == default:
        rows = columns
    elif columns != default:
        raise InputError(
            f"The rows of {name} are {listing(rows)} but its columns are {listing(columns)}. "
            f"{_unmatched(rates)} Label both with the same states."
        )
    if labels is None or (rows == default and set(labels) != set(rows)):
        return matrix, labels or rows
    if set(labels) != set(rows):
        raise InputError(f"states is {listing(labels)} but {name} is labelled {listing(rows)}.")
    order = [rows.index(label) for label in labels]
    return matrix[np.ix_(order, order)], labels


def _unmatched(rates: pd.DataFrame) -> str:
    rows, columns = (list(map(str, labels)) for labels in rates.axes)
    sides = ("row", rows, "column", columns), ("column", columns, "row", rows)
    return " ".join(
        f"There is no {other} for the {side} {listing(alone)}."
        for side, labels, other, partners in sides
        if (alone := [label for label in labels if label not in partners])
    )


def _why_not_square(rates: pd.DataFrame) -> str:
    numbers = rates.select_dtypes("number", exclude="timedelta").astype(float).to_numpy()
    if not isinstance(rates.index, pd.RangeIndex):
        return f"{_unmatched(rates)} Each state needs one of both, and nothing else may be there."
    for name, table in (("row", numbers), ("column", numbers.T)):
        if len(table) > table.shape[1] > 0 and np.allclose(table[:-1].sum(axis=0), table[-1]):
            return f"Its last {name} holds totals. Remove it."
    if 0 < numbers.shape[1] == len(rates):
        text = listing(rates.select_dtypes(exclude="number").columns)
        return f"{text} holds text: row labels must repeat the header, and remarks must go."
    return "Keep one row and one column for each state."


def pairs_at(cells: Mask, labels: tuple[State, ...]) -> str:
    """List the marked (from, to) pairs."""
    return listing((labels[i], labels[j]) for i, j in np.argwhere(cells))


def _check_rates(matrix: Floats, labels: tuple[State, ...]) -> None:
    diagonal = np.diag(matrix)
    off_diagonal = matrix - np.diag(diagonal)
    if (off_diagonal < 0).any():
        raise InputError(
            f"rates is negative at (from, to) = {pairs_at(off_diagonal < 0, labels)}. "
            "A rate counts jumps per unit of time, so it is 0 or more."
        )
    if (diagonal > 0).any() and np.allclose(matrix.sum(axis=1), 1, atol=2 * _ROUNDING):
        raise InputError(
            "rates looks like a probability matrix: its rows sum to 1. Rates are jumps per unit of "
            "time. If these are the probabilities for one period, ⟦use "
            "Environment.from_probabilities¦name the file with --probabilities, or leave out "
            "--rates to estimate the rates⟧."
        )
    exits = off_diagonal.sum(axis=1)
    wrong = np.abs(diagonal + exits) > _ROUNDING * exits
    if diagonal.any() and wrong.any():
        raise InputError(
            f"The diagonal of rates is neither zero nor minus the rest of its row, at "
            f"{pairs_at(np.diag(wrong), labels)}. Rows are the 'from' states: transpose the "
            "matrix if needed, or set the diagonal to 0."
        )
