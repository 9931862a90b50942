"""What a check is, and what it is given: a case before the fit, or one after it."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, NamedTuple

from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.bayes.priors.joint import Priors
from mmlr_bayes.bayes.samplers.sample import Sample
from mmlr_bayes.checks.replicates import Replicates
from mmlr_bayes.checks.survey import Survey
from mmlr_bayes.design.design import Design
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.estimators.estimate import Estimate
from mmlr_bayes.estimators.mle import Search
from mmlr_bayes.estimators.search import BestMode
from mmlr_bayes.findings import USES, Finding
from mmlr_bayes.likelihood.protocol import Likelihood


@dataclass(frozen=True, eq=False, kw_only=True)
class Case:
    """A model's rows and a way of fitting them, with the `findings` so far.

    `likelihood` is None for GLS. `search` finds its mode, once, if it has one to search for.
    """

    survey: Survey
    likelihood: Likelihood | None = None
    bayesian: bool = False
    search: Callable[[], Search] | None = None
    findings: tuple[Finding, ...] = ()

    @property
    def design(self) -> Design:
        """The model and its rows."""
        return self.survey.design

    @property
    def rows(self) -> Rows:
        """All the rows."""
        return self.design.rows

    @property
    def by_row(self) -> bool:
        """Whether the fit is by a likelihood that multiplies the rows' densities."""
        return self.likelihood is not None and self.likelihood.by_row

    @property
    def trusts_shape(self) -> bool:
        """Whether the fit leans on the whole distribution of hidden sojourns and of the noise."""
        return self.rows.latent and self.likelihood is not None and self.likelihood.trusts_shape

    @property
    def ignores_groups(self) -> bool:
        """Whether the fit's intervals take the rows as independent, whatever their groups."""
        return self.bayesian and self.by_row

    @property
    def pooled(self) -> bool:
        """Whether the model has no levels."""
        return self.rows.level is None

    @property
    def shows_chain(self) -> bool:
        """Whether the fit leans on rates, and the rows' ends say something of them."""
        spans = self.rows.spans
        return self.rows.latent and bool(spans.both_seen.any() and spans.generator.any())

    def has_warning(self, check: str, use: str) -> bool:
        """Tell whether an earlier check has warned of some use."""
        warnings = (found for found in self.findings if found.status == "warning")
        return any(found.check == check and use in found.affects for found in warnings)


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedCase(Case):
    """The same after the fit, with any estimated rates held at their estimate.

    `point` is the estimate of the parameters. `simulated` gives the flat draws of them that the fit
    predicts with, and `replicates` the responses' ranks. Both take a while, and so are functions.
    GLS and maximum likelihood have an `estimate`, and a fit that reports a mode has a `best_mode`.
    """

    point: Floats
    simulated: Callable[[], Floats]
    replicates: Callable[[], Replicates]
    estimate: Estimate | None = None
    best_mode: BestMode | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class PosteriorCase(FittedCase):
    """The same for a posterior that has been sampled."""

    likelihood: Likelihood
    bayesian: bool = True
    priors: Priors
    sample: Sample


class Stage(Enum):
    """When a check runs. The first two warn by themselves, and their findings stay in the fit."""

    BEFORE_FIT = auto()
    WITH_FIT = auto()
    IN_DIAGNOSE = auto()


class Check(NamedTuple):
    """`when` gives the stage at which to `run` it on a case, or None if it does not apply.

    Before the fit, `run` is given a `Case`. Later it is given a `FittedCase`, which for a posterior
    is a `PosteriorCase`. A check that `catches_up` also runs in `diagnose()` for a fit that lacks
    its finding, as one from an older file may. `affects` is for findings that do not say.
    """

    name: str
    when: Callable[[Case], Stage | None]
    run: Callable[[Any], list[Finding]]
    catches_up: bool = False
    affects: tuple[str, ...] = USES
