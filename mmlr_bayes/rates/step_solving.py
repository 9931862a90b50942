"""From validated rows to a discrete chain's probabilities, with the law of their error."""

from __future__ import annotations

import numpy as np

from mmlr_bayes._helpers.types import Floats, Ints, Mask
from mmlr_bayes.chain.rate_law import (
    RateLaw,
    are_rates,
    are_slopes,
    rate_cells,
    tables,
    taking_rest,
)
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.errors import InputError
from mmlr_bayes.rates.panel import RateSolution
from mmlr_bayes.rates.posterior import RatePosterior
from mmlr_bayes.rates.priors import RatePriors
from mmlr_bayes.rates.row_panel import Slopes, refine
from mmlr_bayes.rates.solving import Problem, Solved
from mmlr_bayes.rates.step_panel import StepPanel

# The search for the posterior's mode starts this far inside the range of a probability.
_INSIDE = 1e-3
# A probability whose 95% interval spans over half of its range is one that the rows do not show.
_WIDEST = 0.5


class StepProblem(Problem):
    """The likelihood of some rows' ends in the parameters of `RateLaw`, which has these `cells`.

    Each destination that is possible must have a positive probability in the rows' own chain.
    """

    def __init__(self, spans: Spans, cells: Ints) -> None:
        self.spans = spans
        self.cells = cells
        self._paths = False
        self._plain = False
        self._rest = taking_rest(spans.scheme, cells)
        self._own = np.zeros(self._rest.shape, dtype=bool)
        self._own[*cells[are_rates(cells), 1:].T] = True
        self._count = int(self._own.sum())
        self._possible = self._own | self._rest
        self._steps = StepPanel(spans, self._possible)
        self.allowed = self._possible & ~np.eye(spans.n_states, dtype=bool)
        terms = 0 if spans.w is None else spans.w.shape[1]
        self._sloped = np.zeros((terms, *self.allowed.shape), dtype=bool)
        term, source, target = cells[are_slopes(cells)].T
        self._sloped[term - 1, source, target] = True
        self.sloped = self._sloped[:, self.allowed]

    @classmethod
    def of(cls, spans: Spans, possible: Mask, sloped: Mask, with_priors: Mask) -> StepProblem:
        """Choose the parameters, given the (term, move) pairs that are asked to have slopes.

        The rest of each row goes to its likeliest destination, of those without a user's prior.
        """
        panel = StepPanel(spans, possible)
        weights = panel.table(panel.maximum().rates[None])[0]
        stays = np.eye(len(possible), dtype=bool)
        unnamed = np.where(possible & ~with_priors, weights, -1)
        rest = stays[unnamed.argmax(axis=1)]
        if ((unnamed[rest] < 0) | ((unnamed[rest] == 0) & (with_priors.sum(axis=1) > 1))).any():
            raise InputError(
                "⟦priors⟧ names every destination that the rows show for a state, but those "
                "probabilities add up to one. Leave out the commonest, which then takes the rest."
            )
        table = np.zeros((len(sloped), *possible.shape), dtype=bool)
        table[:, possible & ~stays] = sloped
        # Where a state is always left, a slope that all its moves share would change nothing.
        shared = (table | (weights == 0)).all(axis=2, keepdims=True)
        table &= ~(shared & stays[weights.argmax(axis=1)])
        slope_cells = np.argwhere(table) + np.array([1, 0, 0])
        inside = spans.scheme.stepping(weights + _INSIDE * possible)
        return cls(spans.on(inside), np.vstack([rate_cells(possible & ~rest), slope_cells]))

    def evaluate(self, values: Floats) -> tuple[float, Floats, Floats]:
        """Return the log-likelihood at a law's parameters, its gradient and the information."""
        panel = self._steps
        weights = np.zeros(self._own.shape)
        weights[self._own] = values[: self._count]
        left = (1 - weights.sum(axis=1)).clip(0)
        weights[self._rest] = left
        slopes = np.zeros(self._sloped.shape)
        slopes[self._sloped] = values[self._count :]
        value, found = panel.scores(weights[self._possible], slopes[:, self._possible])

        in_weights = panel.table(found)
        # A probability grows at the cost of the one that takes the rest, while there is any.
        scores = in_weights - (in_weights[:, self._rest] * (left > 0))[:, :, None]
        scores = scores[:, self._own]
        if panel.spans.w is not None:
            term, source, target = np.nonzero(self._sloped)
            in_slopes = panel.spans.w[:, term] * (in_weights * weights)[:, source, target]
            scores = np.hstack([scores, in_slopes])
        return value, *panel.summed(scores)

    def guess(self) -> Floats:
        """Return the probabilities of the rows' own chain, without slopes."""
        probabilities = self.spans.scheme.steps(self.spans.generator)[self._own]
        return np.append(probabilities, np.zeros(len(self.cells) - self._count))

    def maximum(self, weak: RatePriors) -> Solved:
        """Maximise the likelihood. The law of the error is the posterior under `weak` priors."""
        panel = self._steps
        moves = self.allowed[self._possible]
        solution = panel.maximum()
        slopes = None
        if len(self._sloped):
            sloped = self._sloped[:, self._possible]
            solution, found = refine(panel, solution, solution.rates > 0, sloped)
            kept = np.tile(moves, 1 + len(sloped))
            cov = found.cov[np.ix_(kept, kept)]
            slopes = Slopes(found.values[:, moves], cov, found.identified[:, moves])
        rates = panel.scheme(solution.rates).generator[self.allowed]

        posterior = self._posterior(weak, self.guess())
        lower, upper = posterior.law.limits(0.975)
        unknown = self._by_move(posterior.decided & (upper - lower > _WIDEST), posterior.law)
        status = np.where(unknown, "not identified", np.where(rates > 0, "ok", "at zero"))
        return Solved(
            solution=_solution(rates, solution.log_likelihood, solution.converged),
            status=status.tolist(),
            time_at_risk=np.zeros(len(rates)),
            slopes=slopes,
            law=posterior.law,
            priors=weak,
        )

    def _at_mode(self, priors: RatePriors, posterior: RatePosterior) -> Solved:
        law, value, decided, converged = posterior
        table, slope_table, _ = tables(self.spans.scheme, law.cells, law.centre)
        rates = table[self.allowed]
        slopes = None
        if slope_table is not None:
            kept = np.append(np.zeros(len(rates), dtype=bool), self.sloped)
            cov = np.zeros((len(kept), len(kept)))
            cov[np.ix_(kept, kept)] = law.first_order[self._count :, self._count :]
            slopes = Slopes(slope_table[:, self.allowed], cov, self.sloped)
        return Solved(
            solution=_solution(rates, value, converged),
            status=np.where(self._by_move(decided, law), "prior", "ok").tolist(),
            time_at_risk=np.zeros(len(rates)),
            slopes=slopes,
            law=law,
            priors=priors,
            decided=decided,
        )

    def _by_move(self, marked: Mask, law: RateLaw) -> Mask:
        """Carry marks from the parameters to the moves. The rest goes as its row's least sure."""
        table = np.zeros(self._own.shape, dtype=bool)
        table[self._own] = marked[: self._count]
        errors = np.zeros(self._own.shape)
        errors[self._own] = law.unit[: self._count]
        table[self._rest] = table[np.arange(len(table)), errors.argmax(axis=1)]
        return np.asarray(table[self.allowed])


def _solution(rates: Floats, log_likelihood: float, converged: bool) -> RateSolution:
    """The intervals of probabilities all come from the law, so no information is kept."""
    information = np.zeros((len(rates), len(rates)))
    return RateSolution(
        rates=rates, information=information, log_likelihood=log_likelihood, converged=converged
    )
