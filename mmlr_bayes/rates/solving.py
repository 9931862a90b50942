"""From validated rows to rates: by maximum likelihood, or at the posterior's mode."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from mmlr_bayes._helpers.types import Floats, Ints, Mask
from mmlr_bayes.chain.rate_law import RateLaw, are_slopes, rate_cells, row_scores, shape_cells
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.order.turns import link
from mmlr_bayes.rates.panel import Panel, RateSolution, maximise_rates
from mmlr_bayes.rates.posterior import PRECISE, RatePosterior, fit_posterior, highest_mode
from mmlr_bayes.rates.priors import RatePriors
from mmlr_bayes.rates.row_panel import RowPanel, Slopes, refine
from mmlr_bayes.rates.status import classify, zero_slopes

# A smaller design effect may be chance, and hardly changes the law's shape.
_INFLATED = 1.2
# The step of the differences that give the scores of linked phases, in a log rate.
_STEP = 1e-6
# The search begins at exponential stays, and at a few very long ones, which can be a second mode.
_SHAPES = ((0.0, 0.0), (-4.0, -2.0))


class Solved(NamedTuple):
    """The estimate, a status for each rate, and the law of its error.

    `time_at_risk` gives a rate at zero its upper limit. `priors` are those behind the law. If the
    estimate is the posterior's mode, `decided` marks the parameters that they decided.
    """

    solution: RateSolution
    status: list[str]
    time_at_risk: Floats
    slopes: Slopes | None
    law: RateLaw
    priors: RatePriors
    decided: Mask | None = None


class Problem:
    """The likelihood of some rows' ends or, with `paths`, of their stays and jumps.

    `sloped` marks the (term, allowed rate) pairs that have a slope.
    """

    def __init__(self, spans: Spans, allowed: Mask, sloped: Mask, paths: bool) -> None:
        self.spans = spans
        self.allowed = allowed
        self.sloped = sloped
        self._paths = paths
        pairs = np.argwhere(allowed)
        term, rate = np.nonzero(sloped)
        self._count = len(pairs)
        left = np.flatnonzero(allowed.any(axis=1) & (spans.scheme.shapes is not None))
        shapes = shape_cells(left)
        self.cells: Ints = np.vstack(
            [rate_cells(allowed), np.column_stack([term + 1, pairs[rate]]), shapes]
        )
        self._panel = _panel_of(spans, allowed, paths=paths)
        self._plain = not isinstance(self._panel, RowPanel)

    def _stays(self) -> tuple[Floats, Floats]:
        """For whole paths, return each row's jumps of each kind, and its time at risk of them."""
        spans = self.spans
        _, sources, targets = self.cells.T
        exposed = spans.start[:, None] == sources
        return 1.0 * (exposed & (spans.end[:, None] == targets)), exposed * spans.duration[:, None]

    def evaluate(self, values: Floats) -> tuple[float, Floats, Floats]:
        """Return the log-likelihood at a law's parameters, its gradient and the information."""
        rates, slopes = self._split(values)
        if self._paths:
            jumps, time = (part.sum(axis=0) for part in self._stays())
            return jumps @ np.log(rates) - time @ rates, jumps / rates - time, np.diag(time / rates)
        if self.spans.scheme.shapes is not None:
            steps = _STEP * np.append(rates, self._scales)
            evidence, scores = row_scores(self.spans, self.cells, values, steps)
            return float(evidence.sum()), scores.sum(axis=0), scores.T @ scores
        if self.spans.w is None:
            return self._panel.evaluate(rates)
        assert isinstance(self._panel, RowPanel)
        value, scores = self._panel.scores(rates, slopes)
        term, rate = np.nonzero(self.sloped)
        scores = np.column_stack([scores, self.spans.w[:, term] * (scores * rates)[:, rate]])
        return value, scores.sum(axis=0), scores.T @ scores

    @cached_property
    def _scales(self) -> Floats:
        """For each slope and shape, a change that moves a log rate by about one."""
        terms = self.cells[self._count :, 0]
        w = self.spans.w
        spread = np.ones(1) if w is None else np.append(1, w.std(axis=0))
        return np.asarray(1 / np.where(spread > 0, spread, 1)[terms.clip(0)])

    def _split(self, values: Floats) -> tuple[Floats, Floats]:
        slopes = np.zeros(self.sloped.shape)
        slopes[self.sloped] = values[are_slopes(self.cells)]
        return values[: self._count], slopes

    def maximum(self, weak: RatePriors) -> Solved:
        """Maximise the likelihood. The law of the error is the posterior under `weak` priors."""
        if not self._count:
            nothing = RateSolution(
                rates=np.empty(0), information=np.empty((0, 0)), log_likelihood=0, converged=True
            )
            law = RateLaw.normal(self.cells, nothing.rates, nothing.information)
            return Solved(
                solution=nothing,
                status=[],
                time_at_risk=np.empty(0),
                slopes=None,
                law=law,
                priors=weak,
            )
        slopes = None
        if self._paths:
            solution, status, exposure = self._closed_form()
        else:
            solution, status, exposure, slopes = self._search()
        values = solution.rates
        kept = np.append(np.ones(self._count, dtype=bool), self.sloped)
        if slopes:
            values = np.append(values, slopes.values[self.sloped])
        solved = partial(
            Solved,
            solution=solution,
            status=status,
            time_at_risk=exposure,
            slopes=slopes,
            priors=weak,
        )
        if set(status) == {"ok"}:
            cov = slopes.cov[np.ix_(kept, kept)] if slopes else np.linalg.inv(solution.information)
            if (np.sqrt(np.abs(np.diag(cov))) < PRECISE * weak.values(weak.point(values))[1]).all():
                law = RateLaw.normal(self.cells, values, cov)
                return solved(law=law)
        start = self.guess()
        trusted = np.append(
            np.array(status) == "ok", slopes.identified[self.sloped] if slopes else []
        )
        law = self._posterior(weak, np.where(trusted, values, start)).law
        return solved(law=law)

    def highest(self, priors: RatePriors, starts: list[Floats]) -> Floats:
        """Climb the posterior from each start, and return the parameters at the highest end."""
        return highest_mode(self.evaluate, priors, starts)

    def mode(self, priors: RatePriors, start: Floats | None = None) -> Solved:
        """Maximise the posterior, and find its law."""
        if not self._count:
            return self.maximum(priors)
        start = self.guess() if start is None else start
        return self._at_mode(priors, self._posterior(priors, start))

    def _at_mode(self, priors: RatePriors, posterior: RatePosterior) -> Solved:
        law, value, decided, converged = posterior
        rates, slopes = self._split(law.centre)
        k = self._count
        solution = RateSolution(
            rates=rates,
            information=np.linalg.inv(law.first_order[:k, :k]),
            log_likelihood=value,
            converged=converged,
        )
        status = np.where(decided[:k], "prior", "ok").tolist()
        kept = np.append(np.ones(k, dtype=bool), self.sloped)
        cov = np.zeros((len(kept), len(kept)))
        cov[np.ix_(kept, kept)] = law.first_order[: kept.sum(), : kept.sum()]
        found = Slopes(slopes, cov, self.sloped) if self.sloped.size else None
        return Solved(
            solution=solution,
            status=status,
            time_at_risk=np.zeros(k),
            slopes=found,
            law=law,
            priors=priors,
            decided=decided,
        )

    def allow_for(self, solved: Solved, spans: Spans, group: Ints) -> Solved:
        """Allow for dependence within the groups of `spans`, which are these rows or most of them.

        Dependent rows are worth fewer independent ones, which gives the priors more say and skews
        the law more. So the posterior is found again with the likelihood weighted down.
        """
        law = solved.law
        scale = self.spans.both_seen.sum() / max(spans.both_seen.sum(), 1)
        scores = self._scores(law, spans)
        inflation = law.design_effect(scores, group)
        if inflation > _INFLATED:
            posterior = self._posterior(solved.priors, law.centre, inflation)
            if solved.decided is not None:
                solved = self._at_mode(solved.priors, posterior)
            law = posterior.law
            scores = self._scores(law, spans)
        # On a flat ridge the sandwich is wild, but groups cannot take away what the prior knows.
        normals = np.outer([-1, 0, 1], np.ones(len(law.cells)))
        sides = np.diff([solved.priors.point(values) for values in law.at(normals)], axis=0)
        most = 1 / sides.max(axis=0).clip(1e-9, 1)
        return solved._replace(law=law.grouped(scores, group, max(scale, 1), most))

    def _scores(self, law: RateLaw, spans: Spans) -> Floats:
        if not self._paths:
            return law.scores(spans)
        jumps, time = self._stays()
        return np.asarray((jumps / law.centre - time) * law.unit)

    def guess(self) -> Floats:
        """Return crude rates, without slopes or memory."""
        return np.append(self._panel.crude_rates(), np.zeros(len(self.cells) - self._count))

    def _posterior(self, priors: RatePriors, start: Floats, inflation: float = 1) -> RatePosterior:
        def weighted(values: Floats) -> tuple[float, Floats, Floats]:
            value, gradient, information = self.evaluate(values)
            return value / inflation, gradient / inflation, information / inflation

        found = fit_posterior(weighted, priors, self.cells, start, observed=not self._plain)
        law = replace(found.law, inflation=inflation)
        return found._replace(law=law, log_likelihood=inflation * found.log_likelihood)

    def _search(self) -> tuple[RateSolution, list[str], Floats, Slopes | None]:
        """Find constant rates first. Those that they determine are then refined, with slopes."""
        spans = self.spans
        panel = self._panel
        if spans.w is not None:
            scheme = replace(spans.scheme, slopes=None)
            constant = Spans.under(scheme, spans.duration, spans.start, spans.end)
            if spans.runs and spans.place is not None:
                constant = constant.within(replace(spans.runs, scheme=scheme, w=None), spans.place)
            panel = _panel_of(constant, self.allowed, paths=False)
        solution = maximise_rates(panel)
        status = classify(panel, solution)
        exposure = zero_slopes(panel, solution)
        if not isinstance(self._panel, RowPanel):
            return solution, status, exposure, None
        solution, slopes = refine(self._panel, solution, np.array(status) == "ok", self.sloped)
        return solution, status, exposure, None if spans.w is None else slopes

    def _closed_form(self) -> tuple[RateSolution, list[str], Floats]:
        jumps, time = (part.sum(axis=0) for part in self._stays())
        rates = jumps / np.where(time > 0, time, 1)
        value = float(jumps @ np.log(np.where(jumps > 0, rates, 1)) - jumps.sum())
        solution = RateSolution(
            rates=rates,
            information=np.diag(time**2 / np.maximum(jumps, 1)),
            log_likelihood=value,
            converged=True,
        )
        status = np.where(time == 0, "not identified", np.where(jumps == 0, "at zero", "ok"))
        return solution, status.tolist(), time


