"""How far the effects move when the mean is fitted again under another model."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mmlr_bayes._helpers.display import roughly
from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.checks.survey import Survey, solved_drifts
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.estimators.gls import reweight
from mmlr_bayes.estimators.linear import LinearFit
from mmlr_bayes.estimators.paper import paper_solution

# Effects settle long before the weights do.
_ROUNDS = 8

HARMFUL = 0.03
"""A warning needs a cause with this share of the total, or a move by this share of a drift."""

SHOWN = 0.25
"""An "ok" needs a fault with this share of the total, or of a drift, to have shown."""


class Moves(NamedTuple):
    """Each state's move in words, and the largest in standard errors and as a share of a drift."""

    text: str
    errors: float
    share: float

    @classmethod
    def to(cls, survey: Survey, other: Rows) -> Moves:
        """Compare the survey's `chain_rows` with the same rows under another model."""
        before, error = _effects(survey, survey.chain_rows)
        after, _ = _effects(survey, other)
        return cls.between(survey, before, after, error)

    @classmethod
    def of_steps(cls, survey: Survey, own: LinearFit, other: LinearFit) -> Moves:
        """Compare two solutions for a step from the survey's own coefficients."""
        assert survey.gls
        pilot = survey.gls.coefficients
        drifts = survey.drifts.values(pilot[None])[0]
        slopes = survey.drifts.slopes(pilot)
        before = drifts + slopes @ own.coefficients
        after = drifts + slopes @ other.coefficients
        return cls.between(survey, before, after, np.linalg.norm(own.influence @ slopes.T, axis=0))

    @classmethod
    def between(cls, survey: Survey, before: Floats, after: Floats, error: Floats) -> Moves:
        """Describe two sets of effects. `error` is the standard error on the `chain_rows`."""
        layout = survey.rows.layout
        moves = after - before
        error = error * np.sqrt(len(survey.chain_rows) / len(survey.rows))
        sizes = np.abs(moves) / error.clip(1e-300)
        each = [
            f"{layout.states[j]!r} by {'+' if moves[j] > 0 else ''}{roughly(moves[j])} "
            f"({sizes[j]:.1f} standard errors)"
            for j in np.argsort(-sizes)
            if layout.live[j]
        ]
        typical = max(np.sqrt(np.mean(after[layout.live] ** 2)), 1e-300)
        return cls(", ".join(each), float(sizes.max()), float(np.abs(moves).max() / typical))


def _effects(survey: Survey, rows: Rows) -> tuple[Floats, Floats]:
    """Return the average drifts and their errors, with the weights that the fit itself has."""
    linear = paper_solution(rows) if survey.by_duration else reweight(rows, None, _ROUNDS).linear
    return solved_drifts(rows, linear)
