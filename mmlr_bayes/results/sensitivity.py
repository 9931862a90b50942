"""How far a posterior leans on its priors, and how far on its rows."""

import numpy as np
import pandas as pd

from mmlr_bayes.checks import sensitivity
from mmlr_bayes.results.posterior import Posterior
from mmlr_bayes.results.trees import flat


def prior_sensitivity(posterior: Posterior) -> pd.DataFrame:
    """Power-scale each in turn, as Kallioinen, Paananen, Bürkner and Vehtari (2023) do."""
    theta = posterior.sample.theta
    prior = sensitivity.power_sensitivity(theta, posterior.priors.logpdf(theta).sum(axis=2))
    if posterior.likelihood.by_row:
        theta = posterior.checked_draws.theta
        totals = posterior.log_likelihood().sum(axis=2)
    else:
        totals = posterior.likelihood.totals(flat(theta))
    likelihood = sensitivity.power_sensitivity(theta, totals)

    limit = sensitivity.LIMIT
    cases = {
        "ok": prior <= limit,
        "prior and data both matter": (prior > limit) & (likelihood > limit),
        "the prior dominates": (prior > limit) & (likelihood <= limit),
    }
    columns = {
        "prior": prior,
        "likelihood": likelihood,
        "diagnosis": np.select(list(cases.values()), list(cases), "could not be measured"),
    }
    return pd.DataFrame(columns, pd.Index(posterior.layout.names, name="parameter"))
