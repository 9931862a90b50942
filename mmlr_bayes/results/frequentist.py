"""Fits by GLS and by maximum likelihood."""

from __future__ import annotations

from typing import TYPE_CHECKING

from mmlr_bayes._helpers.arguments import check_count
from mmlr_bayes._helpers.types import Seed
from mmlr_bayes.results.estimated import Estimated, MaximumLikelihood
from mmlr_bayes.results.export import sampling_tree
from mmlr_bayes.results.fit import Fit

if TYPE_CHECKING:
    import xarray as xr


class FrequentistFit(Fit):
    """A point estimate with a sampling distribution."""

    _fitted: Estimated

    def to_datatree(self, draws: int = 1000, *, chains: int = 4, seed: Seed = None) -> xr.DataTree:
        """Draw from the estimator's sampling distribution, so that ArviZ can show it.

        Parameters
        ----------
        draws, chains : int
            To share a plot with a posterior, match its shape: ArviZ pads unequal shapes with
            NaN, and then leaves a fit out. The defaults are those of `Model.fit`.
        seed : int or numpy.random.Generator, optional

        Returns
        -------
        DataTree
            The draws are in the group ``posterior``, where ArviZ looks. They are no posterior,
            and the attribute ``distribution`` says so.

        Examples
        --------
        >>> import mmlr_bayes as mb
        >>> fit = mb.Model("y ~ x1 + x2", mb.datasets.simulate_paper(600, seed=1)).fit_gls()
        >>> dict(fit.to_datatree(draws=100)["posterior"]["beta"].sizes)
        {'chain': 4, 'draw': 100, 'term': 3, 'state': 3}
        """
        check_count("draws", draws)
        check_count("chains", chains)
        return sampling_tree(self._fitted, (chains, draws), seed)


class GLSFit(FrequentistFit):
    """The result of `Model.fit_gls`. See `Fit` for what it shares with other fits.

    Examples
    --------
    The noise is 1, but the paper's σ̂ holds the randomness of the sojourns too.

    >>> import mmlr_bayes as mb
    >>> env = mb.Environment({("dry", "wet"): 0.3, ("wet", "dry"): 0.5})
    >>> rows = mb.simulate(env, [[1, 6]], 1, n=5000, seed=1)
    >>> model = mb.Model("y ~ 1", rows, env)
    >>> model.fit_gls().sigma > 2, round(model.fit_gls("variance").sigma)
    (True, 1)
    """

    @property
    def rss(self) -> float:
        """The weighted residual sum of squares."""
        return self._fitted.estimate.criterion


class MLEFit(FrequentistFit):
    """The result of `Model.fit_mle`. See `Fit` for what it shares with other fits.

    Examples
    --------
    >>> import mmlr_bayes as mb
    >>> env = mb.Environment({("dry", "wet"): 0.3, ("wet", "dry"): 0.5})
    >>> rows = mb.simulate(env, [[1, 6]], 1, n=500, seed=1)
    >>> fit = mb.Model("y ~ 1", rows, env).fit_mle()
    >>> fit.likelihood, round(fit.sigma)
    ('exact', 1)
    """

    _fitted: MaximumLikelihood

    @property
    def likelihood(self) -> str:
        """The name of the likelihood that was maximised."""
        return self._fitted.estimate.variant

    @property
    def log_likelihood(self) -> float:
        """The maximised log-likelihood of the responses, given the start and end states."""
        return self._fitted.estimate.criterion

    @property
    def aic(self) -> float:
        """Akaike's information criterion. The rates do not count as parameters.

        It cannot compare a family that gives counts or zeros a probability with one that gives
        them a density, because a density changes with the unit of the response.
        """
        return self._fitted.aic
