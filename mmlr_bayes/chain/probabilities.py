"""From the ways people write one period's probabilities to a checked matrix."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from mmlr_bayes._helpers.types import Floats, State
from mmlr_bayes.chain.generator import pairs_at, read_matrix
from mmlr_bayes.errors import InputError, listing

# Published matrices are rounded, so that a row may be 0.33, 0.33 and 0.33.
_ROUNDING = 0.0101


def parse_probabilities(
    given: Any, states: Iterable[State] | None
) -> tuple[Floats, tuple[State, ...]]:
    """Return the matrix, whose rows add up to one exactly, and the state labels."""
    matrix, labels = read_matrix("probabilities", given, states)
    if (matrix < 0).any():
        raise InputError(
            f"probabilities is negative at (from, to) = {pairs_at(matrix < 0, labels)}. If this "
            "is a matrix of rates, ⟦pass it to Environment itself¦name the file with --rates⟧."
        )
    if isinstance(given, Mapping):
        unsaid = [(state, state) not in given for state in labels]
        matrix = matrix + np.diag((1 - matrix.sum(axis=1)).clip(0).round(12) * unsaid)
    sums = matrix.sum(axis=1)
    wrong = ~_are_one(sums)
    if wrong.any():
        rows = listing(labels[j] for j in np.flatnonzero(wrong))
        found = listing(sums[wrong].round(4))
        raise InputError(
            f"The probabilities from each state must add up to one, but those from {rows} add up "
            f"to {found}. {_likely_cause(matrix, mapping=isinstance(given, Mapping))}"
        )
    return matrix / sums[:, None], labels


def _are_one(sums: Floats) -> Any:
    return np.abs(sums - 1) <= _ROUNDING


def _likely_cause(matrix: Floats, *, mapping: bool) -> str:
    rows = matrix.sum(axis=1)
    columns = matrix.sum(axis=0)
    transposed = "Rows must be the 'from' states, so transpose the matrix."
    if _are_one(columns).all():
        return f"Its columns do add up to one. {transposed}"
    if _are_one(columns / 100).all() and not _are_one(rows / 100).all():
        return f"Its columns look like percentages. Divide them by 100. {transposed}"
    if _are_one(rows / 100).any() or (mapping and matrix.max() > 1 and rows.max() <= 100):
        return "They look like percentages, so divide them by 100."
    if matrix.max() > 1 and (matrix == matrix.round()).all():
        return "If they are counts, divide each row by its total."
    if not np.diag(matrix).any():
        return "The diagonal must hold the probability of staying."
    return "Correct those rows. A state that is never left has a 1 on the diagonal."
