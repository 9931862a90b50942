"""Estimated rates, with their intervals and their fit to the data."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from mmlr_bayes._display import Displayed, Part
from mmlr_bayes._options import tails
from mmlr_bayes._types import Floats, Mask, State
from mmlr_bayes.chain.environment import Environment, generator_of, state_index
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.data.rows import RateError
from mmlr_bayes.errors import listing
from mmlr_bayes.rates.counts import transition_counts
from mmlr_bayes.rates.panel import RateSolution

# With this sd of its log, a rate's 95% interval would span a factor of 350.
_VAGUE = 1.5
_TROUBLE = {
    "not identified": "cannot be told apart by these rows (not identified). Rule some out "
    "with allowed=",
    "unbounded": "have no upper bound: the rows are too long or too few to show how fast the "
    "states mix. Use shorter rows, or merge the states",
}


@dataclass(frozen=True, eq=False, repr=False)
class RatesFit(Displayed):
    """The result of `estimate_rates`."""

    _states: tuple[State, ...]
    _allowed: Mask
    _solution: RateSolution
    _status: list[str]
    _time_at_risk: Floats
    _spans: Spans
    _paths: bool
    _dropped: int

    @property
    def environment(self) -> Environment:
        """The chain with the estimated rates."""
        matrix = np.zeros(self._allowed.shape)
        matrix[self._allowed] = self._solution.rates
        return Environment(matrix, self._states)

    @property
    def log_likelihood(self) -> float:
        """The maximised log-likelihood, given the start states."""
        return self._solution.log_likelihood

    @property
    def problems(self) -> list[str]:
        """What is doubtful about the estimate, in words."""
        problems = (
            [] if self._solution.converged else ["The search for the rates did not converge."]
        )
        for status, text in _TROUBLE.items():
            pairs = zip(self._pairs, self._status, strict=True)
            if found := [pair for pair, word in pairs if word == status]:
                problems.append(f"The rates {listing(found, 12)} {text}.")
        return problems

    @property
    def _pairs(self) -> list[tuple[State, State]]:
        return [(self._states[i], self._states[j]) for i, j in np.argwhere(self._allowed)]

    def _error_for(self, spans: Spans) -> RateError:
        """Describe the rates' error to a model of `spans`. One found at zero may not be zero."""
        rates, information = self._solution.rates, self._solution.information
        # The ridge leaves a rate that the rows say nothing about as uncertain as the largest.
        ridge = np.eye(len(rates)) / (rates.max(initial=0) or 1) ** 2
        own = not self._paths and self._is_from(spans)
        return RateError(np.argwhere(self._allowed), np.linalg.inv(information + ridge), own)

    def _is_from(self, spans: Spans) -> bool:
        """Tell whether these are the rows behind the estimate, but for a few."""
        ours, theirs = (
            pd.MultiIndex.from_arrays([part.duration, part.start, part.end])
            for part in (self._spans, spans.take(spans.both_seen))
        )
        unmatched = ours.value_counts().sub(theirs.value_counts(), fill_value=0).abs().sum()
        return bool(unmatched <= 0.02 * len(ours))

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """Tabulate the allowed rates.

        Parameters
        ----------
        prob : float
            The intervals' probability.

        Returns
        -------
        DataFrame
            By (from, to): ``estimate``, ``sd``, ``lower``, ``upper``, and a ``status`` of "ok",
            "imprecise", "at zero", "unbounded" or "not identified". Intervals are normal in the
            log rate. An imprecise rate cannot be told from zero, and its interval is normal in
            the rate. A rate at zero has a rough upper limit from the likelihood's fall.
        """
        z = special.ndtri(tails(prob)[1])
        rates, status = self._solution.rates, np.array(self._status)
        positive = rates > 0
        information = self._solution.information * np.outer(rates, rates)
        log_sd = np.full(len(rates), np.nan)
        log_cov = np.linalg.pinv(information[np.ix_(positive, positive)], 1e-12, hermitian=True)
        log_sd[positive] = np.sqrt(np.abs(np.diag(log_cov)))
        log_sd[status != "ok"] = np.nan
        with np.errstate(over="ignore", divide="ignore"):
            lower, upper = rates * np.exp(-z * log_sd), rates * np.exp(z * log_sd)
            zero = status == "at zero"
            lower[zero], upper[zero] = 0, z**2 / 2 / self._time_at_risk[zero]
        vague = log_sd > _VAGUE
        lower[vague], upper[vague] = 0, (rates * (1 + z * log_sd))[vague]
        upper[status == "unbounded"] = np.inf
        columns = {"estimate": rates, "sd": rates * log_sd, "lower": lower, "upper": upper}
        index = pd.MultiIndex.from_tuples(self._pairs, names=["from", "to"])
        return pd.DataFrame(
            columns | {"status": np.where(vague, "imprecise", status).tolist()}, index
        )

    @property
    def counts(self) -> pd.DataFrame:
        """Rows by start (index) and end (columns), ``observed`` beside ``expected``."""
        spans = self._spans.with_generator(generator_of(self.environment))
        observed, expected, *_ = transition_counts(spans)
        if self._paths:  # The closed form reproduces the counts of jumps.
            expected = observed
        labels = state_index(self._states, "start"), state_index(self._states, "end")
        tables = {"observed": observed.astype(int), "expected": expected}
        return pd.concat({key: pd.DataFrame(v, *labels) for key, v in tables.items()}, axis=1)

    def _parts(self) -> tuple[str, list[Part]]:
        title, parts = self._tables()
        return title, [*parts, *self.problems]

    def _tables(self) -> tuple[str, list[Part]]:
        left_out = f" ({self._dropped:,} without a start or end left out)" if self._dropped else ""
        title = f"Rates estimated from {len(self._spans):,} rows{left_out}"
        fit = f"Log-likelihood {self.log_likelihood:.3f}. Rows by start and end:"
        return title, [self.summary(), fit, self.counts]
