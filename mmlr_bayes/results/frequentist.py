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
from mmlr_bayes.data.design import Design
from mmlr_bayes.data.layout import Layout
from mmlr_bayes.estimators.agreement import Agreement
from mmlr_bayes.estimators.estimate import Estimate
from mmlr_bayes.estimators.gls import paper_solution, with_noise
from mmlr_bayes.results import trees
from mmlr_bayes.results.fit import Fit

if TYPE_CHECKING:
    import xarray as xr

_DRAWS = 4000


class FrequentistFit(Fit):
    """A point estimate with a sampling distribution."""

    def __init__(
        self, design: Design, estimate: Estimate, agreement: Agreement | None = None
    ) -> None:
        super().__init__(design, 0, estimate.findings, agreement)
        self._estimate = estimate

    @property
    def _point(self) -> Floats:
        return self._layout.from_log_sigma(self._estimate.free)

    @property
    def _is_exact(self) -> bool:
        return self._estimate.variant == "exact"

    def _summary(self, levels: tuple[float, float]) -> pd.DataFrame:
        estimate, layout = self._estimate, self._layout
        sd = np.sqrt(np.diag(estimate.cov))
        sd[(sd == 0) & (np.arange(len(sd)) >= layout.beta.stop)] = np.nan
        centre = estimate.free - estimate.bias
        half = special.stdtrit(estimate.dof, levels[1]) * sd
        with np.errstate(over="ignore"):
            lower, upper = (layout.from_log_sigma(centre + s * half) for s in (-1, 1))
        sd[layout.sigma] *= self._point[layout.sigma]
        columns = {"estimate": self._point, "sd": sd, "lower": lower, "upper": upper}
        return pd.DataFrame(columns, pd.Index(layout.names, name="parameter"))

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
        free = self._sample(self._estimate, chains * draws, self._rng(seed))
        theta = self._layout.from_log_sigma(free).reshape(chains, draws, -1)
        arrays = trees.parameter_arrays(self._layout, theta)
        coords = self._design.coords
        groups = {"posterior": trees.dataset(arrays, coords)}
        attrs = {"estimator": self.label, "distribution": "sampling distribution, not a posterior"}
        return trees.make_tree(groups | trees.data_groups(self._design.rows, coords), attrs)

    @cached_property
    def _theta(self) -> Floats:
        free = self._sample(self._for_simulation(), _DRAWS, self._rng(stream=2))
        return self._design.layout.from_log_sigma(free)[None]

    def _for_simulation(self) -> Estimate:
        return self._estimate

    def _sample(self, estimate: Estimate, draws: int, rng: np.random.Generator) -> Floats:
        """Draw β from a multivariate t, and the log-scale noise parameters from a normal."""
        centre, cov = estimate.free - estimate.bias, estimate.cov
        sd = np.sqrt(np.diag(cov))
        scale = np.where(sd > 0, sd, 1)
        values, vectors = np.linalg.eigh(cov / np.outer(scale, scale))
        root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
        beta = self._layout.beta
        # A log σ that is all but unknown would give draws that swamp every prediction.
        sigma = slice(beta.stop, beta.stop + self._design.rows.noise_time.shape[1])
        sd[sigma] = np.minimum(sd[sigma], 1)
        steps = rng.standard_normal((draws, len(sd))) @ root * sd
        dof = np.median(estimate.dof[beta])
        steps[:, beta] *= np.sqrt(dof / rng.chisquare(dof, (draws, 1)))
        return np.asarray(centre + steps)

    def _stored(self) -> tuple[dict[str, Any], dict[str, Any]]:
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

    def _for_simulation(self) -> Estimate:
        """The paper's σ̂ holds the sojourn randomness, which simulation would add again."""
        rows = self._design.rows
        return with_noise(rows, paper_solution(rows)) if self._is_papers else self._estimate

    def _details(self) -> list[Part]:
        lines: list[Part] = [f"Weighted residual sum of squares {number(self.rss)}."]
        if self._is_papers and self._design.rows.latent:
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
        return f"MLE ({self._estimate.variant})"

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
