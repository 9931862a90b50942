"""What the checks may ask for."""

from collections.abc import Callable
from dataclasses import dataclass

from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.bayes.priors.joint import Priors
from mmlr_bayes.bayes.samplers.draws import Draws
from mmlr_bayes.checks.replicates import Replicates
from mmlr_bayes.checks.survey import Survey
from mmlr_bayes.design.design import Design
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.estimators.estimate import Estimate
from mmlr_bayes.estimators.mle import Search
from mmlr_bayes.estimators.search import BestMode
from mmlr_bayes.findings import Finding
from mmlr_bayes.likelihood.protocol import Likelihood


@dataclass(frozen=True, eq=False)
class Case:
    """A fit as far as it has got. A check names, as its parameters, the attributes that it reads.

    What is costly is a function. `likelihood` is None for GLS, and `search` finds its mode once.
    `best_mode` is the mode that the fit itself reports, `point` its estimate, and `simulated` the
    draws that it predicts with.
    """

    survey: Survey
    likelihood: Likelihood | None = None
    search: Callable[[], Search] | None = None
    best_mode: BestMode | None = None
    point: Floats | None = None
    estimate: Estimate | None = None
    draws: Draws | None = None
    priors: Priors | None = None
    simulated: Callable[[], Floats] | None = None
    replicates: Callable[[], Replicates] | None = None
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
        return self.priors is not None and self.by_row

    @property
    def pooled(self) -> bool:
        """Whether the model has no levels."""
        return self.rows.level is None

    @property
    def shows_chain(self) -> bool:
        """Whether the fit leans on rates, and the rows' ends say something of them."""
        spans = self.rows.spans
        return self.rows.latent and bool(spans.both_seen.any() and spans.generator.any())
