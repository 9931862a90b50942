"""What a user can ask of a posterior, beyond what every fit answers."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from mmlr_bayes._helpers.display import readable
from mmlr_bayes._helpers.randomness import Stream
from mmlr_bayes._helpers.types import Seed
from mmlr_bayes.errors import InputError
from mmlr_bayes.estimators.paper import paper_solution, paper_variance
from mmlr_bayes.prior import Prior
from mmlr_bayes.results import export
from mmlr_bayes.results.fit import Fit
from mmlr_bayes.results.loo import loo
from mmlr_bayes.results.posterior import Posterior
from mmlr_bayes.results.sensitivity import prior_sensitivity

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure


class BayesFit(Fit):
    """The result of `Model.fit`. See `Fit` for what it shares with other fits.

    Examples
    --------
    >>> import mmlr_bayes as mb
    >>> env = mb.Environment({("dry", "wet"): 0.3, ("wet", "dry"): 0.5})
    >>> rows = mb.simulate(env, [[1, 6]], 1, n=500, seed=1)
    >>> post = mb.Model("y ~ 1", rows, env).fit(method="laplace", seed=1)
    >>> post.beta.round()
    state      dry  wet
    term
    Intercept  1.0  6.0
    >>> post.idata["posterior"]["sojourn"].dims
    ('chain', 'draw', 'obs', 'state')
    """

    _fitted: Posterior

    @property
    def likelihood(self) -> str:
        """The name of the likelihood that was used: the choice, after ``fit("auto")``."""
        return self._fitted.likelihood.name

    @property
    def seed(self) -> int:
        """The seed that reproduces the fit; one was drawn if none was given."""
        return self._fitted.seed

    @property
    def priors(self) -> dict[str, Prior]:
        """The prior of each parameter."""
        return dict(zip(self._fitted.layout.names, self._fitted.priors.each, strict=True))

    @property
    def pareto_k(self) -> float | None:
        """The k̂ of a Laplace fit's importance weights, good below 0.7; None after NUTS.

        It is NaN if it could not be measured. Where the weights are nearly equal a high value
        means nothing, and gives no warning.
        """
        return self._fitted.sample.info.get("pareto_k")

    @cached_property
    def idata(self) -> xr.DataTree:
        """All the draws, as a DataTree for `arviz_stats`. For plain ArviZ, use `to_arviz`.

        ``posterior`` holds ``beta``, ``sigma`` and ``sojourn``, and ``rates`` if they were
        estimated. Beside it are ``log_likelihood``, ``posterior_predictive``, ``log_prior``,
        ``sample_stats`` and the data. Where draws for every row would pass the fit's budget,
        thinned sojourns are in a group ``sojourns`` instead, and `to_datatree` makes the rest.

        ``sample_stats`` has only what the sampler measured, so only NUTS gives ``energy``. A robust
        fit has ``row_log_density`` in place of ``log_likelihood``, which ArviZ would misread; use
        its own `loo` and `prior_sensitivity`. Use the latter with estimated rates too: the
        log-densities here are those at the rates' estimate, and ArviZ would understate it.

        Each kind of draw for the rows is made when its values are first read, and is the same
        whenever that is. Reading the parameters costs nothing.
        """
        return export.whole_tree(self._fitted)

    def to_datatree(
        self, draws: int | None = None, *, rows: Sequence[Hashable] | None = None, seed: Seed = None
    ) -> xr.DataTree:
        """Make a tree with every group of `idata`, and ``prior`` and ``prior_predictive`` too.

        This is the way to more sojourn draws, and to ArviZ's checks, when the data are large.

        Parameters
        ----------
        draws : int, optional
            About how many draws to keep over all chains. By default, all that `idata` has for
            every row, or else 500; with `rows`, all.
        rows : sequence of row labels, optional
            The rows to draw for; by default all.
        seed : int or numpy.random.Generator, optional

        Returns
        -------
        DataTree

        Examples
        --------
        >>> import mmlr_bayes as mb
        >>> env = mb.Environment({("dry", "wet"): 0.3, ("wet", "dry"): 0.5})
        >>> rows = mb.simulate(env, [[1, 6]], 1, n=200, seed=1)
        >>> post = mb.Model("y ~ 1", rows, env).fit(method="laplace", seed=1)
        >>> tree = post.to_datatree(draws=100, rows=[0, 1])
        >>> tree["posterior"]["sojourn"].shape
        (1, 100, 2, 2)
        """
        positions = None if rows is None else self._fitted.design.positions(rows)
        return export.chosen_tree(self._fitted, draws, positions, seed)

    def loo(self) -> Any:
        """Estimate the leave-one-out predictive density, with the sojourns integrated out.

        A robust fit leaves out each row's whole group. It needs no importance weights for that, so
        its ``pareto_k`` is NaN. The others leave out single rows, and warn if there are groups.
        With levels, a robust fit scores each row as a new unit's, and an exact one by the level
        that its unit's other rows give.

        Returns
        -------
        arviz_stats.ELPDData
            ``az.compare`` takes a dict of these, whichever ArviZ is installed.

        Examples
        --------
        The effective number of parameters is near the three that the model has.

        >>> import mmlr_bayes as mb
        >>> env = mb.Environment({("dry", "wet"): 0.3, ("wet", "dry"): 0.5})
        >>> rows = mb.simulate(env, [[1, 6]], 1, n=200, seed=1)
        >>> post = mb.Model("y ~ 1", rows, env).fit(method="laplace", seed=1)
        >>> scores = post.loo()
        >>> total, error = scores.elpd, scores.se
        >>> scores.elpd_i.shape  # The share of each row.
        (200,)
        """
        return loo(self._fitted)

    @readable
    def prior_sensitivity(self) -> pd.DataFrame:
        """Measure how each parameter moves when the prior or the likelihood is power-scaled.

        Returns
        -------
        DataFrame
            ``prior``, ``likelihood`` and a ``diagnosis``. Values above 0.05 mean sensitive.

        Examples
        --------
        >>> import mmlr_bayes as mb
        >>> env = mb.Environment({("dry", "wet"): 0.3, ("wet", "dry"): 0.5})
        >>> rows = mb.simulate(env, [[1, 6]], 1, n=500, seed=1)
        >>> post = mb.Model("y ~ 1", rows, env).fit(method="laplace", seed=1)
        >>> post.prior_sensitivity()["diagnosis"].to_dict()
        {'beta[Intercept, dry]': 'ok', 'beta[Intercept, wet]': 'ok', 'sigma': 'ok'}
        """
        return prior_sensitivity(self._fitted)

    def plot_sigma(self) -> Figure:
        """Plot the posterior of σ against the paper's σ̂, and the variance split.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import mmlr_bayes as mb
        >>> env = mb.Environment({("dry", "wet"): 0.3, ("wet", "dry"): 0.5})
        >>> rows = mb.simulate(env, [[1, 6]], 1, n=200, seed=1)
        >>> post = mb.Model("y ~ 1", rows, env).fit(method="laplace", seed=1)
        >>> post.plot_sigma().savefig("sigma.png")
        """
        from mmlr_bayes.plots.posterior import plot_sigma

        posterior = self._fitted
        try:
            paper = paper_variance(paper_solution(posterior.design.as_linear().rows))
        except InputError:  # GLS needs more rows than a posterior does.
            paper = None
        theta = posterior.paired.flat.theta
        split = posterior.variance_split(0.95)
        return plot_sigma(posterior.layout, theta, split, paper, posterior.noise_is_a_limit)

    def plot_sojourns(self, row: Hashable) -> Figure:
        """Plot one row's time in each state, before and after seeing its response.

        Parameters
        ----------
        row : int or str
            From the data's index if that is unique integers or text, and a position otherwise.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import mmlr_bayes as mb
        >>> env = mb.Environment({("dry", "wet"): 0.3, ("wet", "dry"): 0.5})
        >>> rows = mb.simulate(env, [[1, 6]], 1, n=200, seed=1)
        >>> post = mb.Model("y ~ 1", rows, env).fit(method="laplace", seed=1)
        >>> post.plot_sojourns(0).savefig("sojourns.png")
        """
        from mmlr_bayes.plots.posterior import plot_sojourns

        posterior = self._fitted
        rows = posterior.design.rows.take(posterior.design.positions([row]))
        rng = posterior.rng(Stream.PREDICTIONS)
        draws = posterior.levels.for_rows(rows, posterior.fixed_rate_draws.flat, rng)
        return plot_sojourns(rows, draws, rng, str(row))

    def plot_trace(self) -> Figure:
        """Plot each parameter's trace, with divergences marked, beside its chains' ranks.

        A Laplace fit has no chain to trace, so it shows each parameter's density instead.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import mmlr_bayes as mb
        >>> env = mb.Environment({("dry", "wet"): 0.3, ("wet", "dry"): 0.5})
        >>> rows = mb.simulate(env, [[1, 6]], 1, n=200, seed=1)
        >>> post = mb.Model("y ~ 1", rows, env).fit(method="laplace", seed=1)
        >>> post.plot_trace().savefig("trace.png")
        """
        from mmlr_bayes.plots.traces import plot_densities, plot_traces

        names = self._fitted.layout.names
        sample = self._fitted.sample
        if sample.approximate:
            return plot_densities(names, self._fitted.paired.theta)
        return plot_traces(names, sample.theta, sample.diverging)
