"""An estimate of the rates, with the rows and the options behind it. `RatesFit` is its front."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.types import Floats, Ints, Mask, State
from mmlr_bayes.chain.environment import Environment, environment_of, generator_of
from mmlr_bayes.chain.rate_law import RateError, tables, with_values
from mmlr_bayes.chain.scheme import Ends
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.formulas.covariates import Covariates
from mmlr_bayes.options import Observation, RatesModel
from mmlr_bayes.order.links import Order
from mmlr_bayes.rates.solving import Problem, Solved
from mmlr_bayes.rates.step_solving import StepProblem


class Varying(NamedTuple):
    """The covariates, the (term, rate) pairs with slopes, and the columns' distinct rows."""

    covariates: Covariates
    sloped: Mask
    columns: pd.DataFrame


def informative(spans: Spans, allowed: Mask) -> Mask:
    """Mark the rows but those that stay in an absorbing state, unless that would leave none."""
    stuck = spans.stays_in(np.flatnonzero(~allowed.any(axis=1)).tolist())
    return stuck if stuck.all() else ~stuck


@dataclass(frozen=True, eq=False, kw_only=True)
class EstimatedRates:
    """The `solved` rates among the `allowed` ones, from the rows `spans`.

    With `paths`, each row was one stay. `left_out` counts the rows without a start or an end, and
    those in an absorbing state. `turn` and `order` say which row follows which, if that is known.
    `unseen_exits` is the time at risk of leaving the states that were taken as absorbing, by (from,
    to). `gain_by_other_start` is what the log-likelihood gains under the other `fresh_start`. An
    estimate from an older file lacks its `options`.
    """

    states: tuple[State, ...]
    allowed: Mask
    solved: Solved
    spans: Spans
    paths: bool
    left_out: tuple[int, int]
    ends: Ends
    varying: Varying | None
    groups: tuple[Hashable, ...]
    turn: Ints | None = None
    order: Order | None = None
    unseen_exits: Floats | None = None
    options: tuple[Observation, RatesModel] | None = None
    gain_by_other_start: float = 0.0

    @property
    def environment(self) -> Environment:
        """The chain at the estimate; with covariates, at the means of their terms."""
        matrix = np.zeros(self.allowed.shape)
        matrix[self.allowed] = self.solved.solution.rates
        return environment_of(matrix, self.states, self.spans.scheme.discrete_period)

    @property
    def pairs(self) -> list[tuple[State, State]]:
        """The allowed transitions, as pairs of states."""
        return [(self.states[i], self.states[j]) for i, j in np.argwhere(self.allowed)]

    @property
    def slope_table(self) -> Floats | None:
        """The slopes of the log rates, by (term, from, to)."""
        slopes = self.solved.slopes
        if not slopes:
            return None
        table = np.zeros((len(slopes.values), *self.allowed.shape))
        table[:, self.allowed] = slopes.values
        return table

    @property
    def shapes(self) -> Floats | None:
        """The shapes of stays with two phases, as in `chain.phases`."""
        law = self.solved.law
        shapes: Floats | None = tables(self.spans.scheme, law.cells, law.centre)[2]
        return shapes

    @property
    def fitted(self) -> Spans:
        """The rows behind the estimate, under it."""
        generator = generator_of(self.environment)
        scheme = replace(self.spans.scheme, slopes=self.slope_table, shapes=self.shapes)
        return self.spans.on(replace(scheme, generator=generator))

    @property
    def fresh_start(self) -> bool:
        """Whether each unit was first seen as a stay began."""
        return bool(self.spans.runs and self.spans.runs.fresh is not None)

    @property
    def has_priors(self) -> bool:
        """Whether priors were asked for. Those that two phases bring do not count."""
        return (
            self.options[1].priors is not None if self.options else self.solved.decided is not None
        )

    @property
    def blocks(self) -> int | None:
        """The number of blocks that the groups were joined into, if they were."""
        return self.options[0].blocks if self.options else None

    @property
    def table_length(self) -> int:
        """The number of rows that the estimate was given, whether or not they informed it."""
        return len(self.spans) + sum(self.left_out)

    def handed_on(self, own: Observation) -> Observation:
        """Fill in the kinds of end and the period that a model's own options leave open."""
        states = self.states
        exact = [states[code] for code in self.ends.exact]
        censored = {label: [states[code] for code in codes] for label, codes in self.ends.censored}
        period = self.options[0].period if self.options else None
        return own.otherwise(exact_entry=exact, censored=censored, period=period)

    def error_for(self, spans: Spans, group: Ints | None, recorded: Spans) -> RateError:
        """Describe the rates' error to a model of these rows, in these groups.

        `recorded` has the same rows, without the states that their neighbours supplied.
        """
        law = self.solved.law
        own = not self.paths and self._is_from(recorded)
        if own and group is not None and not (self.groups or self.blocks) and len(law.cells):
            law = self._problem().allow_for(self.solved, spans, group).law
        return RateError(law, own)

    def _problem(self) -> Problem:
        cells = self.solved.law.cells
        if self.spans.scheme.discrete:
            return StepProblem(with_values(self.fitted, cells, self.solved.law.centre), cells)
        sloped = self.varying.sloped if self.varying else np.empty((0, len(cells)), bool)
        return Problem(self.spans, self.allowed, sloped, paths=False)

    def _is_from(self, spans: Spans) -> bool:
        """Tell whether these are the rows behind the estimate, or most of them."""
        keys = []
        for part in (self.spans, spans):
            used = part.both_seen & informative(part, self.allowed)
            keys.append((part.duration + 1j * (part.start + 1000 * part.end))[used])
        ours, theirs = np.split(pd.factorize(np.concatenate(keys))[0], [len(keys[0])])
        spare = np.bincount(np.append(ours, theirs), np.repeat([1, -1], [len(ours), len(theirs)]))
        if np.abs(spare).sum() <= 0.02 * len(ours):
            return True
        if len(theirs) <= len(ours) / 2 or -spare[spare < 0].sum() > 0.02 * len(theirs):
            return False
        # Where durations repeat, any smaller table would be among ours, but not in our order.
        left = iter(ours.tolist())
        return len(spare) > len(ours) / 2 or all(key in left for key in theirs.tolist())
