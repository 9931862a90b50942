"""What the checks may look at."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mmlr_bayes._types import Floats, Ints, Mask
from mmlr_bayes.bayes.priors.joint import Priors
from mmlr_bayes.bayes.samplers.draws import Draws
from mmlr_bayes.design.design import Design
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.errors import InputError
from mmlr_bayes.estimators.derived import Derived, average_drifts
from mmlr_bayes.estimators.gls import mean_solution, solution
from mmlr_bayes.estimators.linear import LinearFit
from mmlr_bayes.estimators.mle import Search
from mmlr_bayes.estimators.sampling_law import Estimate
from mmlr_bayes.estimators.search import BestMode
from mmlr_bayes.findings import Finding
from mmlr_bayes.likelihood.protocol import Likelihood
from mmlr_bayes.order.links import links_by_position
from mmlr_bayes.rates.score_test import Scores

_CHECKED_ROWS = 4000
_CHAINED_ROWS, _STRETCH = 20_000, 500


class Replicates(NamedTuple):
    """Responses, their replicates (draw, row), and each one's rank among its replicates.

    If the ranks are LOO-PIT values, `swaying` marks the rows that weights could not leave out.
    Without it they are in-sample.
    """

    y: Floats
    draws: Floats
    pit: Floats
    swaying: Mask | None
    group: Ints | None


def solved_drifts(rows: Rows, linear: LinearFit) -> tuple[Floats, Floats]:
    """Return each state's average drift by a fit's linearised solution, and its error."""
    drifts = average_drifts(rows.layout, rows.x, rows.duration, rows.offset)
    pilot = linear.coefficients
    slopes, step = drifts.slopes(pilot), solution(rows, linear) - pilot
    error = np.linalg.norm(linear.influence @ slopes.T, axis=0)
    return drifts.values(pilot[None])[0] + slopes @ step, error


@dataclass(eq=False)
class Case:
    """A fit as far as it has got. What is costly is a function, called when a check needs it.

    `likelihood` is None for GLS. `search` finds its mode once. `best_mode` is the mode that the fit
    itself reports, `point` its estimate, and `simulated` the draws that it predicts with.
    A check may leave its statistics in `tests`. Unless `advising`, it skips costly advice.
    `earlier` has the `findings`, and whatever the checks before the present one have found.
    """

    design: Design
    likelihood: Likelihood | None = None
    search: Callable[[], Search] | None = None
    best_mode: BestMode | None = None
    point: Floats | None = None
    estimate: Estimate | None = None
    draws: Draws | None = None
    priors: Priors | None = None
    simulated: Callable[[], Floats] | None = None
    replicates: Callable[[], Replicates] | None = None
    findings: list[Finding] = field(default_factory=list)
    tests: dict[str, Any] = field(default_factory=dict)
    advising: bool = True
    earlier: list[Finding] = field(default_factory=list)

    @property
    def rows(self) -> Rows:
        """All the rows."""
        return self.design.rows

    @property
    def trusts_shape(self) -> bool:
        """Whether the fit leans on the whole law of hidden sojourns and of the noise."""
        return self.rows.latent and self.likelihood is not None and self.likelihood.trusts_shape

    @property
    def assumes_design(self) -> bool:
        """Whether the fit's intervals take the rows as independent, whatever their groups."""
        return self.priors is not None and self.likelihood is not None and self.likelihood.by_row

    @property
    def shows_chain(self) -> bool:
        """Whether the fit leans on rates, and the rows' ends say something of them."""
        spans = self.rows.spans
        return self.rows.latent and bool(spans.both_seen.any() and spans.generator.any())

    @cached_property
    def gls(self) -> LinearFit | None:
        """The fit of the mean alone, if there is one: the paper's, or its like under a log link."""
        try:
            return mean_solution(self.rows)
        except InputError:
            return None

    @cached_property
    def drifts(self) -> Derived:
        """Each state's average drift."""
        return average_drifts(self.rows.layout, self.rows.x, self.rows.duration, self.rows.offset)

    @cached_property
    def influence(self) -> Floats:
        """Each row's effect on that solution's coefficients, and on each state's average drift.

        A shared level can leave every coefficient's error alone, and still double a drift's.
        """
        assert self.gls
        weights = self.drifts.slopes(self.gls.coefficients)
        return np.column_stack([self.gls.row_influence, self.gls.row_influence @ weights.T])

    @cached_property
    def gls_drifts(self) -> tuple[Floats, Floats]:
        """Each state's average drift by that solution, which may be negative, and its error."""
        assert self.gls
        return solved_drifts(self.rows, self.gls)

    @cached_property
    def checked(self) -> Ints:
        """The positions of the rows that costly checks look at, spread evenly through the data."""
        n = len(self.rows)
        return np.arange(min(n, _CHECKED_ROWS)) * n // min(n, _CHECKED_ROWS)

    @cached_property
    def checked_rows(self) -> Rows:
        """Those rows."""
        return self.rows if len(self.rows) <= _CHECKED_ROWS else self.rows.take(self.checked)

    @cached_property
    def turn(self) -> Ints | None:
        """Each row's turn, if the design has links or the table is in order."""
        design = self.design
        links = design.links or links_by_position(self.rows.spans, design.unit, self.rows.group)
        return links.turn if links and links.pairs else None

    @cached_property
    def chained(self) -> Ints:
        """The positions of the rows that checks of the chain look at: stretches of neighbours."""
        n = len(self.rows)
        if n <= _CHAINED_ROWS:
            return np.arange(n)
        key = self.rows.group if self.turn is None else self.turn
        order = np.arange(n) if key is None else np.argsort(key, kind="stable")
        firsts = np.linspace(0, n - _STRETCH, _CHAINED_ROWS // _STRETCH).astype(int)
        return np.unique(order[firsts[:, None] + np.arange(_STRETCH)])

    @cached_property
    def chain_rows(self) -> Rows:
        """Those rows."""
        return self.rows if len(self.rows) <= _CHAINED_ROWS else self.rows.take(self.chained)

    @cached_property
    def rate_scores(self) -> Scores:
        """What their ends say of the rates."""
        return Scores.of(self.chain_rows.spans, self.chain_rows.group)
