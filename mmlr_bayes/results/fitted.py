"""What stands behind every `Fit`: a design, what was estimated from it, and draws of that."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.arguments import check_probability, make_rng, resolve_seed
from mmlr_bayes._helpers.display import Part
from mmlr_bayes._helpers.randomness import Stream, stream_rng
from mmlr_bayes._helpers.threads import thread_map
from mmlr_bayes._helpers.types import Floats, Seed
from mmlr_bayes.chain.ahead import ChainDraws
from mmlr_bayes.checks.agreement import Agreement
from mmlr_bayes.checks.case import FittedCase, Stage
from mmlr_bayes.checks.registry import run_checks
from mmlr_bayes.checks.replicates import Replicates, rank_responses, replicate
from mmlr_bayes.checks.survey import Survey
from mmlr_bayes.design.design import Design
from mmlr_bayes.design.draws import Draws
from mmlr_bayes.design.layout import Layout
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.estimators.derived import Derived
from mmlr_bayes.estimators.level_draws import LevelSource, level_source
from mmlr_bayes.findings import Finding, amended, parts_of
from mmlr_bayes.forecasting.notes import bearing_on_forecasts
from mmlr_bayes.likelihood.protocol import Likelihood
from mmlr_bayes.predicting.lingering import History
from mmlr_bayes.predicting.totals import Predictor
from mmlr_bayes.results.holding_out import Refittable
from mmlr_bayes.results.summaries import split_variance
from mmlr_bayes.results.trees import flat

# The checks' replicates of a row. So many place its rank to a thousandth.
_REPLICATES = 1000


@dataclass(frozen=True, eq=False, kw_only=True)
class Fitted(ABC):
    """`findings` are those of the checks that ran with the fit. An older file has no `origin`.

    Predictions, checks and plots need only what is declared here, so they are written once for
    every kind of fit.
    """

    design: Design
    likelihood: Likelihood | None = None
    findings: tuple[Finding, ...] = ()
    origin: Refittable | None = None
    seed: int = 0

    def __getstate__(self) -> dict[str, Any]:
        """What is cached can be found again, and some of it holds functions."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    @abstractmethod
    def label(self) -> str:
        """A short name of the estimator."""

    @property
    @abstractmethod
    def estimates(self) -> Floats:
        """The reported estimate."""

    @property
    @abstractmethod
    def fixed_rate_draws(self) -> Draws:
        """Draws by (chain, draw) of the design's parameters, at the estimated rates.

        The checks use these, since they ask whether the fit agrees with those rates.
        """

    @property
    @abstractmethod
    def paired_draws(self) -> Draws:
        """The same draws, each moved to rates of its own if the rates were estimated."""

    @property
    @abstractmethod
    def unpaired(self) -> bool:
        """Whether the rates were estimated, but the fit is from a file without such moves."""

    @property
    @abstractmethod
    def attrs(self) -> dict[str, Any]:
        """What a tree of draws records of how they were made."""

    @abstractmethod
    def draw(self, count: int, rng: np.random.Generator) -> Draws:
        """Return up to so many flat draws of the reported parameters, in a random order."""

    @abstractmethod
    def summary(self, prob: float) -> pd.DataFrame:
        """Tabulate the reported parameters."""

    @abstractmethod
    def cov(self) -> Floats:
        """Return their covariance."""

    @abstractmethod
    def derive(self, quantities: Derived, prob: float) -> pd.DataFrame:
        """Tabulate the estimate, sd and interval of each quantity."""

    @abstractmethod
    def details(self) -> list[Part]:
        """Return what is printed below the summary."""

    @property
    def layout(self) -> Layout:
        """The parameters that the fit reports."""
        return self.design.layout

    @property
    def fixed_rate_estimates(self) -> Floats:
        """The estimate at the estimated rates."""
        return self.estimates

    @property
    def central(self) -> Draws:
        """Flat draws over which the reported estimates are averages."""
        return Draws.of(self.layout, self.estimates[None])

    @property
    def sigma_holds_sojourns(self) -> bool:
        """Whether the reported σ is more than the noise."""
        return False

    @property
    def agreement(self) -> Agreement | None:
        """The test of an exact fit against GLS, if it was made."""
        tests = (parts_of(finding).test for finding in self.findings)
        return next(filter(None, tests), None)

    @cached_property
    def levels(self) -> LevelSource:
        """What draws the units' levels."""
        return level_source(self.design.rows)

    @cached_property
    def survey(self) -> Survey:
        """What checks want to know of the rows."""
        return Survey(self.design)

    def rng(self, stream: Stream, seed: Seed = None) -> np.random.Generator:
        """Return a generator for a user's `seed` or, without one, for a stream of the fit's own."""
        return stream_rng(self.seed, stream) if seed is None else make_rng(seed)

    def mean(self, rows: Rows) -> Floats:
        """Estimate each row's expected response."""
        return self.levels.at_estimates(rows, self.central).mean(self.estimates)

    def derive_all(self, parts: Iterable[Derived], prob: float) -> pd.DataFrame:
        """Join the tables of several sets of quantities."""
        check_probability("prob", prob)
        tables = thread_map(partial(self.derive, prob=prob), parts, "Finding intervals")
        return pd.concat(tables, ignore_index=True)

    def variance_split(self, prob: float) -> pd.DataFrame:
        """Tabulate the parts of the paper's σ̂²."""
        return split_variance(self.design.rows, self.paired_draws.flat, prob)

    def shown(self) -> pd.DataFrame:
        """Return the summary, without a column that does not apply to this fit."""
        return self.summary(0.95).dropna(axis=1, how="all")

    def named(self, method: str, *details: str) -> str:
        """Make a label, which names any family but the paper's."""
        family = self.layout.family
        return f"{method} ({', '.join(details if family.normal else [*details, family.name])})"

    def chains(self, draws: Draws, rng: np.random.Generator) -> ChainDraws:
        """Give flat draws their chains. Measured sojourns or an older file leave them no rates."""
        rows = self.design.rows
        error = rows.rate_error
        if draws.rates is None and error and len(error.law.cells):
            rates = error.law.draw(rng, len(draws), rows.spans)
            return ChainDraws.of(rows.spans.scheme, error.law, rates)
        return ChainDraws.of(rows.spans.scheme, draws.law, draws.rates)

    def predictor(self, draws: Draws, rng: np.random.Generator) -> Predictor:
        """Gather what predictions need of some flat draws."""
        return Predictor(draws=draws, levels=self.levels, chains=self.chains(draws, rng))

    @cached_property
    def history(self) -> History | None:
        """The fitted rows, as a model with autocorrelation learns from them."""
        design = self.design
        if not design.autocorrelated:
            return None
        assert design.timeline
        everything = np.ones(len(design.rows), dtype=bool)
        return History(
            timeline=design.timeline,
            fitted=everything,
            seen=everything,
            rows_at=design.rows.take,
            draws=self.paired_draws.flat,
            levels=self.levels,
            seed=resolve_seed(self.rng(Stream.SCORES)),
        )

    @cached_property
    def replicates(self) -> Replicates:
        """Some rows' responses, each ranked among its replicates."""
        return self.replicates_in_sample()

    def replicates_in_sample(self) -> Replicates:
        """Rank the rows under draws that they have informed, but for their own levels."""
        theta = self.fixed_rate_draws.theta
        draws = Draws.of(self.design.layout, theta[:, : max(_REPLICATES // len(theta), 1)])
        rng = self.rng(Stream.PREDICTIONS)
        rows, draws = self.levels.left_out(self.survey.checked, draws, rng)
        return rank_responses(rows, flat(replicate(rows, draws, rng)), None)

    def case(self) -> FittedCase:
        """Present the fit to the checks. What their survey finds is large, and is not kept."""
        return FittedCase(
            survey=replace(self.survey),
            likelihood=self.likelihood,
            findings=self.findings,
            point=self.fixed_rate_estimates,
            simulated=lambda: self.fixed_rate_draws.flat.theta,
            replicates=lambda: self.replicates,
        )

    def diagnose(self, only: Collection[str] = ()) -> list[Finding]:
        """Run the checks that are left, or `only` some, and return all the findings.

        A remedy loses the options that the model has already. GLS knows nothing of the model's
        family, for one, and so may ask for it.
        """
        known = self.origin.traits if self.origin else {}
        findings = []
        for finding in run_checks(self.case(), Stage.IN_DIAGNOSE, only).findings:
            new = {
                name: value
                for name, value in finding.remedy.items()
                if not (isinstance(value, str) and known.get(name) == value)
            }
            findings.append(
                finding if len(new) == len(finding.remedy) else amended(finding, remedy=new)
            )
        return findings

    @cached_property
    def doubts(self) -> list[Finding]:
        """The findings that bear on a forecast, some of which a fit leaves to `diagnose`."""
        only = ("discrete", "memory", "levels", "mean", "stays", "outliers", "rates")
        return bearing_on_forecasts(self.design, self.diagnose(only), self.unpaired)
