"""Whether a robust posterior has found the noise, or only an upper limit for it."""

from collections.abc import Iterable

import numpy as np

from mmlr_bayes._helpers.display import number
from mmlr_bayes.checks.case import Case, Check, PosteriorCase, Stage
from mmlr_bayes.findings import Finding, note


def found_in(findings: Iterable[Finding]) -> bool:
    """Tell whether the check found a limit. Its only warning is that it could not be run."""
    return any(finding[:2] == ("noise", "note") for finding in findings)


def when(case: Case) -> Stage | None:
    """It needs the draws of a posterior."""
    return Stage.WITH_FIT if isinstance(case, PosteriorCase) else None


def check(case: PosteriorCase) -> list[Finding]:
    """Say that σ is an upper limit where the sojourn randomness hides it."""
    likelihood = case.likelihood
    if not likelihood.unseen_noise:
        return []
    rows = likelihood.rows
    upper = np.quantile(case.sample.theta[..., rows.layout.sigma], 0.975, axis=(0, 1)).max()
    rest = "the sojourn randomness" if rows.latent else "the randomness of the counts"
    headline = f"Sigma has only an upper limit, of about {number(upper)}."
    evidence = (
        f"The rows cannot tell the noise from {rest}, which is larger. Its estimate below that "
        "comes from the prior."
    )
    advice = "The exact likelihood can see it, if its checks pass."
    return [note("noise", headline, evidence, advice)]


CHECK = Check("noise", when, check, affects=("predictions",))
