import numpy as np

import mmlr_bayes as mb
from mmlr_bayes.checks.registry import run_named
from mmlr_bayes.results.fit import fitted_of
from tests.support.helpers import WEATHER, quietly


def found(name, rows, formula="y ~ x", env=None, **options):
    """Return one check's verdicts on a GLS fit, without the note of where the rates came from."""
    fit = quietly(lambda: mb.Model(formula, rows, env, **options).fit_gls())
    findings = run_named(fitted_of(fit).case(), name)
    return [f for f in findings if "were estimated" not in f.message]


def statuses(*args, **options):
    return [finding.status for finding in found(*args, **options)]


BETA = [[1, 5], [0.5, 2]]
ROWS = mb.simulate(WEATHER, BETA, 1, n=400, seed=1).assign(id=np.arange(400) // 8)


def finding(fit, check):
    *_, last = (found for found in fit.diagnose() if found.check == check)
    return last


def plain_rows(seed=1):
    return mb.simulate(WEATHER, [[1, 5]], 1, n=1000, duration=1, seed=seed)
