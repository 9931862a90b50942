"""What stands behind a `BayesFit`: a sampler's draws, and those that follow from them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.display import Part
from mmlr_bayes._helpers.progress import showing_progress
from mmlr_bayes._helpers.randomness import Stream
from mmlr_bayes._helpers.threads import blocks
from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.bayes.priors.joint import Priors
from mmlr_bayes.bayes.samplers.sample import Sample
from mmlr_bayes.chain.rate_law import with_values
from mmlr_bayes.checks import noise_limit
from mmlr_bayes.checks.case import PosteriorCase
from mmlr_bayes.checks.replicates import Replicates, rank_responses, replicate
from mmlr_bayes.design.draws import Draws
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.estimators.derived import Derived
from mmlr_bayes.likelihood.protocol import Likelihood
from mmlr_bayes.results.fitted import Fitted
from mmlr_bayes.results.row_draws import Extent, RowDraws, log_densities
from mmlr_bayes.results.summaries import summarise
from mmlr_bayes.results.trees import flat

# Checks that need a value for every row use about this many draws of a large fit.
_CHECK_DRAWS = 500
_AT_A_TIME = 200  # Rows, whose 4,000 draws then take 6 MB.


@dataclass(frozen=True, eq=False, kw_only=True)
class Posterior(Fitted):
    """A `sample` at the estimated rates, and the same draws `paired` with rates of their own.

    `extent` says which of them get values for every row. `given` has any such values that exist
    already, and could not be made again.
    """

    likelihood: Likelihood
    priors: Priors
    sample: Sample
    paired: Draws
    extent: Extent
    given: dict[str, Floats]
    progressbar: bool = True

    @property
    def label(self) -> str:
        """A short name of the estimator."""
        name = "Laplace" if self.sample.approximate else "Bayes"
        route = [] if self.sample.info["marginalize"] else ["explicit"]
        return self.named(name, self.likelihood.name, *route)

    @property
    def info(self) -> dict[str, Any]:
        """How the draws were made."""
        return self.sample.info | {"likelihood": self.likelihood.name}

    @property
    def attrs(self) -> dict[str, Any]:
        """The same, in the types that netCDF has."""
        info = {k: int(v) if isinstance(v, bool) else v for k, v in self.info.items()}
        return {"estimator": self.label, "sampler": info.get("method", "nuts"), **info}

    @property
    def fixed_rate_draws(self) -> Draws:
        """The sampler's own."""
        return Draws.of(self.layout, self.sample.theta, self.sample.levels)

    @property
    def paired_draws(self) -> Draws:
        """The reported draws."""
        return self.paired

    @property
    def unpaired(self) -> bool:
        """An older file has draws at the estimated rates alone."""
        return self.paired.rates is None and self.design.rows.rate_law is not None

    @property
    def central(self) -> Draws:
        """The estimates are posterior means."""
        return self.paired.flat

    @property
    def estimates(self) -> Floats:
        """The posterior mean."""
        return np.asarray(self.paired.flat.theta.mean(axis=0))

    @property
    def fixed_rate_estimates(self) -> Floats:
        """The posterior mean at the estimated rates."""
        return np.asarray(self.fixed_rate_draws.flat.theta.mean(axis=0))

    @property
    def noise_is_a_limit(self) -> bool:
        """Whether the rows give σ only an upper limit, so that its lower one is the prior's."""
        return noise_limit.found_in(self.findings)

    def draw(self, count: int, rng: np.random.Generator) -> Draws:
        """Select draws at random."""
        return self.paired.flat.take(rng.permutation(self.paired.size)[:count])

    def summary(self, prob: float) -> pd.DataFrame:
        """Give means, central intervals and the sampler's diagnostics."""
        table = summarise(self.paired.flat.theta, prob, self.layout.names)
        if self.noise_is_a_limit:
            sigma = self.layout.sigma
            table.loc[table.index[sigma], "lower"] = self.priors.bounds[0, sigma]
        return table.assign(ess=self.sample.ess, r_hat=self.sample.r_hat)

    def variance_split(self, prob: float) -> pd.DataFrame:
        """Tabulate the parts of the paper's σ̂²."""
        table = super().variance_split(prob)
        if self.noise_is_a_limit and self.layout.family.normal:
            table.loc["noise", "lower"] = self.priors.bounds[0, self.layout.sigma].min() ** 2
        return table

    def cov(self) -> Floats:
        """Return the draws' covariance."""
        return np.atleast_2d(np.cov(self.paired.flat.theta.T))

    def derive(self, quantities: Derived, prob: float) -> pd.DataFrame:
        """Sum up the quantities' draws, which are the average unit's."""
        draws = self.paired.flat
        average = replace(draws, theta=self.design.rows.for_average(draws.theta))
        return summarise(quantities.at(average), prob)

    def mean(self, rows: Rows) -> Floats:
        """Return the posterior mean of each row's expected response."""
        draws = self.paired.flat
        if draws.law and draws.rates is not None:  # The mean coefficients go with the mean rates.
            spans = with_values(rows.spans, draws.law.cells, draws.rates.mean(axis=0))
            rows = replace(rows, spans=spans)
        if not self.layout.link.is_log:
            return super().mean(rows)
        parts = (rows.take(where) for where in blocks(len(rows), _AT_A_TIME))
        means = (self.levels.for_rows(part, draws, None).mean(part).mean(axis=0) for part in parts)
        return np.hstack([np.empty(0), *means])

    def details(self) -> list[Part]:
        """Give what the checks found, but for their warnings."""
        return [finding.headline for finding in self.findings if finding.status != "warning"]

    def case(self) -> PosteriorCase:
        """Present the fit to the checks."""
        common: dict[str, Any] = vars(super().case()) | {"bayesian": True}
        return PosteriorCase(**common, priors=self.priors, sample=self.sample)

    @cached_property
    def by_row(self) -> RowDraws:
        """The draws that have a value for every row."""
        return self.row_draws(self.design.rows, self.extent, self.seed, self.given)

    def row_draws(
        self, rows: Rows, extent: Extent, seed: int, given: dict[str, Floats]
    ) -> RowDraws:
        """Prepare such draws for any of the fitted rows."""
        kept = np.s_[: extent.chains, :: extent.stride]
        return RowDraws(
            likelihood=self.likelihood.on(rows),
            fixed_rate=self.fixed_rate_draws.take(kept),
            paired=self.paired.take(kept),
            levels=self.levels,
            seed=seed,
            extent=extent,
            given=given,
            progressbar=self.progressbar,
        )

    def stride_for(self, count: int) -> int:
        """Return the thinning that leaves about so many draws."""
        return max(self.paired.size // count, 1)

    @property
    def check_stride(self) -> int:
        """The thinning for work that needs a value for every row."""
        return 1 if self.extent.complete else self.stride_for(_CHECK_DRAWS)

    @property
    def checked_draws(self) -> Draws:
        """The `fixed_rate_draws`, thinned by that."""
        return self.fixed_rate_draws.take(np.s_[:, :: self.check_stride])

    def log_likelihood(self, positions: Any = slice(None)) -> Floats:
        """Evaluate some rows at the `checked_draws`."""
        if self.extent.complete:
            return self.by_row["log_likelihood"][..., positions]
        likelihood = self.likelihood.on(self.design.rows.take(positions))
        rng = self.rng(Stream.PREDICTIONS)
        with showing_progress(self.progressbar):
            return log_densities(likelihood, self.levels, self.checked_draws, rng)

    @cached_property
    def replicates(self) -> Replicates:
        """Some rows' ranks, with each row left out by its weights where there is a likelihood."""
        if self.levels.count:
            return self.replicates_in_sample()
        rows = self.survey.checked_rows
        checked = self.survey.checked
        if self.extent.complete:
            y = self.by_row["predictive"][..., checked]
        else:
            y = replicate(rows, self.checked_draws, self.rng(Stream.PREDICTIONS))
        log_likelihood = flat(self.log_likelihood(checked)) if self.likelihood.by_row else None
        return rank_responses(rows, flat(y), log_likelihood)
