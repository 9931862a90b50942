"""The model: a formula, a table, an environment and their options."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from mmlr_bayes._helpers.arguments import check_count, check_draws, make_rng
from mmlr_bayes._helpers.display import Displayed, Part, tables_of
from mmlr_bayes._helpers.types import Seed, State
from mmlr_bayes.bayes.samplers.settings import Settings
from mmlr_bayes.chain.environment import Environment
from mmlr_bayes.fitting import Fitter
from mmlr_bayes.options import RatesModel
from mmlr_bayes.prior import Prior
from mmlr_bayes.rates.rates_fit import RatesFit
from mmlr_bayes.recipe import Recipe
from mmlr_bayes.refitting import Origin
from mmlr_bayes.results.bayesian import BayesFit
from mmlr_bayes.results.export import PRIOR_DRAWS, prior_tree
from mmlr_bayes.results.frequentist import GLSFit, MLEFit
from mmlr_bayes.results.row_draws import MEMORY_MB

if TYPE_CHECKING:
    import pymc as pm


class Model(Displayed):
    """A Markov-modulated linear regression: by default, ``y = Σ_j (x β_j) T_j + σ √t z``.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ x1 + C(site)"``, in formulaic's syntax. The terms describe the drift,
        which is how fast y builds up, and not the total.
        ``offset(np.log(beds))`` adds a known term to every xβ. ``(1 | id)`` adds a level of
        each id's own, and makes that column the default for `groups`.
    data : pandas or polars DataFrame
    environment : Environment or the result of `estimate_rates`, optional
        If None, the rates are estimated from these rows. The error of estimated rates goes into
        the intervals of every fit.
    duration, start, end : column names
        `start` or `end` is None if it was never recorded. Either may be missing on some rows;
        a missing start takes the stationary distribution.
    sojourns : dict, optional
        ``{state: column}``, if the time in each state was measured.
    shared : list of str, optional
        Terms whose coefficient is the same in every state.
    noise : str, optional
        A formula for log σ, such as ``"~ x1"``. Its regressors are centred.
    noise_by_state : bool
        Give each state its own σ.
    priors : dict of Prior, optional
        Keys are ``"beta"``, ``"beta[x1]"`` (a term), ``"beta[:, wet]"`` (a state), ``"sigma"``,
        ``"noise"``, ``"lump"``, ``"spread"``, or any row name of a summary. The most specific wins.
    dropna : bool
        Leave out rows that lack the response, a regressor or the duration, and count them.
    time_unit : str, optional
        The unit of the rates, such as ``"hours"``, when durations are timedeltas.
    groups : column name or list of them, optional
        Rows that share a value may be dependent, such as those of one day or one patient. GLS,
        maximum likelihood and the robust posterior then allow for that, and so does the error of
        rates that come from these rows.
    blocks : int, optional
        Join the groups that are neighbours in time into so many larger ones, such as 30, if the
        dependence reaches from one group to the next. Without `groups`, it joins the rows. The
        order is that of `time`, or else that of the table.
    family : {"gaussian", "poisson", "negative_binomial", "gamma", "tweedie"}
        The distribution of y given the path. All but the first are for responses that cannot be
        negative, and have the drifts ``exp(x β_j)``. "tweedie" is for amounts that may be zero.
    exact_entry, censored : optional
        As in `estimate_rates`. A model of its result inherits them, and its covariates.
    inactive : list of states, optional
        Nothing accumulates in these. An absorbing state in `exact_entry` is one by itself.
        Rows that start in an absorbing one are set aside, with a warning.
    phases : {1, 2}, optional
        As in `estimate_rates`, when the model estimates the rates itself. Otherwise it is
        inherited. With two phases, use `fit_gls`, or `fit` with "robust" or "auto".
    unit, time : column names, optional
        As in `estimate_rates`, and inherited from its result if the data have those columns. They
        work with a given `environment` too.
    lumps : list, optional
        An amount to estimate for each jump ``(from, to)``, or for each entry to a state, as in
        ``[("well", "ill"), "dead"]``. The exact likelihood takes only those whose count the rows'
        ends show, as with a death.
    power : float, optional
        The Tweedie family's power, between 1 and 2. By default it is estimated before the fit.
    period : float, optional
        Say that a state holds for a whole period of this length, as in monthly accounts. A row's
        start is then the state of its first period, and its end that of the period after it. Use
        `fit_gls`, or `fit` with "robust" or "auto".
    discrete : bool, optional
        With `period`, estimate one period's probabilities freely, and not through rates, as in
        `estimate_rates`. A chain of probabilities that is given brings this and its period along.
    autocorrelation : bool
        Let what a row leaves unexplained linger into its unit's next rows. Predictions then learn
        from the earlier fitted rows, and totals get the right width. The fit itself stays the same.

    Examples
    --------
    A delay grows by 1 in each dry hour, and by 6 + 2 x1 in each wet one.

    >>> import mmlr_bayes as mb
    >>> env = mb.Environment({("dry", "wet"): 0.3, ("wet", "dry"): 0.5})
    >>> rows = mb.simulate(env, [[1, 6], [0, 2]], 1, n=5000, seed=1)
    >>> model = mb.Model("y ~ x1", rows, env)
    >>> model.fit_gls("variance").beta.round().abs()
    state      dry  wet
    term
    Intercept  1.0  6.0
    x1         0.0  2.0
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        environment: Environment | RatesFit | None = None,
        *,
        duration: Hashable = "duration",
        start: Hashable | None = "start",
        end: Hashable | None = "end",
        sojourns: Mapping[State, Hashable] | None = None,
        shared: Iterable[str] | None = None,
        noise: str | None = None,
        noise_by_state: bool = False,
        priors: Mapping[str, Prior] | None = None,
        dropna: bool = False,
        time_unit: str | None = None,
        groups: Hashable | list[Hashable] | None = None,
        family: str = "gaussian",
        exact_entry: Iterable[State] | None = None,
        censored: Mapping[State, Iterable[State]] | None = None,
        inactive: Iterable[State] | None = None,
        phases: int | None = None,
        unit: Hashable | list[Hashable] | None = None,
        time: Hashable | None = None,
        lumps: Iterable[State | tuple[State, State]] | None = None,
        power: float | None = None,
        period: float | None = None,
        blocks: int | None = None,
        autocorrelation: bool = False,
        discrete: bool | None = None,
    ) -> None:
        given = locals()
        of_rates = RatesModel(phases=phases, discrete=discrete)
        self._follow(Recipe.of(data, environment, of_rates, given), adopt=True)

    def _follow(self, recipe: Recipe, *, adopt: bool) -> None:
        self._recipe, design = recipe.followed(adopt=adopt)
        self._fitter = Fitter(design, recipe.regression)

    def _origin(self, estimator: str, variant: str, settings: Settings | None = None) -> Origin:
        return Origin(
            recipe=self._recipe,
            design=self._fitter.prepared,
            estimator=estimator,
            variant=variant,
            settings=settings,
        )

    def update(self, formula: str | None = None, **options: Any) -> Model:
        """Return a new model, in which some options differ. This one stays as it is.

        The order of several changes does not matter. Rates that came from the model's own table
        are estimated again, with the options that they had. Other rates stay, unless
        ``environment=None`` asks for an estimate.

        Parameters
        ----------
        formula : str, optional
            A dot stands for the old response or the old terms, as in ``". ~ . + x2"``. It
            does so in `noise` too.
        **options
            Any of `Model` and of `estimate_rates`, including `data` and `environment`. Each
            replaces the old value. Both take `priors`, so "weak" and the keys ``(from, to)`` and
            ``"slopes"`` go to the rates, and other keys to the regression. None resets both.

        Returns
        -------
        Model

        Examples
        --------
        >>> import mmlr_bayes as mb
        >>> model = mb.Model("y ~ x1", mb.datasets.simulate_paper(600, seed=1))
        >>> other = model.update(". ~ . + x2", priors="weak")
        >>> other.fit_gls().beta.index.tolist()
        ['Intercept', 'x1', 'x2']
        """
        changes = options if formula is None else {"formula": formula, **options}
        recipe = self._recipe.updated(changes)
        return model_following(recipe, adopt="environment" in changes, kind=type(self))

    @property
    def environment(self) -> Environment:
        """The chain, given or estimated; with covariates, at their means."""
        return self._fitter.prepared.env

    @property
    def rates_fit(self) -> RatesFit | None:
        """The estimate of the rates, if the model made one or was given one."""
        return self._fitter.prepared.rates_fit

    @property
    def priors(self) -> dict[str, Prior]:
        """The prior of each parameter."""
        return dict(zip(self._fitter.design.layout.names, self._fitter.priors.each, strict=True))

    @property
    def n_dropped(self) -> int:
        """The number of rows that ``dropna=True`` left out."""
        return self._fitter.prepared.dropped

    def prior_predictive(self, draws: int = PRIOR_DRAWS, seed: Seed = 1) -> Any:
        """Simulate the responses from the priors alone, to see what those allow.

        The default priors take their scale from the data. Under a log link they are wide enough
        for a few draws to be absurdly large, so judge them by quantiles, or on a log scale.

        Parameters
        ----------
        draws : int
            Where the rows are many, responses are simulated for only some of them.
        seed : int or numpy.random.Generator, optional

        Returns
        -------
        arviz.InferenceData, or xarray.DataTree from ArviZ 1 on
            With ``prior``, ``prior_predictive`` and the data, as in `Fit.to_arviz`.

        Examples
        --------
        >>> import mmlr_bayes as mb
        >>> model = mb.Model("y ~ x1 + x2", mb.datasets.simulate_paper(600, seed=1))
        >>> model.prior_predictive()["prior_predictive"]["y"].shape
        (1, 500, 600)
        """
        check_count("draws", draws)
        check_draws(draws)
        return prior_tree(self._fitter.design, self._fitter.priors, draws, make_rng(seed))

    def fit_gls(self, weights: str = "duration") -> GLSFit:
        """Fit by generalised least squares on the expected sojourns.

        This is the paper's linear model, whatever the `family`.

        Parameters
        ----------
        weights : {"duration", "variance"}
            "duration" is the paper's estimator, with weights 1/t and a single σ̂. "variance"
            weights by 1/(σ²t + r'Cr), and iterates. In both, each lump that is expected in a row
            adds the rows' mean duration to t.

        Returns
        -------
        GLSFit

        Examples
        --------
        On the paper's own rows:

        >>> import mmlr_bayes as mb
        >>> rows, env = mb.datasets.load_paper(), mb.datasets.paper_environment()
        >>> fit = mb.Model("y ~ x1 + x2", rows, env).fit_gls()
        >>> round(fit.sigma**2, 1)
        931.5
        """
        return self._fitter.gls(weights, self._origin("gls", weights))

    def fit_mle(self, likelihood: str = "exact", *, progressbar: bool = True) -> MLEFit:
        """Fit by maximum likelihood, at the best interior mode.

        Parameters
        ----------
        likelihood : {"exact", "moments"}
            "exact" uses the whole distribution of the sojourns. "moments" is a Gaussian with the
            right mean and variance, and has robust standard errors.
        progressbar : bool
            Show the search's progress if it takes more than a few seconds.

        Returns
        -------
        MLEFit

        Warns
        -----
        MMLRWarning
            If σ collapses, modes compete, states cannot be told apart, or an exact fit disagrees
            with GLS.

        Examples
        --------
        >>> import mmlr_bayes as mb
        >>> env = mb.Environment({("dry", "wet"): 0.3, ("wet", "dry"): 0.5})
        >>> rows = mb.simulate(env, [[1, 6]], 1, n=500, seed=1)
        >>> fit = mb.Model("y ~ 1", rows, env).fit_mle()
        >>> fit.beta.round()
        state      dry  wet
        term
        Intercept  1.0  6.0
        """
        return self._fitter.mle(likelihood, progressbar, self._origin("mle", likelihood))

    def build(self, likelihood: str = "exact", marginalize: bool = True) -> pm.Model:
        """Return the PyMC model, to inspect or extend.

        Parameters
        ----------
        likelihood, marginalize
            As in `fit`.

        Returns
        -------
        pymc.Model
            With ``beta``, ``sigma``, the observed ``y``, the data ``x``, ``duration`` and
            ``sojourn_mean``, and the free variable ``sojourn`` unless it is marginalized.
            The robust model has two potentials in place of ``y`` and the data. Estimated rates are
            held at their estimate. The exact model with levels also has ``spread`` and ``level``.

        Examples
        --------
        >>> import mmlr_bayes as mb
        >>> built = mb.Model("y ~ x1 + x2", mb.datasets.simulate_paper(600, seed=1)).build()
        >>> [variable.name for variable in built.free_RVs]
        ['beta', 'sigma']
        """
        return self._fitter.build(likelihood, marginalize)

    def fit(
        self,
        likelihood: str = "exact",
        marginalize: bool = True,
        *,
        method: str = "nuts",
        draws: int = 1000,
        tune: int | None = None,
        chains: int = 4,
        seed: Seed = None,
        sampler: str | None = None,
        target_accept: float | None = None,
        thin: int | None = None,
        progressbar: bool = True,
        max_memory: float = MEMORY_MB,
    ) -> BayesFit:
        """Sample the posterior of the coefficients, σ and the sojourns.

        Parameters
        ----------
        likelihood : {"exact", "moments", "robust", "auto"}
            "exact" and "moments" are as in `fit_mle`, and take the rows as independent. "robust"
            trusts only the mean, and allows for `groups`. "auto" is "exact" if its checks pass or
            cannot be run, and "robust" if they fail or it would take very long; the result says
            which and why. With any of them, each draw has its own rates if those were estimated.
        marginalize : bool
            True leaves the sojourns out of the sampler's output, and draws them back when they
            are asked for. False keeps them as a variable of the model, which is slower on many
            rows but allows ``noise_by_state``.
        method : {"nuts", "laplace"}
            "nuts" runs Markov chains: NUTS, or a sampler of the paths when the rows are few.
            "laplace" is for large data: one chain of `draws` from a normal approximation,
            corrected by Pareto-smoothed importance sampling.
        draws, chains : int
            The draws kept in each chain, and the chains.
        tune, target_accept, thin : optional
            With none of them given, a run that fails its diagnostics is repeated with more
            effort, up to a limit that is counted in work and not in time.
        seed : int or numpy.random.Generator, optional
        sampler : {"nutpie", "pymc"}, optional
            Whose NUTS to use, even on few rows. Giving `target_accept` also asks for NUTS.
        progressbar : bool
            For sampling, long searches, and the later draws for each row.
        max_memory : float
            The budget, in MB, for draws that have a value for every row. Past it the sojourns
            are thinned; see `BayesFit.idata`.

        Returns
        -------
        BayesFit

        Warns
        -----
        MMLRWarning
            Before sampling, if an exact fit disagrees with GLS or ignores groups that matter.
            After it, on divergences, high R-hat, low ESS, a neglected mode, states that cannot be
            told apart, or dependent rows.

        Examples
        --------
        >>> import mmlr_bayes as mb
        >>> env = mb.Environment({("dry", "wet"): 0.3, ("wet", "dry"): 0.5})
        >>> rows = mb.simulate(env, [[1, 6]], 1, n=500, seed=1)
        >>> post = mb.Model("y ~ 1", rows, env).fit(method="laplace", seed=1)
        >>> post.likelihood
        'exact'
        >>> post.summary()["estimate"].round().to_dict()
        {'beta[Intercept, dry]': 1.0, 'beta[Intercept, wet]': 6.0, 'sigma': 1.0}
        """
        settings = Settings(
            method=method,
            marginalize=marginalize,
            sampler=sampler,
            draws=draws,
            tune=tune,
            chains=chains,
            thin=thin,
            target_accept=target_accept,
            progressbar=progressbar,
            max_memory=max_memory,
        )
        origin = self._origin("bayes", likelihood, settings)
        return self._fitter.posterior(likelihood, settings, seed, origin)

    def _parts(self) -> tuple[str, list[Part]]:
        design = self._fitter.design
        priors = pd.DataFrame({"prior": {name: repr(p) for name, p in self.priors.items()}})
        heading, chain = tables_of(design.env)
        heading = f"{heading}:" if design.rows.spans.scheme.discrete else "Rates:"
        rates = [] if design.rates == "none" else [heading, *chain]
        return f"Model: {design.response.formula}", [design.describe(), *rates, priors]


def model_following(recipe: Recipe, *, adopt: bool = False, kind: type[Model] = Model) -> Model:
    """Make a model, or one of a user's subclass, from a recipe and not from arguments."""
    model = object.__new__(kind)
    model._follow(recipe, adopt=adopt)
    return model


def recipe_of(model: Model) -> Recipe:
    """Return all that a model is made from."""
    return model._recipe  # noqa: SLF001


def fitter_of(model: Model) -> Fitter:
    """Return what fits a model, which holds its design."""
    return model._fitter  # noqa: SLF001
