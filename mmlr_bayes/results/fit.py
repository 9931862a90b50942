"""What a user can ask of every kind of fit. The work is done behind it, on a `Fitted`."""

from __future__ import annotations

import os
from collections.abc import Hashable, Mapping
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.arguments import (
    check_probability,
)
from mmlr_bayes._helpers.display import Displayed, Part, readable
from mmlr_bayes._helpers.types import Seed, State
from mmlr_bayes.chain.environment import Environment, state_index
from mmlr_bayes.checks.advice import headlines
from mmlr_bayes.checks.agreement import Agreement
from mmlr_bayes.checks.diagnosis import Diagnosis
from mmlr_bayes.checks.registry import announce, run_named
from mmlr_bayes.errors import InputError
from mmlr_bayes.rates.rates_fit import RatesFit
from mmlr_bayes.results import export, prediction
from mmlr_bayes.results.effects import effect_table, level_table, lump_table
from mmlr_bayes.results.fitted import Fitted
from mmlr_bayes.results.forecast import Forecast
from mmlr_bayes.results.forecasting import make_forecast
from mmlr_bayes.results.holding_out import NO_ORIGIN, Holding, validate
from mmlr_bayes.results.saving import pack_fit
from mmlr_bayes.results.sweep import sweep
from mmlr_bayes.results.validation import Validation
from mmlr_bayes.storage.container import write_container

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure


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

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted

    @property
    def label(self) -> str:
        """A short name of the estimator."""
        return self._fitted.label

    @readable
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
        return self._fitted.summary(prob)

    @property
    @readable
    def beta(self) -> pd.DataFrame:
        """The coefficients, term × state; posterior means for a Bayesian fit.

        Outside the Gaussian family they are those of the log drift. Inactive states have none.
        """
        layout = self._fitted.layout
        terms = pd.Index(layout.terms, name="term")
        return pd.DataFrame(self._fitted.estimates[layout.cells], terms, state_index(layout.active))

    @property
    def sigma(self) -> Any:
        """The noise over a unit of time: a float, or a Series with ``noise_by_state``.

        With a noise formula it is the value at the mean of the noise regressors. For the paper's
        GLS it is the paper's σ̂, which contains the sojourn randomness too. In the gamma and
        negative binomial families it is a coefficient of variation, and for Poisson counts None.
        In the Tweedie family its square is the dispersion over a unit of time.
        """
        layout = self._fitted.layout
        values = self._fitted.estimates[layout.sigma]
        if not len(values):
            return None
        if layout.noise_by_state:
            return pd.Series(values, state_index(layout.active), name="sigma", copy=True)
        return float(values[0])

    @property
    def power(self) -> float | None:
        """The Tweedie family's power, given or estimated; None in any other fit."""
        return self._fitted.layout.family.power

    @readable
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
        return lump_table(self._fitted, prob)

    @readable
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
        return level_table(self._fitted, prob)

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

        return plot_levels(self.levels(prob), prob, self._fitted.layout.link)

    @property
    def environment(self) -> Environment:
        """The chain that the fit used."""
        return self._fitted.design.env

    @property
    def rates_fit(self) -> RatesFit | None:
        """The estimate of the rates, if the model made one or was given one.

        A fit from a file of format version 1 or 2 has none.
        """
        return self._fitted.design.rates_fit

    @property
    def data(self) -> pd.DataFrame:
        """The columns and rows that the fit used."""
        return self._fitted.design.data.copy()

    @property
    def agreement(self) -> Agreement | None:
        """The test of an exact fit against GLS, or None where it does not apply."""
        return self._fitted.agreement

    @property
    @readable
    def cov(self) -> pd.DataFrame:
        """The covariance of the parameters, labelled as `summary`, whose ``sd`` it matches."""
        names = pd.Index(self._fitted.layout.names, name="parameter")
        return pd.DataFrame(self._fitted.cov(), names, names)

    @property
    def residuals(self) -> pd.Series:
        """Each row's response less its mean, which includes its unit's estimated level, if any.

        The rows after a death are here, with a mean of 0.
        """
        return prediction.residuals(self._fitted)

    @readable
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
        return effect_table(self._fitted, new, baseline, prob)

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

        design = self._fitted.design
        values, drifts = sweep(design, column)
        table = self._fitted.derive_all(drifts, prob)
        return plot_drifts(values, table, design.layout.states, design.response.names[0], prob)

    @readable
    def predict(
        self,
        new: Any = None,
        prob: float = 0.95,
        *,
        seed: Seed = None,
        interval: str = "response",
        by: Hashable | list[Hashable] | None = None,
    ) -> pd.DataFrame:
        """Predict the response, allowing for noise and for unknown sojourns, parameters and rates.

        Parameters
        ----------
        new : DataFrame, optional
            The regressors and the duration; by default the training rows. Start and end states
            are used where present. A response is ignored. A duration of 0 gives 0. With levels, a
            unit that was not fitted, or a row without one, draws its level from the population.
            If a row follows another of its unit, a missing start is that row's end.
        prob : float
            The probability of the central intervals.
        seed : int or numpy.random.Generator, optional
        interval : {"response", "mean"}
            "mean" gives an interval for the row's expected response, which allows for the error
            in the coefficients and in estimated rates. It leaves out any autocorrelation.
        by : column name or list of them, optional
            Predict the total over the rows of each value, such as each unit or each ward. Rows that
            follow each other then share one path.

        Returns
        -------
        DataFrame
            ``mean``, ``lower`` and ``upper``, with the index of `new`, or by the values of `by`.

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
        >>> two = {"id": ["a", "a", "b"], "x1": 4, "x2": 2, "duration": 5, "start": [0, None, 1]}
        >>> fit.predict(two, by="id").index.tolist()
        ['a', 'b']
        """
        if by is not None:
            return prediction.predict_totals(self._fitted, new, by, prob, seed, interval)
        return prediction.predict(self._fitted, new, prob, seed, interval)

    def predict_draws(self, new: Any = None, *, seed: Seed = None) -> xr.DataArray:
        """Draw the response, with a fresh path for each draw.

        A unit's rows that follow each other share that path, so their draws may be added up.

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
        return prediction.predict_draws(self._fitted, new, seed)

    @readable
    def autocorrelation(self, prob: float = 0.95) -> pd.DataFrame:
        """Estimate how much of what a row leaves unexplained lingers, and for how long.

        Two rows of a unit correlate at ``share * exp(-gap / time_scale)``, where the gap is the
        time between their midpoints. Both are 0 if the rows show no autocorrelation.

        Parameters
        ----------
        prob : float
            The probability of the intervals, which come from the profile likelihood.

        Returns
        -------
        DataFrame
            Rows "share" and "time_scale"; columns ``estimate``, ``sd``, ``lower`` and ``upper``.

        Examples
        --------
        >>> import mmlr_bayes as mb
        >>> model = mb.Model("y ~ scheduled + hour", mb.datasets.load_flights(), blocks=20)
        >>> table = model.update(autocorrelation=True).fit_gls().autocorrelation()
        >>> table.index.tolist()
        ['share', 'time_scale']
        """
        check_probability("prob", prob)
        history = self._fitted.history
        if history is None:
            raise InputError(
                "This model has no autocorrelation. Fit it with ⟦autocorrelation=True⟧."
            )
        return history.series.table(prob)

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
            The dates in a ``cycle()`` do so by themselves.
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
        return make_forecast(
            self._fitted,
            new,
            horizon,
            discount=discount,
            scenarios=scenarios,
            advance=advance,
            draws=draws,
            seed=seed,
            progressbar=progressbar,
            by=by,
            weights=weights,
            fresh_start=fresh_start,
        )

    def validate(
        self,
        by: str = "groups",
        horizon: float | None = None,
        folds: int | str = 5,
        prob: float = 0.9,
        seed: Seed = 1,
        *,
        executor: Executor | None = None,
        progressbar: bool = True,
    ) -> Validation:
        """Score the model on rows that it was not fitted to, beside simpler rivals.

        Everything that the fit estimated is estimated again without those rows, a posterior by the
        Laplace method where that holds. They are then predicted from their start state alone.

        Parameters
        ----------
        by : {"groups", "time", "next"}
            "groups" holds out whole groups, or units if there are no groups, or else rows. "time"
            holds out the later half of each unit's rows, in a single fold. "next" fits the earlier
            half too, but predicts each later row or stretch having seen the rows before it. Only
            the autocorrelation and the last pace learn from those.
        horizon : float, optional
            Join rows that follow each other into stretches of about this length, and predict each
            one's total. By default single rows are predicted.
        folds : int or column name
            The number of refits, with ``by="groups"``. Or a column, whose values are the folds.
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
        >>> table["crps"].idxmin(), table.index.tolist()
        ('model', ['model', 'overall pace', 'no states'])
        """
        origin = self._fitted.origin
        if origin is None:
            raise InputError(NO_ORIGIN)
        holding = Holding(by=by, horizon=horizon, folds=folds)
        return validate(
            {"model": origin},
            holding,
            prob=prob,
            seed=seed,
            executor=executor,
            progressbar=progressbar,
        )

    @readable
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
        check_probability("prob", prob)
        announce(run_named(self._fitted.case(), "balance"), final=True)
        return self._fitted.variance_split(prob)

    def diagnose(self) -> Diagnosis:
        """Run the checks, and say in plain words which uses are sound and what to do next.

        Returns
        -------
        Diagnosis

        Examples
        --------
        Neighbouring flights move together, which this model does not allow for:

        >>> import mmlr_bayes as mb
        >>> model = mb.Model("y ~ scheduled + hour", mb.datasets.load_flights())
        >>> model.fit_gls().diagnose()  # doctest: +ELLIPSIS
        Diagnosis: the effects may mislead (dependence).
        Predictions may mislead (mean, autocorrelation).
        Forecasts may mislead (dependence, mean, rates).
        Next, for the warning on dependence, fit this model:
            model.update(blocks=20)
        ...
        """
        return Diagnosis(self._fitted.diagnose())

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

        design = self._fitted.design
        return plot_predictive(
            self._fitted.replicates, design.response.names[0], design.layout.family
        )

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

        fitted = self._fitted
        beta = fitted.layout.beta
        theta = np.median(fitted.fixed_rate_draws.flat.theta, axis=0)
        theta[beta] = fitted.fixed_rate_estimates[beta]
        rows = fitted.levels.at_estimates(fitted.survey.checked_rows, fitted.central)
        figure = plot_residuals(rows, theta)
        if fitted.levels.count:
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
        return export.to_arviz(
            self._fitted, sojourns=sojourns, seed=seed, chains=chains, draws=draws
        )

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
        write_container(path, *pack_fit(self._fitted, full=full))

    def _parts(self) -> tuple[str, list[Part]]:
        fitted = self._fitted
        design = fitted.design
        parts: list[Part] = [design.describe(), fitted.shown()]
        if design.layout.lumps and design.layout.link.is_log:
            parts += ["The lumps, in the units of the response:", self.lumps()]
        warnings = headlines(fitted.findings, "effects")
        parts += [*fitted.details(), *warnings]
        if warnings:
            parts.append("diagnose() says what to do.")
        elif any(finding.status == "warning" for finding in fitted.findings):
            parts.append("diagnose() has a warning that does not concern the effects.")
        return f"{self.label}: {design.response.formula}", parts


def fitted_of(fit: Fit) -> Fitted:
    """Return what stands behind the front. Users see only the front."""
    return fit._fitted  # noqa: SLF001
