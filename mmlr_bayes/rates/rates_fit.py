"""Estimated rates as the user sees them."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.arguments import tails
from mmlr_bayes._helpers.display import Displayed, Part, readable
from mmlr_bayes.chain.environment import Environment, environment_of, scheme_of
from mmlr_bayes.errors import InputError, listing, worded
from mmlr_bayes.order.links import NAME_THEM, links_by_position
from mmlr_bayes.rates.doubts import all_doubts
from mmlr_bayes.rates.estimated import EstimatedRates
from mmlr_bayes.rates.returns import doubtful_returns
from mmlr_bayes.rates.shares import share_curves
from mmlr_bayes.rates.summaries import count_table, listed, rate_table, ratio_table, slope_frame
from mmlr_bayes.tables.columns import as_frame

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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

    def __init__(self, estimate: EstimatedRates) -> None:
        self._estimate = estimate

    @property
    def environment(self) -> Environment:
        """The chain with the estimated rates; with covariates, at the means of their terms.

        With two phases it has the same mean stays and long-run shares, but none of the memory.
        """
        return self._estimate.environment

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
        estimate = self._estimate
        wanted = estimate.varying.covariates.terms.columns if estimate.varying else ()
        if set(values) != set(wanted) or any(map(pd.api.types.is_list_like, values.values())):
            raise InputError(
                "at() takes one value for each covariate "
                f"({listing(wanted, 20) or 'there are none'}); got {values}."
            )
        if not estimate.varying:
            return self.environment
        w = estimate.varying.covariates.on(
            as_frame(pd.DataFrame([values])), estimate.varying.columns
        )
        scheme = replace(scheme_of(self.environment), slopes=estimate.slope_table)
        rates = np.maximum(scheme.generators(w)[0], 0)
        return environment_of(rates, estimate.states, scheme.period)

    @property
    @readable
    def slopes(self) -> pd.DataFrame:
        """The slopes of the log rates, (from, to) × term.

        One that is not identified is NaN, and one that a transition's formula lacks is 0.
        """
        return slope_frame(self._estimate).reindex(listed(self._estimate))

    @readable
    def rate_ratios(self, prob: float = 0.95) -> pd.DataFrame:
        """Tabulate the factor on each rate for one unit more of each term.

        With ``discrete=True`` it is the factor on a move's odds against staying or, in a state that
        is always left, against its commonest move.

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
        return ratio_table(self._estimate, prob)

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood at the estimate, given the start states."""
        return self._estimate.solved.solution.log_likelihood

    @property
    def problems(self) -> list[str]:
        """What is doubtful about the estimate, in words."""
        estimate = self._estimate
        returns = doubtful_returns(estimate.fitted, estimate.states) if estimate.ends.exact else ()
        return [worded(str(doubt)) for doubt in [*all_doubts(estimate), *returns]]

    @readable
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

            With ``discrete=True``, the lines are one period's probabilities, staying included.
            Their intervals are the posterior's, under the weak priors if none were given.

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
        return rate_table(self._estimate, prob)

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

        estimate = self._estimate
        turn = estimate.turn
        remark = ""
        if turn is None:
            links = links_by_position(estimate.spans)
            turn = links.turn if links else 2 * np.arange(len(estimate.spans))
            remark = "The rows could not be linked, so each is a run by itself."
            if links:
                remark = "The rows were linked by their order, which may join several units."
        curves = share_curves(estimate.fitted, turn, tails(prob)[1], paths=estimate.paths)
        return plot_shares(curves, estimate.states, prob, remark and f"{remark}\n{NAME_THEM}")

    @property
    @readable
    def counts(self) -> pd.DataFrame:
        """Rows by start (index) and end (columns), ``observed`` beside ``expected``.

        Exact entries are taken as given, and a censored end is shared among its states.
        """
        return count_table(self._estimate)

    def _parts(self) -> tuple[str, list[Part]]:
        title, parts = self._tables()
        return title, [*parts, *self.problems]

    def _tables(self) -> tuple[str, list[Part]]:
        estimate = self._estimate
        causes = "without a start or end", "in an absorbing state"
        reasons = zip(estimate.left_out, causes, strict=True)
        counts = " and ".join(f"{count:,} {reason}" for count, reason in reasons if count)
        left_out = f" ({counts} left out)" if counts else ""
        period = estimate.spans.scheme.discrete_period
        subject = f"Probabilities for one period of {period:g}," if period else "Rates"
        title = f"{subject} estimated from {len(estimate.spans):,} rows{left_out}"
        if estimate.blocks and np.isfinite(estimate.solved.law.dof):
            title += f", in {estimate.solved.law.dof + 1:,.0f} blocks"
        elif estimate.groups and len(estimate.pairs):
            title += f", in {estimate.solved.law.dof + 1:,.0f} groups by {listing(estimate.groups)}"
        if estimate.solved.decided is not None:
            title += ", with priors" if estimate.shapes is None else ", with two phases and priors"
        if estimate.fresh_start:
            title += ", for units that are first seen as a stay begins"
        fit = f"Log-likelihood {self.log_likelihood:.3f}. Rows by start and end:"
        ratios: list[Part] = []
        if estimate.varying:
            kind = "Odds ratios" if period else "Rate ratios"
            ratios = [f"These are at the covariates' means. {kind}:", self.rate_ratios()]
        return title, [self.summary(), *ratios, fit, self.counts]


def estimate_of(rates: RatesFit) -> EstimatedRates:
    """Return what stands behind the front. Users see only the front."""
    return rates._estimate  # noqa: SLF001
