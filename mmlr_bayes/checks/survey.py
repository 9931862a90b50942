"""What several checks want to know of the rows, whatever the fit. Each is found once."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mmlr_bayes._helpers.numerics import in_stretches
from mmlr_bayes._helpers.types import Floats, Ints
from mmlr_bayes.design.design import Design
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.errors import InputError
from mmlr_bayes.estimators.derived import Derived, average_drifts
from mmlr_bayes.estimators.gls import mean_solution, solution
from mmlr_bayes.estimators.linear import LinearFit
from mmlr_bayes.rates.score_test import Scores

# So many rows measure the coverage of a 90% interval to half a point.
_CHECKED_ROWS = 4000
# So many measure a common rate to a few percent.
_CHAINED_ROWS = 20_000


def solved_drifts(rows: Rows, linear: LinearFit) -> tuple[Floats, Floats]:
    """Return each state's average drift by a fit's linearised solution, and its error."""
    drifts = average_drifts(rows.layout, rows.x, rows.duration, rows.offset)
    pilot = linear.coefficients
    slopes = drifts.slopes(pilot)
    step = solution(rows, linear) - pilot
    error = np.linalg.norm(linear.influence @ slopes.T, axis=0)
    return drifts.values(pilot[None])[0] + slopes @ step, error


@dataclass(frozen=True, eq=False)
class Survey:
    """A design. With `by_duration`, its fit weights the rows as the paper does."""

    design: Design
    by_duration: bool = False

    @property
    def rows(self) -> Rows:
        """All the rows."""
        return self.design.rows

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
    def chained(self) -> Ints:
        """The positions of the rows that checks of the chain look at: stretches of neighbours."""
        n = len(self.rows)
        if n <= _CHAINED_ROWS:
            return np.arange(n)
        key = self.rows.group if self.design.turn is None else self.design.turn
        order = np.arange(n) if key is None else np.argsort(key, kind="stable")
        return np.sort(order[in_stretches(n, _CHAINED_ROWS)])

    @cached_property
    def chain_rows(self) -> Rows:
        """Those rows."""
        return self.rows if len(self.rows) <= _CHAINED_ROWS else self.rows.take(self.chained)

    @cached_property
    def rate_scores(self) -> Scores:
        """What their ends say of the rates."""
        return Scores.of(self.chain_rows.spans, self.chain_rows.group)
