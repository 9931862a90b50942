"""Estimated rates, with their intervals and their fit to the data."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from mmlr_bayes._helpers.arguments import tails
from mmlr_bayes._helpers.display import Displayed, Part
from mmlr_bayes._helpers.types import Floats, Ints, Mask, State
from mmlr_bayes.chain.environment import Environment, generator_of, state_index
from mmlr_bayes.chain.phases import stay_cv
from mmlr_bayes.chain.rate_law import RateError, are_slopes, tables
from mmlr_bayes.chain.scheme import Ends, Scheme
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.errors import InputError, listing, worded
from mmlr_bayes.formulas.covariates import Covariates
from mmlr_bayes.options import Observation, RatesModel
from mmlr_bayes.order.links import NAME_THEM, Order, links_by_position
from mmlr_bayes.rates.counts import transition_counts
from mmlr_bayes.rates.returns import doubtful_returns
from mmlr_bayes.rates.shares import share_curves
from mmlr_bayes.rates.solving import Problem, Solved
from mmlr_bayes.tables.columns import as_frame

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# With this sd of its log, a rate's 95% interval would span a factor of 350.
_VAGUE = 1.5
# The wrong assumption makes the rows e^7 times as likely in about one data set of 1,000 at most.
_CLEAR_GAIN = 7.0
_TROUBLE = {
    "not identified": (
        "cannot be told apart by these rows (not identified)",
        "Rule some out with ⟦allowed=⟧",
    ),
    "unbounded": (
        "have no upper bound: the rows are too long or too few to show how fast the states mix",
        "Use shorter rows, merge the states",
    ),
}
_WEAK = "or estimate the rates with ⟦priors='weak'⟧."


class Varying(NamedTuple):
    """The covariates, the (term, rate) pairs with slopes, and the columns' distinct rows."""

    covariates: Covariates
    sloped: Mask
    columns: pd.DataFrame


def informative(spans: Spans, allowed: Mask) -> Mask:
    """Mark the rows but those that stay in an absorbing state, unless that would leave none."""
    stuck = spans.stays_in(np.flatnonzero(~allowed.any(axis=1)).tolist())
    return stuck if stuck.all() else ~stuck


