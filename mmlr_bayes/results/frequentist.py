"""Fits by GLS and by maximum likelihood."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from mmlr_bayes._helpers.arguments import check_count, check_draws
from mmlr_bayes._helpers.display import Part, number
from mmlr_bayes._helpers.types import Floats, Ints, Seed
from mmlr_bayes.chain.rate_law import Pairs
from mmlr_bayes.checks.case import Case
from mmlr_bayes.design.layout import Layout
from mmlr_bayes.estimators.derived import Derived
from mmlr_bayes.estimators.estimate import Estimate, sample_estimate
from mmlr_bayes.estimators.gls import paper_solution, with_noise
from mmlr_bayes.estimators.rate_error import shifts
from mmlr_bayes.results import trees
from mmlr_bayes.results.export import SHAPE, with_levels
from mmlr_bayes.results.fit import Fit

if TYPE_CHECKING:
    import xarray as xr

_DRAWS = SHAPE[0] * SHAPE[1]


class FrequentistFit(Fit):
    """A point estimate with a sampling distribution."""

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        assert case.estimate
        self._estimate = case.estimate

    @property
    def _estimates(self) -> Floats:
        return self._estimate.constrain(self._layout, self._estimate.free)

    @property
    def _unpaired(self) -> bool:
        return self._estimate.slopes is None and self._design.rows.rate_law is not None

    @cached_property
    def _moves(self) -> Pairs | None:
        """The estimate under many draws of the rates, with σ as its log, unless they are known."""
        if self._estimate.slopes is None:
            return None
        centre = np.tile(self._estimate.free, (_DRAWS, 1))
        return self._with_rates(centre, self._estimate, self._layout, self._rng(stream=4))

    def _with_rates(
        self, free: Floats, estimate: Estimate, layout: Layout, rng: np.random.Generator
    ) -> Pairs:
        rows = self._design.rows
        if self._unpaired or estimate.slopes is None or not (law := rows.rate_law):
            return Pairs(free)
        rates = law.draw(rng, len(free), rows.spans)
        return Pairs(free + shifts(rows, estimate.slopes, rates, layout.positive), rates, law)

    @property
    def _free_cov(self) -> Floats:
        cov = self._estimate.cov
        return cov if self._moves is None else cov + np.cov(self._moves.theta.T)

    def _summary(self, levels: tuple[float, float]) -> pd.DataFrame:
        estimate = self._estimate
        layout = self._layout
        sd, given = (np.sqrt(np.diag(cov)) for cov in (self._free_cov, estimate.cov))
        sd[(given == 0) & (np.arange(len(sd)) >= layout.beta.stop)] = np.nan
        half = np.where(np.isnan(sd), np.nan, special.stdtrit(estimate.dof, levels[1]) * given)
        moves = None if self._moves is None else self._moves.theta - estimate.free
        with np.errstate(over="ignore"):
            free = estimate.free - estimate.bias + _reach(half, moves, levels)
            lower, upper = estimate.constrain(layout, free)
        sd *= self._stretch
        columns = {"estimate": self._estimates, "sd": sd, "lower": lower, "upper": upper}
        return pd.DataFrame(columns, pd.Index(layout.names, name="parameter"))

    @property
    def _stretch(self) -> Floats:
        """Each parameter's slope in its own coordinate. A spread's is a secant, as it may be 0."""
        estimate = self._estimate
        layout = self._layout
        scale = np.where(layout.positive, self._estimates, 1)
        if layout.varying:
            sd = np.sqrt(estimate.cov[-1, -1])
            ends = estimate.free + np.outer([-sd, sd], np.eye(layout.size)[-1])
            scale[-1] = np.ptp(estimate.constrain(layout, ends)[:, -1]) / (2 * sd)
        return scale

    def _cov(self) -> Floats:
        scale = self._stretch
        scale[self.summary()["sd"].isna()] = np.nan
        return self._free_cov * np.outer(scale, scale)

    def _derive(self, quantities: Derived, levels: tuple[float, float]) -> pd.DataFrame:
        beta = self._layout.beta
        dof = self._estimate.dof
        weights = quantities.slopes(self._estimates)
        centre = quantities.values(self._estimates[None])[0]
        cov = self._estimate.cov[beta, beta]
        sd = np.sqrt(np.maximum(np.sum(weights @ cov * weights, axis=1), 0))
        # A combination takes the degrees of freedom of the coefficients that it leans on.
        shares = weights**2 * np.diag(cov) + 1e-300
        half = special.stdtrit(shares.sum(axis=1) / (shares @ (1 / dof[beta])), levels[1]) * sd
        moved = None if self._moves is None else quantities.at(self._moves)
        if quantities.positive:
            least = centre.clip(1e-300)
            moves = None if moved is None else np.log(moved.clip(1e-300) / least)
            lower, upper = centre * np.exp(np.clip(_reach(half / least, moves, levels), -700, 700))
        else:
            lower, upper = centre + _reach(half, None if moved is None else moved - centre, levels)
        sd = sd if moved is None else np.hypot(sd, moved.std(axis=0))
        return pd.DataFrame({"estimate": centre, "sd": sd, "lower": lower, "upper": upper})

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
        pairs = self._sample(chains * draws, self._rng(seed))
        coords = self._design.coords
        by_chain = pairs.take(np.arange(chains * draws).reshape(chains, -1))
        by_chain, groups = with_levels(self._design, self._levels, by_chain, self._rng(seed, 7))
        groups["posterior"] = trees.dataset(trees.paired_arrays(self._layout, by_chain), coords)
        return trees.make_tree(groups | trees.data_groups(self._design.rows, coords), self._attrs)

    @property
    def _attrs(self) -> dict[str, Any]:
        return {"estimator": self.label, "distribution": "sampling distribution, not a posterior"}

    def _chains_of_draws(self, places: Ints, rng: np.random.Generator) -> tuple[Pairs, Pairs]:
        reported = self._sample(places.size, rng).take(places)
        return reported, self._paired_draws.flat.take(places % _DRAWS)

    def _sample(self, count: int, rng: np.random.Generator) -> Pairs:
        check_draws(count)
        free = sample_estimate(self._estimate, self._layout, count, rng)
        pairs = self._with_rates(free, self._estimate, self._layout, rng)
        return pairs._replace(theta=self._estimate.constrain(self._layout, pairs.theta))

    @cached_property
    def _simulated(self) -> tuple[Floats, Pairs]:
        estimate = self._for_simulation()
        layout = self._design.layout
        rng = self._rng(stream=2)
        free = sample_estimate(estimate, layout, _DRAWS, rng)
        pairs = self._with_rates(free, estimate, layout, rng).take(None)
        moved = estimate.constrain(layout, pairs.theta)
        return estimate.constrain(layout, free)[None], pairs._replace(theta=moved)

    @property
    def _fixed_rate_draws(self) -> Floats:
        return self._simulated[0]

    @property
    def _paired_draws(self) -> Pairs:
        return self._simulated[1]

    def _for_simulation(self) -> Estimate:
        return self._estimate

    def _stored(self, full: bool) -> tuple[dict[str, Any], dict[str, Any]]:
        estimate = self._estimate
        settings = {"variant": estimate.variant, "criterion": estimate.criterion}
        settings |= {"blur": estimate.blur} if estimate.blur else {}
        arrays = {
            "estimate": estimate.free,
            "bias": estimate.bias,
            "cov": estimate.cov,
            "dof": estimate.dof,
        }
        arrays |= {} if estimate.slopes is None else {"estimate_slopes": estimate.slopes}
        return {"kind": type(self).__name__, **settings}, arrays


def _reach(half: Floats, moves: Floats | None, levels: tuple[float, float]) -> Floats:
    """Return an interval's two ends, less its centre.

    `half` is the half-width given the rates, and `moves` are what draws of the rates do to the
    estimate. The two errors are independent, so on each side their squares are added.
    """
    sides = np.array([[-1], [1]])
    extra = 0 if moves is None else np.maximum(sides * np.quantile(moves, levels, axis=0), 0)
    return np.asarray(sides * np.hypot(half, extra))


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
    def _is_papers(self) -> bool:
        return self._estimate.variant == "duration"

    @property
    def label(self) -> str:
        """A short name of the estimator."""
        return "GLS (paper)" if self._is_papers else "GLS (variance)"

    @property
    def rss(self) -> float:
        """The weighted residual sum of squares."""
        return self._estimate.criterion

    @property
    def _layout(self) -> Layout:
        layout = self._design.layout
        return layout.with_plain_noise() if self._is_papers else layout

    @property
    def _sigma_holds_sojourns(self) -> bool:
        return self._is_papers and self._design.rows.latent

    def _for_simulation(self) -> Estimate:
        """The paper's σ̂ holds the sojourn randomness, which simulation would add again."""
        rows = self._design.rows
        return with_noise(rows, paper_solution(rows)) if self._is_papers else self._estimate

    def _details(self) -> list[Part]:
        lines: list[Part] = [f"Weighted residual sum of squares {number(self.rss)}."]
        if self._sigma_holds_sojourns:
            lines.append(
                f"The paper's sigma^2 = {number(self.sigma**2)} holds the noise and the sojourn "
                "randomness."
            )
        if self._is_papers and self._layout.varying:
            lines.append(
                "The paper's GLS uses the levels to predict, but its coefficients and its sigma "
                'ignore them. fit_gls("variance") does not.'
            )
        return lines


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

    @property
    def label(self) -> str:
        """A short name of the estimator."""
        return self._named("MLE", self._estimate.variant)

    @property
    def likelihood(self) -> str:
        """The name of the likelihood that was maximised."""
        return self._estimate.variant

    @property
    def log_likelihood(self) -> float:
        """The maximised log-likelihood of the responses, given the start and end states."""
        return self._estimate.criterion

    @property
    def aic(self) -> float:
        """Akaike's information criterion. The rates do not count as parameters.

        It cannot compare a family that gives counts or zeros a probability with one that gives
        them a density, because a density changes with the unit of the response.
        """
        return 2 * len(self._estimate.free) - 2 * self.log_likelihood

    def _details(self) -> list[Part]:
        return [f"Log-likelihood {self.log_likelihood:,.2f}; AIC {self.aic:,.2f}."]
