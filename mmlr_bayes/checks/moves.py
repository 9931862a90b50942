"""How far the effects move when the mean is fitted again under another model."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from mmlr_bayes._helpers.display import roughly
from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.checks.survey import Survey, solved_drifts
from mmlr_bayes.design.layout import Layout
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.errors import plain
from mmlr_bayes.estimators.gls import reweight, solution
from mmlr_bayes.estimators.linear import LinearFit
from mmlr_bayes.estimators.paper import paper_solution
from mmlr_bayes.findings import SLIGHT

# Effects settle long before the weights do.
_ROUNDS = 8

HARMFUL = 0.03
"""A warning needs a cause with this share of the total, or a move by this share of a drift."""

SHOWN = 0.25
"""An "ok" needs a fault with this share of the total, or of a drift, to have shown."""


class Quantities(NamedTuple):
    """The active states' average drifts, which come first, and any slopes, with their errors.

    `least` is the smallest move of each that could matter to a reader.
    """

    names: list[str]
    values: Floats
    errors: Floats
    least: Floats

    @classmethod
    def of_drifts(cls, layout: Layout, drifts: Floats, errors: Floats) -> Quantities:
        """Take each state's drift. A small one matters in proportion to itself."""
        drifts = drifts[layout.live]
        least = np.minimum(HARMFUL * np.sqrt(np.mean(drifts**2)), SLIGHT * np.abs(drifts))
        names = [repr(plain(state)) for state in layout.active]
        return cls(names=names, values=drifts, errors=errors[layout.live], least=least)

    @classmethod
    def of_fit(cls, survey: Survey, rows: Rows) -> Quantities:
        """Fit some rows with the weights that the fit itself has, and add the model's slopes."""
        layout = rows.layout
        linear = (
            paper_solution(rows) if survey.by_duration else reweight(rows, None, _ROUNDS).linear
        )
        drifts = cls.of_drifts(layout, *solved_drifts(rows, linear))

        # A slope matters by what one sd of its term does to a drift.
        x = survey.rows.x
        sd = x.std(axis=0)
        terms = np.flatnonzero(sd > 1e-12 * np.abs(x).max(axis=0))
        places, first = np.unique(layout.cells[terms], return_index=True)
        typical = 1.0 if layout.link.is_log else np.sqrt(np.mean(drifts.values**2))
        return cls(
            names=[*drifts.names, *(layout.names[place] for place in places)],
            values=np.append(drifts.values, solution(rows, linear)[places]),
            errors=np.append(drifts.errors, np.linalg.norm(linear.influence[:, places], axis=0)),
            least=np.append(
                drifts.least, HARMFUL * typical / sd[terms][first // len(layout.active)]
            ),
        )


class Moves(NamedTuple):
    """What allowing for a fault does to the effects.

    `text` gives each state's move, and `claim` the worst one as the beginning of a headline. They
    `matter` if one is beyond both its standard error and what a reader would notice. The `size` is
    the largest such move, in standard errors.
    """

    text: str
    claim: str
    size: float
    matter: bool

    @classmethod
    def to(cls, survey: Survey, other: Rows, caught: float = 1.0) -> Moves:
        """Compare the survey's `chain_rows` with the same rows under another model.

        If that model has `caught` only some share of the bias, a smaller move matters.
        """
        before = _for_all_rows(survey, Quantities.of_fit(survey, survey.chain_rows))
        before = before._replace(least=caught * before.least)
        return cls.between(before, Quantities.of_fit(survey, other).values)

    @classmethod
    def under(cls, survey: Survey, spans: Spans, caught: float = 1.0) -> Moves:
        """Do the same for those rows under other rates."""
        return cls.to(survey, replace(survey.chain_rows, spans=spans), caught)

    @classmethod
    def of_steps(cls, survey: Survey, own: LinearFit, other: LinearFit) -> Moves:
        """Compare two solutions for a step from the survey's own coefficients."""
        assert survey.gls
        layout = survey.rows.layout
        pilot = survey.gls.coefficients
        drifts = survey.drifts.values(pilot[None])[0]
        slopes = survey.drifts.slopes(pilot)
        errors = np.linalg.norm(own.influence @ slopes.T, axis=0)
        before = Quantities.of_drifts(layout, drifts + slopes @ own.coefficients, errors)
        after = drifts + slopes @ other.coefficients
        return cls.between(_for_all_rows(survey, before), after[layout.live])

    @classmethod
    def between(cls, before: Quantities, after: Floats) -> Moves:
        """Describe the moves to other values of the same quantities."""
        moves = after - before.values
        sizes = np.abs(moves) / before.errors.clip(1e-300)
        # A bias of one standard error brings a 95% interval's coverage down to 83%.
        matter = (sizes > 1) & (np.abs(moves) > before.least)
        is_drift = np.array([not name.startswith("beta[") for name in before.names])
        worst = int(np.argmax(sizes * (matter if matter.any() else is_drift)))
        each = [
            f"{before.names[k]} by {'+' if moves[k] > 0 else ''}{roughly(moves[k])} "
            f"({sizes[k]:.1f} standard errors)"
            for k in np.argsort(-sizes)
            if is_drift[k] or k == worst
        ]
        subject = f"The effect of {before.names[worst]}" if is_drift[worst] else before.names[worst]
        return cls(
            text=", ".join(each),
            claim=f"{subject} is biased by about {roughly(-moves[worst])}",
            size=float(sizes[worst]),
            matter=bool(matter.any()),
        )


def _for_all_rows(survey: Survey, quantities: Quantities) -> Quantities:
    """Turn errors on the `chain_rows` into those that the fit has."""
    factor = np.sqrt(len(survey.chain_rows) / len(survey.rows))
    return quantities._replace(errors=quantities.errors * factor)


def widening_size(factor: float) -> float:
    """Return the bias that would cost an interval as much coverage as being so much too narrow.

    It is in the fit's own standard errors, as a move is, and those are too small by that factor.
    """
    coverage = 2 * special.ndtr(1.96 / factor) - 1
    return float(factor * (1.96 - special.ndtri(coverage)))