@dataclass(frozen=True, eq=False, repr=False)
class RatesFit(Displayed):
    """The result of `estimate_rates`.

    Examples
    --------
    >>> import mmlr_bayes as mb
    >>> rows = mb.datasets.load_flights()
    >>> rates = mb.estimate_rates(rows)
    >>> rates.environment.rates.round(2)
    to       clear  reduced   wet
    from
    clear     0.00     0.01  0.01
    reduced   0.12     0.00  0.05
    wet       0.09     0.10  0.00
    """

    _states: tuple[State, ...]
    _allowed: Mask
    _solved: Solved
    _spans: Spans
    _paths: bool
    _left_out: tuple[int, int]
    _ends: Ends
    _varying: Varying | None
    _groups: tuple[Hashable, ...]
    _turn: Ints | None = None
    _order: Order | None = None
    _unseen_exits: Floats | None = None
    _options: tuple[Observation, RatesModel] | None = None
    _gain_by_other_start: float = 0.0

    @property
    def environment(self) -> Environment:
        """The chain with the estimated rates; with covariates, at the means of their terms.

        With two phases it has the same mean stays and long-run shares, but none of the memory.
        """
        matrix = np.zeros(self._allowed.shape)
        matrix[self._allowed] = self._solved.solution.rates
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

        Examples
        --------
        The flights' ``hour`` is centred, so this is six hours before its mean.

        >>> import mmlr_bayes as mb
        >>> rows = mb.datasets.load_flights()
        >>> rates = mb.estimate_rates(rows[:1000], covariates={("clear", "reduced"): "~ hour"})
        >>> round(float(rates.at(hour=-6).rates.loc["clear", "reduced"]), 2)
        0.01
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
        """The slopes of the log rates, (from, to) × term.

        One that is not identified is NaN, and one that a transition's formula lacks is 0.
        """
        return self._slopes.reindex(self._listed)

    @property
    def _slopes(self) -> pd.DataFrame:
        """The same, for the allowed rates alone."""
        index = pd.MultiIndex.from_tuples(self._pairs, names=["from", "to"])
        if not (self._varying and (slopes := self._solved.slopes)):
            return pd.DataFrame(index=index)
        covariates, sloped, _ = self._varying
        values = np.where(slopes.identified | ~sloped, slopes.values, np.nan).T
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
            ``slope`` with its ``sd``. With priors there is a ``status`` too, as in `summary`.

        Examples
        --------
        >>> import mmlr_bayes as mb
        >>> rows = mb.datasets.load_flights()
        >>> rates = mb.estimate_rates(rows[:1000], covariates={("clear", "reduced"): "~ hour"})
        >>> rates.rate_ratios()["estimate"].round(2).to_dict()
        {('hour', 'clear', 'reduced'): 0.96}
        """
        if not (self._varying and self._solved.slopes):
            raise InputError(
                "These rates have no covariates. Estimate them with ⟦covariates='~ ...'⟧."
            )
        slopes = self._slopes
        kept = self._varying.sloped.ravel()
        k = len(self._pairs)
        index = pd.MultiIndex.from_tuples(
            [(term, *pair) for term in slopes for pair in self._pairs], names=["term", "from", "to"]
        )
        slope = slopes.to_numpy().T.ravel()[kept]
        law = self._solved.law
        decided = self._solved.decided
        own = are_slopes(law.cells)
        sd = np.where(np.isnan(slope), np.nan, np.sqrt(np.diag(self._solved.slopes.cov))[k:][kept])
        if decided is None:
            sd *= law.widening[own]
            limits = slope + np.outer([-1, 1], special.stdtrit(law.dof, tails(prob)[1]) * sd)
        else:
            sd = np.sqrt(np.diag(law.first_order))[own]
            limits = law.limits(tails(prob)[1])[:, own]
        with np.errstate(over="ignore"):
            ratios = np.exp([slope, *limits])
        columns = dict(zip(("estimate", "lower", "upper"), ratios, strict=True))
        table = pd.DataFrame(columns | {"slope": slope, "sd": sd}, index[kept])
        if decided is not None:
            return table.assign(status=np.where(decided[own], "prior", "ok"))
        if not kept.all():  # A formula for some transitions says nothing of the others.
            return table
        listed = [(term, *pair) for term in slopes for pair in self._listed]
        return table.reindex(pd.MultiIndex.from_tuples(listed, names=index.names))

    @property
    def _slope_table(self) -> Floats | None:
        slopes = self._solved.slopes
        if not slopes:
            return None
        table = np.zeros((len(slopes.values), *self._allowed.shape))
        table[:, self._allowed] = slopes.values
        return table

    @property
    def _shapes(self) -> Floats | None:
        law = self._solved.law
        shapes: Floats | None = tables(self._spans.scheme, law.cells, law.centre)[2]
        return shapes

    @property
    def _fitted(self) -> Spans:
        """The rows behind the estimate, under it."""
        generator = generator_of(self.environment)
        ends = self._spans.scheme.ends
        return self._spans.on(Scheme(generator, ends, self._slope_table, self._shapes))

    def _handed_on(self, own: Observation) -> Observation:
        """Fill in the kinds of end that a model's own options leave open."""
        states = self._states
        exact = [states[code] for code in self._ends.exact]
        censored = {label: [states[code] for code in codes] for label, codes in self._ends.censored}
        return own.otherwise(exact_entry=exact, censored=censored)

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood at the estimate, given the start states."""
        return self._solved.solution.log_likelihood

    @property
    def problems(self) -> list[str]:
        """What is doubtful about the estimate, in words."""
        returns = doubtful_returns(self._fitted, self._states) if self._ends.exact else ()
        doubts = [worded(" ".join(doubt).strip()) for doubt in self._all_doubts]
        return doubts + list(map(str, returns))

    @property
    def _table_length(self) -> int:
        """The number of rows that the estimate was given, whether or not they informed it."""
        return len(self._spans) + sum(self._left_out)

    @property
    def _fresh_start(self) -> bool:
        return bool(self._spans.runs and self._spans.runs.fresh is not None)

    @property
    def _all_doubts(self) -> list[tuple[str, str]]:
        return self._doubts + list(filter(None, [self._doubt_of_start]))

    @property
    def _doubt_of_start(self) -> tuple[str, str] | None:
        if self._gain_by_other_start < _CLEAR_GAIN:
            return None
        seen = "in the middle of a stay" if self._fresh_start else "as a stay begins"
        return (
            f"The rows fit far better if each unit is first seen {seen}: their log-likelihood "
            f"gains {self._gain_by_other_start:.0f}. So the stays and forecasts may be far off.",
            "Leave out ⟦fresh_start=True⟧."
            if self._fresh_start
            else "If the units are new, or are followed from a diagnosis, pass ⟦fresh_start=True⟧.",
        )

    @property
    def _doubts(self) -> list[tuple[str, str]]:
        """What the rows do not determine, each as the doubt and its remedy."""
        doubts = []
        if not self._solved.solution.converged:
            remedy = f"Allow fewer transitions, {_WEAK}" if self._solved.decided is None else ""
            doubts.append(("The search for the rates did not converge.", remedy))
        for status, (text, remedy) in _TROUBLE.items():
            pairs = zip(self._pairs, self._solved.status, strict=True)
            found = [pair for pair, word in pairs if word == status]
            if found:
                doubts.append((f"The rates {listing(found, 12)} {text}.", f"{remedy}, {_WEAK}"))
        unknown = self._slopes.isna() & (self._solved.solution.rates > 0)[:, None]
        for term, flags in unknown.items():
            if flags.any():
                doubt = (
                    f"The slopes of {term!r} on the rates {listing(flags.index[flags], 12)} are "
                    "not identified: too few rows show those transitions."
                )
                doubts.append((doubt, f"Use fewer terms or categories, {_WEAK}"))
        return doubts

    @property
    def _pairs(self) -> list[tuple[State, State]]:
        return [(self._states[i], self._states[j]) for i, j in np.argwhere(self._allowed)]

    @property
    def _shown(self) -> Mask:
        """Mark the allowed rates, and the exits from states that were taken as absorbing."""
        if self._unseen_exits is None:
            return self._allowed
        return np.asarray(self._allowed | ~np.isnan(self._unseen_exits))

    @property
    def _listed(self) -> pd.MultiIndex:
        pairs = [(self._states[i], self._states[j]) for i, j in np.argwhere(self._shown)]
        return pd.MultiIndex.from_tuples(pairs, names=["from", "to"])

    def _error_for(self, spans: Spans, group: Ints | None, recorded: Spans) -> RateError:
        """Describe the rates' error to a model of these rows, in these groups.

        `recorded` has the same rows, without the states that their neighbours supplied.
        """
        law = self._solved.law
        own = not self._paths and self._is_from(recorded)
        if own and group is not None and not self._groups and len(law.cells):
            sloped = self._varying.sloped if self._varying else np.empty((0, len(law.cells)), bool)
            problem = Problem(self._spans, self._allowed, sloped, paths=False)
            law = problem.allow_for(self._solved, spans, group).law
        return RateError(law, own)

    def _is_from(self, spans: Spans) -> bool:
        """Tell whether these are the rows behind the estimate, or most of them."""
        keys = []
        for part in (self._spans, spans):
            used = part.both_seen & informative(part, self._allowed)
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
            the rate. A rate at zero has a rough upper limit from the likelihood's fall. So do the
            exits from a state that was taken as absorbing because no row left it.

            With priors, the intervals are the posterior's, and the status is "prior" where the
            prior has much to say in them, and "ok" elsewhere.

            With two phases, a rate is the number of such jumps per unit of time in the state. Two
            more columns describe a stay in the state that is left: its mean, ``mean_stay``, and
            its coefficient of variation, ``stay_cv``, which is 1 for a stay without memory.

        Examples
        --------
        >>> import mmlr_bayes as mb
        >>> table = mb.estimate_rates(mb.datasets.load_flights()).summary()
        >>> table.loc["wet", ["estimate", "lower", "upper"]].round(2)
                 estimate  lower  upper
        to
        clear        0.09   0.07   0.13
        reduced      0.10   0.07   0.14
        """
        law = self._solved.law
        k = len(self._pairs)
        index = pd.MultiIndex.from_tuples(self._pairs, names=["from", "to"])
        if self._solved.decided is not None:
            values = law.centre, np.sqrt(np.diag(law.first_order)), *law.limits(tails(prob)[1])
            names = ["estimate", "sd", "lower", "upper"]
            table = pd.DataFrame(np.transpose(values)[:k], index, names)
            return table.assign(status=self._solved.status, **self._stays())
        z = special.stdtrit(law.dof, tails(prob)[1])
        wider = law.widening[:k]
        rates = self._solved.solution.rates
        status = np.array(self._solved.status)
        positive = rates > 0
        information = self._solved.solution.information * np.outer(rates, rates)
        log_sd = np.full(len(rates), np.nan)
        log_cov = np.linalg.pinv(information[np.ix_(positive, positive)], 1e-12, hermitian=True)
        log_sd[positive] = np.sqrt(np.abs(np.diag(log_cov)))
        log_sd = np.where(status == "ok", wider * log_sd, np.nan)
        with np.errstate(over="ignore", divide="ignore"):
            lower = rates * np.exp(-z * log_sd)
            upper = rates * np.exp(z * log_sd)
            zero = status == "at zero"
            lower[zero] = 0
            upper[zero] = (z * wider[zero]) ** 2 / 2 / self._solved.time_at_risk[zero]
        vague = log_sd > _VAGUE
        lower[vague] = 0
        upper[vague] = (rates * (1 + z * log_sd))[vague]
        upper[status == "unbounded"] = np.inf
        columns = {"estimate": rates, "sd": rates * log_sd, "lower": lower, "upper": upper}
        columns["status"] = np.where(vague, "imprecise", status)
        return self._with_unseen_exits(columns, z)

    def _with_unseen_exits(self, columns: dict[str, Any], z: float) -> pd.DataFrame:
        """Tabulate the allowed rates' `columns`, and list those exits among them at zero."""
        shown = self._shown
        time = self._unseen_exits
        with np.errstate(divide="ignore"):
            upper = np.nan if time is None else z**2 / 2 * self._solved.law.inflation / time[shown]
        zero = {"estimate": 0.0, "sd": np.nan, "lower": 0.0, "upper": upper, "status": "at zero"}
        table = pd.DataFrame(zero, self._listed)
        for name, values in columns.items():
            table.loc[self._allowed[shown], name] = values
        return table

    def _stays(self) -> dict[str, Floats]:
        shapes = self._shapes
        if shapes is None:
            return {}
        source = np.nonzero(self._allowed)[0]
        exits = -np.diag(generator_of(self.environment))[source]
        return {"mean_stay": 1 / exits, "stay_cv": stay_cv(shapes)[source]}

    def plot(self, *, prob: float = 0.95) -> Figure:
        """Plot the share seen in each state against the share that the rates expect.

        There is a panel for each state in which a run of linked rows can begin, against the time
        since that beginning. Where an expected line leaves its band, a forecast of that length
        cannot be believed. A few long runs are cut into pieces, and rows that cannot be linked
        stand alone. Exact entries to a state that can be left are taken as given.

        Parameters
        ----------
        prob : float
            The probability of the bands round the seen shares.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import mmlr_bayes as mb
        >>> figure = mb.estimate_rates(mb.datasets.load_flights()).plot()
        >>> [panel.get_title().split(" (")[0] for panel in figure.axes]
        ['Starting in clear', 'Starting in reduced', 'Starting in wet']
        """
        from mmlr_bayes.rates.plot import plot_shares

        turn = self._turn
        remark = ""
        if turn is None:
            links = links_by_position(self._spans)
            turn = links.turn if links else 2 * np.arange(len(self._spans))
            remark = "The rows could not be linked, so each is a run by itself."
            if links:
                remark = "The rows were linked by their order, which may join several units."
        curves = share_curves(self._fitted, turn, tails(prob)[1], paths=self._paths)
        return plot_shares(curves, self._states, prob, remark and f"{remark}\n{NAME_THEM}")

    @property
    def counts(self) -> pd.DataFrame:
        """Rows by start (index) and end (columns), ``observed`` beside ``expected``.

        Exact entries are taken as given, and a censored end is shared among its states.
        """
        observed, expected, *_ = transition_counts(self._fitted)
        if self._paths:  # The closed form reproduces the counts of jumps.
            expected = observed
        labels = state_index(self._states, "start"), state_index(self._states, "end")
        parts = {
            "observed": observed if self._ends.censored else observed.round().astype(int),
            "expected": expected,
        }
        return pd.concat({key: pd.DataFrame(v, *labels) for key, v in parts.items()}, axis=1)

    def _parts(self) -> tuple[str, list[Part]]:
        title, parts = self._tables()
        return title, [*parts, *self.problems]

    def _tables(self) -> tuple[str, list[Part]]:
        causes = "without a start or end", "in an absorbing state"
        reasons = zip(self._left_out, causes, strict=True)
        counts = " and ".join(f"{count:,} {reason}" for count, reason in reasons if count)
        left_out = f" ({counts} left out)" if counts else ""
        title = f"Rates estimated from {len(self._spans):,} rows{left_out}"
        if self._groups and len(self._pairs):
            title += f", in {self._solved.law.dof + 1:,.0f} groups by {listing(self._groups)}"
        if self._solved.decided is not None:
            title += ", with priors" if self._shapes is None else ", with two phases and priors"
        if self._fresh_start:
            title += ", for units that are first seen as a stay begins"
        fit = f"Log-likelihood {self.log_likelihood:.3f}. Rows by start and end:"
        ratios: list[Part] = []
        if self._varying:
            ratios = ["These are at the covariates' means. Rate ratios:", self.rate_ratios()]
        return title, [self.summary(), *ratios, fit, self.counts]
