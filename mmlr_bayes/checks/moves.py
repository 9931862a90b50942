"""How far the effects move when the mean is fitted again under another model."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mmlr_bayes._display import roughly
from mmlr_bayes._types import Floats
from mmlr_bayes.checks.case import Case, solved_drifts
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.estimators.gls import paper_solution, reweight

# Effects settle long before the weights do.
_ROUNDS = 8


class Moves(NamedTuple):
    """Each state's move in words, and the largest in standard errors and as a share of a drift."""

    text: str
    errors: float
    share: float

    @classmethod
    def to(cls, case: Case, other: Rows) -> Moves:
        """Compare the case's `chain_rows` with the same rows under another model."""
        (before, error), (after, _) = (_effects(case, rows) for rows in (case.chain_rows, other))
        return cls.between(case, before, after, error)

    @classmethod
    def between(cls, case: Case, before: Floats, after: Floats, error: Floats) -> Moves:
        """Describe two sets of effects. `error` is the standard error on the `chain_rows`."""
        layout, moves = case.rows.layout, after - before
        sizes = np.abs(moves) / (error * np.sqrt(len(case.chain_rows) / len(case.rows))).clip(
            1e-300
        )
        each = [
            f"{layout.states[j]!r} by {'+' * bool(moves[j] > 0)}{roughly(moves[j])} "
            f"({sizes[j]:.1f} standard errors)"
            for j in np.argsort(-sizes)
            if layout.live[j]
        ]
        typical = max(np.sqrt(np.mean(after[layout.live] ** 2)), 1e-300)
        return cls(", ".join(each), float(sizes.max()), float(np.abs(moves).max() / typical))


def _effects(case: Case, rows: Rows) -> tuple[Floats, Floats]:
    """Return the average drifts and their errors, with the weights that the fit itself has."""
    papers = case.estimate is not None and case.estimate.variant == "duration"
    linear = paper_solution(rows) if papers else reweight(rows, None, _ROUNDS).linear
    return solved_drifts(rows, linear)
