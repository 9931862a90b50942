"""Fits by GLS and by maximum likelihood."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from mmlr_bayes._display import Part, number
from mmlr_bayes._options import check_count
from mmlr_bayes._types import Floats, Seed
from mmlr_bayes.checks.case import Case
from mmlr_bayes.data.layout import Layout
from mmlr_bayes.estimators.derived import Derived
from mmlr_bayes.estimators.gls import paper_solution, with_noise
from mmlr_bayes.estimators.sampling_law import Estimate, sample_estimate
from mmlr_bayes.results import trees
from mmlr_bayes.results.fit import Fit

if TYPE_CHECKING:
    import xarray as xr

_DRAWS = 4000


class FrequentistFit(Fit):
    """A point estimate with a sampling distribution."""

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        assert case.estimate
        self._estimate = case.estimate

    @property
    def _point(self) -> Floats:
        return self._layout.constrain(self._estimate.free)

    def _summary(self, levels: tuple[float, float]) -> pd.DataFrame:
        estimate, layout = self._estimate, self._layout
        sd = np.sqrt(np.diag(estimate.cov))
        sd[(sd == 0) & (np.arange(len(sd)) >= layout.beta.stop)] = np.nan
        centre = estimate.free - estimate.bias
        half = special.stdtrit(estimate.dof, levels[1]) * sd
        with np.errstate(over="ignore"):
            lower, upper = (layout.constrain(centre + s * half) for s in (-1, 1))
        sd[layout.positive] *= self._point[layout.positive]
        columns = {"estimate": self._point, "sd": sd, "lower": lower, "upper": upper}
        return pd.DataFrame(columns, pd.Index(layout.names, name="parameter"))

    def _cov(self) -> Floats:
        scale = np.where(self._layout.positive, self._point, 1)
        scale[self.summary()["sd"].isna()] = np.nan
        return self._estimate.cov * np.outer(scale, scale)

    def _derive(self, quantities: Derived, levels: tuple[float, float]) -> pd.DataFrame:
        beta, dof, weights = self._layout.beta, self._estimate.dof, quantities.slopes(self._point)
        centre, cov = quantities.values(self._point[None])[0], self._estimate.cov[beta, beta]
        sd = np.sqrt(np.maximum(np.sum(weights @ cov * weights, axis=1), 0))
        # A combination takes the degrees of freedom of the coefficients that it leans on.
        shares = weights**2 * np.diag(cov) + 1e-300
        half = special.stdtrit(shares.sum(axis=1) / (shares @ (1 / dof[beta])), levels[1]) * sd
        lower, upper = centre - half, centre + half
        if quantities.positive:
            factor = np.exp(np.minimum(half / centre.clip(1e-300), 700))
            lower, upper = centre / factor, centre * factor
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
        """
        check_count("draws", draws)
        check_count("chains", chains)
        free = sample_estimate(self._estimate, self._layout, chains * draws, self._rng(seed))
        theta = self._layout.constrain(free).reshape(chains, draws, -1)
        arrays = trees.parameter_arrays(self._layout, theta)
        coords = self._design.coords
        groups = {"posterior": trees.dataset(arrays, coords)}
        attrs = {"estimator": self.label, "distribution": "sampling distribution, not a posterior"}
        return trees.make_tree(groups | trees.data_groups(self._design.rows, coords), attrs)

    @cached_property
    def _theta(self) -> Floats:
        free = sample_estimate(
            self._for_simulation(), self._design.layout, _DRAWS, self._rng(stream=2)
        )
        return self._design.layout.constrain(free)[None]

    def _for_simulation(self) -> Estimate:
        return self._estimate

    def _stored(self, full: bool) -> tuple[dict[str, Any], dict[str, Any]]:
        estimate = self._estimate
        settings = {"variant": estimate.variant, "criterion": estimate.criterion}
        arrays = {
            "estimate": estimate.free,
            "bias": estimate.bias,
            "cov": estimate.cov,
            "dof": estimate.dof,
        }
        return {"kind": type(self).__name__, **settings}, arrays


class GLSFit(FrequentistFit):
    """The result of `Model.fit_gls`. See `Fit` for what it shares with other fits."""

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
        return lines


class MLEFit(FrequentistFit):
    """The result of `Model.fit_mle`. See `Fit` for what it shares with other fits."""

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
        """Akaike's information criterion. The rates do not count as parameters."""
        return 2 * len(self._estimate.free) - 2 * self.log_likelihood

    def _details(self) -> list[Part]:
        return [f"Log-likelihood {self.log_likelihood:,.2f}; AIC {self.aic:,.2f}."]
