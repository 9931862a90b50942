"""What a frequentist estimator returns."""

from __future__ import annotations

from dataclasses import dataclass

from mmlr_bayes._types import Floats
from mmlr_bayes.findings import Finding


@dataclass(frozen=True, eq=False)
class Estimate:
    """A parameter vector and its sampling distribution, with σ on the log scale.

    `variant` is the weights of GLS or the likelihood of ML, and `criterion` their residual sum
    or log-likelihood. `dof` gives each parameter's t distribution. A parameter on the boundary
    has zero variance. Intervals and draws are centred on `free - bias`.
    """

    variant: str
    free: Floats
    bias: Floats
    cov: Floats
    dof: Floats
    criterion: float
    findings: tuple[Finding, ...] = ()
