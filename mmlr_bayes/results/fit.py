"""What every kind of fit can do."""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.arguments import check_choice, check_count, make_rng, tails
from mmlr_bayes._helpers.display import Displayed, Part
from mmlr_bayes._helpers.threads import thread_map
from mmlr_bayes._helpers.types import Floats, Ints, Seed, State
from mmlr_bayes.chain.ahead import ChainDraws
from mmlr_bayes.chain.environment import Environment, state_index
from mmlr_bayes.chain.periods import check_horizon
from mmlr_bayes.chain.rate_law import Pairs
from mmlr_bayes.chain.spelling import did_you_mean
from mmlr_bayes.checks import dependence, units
from mmlr_bayes.checks.agreement import Agreement
from mmlr_bayes.checks.case import Case
from mmlr_bayes.checks.diagnosis import Diagnosis, headlines
from mmlr_bayes.checks.registry import IN_DIAGNOSE, announce, run_checks, run_named
from mmlr_bayes.checks.replicates import Replicates, rank_responses, replicate
from mmlr_bayes.design.design import row_labels
from mmlr_bayes.design.layout import Layout
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.errors import InputError, listing
from mmlr_bayes.estimators.derived import Derived, average_drifts, lump_sizes, row_means
from mmlr_bayes.estimators.level_draws import LevelDraws
from mmlr_bayes.findings import Finding
from mmlr_bayes.forecasting.accrual import Futures
from mmlr_bayes.forecasting.cohort import Cohort
from mmlr_bayes.forecasting.lines import Grouping
from mmlr_bayes.forecasting.notes import bearing_on_forecasts
from mmlr_bayes.forecasting.options import read_advance, read_discount, read_horizon, read_scenarios
from mmlr_bayes.likelihood.sojourns import predictive_draws
from mmlr_bayes.rates.rates_fit import RatesFit
from mmlr_bayes.results import export, trees
from mmlr_bayes.results.forecast import Forecast, Source
from mmlr_bayes.results.holding_out import Refittable, validate
from mmlr_bayes.results.prediction import (
    level_table,
    mean_draws,
    mean_levels,
    predictive_interval,
    split_variance,
    with_zeros,
)
from mmlr_bayes.results.row_draws import draw_sojourns, sojourn_stride
from mmlr_bayes.results.sweep import sweep
from mmlr_bayes.results.unpaired import widen_for_rates
from mmlr_bayes.results.validation import Validation
from mmlr_bayes.tables.columns import as_frame

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

NO_ORIGIN = (
    "This fit cannot be validated, because its file lacks the options that the model was made "
    "with. Older versions did not save them. Fit the model again."
)


