"""A forecast: the expected total and the time in each state, under some scenarios."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.arguments import tails
from mmlr_bayes._helpers.display import Displayed, Part, as_text, number, readable
from mmlr_bayes._helpers.progress import showing_progress
from mmlr_bayes._helpers.threads import blocks
from mmlr_bayes._helpers.types import Floats, State
from mmlr_bayes.chain.environment import state_index
from mmlr_bayes.chain.spelling import did_you_mean
from mmlr_bayes.checks.advice import PYTHON, Voice, headlines
from mmlr_bayes.design.layout import axis_name
from mmlr_bayes.errors import InputError, listing
from mmlr_bayes.findings import Finding, parts_of
from mmlr_bayes.forecasting.accrual import Futures
from mmlr_bayes.forecasting.cohort import Cohort
from mmlr_bayes.forecasting.course import course
from mmlr_bayes.forecasting.notes import notes, steep_discount
from mmlr_bayes.forecasting.options import read_values
from mmlr_bayes.forecasting.totals import Totals, settling_time, totals, undiscounted_reach
from mmlr_bayes.results.trees import dataset

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

# Ten of the draws lie beyond each limit of a 95% band.
_PLOT_STEPS = 24
_PLOT_DRAWS = 400
_LINES_AT_A_TIME = 200  # Their draws take a few MB.
_SHOWN = 60  # The longest table that pandas prints whole.


@dataclass(frozen=True, eq=False)
class Source:
    """What a forecast takes from its fit.

    `estimate` is a single draw, at the fit's estimate. A `posterior` reports its draws' mean
    instead. `doubts` finds what the checks have to say, which may take a moment.
    """

    label: str
    posterior: bool
    estimate: Futures
    draws: Futures
    doubts: Callable[[], list[Finding]]


class Forecast(Displayed):
    """The result of `Fit.forecast`. Print it to see the totals, with any reasons to doubt them.

    Every figure is an expected value, averaged over the rows. Its interval is the uncertainty of
    that average, and not the spread between one unit's outcome and another's.

    Examples
    --------
    A machine uses 1 unit of energy in an hour when it idles, and 5 when it works.

    >>> import mmlr_bayes as mb
    >>> env = mb.Environment({("idle", "busy"): 0.5, ("busy", "idle"): 0.5})
    >>> rows = mb.simulate(env, [[1, 5]], 1, n=40_000, seed=1)
    >>> fit = mb.Model("y ~ 1", rows, env).fit_gls()
    >>> scenarios = {"cold": {"start": "idle"}, "warm": {"start": "busy"}}
    >>> future = fit.forecast(None, 8, scenarios=scenarios)
    >>> future.total()["estimate"].round().to_dict()
    {'cold': 22.0, 'warm': 26.0}
    >>> future.total(baseline="cold")["estimate"].round().to_dict()
    {'warm': 4.0}
    >>> future.time().loc["cold", "estimate"].round(2).to_dict()
    {'idle': 4.5, 'busy': 3.5}
    >>> future.draws["total"].dims
    ('chain', 'draw', 'scenario')
    >>> figure = future.plot()
    """

    def __init__(
        self,
        source: Source,
        cohort: Cohort,
        scenarios: Sequence[Hashable],
        horizon: float,
        progressbar: bool,
    ) -> None:
        self._source = source
        self._cohort = cohort
        self._scenarios = list(scenarios)
        self._horizon = horizon
        self._progressbar = progressbar
        self._layout = cohort.design.layout
        # The estimate comes first even where it is not reported, as it fails sooner.
        self._estimate = totals(cohort, source.estimate, horizon)
        with showing_progress(progressbar):
            drawn = replace(source.draws, entries=cohort.grouping.labels is None)
            self._draws = totals(cohort, drawn, horizon, "Forecasting")

    @readable
    def total(
        self,
        baseline: Hashable | None = None,
        values: Mapping[State, float] | None = None,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """Estimate the discounted total of the response, for the average row.

        Parameters
        ----------
        baseline : scenario, optional
            Give the other scenarios' differences from this one instead. A saving is negative.
        values : dict, optional
            The worth of a unit of time in each state, which replaces the drifts and the lumps.
            ``{"well": 1, "ill": 0.7}`` gives quality-adjusted years. A state in which nothing
            accumulates is worth 0 unless it is named.
        prob : float
            The probability of the central intervals.

        Returns
        -------
        DataFrame
            By scenario, and by any group of `by`: ``estimate``, ``sd``, ``lower`` and ``upper``.

        Examples
        --------
        The hours of work in the next eight, for a machine that is idle now:

        >>> import mmlr_bayes as mb
        >>> env = mb.Environment({("idle", "busy"): 0.5, ("busy", "idle"): 0.5})
        >>> fit = mb.Model("y ~ 1", mb.simulate(env, [[1, 5]], 1, seed=1), env).fit_gls()
        >>> future = fit.forecast({"start": ["idle"]}, 8)
        >>> future.total(values={"idle": 0, "busy": 1})["estimate"].round(2).to_dict()
        {'as given': 3.5}
        """
        found = [self._estimate.total, self._draws.total]
        if values is not None:
            prices = read_values(values, self._layout)
            endless = np.isinf(self._draws.time).any(axis=(0, 2)) & (prices != 0)
            states = [self._layout.states[j] for j in np.flatnonzero(endless)]
            if states:
                raise InputError(
                    "The total does not converge: with an infinite horizon and no discount, the "
                    f"time in {listing(states)} has no end. Give it the value 0."
                )
            times = self._estimate.time, self._draws.time
            found = [prices[prices != 0] @ time[:, prices != 0] for time in times]
        return self._table(found[0], found[1], baseline, prob)

    @readable
    def time(self, baseline: Hashable | None = None, prob: float = 0.95) -> pd.DataFrame:
        """Estimate the discounted time in each state, for the average row.

        With known rates it is exact. With an infinite horizon and no discount, the time in a state
        such as death is infinite, and has no difference.

        Parameters
        ----------
        baseline, prob
            As in `total`.

        Returns
        -------
        DataFrame
            By scenario, any group and state: ``estimate``, ``sd``, ``lower`` and ``upper``.

        Examples
        --------
        >>> import mmlr_bayes as mb
        >>> env = mb.Environment({("idle", "busy"): 0.5, ("busy", "idle"): 0.5})
        >>> fit = mb.Model("y ~ 1", mb.simulate(env, [[1, 5]], 1, seed=1), env).fit_gls()
        >>> fit.forecast({"start": ["idle"]}, 8).time()["estimate"].round(2).to_dict()
        {('as given', 'idle'): 4.5, ('as given', 'busy'): 3.5}
        """
        return self._table(self._estimate.time, self._draws.time, baseline, prob)

    @property
    def draws(self) -> xr.Dataset:
        """The draws behind the intervals, as an xarray Dataset.

        ``total`` is by scenario. ``time`` and ``entries``, the expected number of jumps into a
        state, are by scenario and state. All are discounted. The scenarios share each draw's
        parameters, so their differences and ratios can be taken draw by draw. With `by`, each has
        an axis for that column after the scenario's.
        """
        labels = {"scenario": state_index(self._scenarios, "scenario")}
        lines = self._cohort.lines[:, 0]
        axes = ["scenario"]
        found = self._draws
        groups = self._cohort.grouping.labels
        if groups is not None:
            found = self._with_entries
            axis = axis_name(groups.name)
            axes.append(axis)
            lines = self._cohort.lines
            labels[axis] = groups.rename(axis)
        arrays = {
            name: (
                (*axes, "state")[: len(axes) + values.ndim - 2],
                np.moveaxis(values[lines], -1, 0)[None],
            )
            for name, values in found._asdict().items()
        }
        return dataset(arrays, self._cohort.design.coords | labels)

    @cached_property
    def _with_entries(self) -> Totals:
        """A forecast with `by` leaves the entries out at first, to save memory."""
        return totals(self._cohort, self._source.draws, self._horizon)

    def plot(self, *, prob: float = 0.95) -> Figure:
        """Plot the running total, and the share of the rows in each state, as time goes on.

        With an infinite horizon, the plot ends when 99% of the discounted time has passed. It
        shows the average of all the rows, whatever `by` is.

        Parameters
        ----------
        prob : float
            The probability of the bands, which come from 400 of the draws.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import mmlr_bayes as mb
        >>> env = mb.Environment({("idle", "busy"): 0.5, ("busy", "idle"): 0.5})
        >>> fit = mb.Model("y ~ 1", mb.simulate(env, [[1, 5]], 1, seed=1), env).fit_gls()
        >>> figure = fit.forecast({"start": ["idle"]}, 8).plot()
        """
        from mmlr_bayes.plots.forecast import plot_forecast

        ends = tails(prob)
        source = self._source
        end = self._horizon if np.isfinite(self._horizon) else self._reach(0.99)
        if not end:
            raise InputError("No time passes in this forecast, so there is nothing to plot.")
        # The shares move fastest at first.
        times = end * np.linspace(0, 1, _PLOT_STEPS + 1) ** 1.5
        times = np.unique(list(map(source.draws.chains.on_grid, times)))
        cohort = self._cohort.overall
        some = source.draws.take(np.arange(min(len(source.draws), _PLOT_DRAWS)))
        with showing_progress(self._progressbar):
            drawn = course(cohort, some, times)
            centres = drawn if source.posterior else course(cohort, source.estimate, times)
        total, shares = (
            _with_limits(centre.mean(axis=-1), np.quantile(draws, ends, axis=-1))
            for centre, draws in zip(centres, drawn, strict=True)
        )
        response = self._cohort.design.response.names[0]
        label = f"{'discounted total' if some.discount else 'total'} of {response}"
        states = self._layout.states
        time_label = f"time from now{self._unit}"
        return plot_forecast(times, total, shares, self._scenarios, states, label, prob, time_label)

    def _table(
        self, estimate: Floats, draws: Floats, baseline: Hashable | None, prob: float
    ) -> pd.DataFrame:
        ends = tails(prob)
        names = list(self._scenarios)
        lines = self._cohort.lines
        bases = None
        if baseline is not None:
            place = self._place(baseline)
            bases = np.tile(lines[place], len(lines) - 1)
            lines = np.delete(lines, place, axis=0)
            del names[place]

        def chosen(values: Floats, part: slice) -> Floats:
            own = values[lines.ravel()[part]]
            own = own if bases is None else _differences(own, values[bases[part]])
            return own.reshape(-1, own.shape[-1])

        with np.errstate(invalid="ignore"):  # A time without end has no sd and no difference.
            parts = [
                self._figures(chosen(estimate, part), chosen(draws, part), ends)
                for part in blocks(lines.size, _LINES_AT_A_TIME)
            ]
        axes = [state_index(names, "scenario"), self._cohort.grouping.labels]
        axes.append(state_index(self._layout.states) if draws.ndim == 3 else None)
        first, *more = (axis for axis in axes if axis is not None)
        index = pd.MultiIndex.from_product([first, *more]) if more else first
        return pd.DataFrame(np.vstack(parts), index, ["estimate", "sd", "lower", "upper"])

    def _figures(self, estimate: Floats, draws: Floats, ends: tuple[float, float]) -> Floats:
        # Known rates give every draw the same time, which is then reported as exact.
        alike = np.isclose(draws, draws[:, :1], rtol=1e-9, atol=0).all(axis=1)
        centre = draws.mean(axis=1) if self._source.posterior else estimate.ravel()
        exact = alike & np.isclose(centre, draws[:, 0], rtol=1e-9, atol=0)
        limits = np.where(alike, draws[:, 0], np.quantile(draws, ends, axis=1))
        _, lower, upper = _with_limits(centre, np.where(exact, centre, limits))
        sd = np.where(exact & np.isfinite(centre), 0, draws.std(axis=1, ddof=1))
        return np.column_stack([centre, sd, lower, upper])

    def _place(self, baseline: Hashable) -> int:
        names = self._scenarios
        if baseline not in names:
            raise InputError(
                f"⟦baseline={baseline!r}⟧ is not among the scenarios {listing(names, 20)}."
                f"{did_you_mean(baseline, names)}"
            )
        if len(names) == 1:
            raise InputError(f"{baseline!r} is the only scenario, so nothing can differ from it.")
        return names.index(baseline)

    def _reach(self, share: float) -> float:
        return settling_time(self._cohort.overall, self._source.estimate, share)

    @cached_property
    def _remarks(self) -> list[str]:
        source = self._source
        horizon = self._horizon
        reach = horizon if np.isfinite(horizon) else self._reach(0.95)
        own = list(notes(self._cohort.overall, horizon, reach))
        discount = source.draws.discount
        if discount:
            length = horizon
            if np.isinf(horizon):
                length = undiscounted_reach(self._cohort.overall, source.estimate, 0.95)
            own += steep_discount(discount, length, self._cohort.design.columns.time_unit)
        doubts = source.doubts()
        # Such a note's advice is about forecasts.
        noted = [
            f"{parts_of(f).headline} {parts_of(f).advice}" for f in doubts if f.status == "note"
        ]
        return [*headlines(doubts, "forecasts", str), *(f"Note: {text}" for text in [*noted, *own])]

    @property
    def _unit(self) -> str:
        """The unit of time, in brackets after a space, if the model names one."""
        unit = self._cohort.design.columns.time_unit
        return f" ({unit})" if unit else ""

    def _heading(self) -> str:
        heading = f"Expected total of {self._cohort.design.response.names[0]}"
        if np.isfinite(self._horizon):
            heading += f" over a time of {number(self._horizon)}{self._unit}"
        else:
            heading += " without end"
        discount = self._source.draws.discount
        if discount:
            heading += f", discounted at {100 * discount:g}%"
            if self._unit:
                heading += f" in each unit of time{self._unit}"
        return heading

    def _about(self, prob: float) -> str:
        cohort = self._cohort
        weight, _, groups = cohort.grouping
        average = "average" if (weight == 1).all() else "weighted average"
        rows = "the one row" if len(weight) == 1 else f"the {average} of {len(weight):,} rows"
        if groups is not None:
            rows = f"the {average} row of each {groups.name!r}"
        moving = " and ".join(f"{name!r} advances by {v:g}" for name, v in cohort.advance.items())
        moving = moving and f" In each unit of time, {moving}."
        if cohort.fresh and cohort.design.rows.spans.scheme.shapes is not None:
            moving += " Each row starts as a stay begins."
        return (
            f"The figures are for {rows}, by {self._source.label}, with {100 * prob:g}% intervals "
            f"from {len(self._source.draws):,} draws.{moving}"
        )

    def _parts(
        self,
        baseline: Hashable | None = None,
        values: Any = None,
        prob: float = 0.95,
        voice: Voice = PYTHON,
    ) -> tuple[str, list[Part]]:
        if baseline is None:
            baseline = self._scenarios[0]
        else:
            self._place(baseline)  # It is refused even where nothing would be compared with it.
        parts: list[Part] = [self.total(prob=prob)]
        compared = len(self._scenarios) > 1
        if compared:
            parts += [f"The difference from {baseline!r}:", self.total(baseline, prob=prob)]
        if values is not None:
            parts += ["The total of the states' values:", self.total(None, values, prob)]
            if compared:
                parts += [f"Its difference from {baseline!r}:", self.total(baseline, values, prob)]
        kind = "discounted time" if self._source.draws.discount else "time"
        parts += [f"The {kind} in each state:", self.time(prob=prob), self._about(prob)]
        if self._cohort.grouping.labels is not None:
            parts = [
                p for part in parts for p in ([part] if isinstance(part, str) else _shortened(part))
            ]
        return self._heading(), [*parts, *map(voice, self._remarks)]


def _with_limits(centre: Floats, limits: Floats) -> Floats:
    """Stack an estimate and its limits, which are widened to hold it.

    A rate that is estimated at zero is positive in every draw, so all draws can lie to one side.
    """
    return np.array([centre, np.minimum(limits[0], centre), np.maximum(limits[1], centre)])


def _differences(values: Floats, bases: Floats) -> Floats:
    """What is left of equal sums is rounding."""
    return np.where(np.abs(values - bases) < 1e-9 * np.abs(bases), 0, values - bases)


def _shortened(table: pd.DataFrame) -> list[Part]:
    if len(table) <= _SHOWN:
        return [table]
    return [table[: _SHOWN // 2], f"These are the first of {len(table):,} lines."]


def as_printed(
    future: Forecast, baseline: Hashable | None, values: Any, prob: float, voice: Voice
) -> str:
    """Lay a forecast out as printing does, but with these options and in any voice."""
    return as_text(*future._parts(baseline, values, prob, voice))  # noqa: SLF001
