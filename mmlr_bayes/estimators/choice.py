"""The one place that reads a likelihood's name."""

from mmlr_bayes._helpers.arguments import check_choice
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.errors import InputError
from mmlr_bayes.estimators.robust import Robust
from mmlr_bayes.likelihood.exact import Exact
from mmlr_bayes.likelihood.moments import Moments
from mmlr_bayes.likelihood.protocol import Likelihood

LIKELIHOODS: dict[str, type[Likelihood]] = {kind.name: kind for kind in (Exact, Moments, Robust)}
AUTO = "auto"


def choose_likelihood(name: str, rows: Rows) -> Likelihood:
    """Make the likelihood that a user or a stored fit names."""
    check_choice("likelihood", name, [*LIKELIHOODS, AUTO])
    if name == AUTO:
        raise InputError("⟦likelihood='auto'⟧ chooses a posterior, so it needs ⟦fit()⟧.")
    return LIKELIHOODS[name](rows)