def _panel_of(spans: Spans, allowed: Mask, *, paths: bool) -> Panel:
    """Count alike rows together, unless they have special ends, covariates or neighbours."""
    if paths or (spans.scheme.plain and not spans.runs):
        return Panel(spans.duration, spans.start, spans.end, allowed)
    return RowPanel(spans, allowed)


def add_phases(
    plain: Problem,
    turn: Ints,
    priors_for: Callable[[Ints, Floats | None], RatePriors],
    fresh: Mask | None = None,
) -> tuple[Problem, RatePriors, Floats]:
    """Return the problem with two phases, its priors and its posterior's mode.

    `priors_for` takes the parameters' cells and centres for the rates' weak priors. Hidden short
    stays trade off against the rates, so a centre far from the rates without phases would pull.
    """
    spans = plain.spans
    base = plain.highest(priors_for(plain.cells, None), [plain.guess()])
    scheme = replace(spans.scheme, shapes=np.zeros((2, spans.n_states)))
    phased = link(spans.alone(scheme), turn, None, fresh)
    problem = Problem(phased, plain.allowed, plain.sloped, paths=False)
    priors = priors_for(problem.cells, base)
    count = (len(problem.cells) - len(base)) // 2
    starts = [np.append(base, np.tile(shape, count)) for shape in _SHAPES]
    return problem, priors, problem.highest(priors, starts)