class Fit(Displayed):
    """A fitted model. `GLSFit`, `MLEFit` and `BayesFit` share these members.

    Methods that simulate are repeatable: without a `seed` they use the fit's own.

    Examples
    --------
    >>> import mmlr_bayes as mb
    >>> env = mb.Environment({("dry", "wet"): 0.3, ("wet", "dry"): 0.5})
    >>> rows = mb.simulate(env, [[1, 6], [0, 2]], 1, n=5000, seed=1)
    >>> fit = mb.Model("y ~ x1", rows, env).fit_gls("variance")
    >>> fit.beta.round().abs()
    state      dry  wet
    term
    Intercept  1.0  6.0
    x1         0.0  2.0
    >>> round(fit.sigma)
    1
    """

    _origin: Refittable | None = None

    def __init__(self, case: Case, seed: int = 0) -> None:
        # The mode, the means to find it and what the survey has found are large, and go no further.
        self._case = replace(case, survey=replace(case.survey), search=None, best_mode=None)
        self._design = case.design
        self._seed = seed
        self._findings = case.findings

    @property
    def label(self) -> str:
        """A short name of the estimator."""
        raise NotImplementedError

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """Tabulate the parameters.

        Parameters
        ----------
        prob : float
            The probability of the central intervals.

        Returns
        -------
        DataFrame
            A row for each parameter: ``estimate``, ``sd``, ``lower`` and ``upper``, and for a
            Bayesian fit bulk ``ess`` and ``r_hat``. A frequentist interval for σ is made on the
            log scale.

        Examples
        --------
        >>> import mmlr_bayes as mb
        >>> rows, env = mb.datasets.load_paper(), mb.datasets.paper_environment()
        >>> table = mb.Model("y ~ x1 + x2", rows, env).fit_gls().summary(prob=0.9)
        >>> table.loc["sigma", ["lower", "upper"]].round(1).to_dict()
        {'lower': 20.2, 'upper': 46.1}
        """
        return self._summary(tails(prob))

    def _summary(self, levels: tuple[float, float]) -> pd.DataFrame:
        raise NotImplementedError

    @property
    def _layout(self) -> Layout:
        """The parameters that the fit reports."""
        return self._design.layout

    @property
    def _estimates(self) -> Floats:
        """The reported estimate."""
        raise NotImplementedError

    @property
    def _fixed_rate_draws(self) -> Floats:
        """Draws (chain, draw, parameter) of the design's parameters, at the estimated rates.

        The checks use these, since they ask whether the fit agrees with those rates.
        """
        raise NotImplementedError

    @property
    def _paired_draws(self) -> Pairs:
        """The same draws, each moved to rates of its own if the rates were estimated."""
        raise NotImplementedError

    def _sample(self, count: int, rng: np.random.Generator) -> Pairs:
        """Return up to so many flat draws of the reported parameters, in a random order."""
        raise NotImplementedError

    @property
    def _unpaired(self) -> bool:
        """Whether the rates were estimated, but the fit comes from a file that has no pairs."""
        raise NotImplementedError

    @property
    def _fixed_rate_estimates(self) -> Floats:
        """The estimate at the estimated rates."""
        return self._estimates

    @property
    def _sigma_holds_sojourns(self) -> bool:
        """Whether the reported σ is more than the noise."""
        return False

    @cached_property
    def _levels(self) -> LevelDraws:
        return LevelDraws(self._design.rows)

    @property
    def _central(self) -> Pairs:
        """Flat draws over which the reported estimates are averages."""
        return Pairs(self._estimates[None])

    def _at_levels(self, rows: Rows) -> Rows:
        """Take the estimates of any levels as known."""
        if rows.level is None:
            return rows
        units, codes = np.unique(rows.level, return_inverse=True)
        return rows.at_levels(mean_levels(self._central, self._levels, units)[codes])

    def _mean(self, rows: Rows) -> Floats:
        """The estimate of each row's expected response."""
        return self._at_levels(rows).mean(self._estimates)

    def _cov(self) -> Floats:
        raise NotImplementedError

    def _derive(self, quantities: Derived, levels: tuple[float, float]) -> pd.DataFrame:
        """Tabulate the estimate, sd and interval of each."""
        raise NotImplementedError

    def _derive_all(self, parts: Iterable[Derived], prob: float) -> pd.DataFrame:
        derive = partial(self._derive, levels=tails(prob))
        return pd.concat(thread_map(derive, parts, "Finding intervals"), ignore_index=True)

    def _stored(self, full: bool) -> tuple[dict[str, Any], dict[str, Any]]:
        """The settings and arrays that this kind of fit adds to a file."""
        raise NotImplementedError

    @property
    def beta(self) -> pd.DataFrame:
        """The coefficients, term × state; posterior means for a Bayesian fit.

        Outside the Gaussian family they are those of the log drift. Inactive states have none.
        """
        layout = self._layout
        terms = pd.Index(layout.terms, name="term")
        return pd.DataFrame(self._estimates[layout.cells], terms, state_index(layout.active))

    @property
    def sigma(self) -> Any:
        """The noise over a unit of time: a float, or a Series with ``noise_by_state``.

        With a noise formula it is the value at the mean of the noise regressors. For the paper's
        GLS it is the paper's σ̂, which contains the sojourn randomness too. In the gamma and
        negative binomial families it is a coefficient of variation, and for Poisson counts None.
        In the Tweedie family its square is the dispersion over a unit of time.
        """
        values = self._estimates[self._layout.sigma]
        if not len(values):
            return None
        if self._layout.noise_by_state:
            return pd.Series(values, state_index(self._layout.active), name="sigma", copy=True)
        return float(values[0])

    @property
    def power(self) -> float | None:
        """The Tweedie family's power, given or estimated; None in any other fit."""
        return self._layout.family.power

    def lumps(self, prob: float = 0.95) -> pd.DataFrame:
        """Estimate the amount at each jump or entry that the model's ``lumps`` names.

        Parameters
        ----------
        prob : float
            The probability of the central intervals.

        Returns
        -------
        DataFrame
            In the order given: ``estimate``, ``sd``, ``lower`` and ``upper``, in the units of the
            response whatever the family. Without lumps it has no rows.

        Examples
        --------
        >>> import mmlr_bayes as mb
        >>> env = mb.Environment({("off", "on"): 0.5, ("on", "off"): 0.5})
        >>> rows = mb.simulate(env, [[0, 3]], 1, n=40_000, lumps={"on": 10}, seed=1)
        >>> fit = mb.Model("y ~ 1", rows, env, lumps=["on"]).fit_gls("variance")
        >>> fit.lumps()["estimate"].round().to_dict()
        {'on': 10.0}
        """
        levels = tails(prob)
        layout = self._layout
        index = state_index(layout.lump_labels, "lump")
        if not layout.lumps:
            return pd.DataFrame(None, index, ["estimate", "sd", "lower", "upper"], dtype=float)
        return self._derive(lump_sizes(layout), levels).set_axis(index)

    def levels(self, prob: float = 0.95) -> pd.DataFrame:
        """Estimate each unit's level, for a formula with ``(1 | id)``.

        A level is added to xβ in every state, so under a log link it multiplies the drifts by its
        exponential. The intervals include the error of the coefficients and of the spread.

        Parameters
        ----------
        prob : float
            The probability of the central intervals.

        Returns
        -------
        DataFrame
            By unit: ``estimate``, ``sd``, ``lower`` and ``upper``.

        Examples
        --------
        >>> import mmlr_bayes as mb
        >>> env = mb.Environment({("idle", "busy"): 0.5, ("busy", "idle"): 0.5})
        >>> formula, shops = "y ~ 1 + (1 | shop)", {"shop": list(range(30)) * 50}
        >>> rows = mb.simulate(env, [[5, 8]], 1, shops, formula=formula, spread=2, seed=1)
        >>> levels = mb.Model(formula, rows, env).fit_gls("variance").levels()
        >>> truth = rows.groupby("shop")["level_shop"].first()
        >>> bool(levels["estimate"].corr(truth) > 0.9)
        True
        """
        if not self._levels.count:
            raise InputError(
                "This model has no levels. To give each unit one, add a term such as (1 | id) to "
                "the formula."
            )
        table = level_table(self._paired_draws.flat, self._levels, prob, self._rng(stream=7))
        estimate = mean_levels(self._central, self._levels, np.arange(len(table)))
        return table.assign(estimate=estimate).set_axis(self._design.unit_labels)

    def plot_levels(self, *, prob: float = 0.95) -> Figure:
        """Plot the units' levels in order, with their intervals. Up to 40 units are named.

        Parameters
        ----------
        prob : float
            The probability of the intervals.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import mmlr_bayes as mb
        >>> env = mb.Environment({("idle", "busy"): 0.5, ("busy", "idle"): 0.5})
        >>> formula, shops = "y ~ 1 + (1 | shop)", {"shop": list(range(30)) * 50}
        >>> rows = mb.simulate(env, [[5, 8]], 1, shops, formula=formula, spread=2, seed=1)
        >>> mb.Model(formula, rows, env).fit_gls("variance").plot_levels().savefig("levels.png")
        """
        from mmlr_bayes.plots.levels import plot_levels

        return plot_levels(self.levels(prob), prob, self._layout.family.linear)

    @property
    def environment(self) -> Environment:
        """The chain that the fit used."""
        return self._design.env

    @property
    def rates_fit(self) -> RatesFit | None:
        """The estimate of the rates, if the model made one or was given one.

        A fit from a file of format version 1 or 2 has none.
        """
        return self._design.rates_fit

    @property
    def data(self) -> pd.DataFrame:
        """The columns and rows that the fit used."""
        return self._design.data.copy()

    @property
    def agreement(self) -> Agreement | None:
        """The test of an exact fit against GLS, or None where it does not apply."""
        return next((f._parts.test for f in self._findings if f._parts.test), None)

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the parameters, labelled as `summary`, whose ``sd`` it matches."""
        names = pd.Index(self._layout.names, name="parameter")
        return pd.DataFrame(self._cov(), names, names)

    @property
    def residuals(self) -> pd.Series:
        """Each row's response less its mean, which includes its unit's estimated level, if any.

        The rows after a death are here, with a mean of 0.
        """
        rows, fitted = self._design.new_rows(None)
        values = with_zeros(rows.y - self._mean(rows), fitted)
        if self._design.aside:
            values[~fitted.to_numpy()] = self._design.aside.y
        return pd.Series(values, fitted.index, name="residual")

    def effects(
        self, new: Any = None, *, baseline: State | None = None, prob: float = 0.95
    ) -> pd.DataFrame:
        """Estimate each state's drift, averaged over the rows by duration.

        Every state is averaged over the same rows, so a difference is that of the state alone. With
        levels, the drifts are those of the population's average unit.

        Parameters
        ----------
        new : DataFrame, optional
            The regressors; by default the training rows. Without a duration, rows count equally.
        baseline : state, optional
            Give the other states' differences from this one instead.
        prob : float
            The probability of the central intervals.

        Returns
        -------
        DataFrame
            By state: ``estimate``, ``sd``, ``lower`` and ``upper``, per unit of time.

        Examples
        --------
        >>> import mmlr_bayes as mb
        >>> env = mb.Environment({("dry", "wet"): 0.3, ("wet", "dry"): 0.5})
        >>> rows = mb.simulate(env, [[1, 6], [0, 2]], 1, n=20_000, seed=1)
        >>> fit = mb.Model("y ~ x1", rows, env).fit_gls("variance")
        >>> fit.effects()["estimate"].round().to_dict()
        {'dry': 1.0, 'wet': 6.0}
        >>> fit.effects({"x1": [2]}, baseline="dry")["estimate"].round().to_dict()
        {'wet': 9.0}
        """
        states = list(self._layout.states)
        drifts = average_drifts(self._layout, *self._design.weighted_regressors(new))
        if baseline is not None:
            if baseline not in states:
                raise InputError(
                    f"baseline={baseline!r} is not among the states {listing(states, 20)}."
                    f"{did_you_mean(baseline, states)}"
                )
            place = states.index(baseline)
            unit = np.eye(len(states))
            drifts = drifts.combined(np.delete(unit - unit[place], place, axis=0))
            del states[place]
        return self._derive(drifts, tails(prob)).set_axis(state_index(states))

    def plot_effects(self, column: Hashable, *, prob: float = 0.95) -> Figure:
        """Plot each state's drift against one column, averaged over the others as in `effects`.

        Parameters
        ----------
        column : column name
            One that the formula's right side reads. With up to 12 values it is drawn at those.
        prob : float
            The probability of the bands.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import mmlr_bayes as mb
        >>> fit = mb.Model("y ~ x1 + x2", mb.datasets.simulate_paper(600, seed=1)).fit_gls()
        >>> fit.plot_effects("x1").savefig("effects.png")
        """
        from mmlr_bayes.plots.drifts import plot_drifts

        values, drifts = sweep(self._design, column)
        table = self._derive_all(drifts, prob)
        response = self._design.response.names[0]
        return plot_drifts(values, table, self._layout.states, response, prob)

    def predict(
        self, new: Any = None, prob: float = 0.95, *, seed: Seed = None, interval: str = "response"
    ) -> pd.DataFrame:
        """Predict the response, allowing for noise and for unknown sojourns, parameters and rates.

        Parameters
        ----------
        new : DataFrame, optional
            The regressors and the duration; by default the training rows. Start and end states
            are used where present. A response is ignored. A duration of 0 gives 0. With levels, a
            unit that was not fitted, or a row without one, draws its level from the population.
        prob : float
            The probability of the central intervals.
        seed : int or numpy.random.Generator, optional
        interval : {"response", "mean"}
            "mean" gives an interval for the row's expected response, which allows for the error
            in the coefficients and in estimated rates.

        Returns
        -------
        DataFrame
            ``mean``, ``lower`` and ``upper``, with the index of `new`.

        Examples
        --------
        >>> import mmlr_bayes as mb
        >>> rows, env = mb.datasets.load_paper(), mb.datasets.paper_environment()
        >>> fit = mb.Model("y ~ x1 + x2", rows, env).fit_gls()
        >>> new = {"x1": [4], "x2": [2], "duration": [5], "start": [0]}
        >>> list(fit.predict(new))
        ['mean', 'lower', 'upper']
        >>> fit.predict(new, interval="mean").round()
            mean  lower  upper
        0  123.0   43.0  203.0
        """
        check_choice("interval", interval, ("response", "mean"))
        rows, running = self._new_rows(new, of_response=interval == "response")
        draws = self._paired_draws.flat
        rng = self._rng(seed)
        if interval == "response":
            limits = predictive_interval(rows, draws, self._levels, prob, rng)
        elif rows.level is not None:
            parts = mean_draws(rows, draws, self._levels, rng)
            limits = np.hstack([np.quantile(part, tails(prob), axis=0) for part in parts])
        else:
            table = self._derive_all(row_means(rows), prob)
            if self._unpaired and rows.latent:
                uncertain = replace(rows, rate_error=self._design.rows.rate_error)
                table = widen_for_rates(table, uncertain, self._estimates, prob)
            limits = table[["lower", "upper"]].to_numpy().T
        values = np.vstack([self._mean(rows), limits])
        values = with_zeros(values, running)
        return pd.DataFrame(values.T, running.index, ["mean", "lower", "upper"])

    def predict_draws(self, new: Any = None, *, seed: Seed = None) -> xr.DataArray:
        """Draw the response, with a fresh path for each draw.

        Parameters
        ----------
        new, seed
            As in `predict`.

        Returns
        -------
        DataArray
            With dimensions chain, draw and obs.

        Examples
        --------
        The chance of a total above 15 in the next four hours:

        >>> import mmlr_bayes as mb
        >>> env = mb.Environment({("dry", "wet"): 0.3, ("wet", "dry"): 0.5})
        >>> rows = mb.simulate(env, [[1, 6], [0, 2]], 1, n=500, seed=1)
        >>> fit = mb.Model("y ~ x1", rows, env).fit_gls("variance")
        >>> draws = fit.predict_draws({"x1": [0], "duration": [4], "start": ["dry"]})
        >>> chance_of_over_15 = float((draws > 15).mean())
        >>> draws.dims
        ('chain', 'draw', 'obs')
        """
        rows, running = self._new_rows(new)
        rng = self._rng(seed)
        draws = predictive_draws(*self._levels.joined(rows, self._paired_draws, rng), rng)
        draws = with_zeros(draws, running)
        return trees.dataset({"y": draws}, {"obs": row_labels(running.index)})["y"]

    def forecast(
        self,
        new: Any,
        horizon: float,
        *,
        discount: float = 0.0,
        scenarios: Mapping[Any, Mapping[Any, Any]] | None = None,
        advance: Mapping[Any, float] | None = None,
        draws: int | None = None,
        seed: Seed = None,
        progressbar: bool = True,
        by: Hashable | None = None,
        weights: Hashable | None = None,
        fresh_start: bool | None = None,
    ) -> Forecast:
        """Forecast the total, and the time in each state, for the average of some rows.

        The intervals allow for the error in the coefficients, the lumps and any estimated rates.

        Parameters
        ----------
        new : DataFrame or None
            A row for each unit as it is now: its start state, and the columns of the formula and
            of the rates. None takes the training rows. Durations and end states are ignored.
        horizon : float
            How far to look ahead, in the unit of the durations. It may be ``np.inf``.
        discount : float
            With 0.03, an amount at time s counts exp(-0.03 s).
        scenarios : dict, optional
            The columns that each scenario sets, as in ``{"usual": {"treated": 0}, "new":
            {"treated": 1}}``. ``"start"`` may be one. Give one value, or one for each row.
            A pair of states multiplies that rate, as in ``{("well", "ill"): 0.5}``.
        advance : dict, optional
            The columns that grow with time, and by how much in a unit of it, as in ``{"age": 1}``.
        draws : int, optional
            By default 4,000 for a few distinct rows, and 1,000 for many. A posterior gives no
            more than it has.
        seed : int or numpy.random.Generator, optional
        progressbar : bool
            Show the progress if it takes more than a few seconds.
        by : column name, optional
            Give the figures for each of its values, such as each unit or each ward.
        weights : column name, optional
            The number of units that each row stands for in an average.
        fresh_start : bool, optional
            With two phases, whether the rows start as a stay begins. By default, they do if the
            rates were estimated with ``fresh_start=True``.

        Returns
        -------
        Forecast

        Examples
        --------
        A machine wears out and is scrapped. What will it cost until then, at either load?

        >>> import numpy as np
        >>> import mmlr_bayes as mb
        >>> env = mb.Environment({("sound", "worn"): 0.25, ("worn", "scrap"): 0.5})
        >>> loads = {"load": np.tile([0, 1], 20_000), "start": np.repeat(["sound", "worn"], 20_000)}
        >>> rows = mb.simulate(env, [[2, 6], [1, 3]], 1, loads, exact_entry=["scrap"], seed=1)
        >>> fit = mb.Model("y ~ load", rows, env, exact_entry=["scrap"]).fit_gls()
        >>> scenarios = {"light": {"load": 0}, "heavy": {"load": 1}}
        >>> future = fit.forecast({"start": ["sound"]}, np.inf, scenarios=scenarios)
        >>> future.total()["estimate"].round().to_dict()
        {'light': 20.0, 'heavy': 30.0}
        """
        design = self._design
        if design.rates == "none" and len(design.layout.states) > 1:
            raise InputError(
                "A forecast needs the rates at which the states change, but this model was fitted "
                "to measured sojourns without any. Give it an Environment, or the result of "
                "estimate_rates, and fit it again."
            )
        horizon = read_horizon(horizon, design.columns.time_unit)
        discount = read_discount(discount)
        if fresh_start not in (None, True, False):
            raise InputError(f"⟦fresh_start⟧ must be True, False or None; got {fresh_start!r}.")
        settings = read_scenarios(scenarios, design)
        scheme = design.rows.spans.scheme
        check_horizon(horizon, scheme.period)
        frame = design.data if new is None else as_frame(new)
        if not len(frame):
            raise InputError("There are no rows to average over.")
        fresh = design.fresh_start if fresh_start is None else bool(fresh_start)
        moving = read_advance(advance, design)
        grouping = Grouping.of(frame, by, weights)
        cohort = Cohort.of(design, frame, settings, moving, grouping, fresh)
        if draws is None:
            draws = 4000 if max(len(cohort), cohort.line_count) <= 100 else 1000
        check_count("draws", draws, 2)
        rng = self._rng(seed, stream=5)
        pairs = self._sample(draws, rng)
        chains = ChainDraws.of(scheme), self._chains(pairs, rng)
        estimate, drawn = (
            Futures(self._layout, theta, own.dividing(horizon), discount)
            for theta, own in zip((self._estimates[None], pairs.theta), chains, strict=True)
        )
        units = cohort.units
        if units is not None:
            estimate = estimate.with_levels(mean_levels(self._central, self._levels, units)[None])
            drawn = drawn.with_levels(self._levels.draw(pairs, units, rng, cohort.crowds))
        posterior = self._case.draws is not None
        source = Source(self.label, posterior, estimate, drawn, partial(getattr, self, "_doubts"))
        return Forecast(source, cohort, list(settings), horizon, progressbar)

    def _chains(self, pairs: Pairs, rng: np.random.Generator) -> ChainDraws:
        """Measured sojourns, or an older file, leave flat draws without rates of their own."""
        theta, rates, law, _ = pairs
        rows = self._design.rows
        if rates is None and (error := rows.rate_error) and len(error.law.cells):
            rates = error.law.draw(rng, len(theta), rows.spans)
            law = error.law
        return ChainDraws.of(rows.spans.scheme, law, rates)

    def validate(
        self,
        by: str = "groups",
        horizon: float | None = None,
        folds: int = 5,
        prob: float = 0.9,
        seed: Seed = 1,
        *,
        executor: Executor | None = None,
        progressbar: bool = True,
    ) -> Validation:
        """Score the model on rows that it was not fitted to, beside naive baselines.

        Everything that the fit estimated is estimated again without those rows, a posterior by the
        Laplace method where that holds. They are then predicted from their start state alone.

        Parameters
        ----------
        by : {"groups", "time"}
            "groups" holds out whole groups, or units if there are no groups, or else rows. "time"
            holds out the later half of each unit's rows, in a single fold.
        horizon : float, optional
            Join rows that follow each other into stretches of about this length, and predict each
            one's total. By default single rows are predicted.
        folds : int
            The number of refits, with ``by="groups"``.
        prob : float
            The probability of the intervals.
        seed : int or numpy.random.Generator, optional
            It alone decides the folds and the draws, whatever the executor.
        executor : concurrent.futures.Executor, optional
            As in `study`. By default, one fold is fitted at a time.
        progressbar : bool
            Show the progress if it takes more than a few seconds.

        Returns
        -------
        Validation

        Warns
        -----
        MMLRWarning
            If some rows cannot be scored, as when the other folds lack a state or a category.

        Examples
        --------
        >>> import mmlr_bayes as mb
        >>> model = mb.Model("y ~ x1 + x2", mb.datasets.simulate_paper(600, seed=1))
        >>> table = model.fit_gls().validate().table
        >>> table["crps"].sort_values().index.tolist()  # The best comes first.
        ['model', 'overall pace']
        """
        origins = {"model": self._required_origin}
        return validate(origins, (by, horizon, folds), prob, seed, executor, progressbar)

    @property
    def _required_origin(self) -> Refittable:
        if self._origin is None:
            raise InputError(NO_ORIGIN)
        return self._origin

    @cached_property
    def _doubts(self) -> list[Finding]:
        """The findings that bear on a forecast, some of which a fit leaves to `diagnose`."""
        later = run_checks(
            self._finished_case(), IN_DIAGNOSE, only=("memory", "levels", "mean", "rates")
        )
        return bearing_on_forecasts(self._design, later.findings, self._unpaired)

    def variance_split(self, prob: float = 0.95) -> pd.DataFrame:
        """Split what the paper's σ̂² estimates into σ² and sojourn randomness, mean(r'Cr / t).

        Parameters
        ----------
        prob : float
            The probability of the central intervals.

        Returns
        -------
        DataFrame
            Rows "noise", "sojourn randomness", any "levels", and "total"; columns ``estimate``,
            ``sd``, ``lower``, ``upper`` and ``share``.

        Warns
        -----
        MMLRWarning
            If the total is at odds with the paper's σ̂².

        Examples
        --------
        >>> import mmlr_bayes as mb
        >>> env = mb.Environment({("dry", "wet"): 0.3, ("wet", "dry"): 0.5})
        >>> rows = mb.simulate(env, [[1, 6], [0, 2]], 1, n=5000, seed=1)
        >>> fit = mb.Model("y ~ x1", rows, env).fit_gls("variance")
        >>> split = fit.variance_split()
        >>> split.index.tolist()
        ['noise', 'sojourn randomness', 'total']
        >>> round(split.loc["noise", "estimate"])
        1
        """
        tails(prob)
        announce(run_named(self._finished_case(), "balance"), final=True)
        return self._split(prob)

    def _split(self, prob: float) -> pd.DataFrame:
        return split_variance(self._design.rows, self._paired_draws.flat, prob)

    def diagnose(self) -> Diagnosis:
        """Run the checks, and say in plain words what they found and what to do next.

        Returns
        -------
        Diagnosis

        Examples
        --------
        A model that leaves out an amount at each change to wet weather:

        >>> import mmlr_bayes as mb
        >>> model = mb.Model("y ~ scheduled + hour", mb.datasets.load_flights())
        >>> model.fit_gls().diagnose()  # doctest: +ELLIPSIS
        Diagnosis: 2 warnings, so this fit may mislead.
        Next, for the warning on mean, fit this model:
            model.update(formula='y ~ scheduled + hour + I(scheduled**2)')
        ...
        """
        return Diagnosis(run_checks(self._finished_case(), IN_DIAGNOSE).findings)

    def _finished_case(self) -> Case:
        return replace(
            self._case,
            survey=replace(self._case.survey),
            point=self._fixed_rate_estimates,
            simulated=lambda: trees.flat(self._fixed_rate_draws),
            replicates=lambda: self._replicates,
        )

    def plot_predictive(self) -> Figure:
        """Plot the response's density against replicates, and the (LOO-)PIT's uniformity.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import mmlr_bayes as mb
        >>> fit = mb.Model("y ~ x1 + x2", mb.datasets.simulate_paper(600, seed=1)).fit_gls()
        >>> fit.plot_predictive().savefig("predictive.png")
        """
        from mmlr_bayes.plots.predictive import plot_predictive

        response = self._design.response.names[0]
        return plot_predictive(self._replicates, response, self._layout.family)

    def plot_residuals(self) -> Figure:
        """Plot standardised residuals against the duration and the fitted value.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import mmlr_bayes as mb
        >>> fit = mb.Model("y ~ x1 + x2", mb.datasets.simulate_paper(600, seed=1)).fit_gls()
        >>> fit.plot_residuals().savefig("residuals.png")
        """
        from mmlr_bayes.plots.residuals import plot_residuals

        theta = np.median(trees.flat(self._fixed_rate_draws), axis=0)
        theta[self._layout.beta] = self._fixed_rate_estimates[self._layout.beta]
        figure = plot_residuals(self._at_levels(self._case.survey.checked_rows), theta)
        if self._levels.count:
            figure.suptitle("Each row helped to estimate its unit's level, which narrows these")
        return figure

    def to_arviz(
        self,
        sojourns: bool = False,
        *,
        seed: Seed = None,
        draws: int | None = None,
        chains: int | None = None,
    ) -> Any:
        """Return the draws in the form that the installed ``import arviz as az`` takes.

        A posterior from Markov chains keeps their shape, and every other fit has the default one
        of 4 × 1,000. The groups with a value for every row are thinned where the rows are many.

        Parameters
        ----------
        sojourns : bool
            Add each row's time in each state, given its response. If they must be thinned, they
            are in a group ``sojourns``, and otherwise in ``posterior``.
        seed : int or numpy.random.Generator, optional
        draws, chains : int, optional
            The draws in each chain, and the chains. ArviZ plots fits side by side only if they have
            one shape, so a posterior of an unusual shape gives a warning unless these are given.
            Its draws are then thinned or repeated, which adds no information.

        Returns
        -------
        arviz.InferenceData, or xarray.DataTree from ArviZ 1 on
            Every fit has ``posterior``, ``posterior_predictive`` and the data. A frequentist one's
            draws come from its sampling distribution. A Bayesian one also has ``prior``,
            ``prior_predictive`` and ``sample_stats``, with ``log_likelihood`` and ``log_prior``
            wherever ArviZ would read them rightly. Any levels are the variable ``level``, along an
            axis with their column's name, or with ``_id`` after it if ArviZ needs that name. The
            predictions then use levels that the rows informed.

        Examples
        --------
        >>> import arviz as az
        >>> import mmlr_bayes as mb
        >>> fit = mb.Model("y ~ x1 + x2", mb.datasets.simulate_paper(600, seed=1)).fit_gls()
        >>> az.summary(fit.to_arviz(), var_names=["beta"]).index[0]
        'beta[Intercept, 0]'
        """
        rng = self._rng(seed, stream=6)
        rows = self._design.rows
        coords = self._design.coords
        shape = export.choose_shape(self._own_shape, chains, draws)
        places = self._places(shape)
        reported, simulating = self._chains_of_draws(places, rng)
        stride = export.row_stride(rows, reported.theta[..., 0].size)
        alike = simulating is reported
        reported, groups = export.with_levels(self._design, self._levels, reported, rng)
        simulating = reported if alike else simulating
        posterior = trees.paired_arrays(self._layout, reported)
        groups |= trees.data_groups(rows, coords)

        def every(step: int) -> tuple[Rows, Pairs]:
            return self._levels.joined(rows, simulating.take(np.s_[:, ::step]), rng)

        if sojourns:
            step = max(stride, sojourn_stride(rows, simulating.theta))
            own, some = every(step)
            drawn = draw_sojourns(own, some.theta, rng)
            if step == 1:
                posterior = trees.with_sojourns(posterior, drawn, rows)
            else:
                groups["sojourns"] = trees.dataset({"sojourn": drawn}, coords, step)
        y = self._predictions_in_hand() if seed is None and shape == self._own_shape else None
        y = predictive_draws(*every(stride), rng) if y is None else y[:, ::stride].copy()
        groups["posterior_predictive"] = trees.dataset({"y": y}, coords, stride)
        groups = {"posterior": trees.dataset(posterior, coords), **groups}
        return export.for_arviz(groups | self._own_groups(places, stride, rng), self._attrs)

    @property
    def _own_shape(self) -> export.Shape:
        return export.SHAPE

    def _places(self, shape: export.Shape) -> Ints:
        """Return the flat draws that ArviZ is given, by (chain, draw)."""
        return np.arange(shape[0] * shape[1]).reshape(shape)

    def _chains_of_draws(self, places: Ints, rng: np.random.Generator) -> tuple[Pairs, Pairs]:
        """Return, by (chain, draw), draws of the reported parameters and those to simulate from."""
        raise NotImplementedError

    def _predictions_in_hand(self) -> Floats | None:
        return None

    def _own_groups(
        self, places: Ints, stride: int, rng: np.random.Generator
    ) -> dict[str, xr.Dataset]:
        return {}

    @property
    def _attrs(self) -> dict[str, Any]:
        raise NotImplementedError

    def save(self, path: str | os.PathLike[str], *, full: bool = False) -> None:
        """Write the fit to one netCDF file, which `load` reads. A failure leaves an old file whole.

        Parameters
        ----------
        path : str or Path
        full : bool
            Store a posterior's draws for each row too. By default they are left out, and made
            again from the seed when they are needed.

        Examples
        --------
        >>> import mmlr_bayes as mb
        >>> fit = mb.Model("y ~ x1 + x2", mb.datasets.simulate_paper(600, seed=1)).fit_gls()
        >>> fit.save("fit.nc")
        >>> mb.load("fit.nc").beta.equals(fit.beta)
        True
        """
        from mmlr_bayes.storage.container import write_file

        settings, arrays = self._stored(full)
        settings |= {"seed": self._seed, "findings": self._findings, "agreement": self.agreement}
        settings["parts"] = [finding._parts._replace(test=None) for finding in self._findings]
        origin = self._origin
        if origin:
            with suppress(InputError):  # An option that cannot be written must not cost the fit.
                settings["origin"], more = origin.stored()
                arrays |= more
        write_file(path, self._design, settings, arrays)

    def _rng(self, seed: Seed = None, stream: int = 1) -> np.random.Generator:
        return np.random.default_rng([self._seed, stream]) if seed is None else make_rng(seed)

    def _named(self, method: str, *details: str) -> str:
        family = self._layout.family
        return f"{method} ({', '.join(details if family.linear else [*details, family.name])})"

    def _new_rows(self, new: Any, of_response: bool = True) -> tuple[Rows, pd.Series]:
        rows, running = self._design.new_rows(new)
        if new is not None and rows.latent:
            announce(units.check(rows))
        if new is not None and of_response:
            announce(dependence.check_length(self._case.survey, self._fixed_rate_estimates, rows))
        return rows, running

    @cached_property
    def _replicates(self) -> Replicates:
        theta = self._fixed_rate_draws
        rng = self._rng()
        theta = theta[:, : max(1000 // len(theta), 1)]
        rows, pairs = self._levels.left_out(self._case.survey.checked, Pairs(theta), rng)
        draws = replicate(rows, pairs.theta, rng)
        return rank_responses(rows, trees.flat(draws), None)

    def _positions(self, labels: Sequence[Hashable] | None) -> Ints:
        obs = self._design.obs
        if labels is None:
            return np.arange(len(obs))
        wanted = list(labels) if pd.api.types.is_list_like(labels) else [labels]
        unknown = [label for label in wanted if label not in obs]
        if unknown:
            raise InputError(f"There is no row {listing(unknown)}. The rows are {listing(obs)}.")
        return obs.get_indexer(pd.Index(wanted))

    def _shown(self) -> pd.DataFrame:
        """The summary, without a column that does not apply to this fit."""
        return self.summary().dropna(axis=1, how="all")

    def _details(self) -> list[Part]:
        return []

    def _parts(self) -> tuple[str, list[Part]]:
        warnings = headlines(self._findings)
        title = f"{self.label}: {self._design.response.formula}"
        parts: list[Part] = [self._design.describe(), self._shown()]
        if self._layout.lumps and not self._layout.family.linear:
            parts += ["The lumps, in the units of the response:", self.lumps()]
        pointer = ["diagnose() says what to do."] if warnings else []
        return title, [*parts, *self._details(), *warnings, *pointer]
