"""Estimated rates, with their intervals and their fit to the data."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from mmlr_bayes._display import Displayed, Part
from mmlr_bayes._options import tails
from mmlr_bayes._types import Floats, Mask, State
from mmlr_bayes.chain.environment import Environment, generator_of, state_index
from mmlr_bayes.chain.scheme import Ends, Scheme
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.data.columns import as_frame
from mmlr_bayes.data.covariates import Covariates
from mmlr_bayes.data.prepare import Observation
from mmlr_bayes.data.rows import RateError
from mmlr_bayes.errors import InputError, listing
from mmlr_bayes.rates.counts import transition_counts
from mmlr_bayes.rates.panel import RateSolution
from mmlr_bayes.rates.row_panel import Slopes

# With this sd of its log, a rate's 95% interval would span a factor of 350.
_VAGUE = 1.5
_TROUBLE = {
    "not identified": "cannot be told apart by these rows (not identified). Rule some out "
    "with allowed=",
    "unbounded": "have no upper bound: the rows are too long or too few to show how fast the "
    "states mix. Use shorter rows, or merge the states",
}


class Varying(NamedTuple):
    """The covariates, their slopes, and the distinct values that their columns had."""

    covariates: Covariates
    slopes: Slopes
    columns: pd.DataFrame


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
    _left_out: tuple[int, int]
    _ends: Ends
    _varying: Varying | None

    @property
    def environment(self) -> Environment:
        """The chain with the estimated rates; with covariates, at the means of their terms."""
        matrix = np.zeros(self._allowed.shape)
        matrix[self._allowed] = self._solution.rates
        return Environment(matrix, self._states)

    def at(self, /, **values: Any) -> Environment:
        """Return the chain at given covariates.

        Parameters
        ----------
        **values
            One value for each column that the formula reads, as in ``at(age=50)``.

        Returns
        -------
        Environment
        """
        wanted = self._varying.covariates.terms.columns if self._varying else ()
        if set(values) != set(wanted) or any(map(pd.api.types.is_list_like, values.values())):
            raise InputError(
                "at() takes one value for each covariate "
                f"({listing(wanted, 20) or 'there are none'}); got {values}."
            )
        if not self._varying:
            return self.environment
        w = self._varying.covariates.on(as_frame(pd.DataFrame([values])), self._varying.columns)
        scheme = Scheme(generator_of(self.environment), slopes=self._slope_table)
        return Environment(np.maximum(scheme.generators(w)[0], 0), self._states)

    @property
    def slopes(self) -> pd.DataFrame:
        """The slopes of the log rates, (from, to) × term. One that is not identified is NaN."""
        index = pd.MultiIndex.from_tuples(self._pairs, names=["from", "to"])
        if not self._varying:
            return pd.DataFrame(index=index)
        covariates, slopes, _ = self._varying
        values = np.where(slopes.identified, slopes.values, np.nan).T
        return pd.DataFrame(values, index, pd.Index(covariates.terms.names[1:], name="term"))

    def rate_ratios(self, prob: float = 0.95) -> pd.DataFrame:
        """Tabulate the factor on each rate for one unit more of each term.

        Parameters
        ----------
        prob : float
            The intervals' probability.

        Returns
        -------
        DataFrame
            By (term, from, to): the ratio's ``estimate``, ``lower`` and ``upper``, and the
            ``slope`` with its ``sd``.
        """
        if not self._varying:
            raise InputError(
                "These rates have no covariates. Estimate them with covariates='~ ...'."
            )
        slopes = self.slopes
        index = pd.MultiIndex.from_tuples(
            [(term, *pair) for term in slopes for pair in self._pairs], names=["term", "from", "to"]
        )
        slope = slopes.to_numpy().T.ravel()
        sd = np.sqrt(np.diag(self._varying.slopes.cov))[len(slopes) :] + 0 * slope
        half = special.ndtri(tails(prob)[1]) * sd
        with np.errstate(over="ignore"):
            ratios = np.exp([slope, slope - half, slope + half])
        columns = dict(zip(("estimate", "lower", "upper"), ratios, strict=True))
        return pd.DataFrame(columns | {"slope": slope, "sd": sd}, index)

    @property
    def _slope_table(self) -> Floats | None:
        if not self._varying:
            return None
        table = np.zeros((len(self._varying.slopes.values), *self._allowed.shape))
        table[:, self._allowed] = self._varying.slopes.values
        return table

    def _handed_on(self, own: Observation) -> Observation:
        """Fill in what a model's own options leave open."""
        states = self._states
        exact = [states[code] for code in self._ends.exact]
        censored = {label: [states[code] for code in codes] for label, codes in self._ends.censored}
        covariates, _, like = self._varying or (None, None, None)
        return Observation(
            exact if own.exact_entry is None else own.exact_entry,
            censored if own.censored is None else own.censored,
            own.inactive, covariates, self._slope_table, like,
        )  # fmt: skip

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
        unknown = self.slopes.isna() & (self._solution.rates > 0)[:, None]
        for term, flags in unknown.items():
            if flags.any():
                problems.append(
                    f"The slopes of {term!r} on the rates {listing(flags.index[flags], 12)} are "
                    "not identified: too few rows show those transitions. Use fewer terms or "
                    "categories."
                )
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
        cov, pairs = np.linalg.inv(information + ridge), np.argwhere(self._allowed)
        terms = 1 + self.slopes.shape[1]
        cells = np.column_stack([np.arange(terms).repeat(len(pairs)), np.tile(pairs, (terms, 1))])
        if self._varying:
            joint, each = self._varying.slopes.cov.copy(), np.arange(len(rates))
            joint[each, each] = np.where(joint[each, each] > 0, joint[each, each], cov[each, each])
            kept = np.diag(joint) > 0
            cells, cov = cells[kept], joint[np.ix_(kept, kept)]
        return RateError(cells, cov, own)

    def _is_from(self, spans: Spans) -> bool:
        """Tell whether these are the rows behind the estimate, but for a few."""
        absorbing = np.flatnonzero(~self._allowed.any(axis=1) & self._allowed.any()).tolist()
        parts = self._spans, spans.take(spans.both_seen & ~spans.stays_in(absorbing))
        keys = [part.duration + 1j * (part.start + 1000 * part.end) for part in parts]
        signs = np.repeat([1, -1], [len(part) for part in parts])
        unmatched = np.abs(np.bincount(pd.factorize(np.concatenate(keys))[0], signs)).sum()
        return bool(unmatched <= 0.02 * len(self._spans))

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
        """Rows by start (index) and end (columns), ``observed`` beside ``expected``.

        Exact entries are taken as given, and a censored end is shared among its states.
        """
        spans = self._spans.with_rates(generator_of(self.environment), self._slope_table)
        observed, expected, *_ = transition_counts(spans)
        if self._paths:  # The closed form reproduces the counts of jumps.
            expected = observed
        labels = state_index(self._states, "start"), state_index(self._states, "end")
        tables = {
            "observed": observed if self._ends.censored else observed.round().astype(int),
            "expected": expected,
        }
        return pd.concat({key: pd.DataFrame(v, *labels) for key, v in tables.items()}, axis=1)

    def _parts(self) -> tuple[str, list[Part]]:
        title, parts = self._tables()
        return title, [*parts, *self.problems]

    def _tables(self) -> tuple[str, list[Part]]:
        reasons = zip(
            self._left_out, ("without a start or end", "in an absorbing state"), strict=True
        )
        counts = " and ".join(f"{count:,} {reason}" for count, reason in reasons if count)
        left_out = f" ({counts} left out)" if counts else ""
        title = f"Rates estimated from {len(self._spans):,} rows{left_out}"
        fit = f"Log-likelihood {self.log_likelihood:.3f}. Rows by start and end:"
        ratios: list[Part] = []
        if self._varying:
            ratios = ["These are at the covariates' means. Rate ratios:", self.rate_ratios()]
        return title, [self.summary(), *ratios, fit, self.counts]
