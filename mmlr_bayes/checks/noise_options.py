"""Which other model of the noise the misfit points to. Held-out scores say if it helps."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.checks.replicates import Coverage, Replicates
from mmlr_bayes.checks.survey import Survey
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.errors import InputError
from mmlr_bayes.estimators.gls import reweight
from mmlr_bayes.estimators.paper import paper_solution
from mmlr_bayes.families import FAMILIES
from mmlr_bayes.findings import RARE, SLIGHT
from mmlr_bayes.formulas.grammar import plain_terms, quoted

# With this share of impossible draws, a 90% interval's lower limit is often impossible too.
_IMPOSSIBLE = 0.01
# On real rows a log link paid where its squared errors grew by 1%, and not at 24% or more.
_WORSE = 1 + SLIGHT


def likely_options(survey: Survey, ranked: Replicates, coverage: Coverage) -> dict[str, Any]:
    """Return options for the family and its inactive states or, failing those, for the noise."""
    options = _family(survey, ranked, coverage)
    return options | _inactive(survey.checked_rows) or _noise(survey, ranked)


def _family(survey: Survey, ranked: Replicates, coverage: Coverage) -> dict[str, Any]:
    layout = survey.rows.layout
    y = survey.rows.y
    if layout.family.name == "poisson":
        return {"family": "negative_binomial"} if coverage.fair[1] < 0.9 else {}
    # An offset means another thing under another link, and only the Gaussian has a σ by state.
    bound = survey.design.regressors.offsets or layout.noise_by_state
    if bound or not layout.family.normal or np.mean(ranked.draws < 0) < _IMPOSSIBLE:
        return {}
    names = "negative_binomial", "gamma", "tweedie"
    name = next((n for n in names if not FAMILIES[n].unsupported(y)[0].any()), None)
    return {"family": name} if name and _suits_log_link(survey.checked_rows, name) else {}


def _suits_log_link(rows: Rows, family: str) -> bool:
    """Tell whether the mean fits about as well, as it does not if y is in proportion to a term."""
    rows = replace(rows, level=None, layout=replace(rows.layout, varying=None))
    logged = replace(rows, layout=replace(rows.layout, family=FAMILIES[family]))
    try:
        straight = paper_solution(rows)
        beta = reweight(logged, rounds=1).linear.coefficients
    except InputError:  # The rows are too few to speak against it.
        return True
    squares = (rows.y - logged.mean(beta)) ** 2 / rows.weight_time
    return bool(squares.sum() < _WORSE * straight.rss)


def _inactive(rows: Rows) -> dict[str, Any]:
    """Switch off the states in which the rows that stay are mostly zero."""
    layout = rows.layout
    spans = rows.spans
    stays = (rows.y[(spans.start == j) & (spans.end == j)] for j in range(spans.n_states))
    idle = ~layout.live | [np.count_nonzero(y) < len(y) / 2 for y in stays]
    if not (rows.latent and (idle & layout.live).any()):
        return {}
    if not spans.visitable[:, ~idle].any(axis=1).all():
        return {}
    return {"inactive": [layout.states[j] for j in np.flatnonzero(idle)]}


def _noise(survey: Survey, ranked: Replicates) -> dict[str, Any]:
    """Name what best explains how far out the responses lie among their replicates."""
    rows = survey.checked_rows
    design = survey.design
    layout = rows.layout
    name = design.columns.duration
    if not layout.family.has_sigma or layout.noise_terms or layout.noise_by_state:
        return {}
    candidates: list[tuple[dict[str, Any], Floats]] = []
    if design.data[name].dtype.kind in "if":
        candidates += [({"noise": f"~ np.log({quoted(name)})"}, np.log(rows.duration)[:, None])]
    if layout.terms[0] == "Intercept" and not design.regressors.offsets:
        terms = plain_terms(design.regressors.formula)
        candidates += [({"noise": f"~ {terms}"}, rows.x[:, 1:])]
    if layout.family.normal:
        candidates += [({"noise_by_state": True}, rows.sojourn_mean / rows.duration[:, None])]
    far = np.abs(ranked.pit - 0.5)
    far = far - far.mean()
    best = SLIGHT**2
    found = {}
    for options, columns in candidates:
        columns = columns - columns.mean(axis=0)
        slopes, _, rank, _ = np.linalg.lstsq(columns, far, rcond=1e-8)
        share = np.sum((columns @ slopes) ** 2) / (far @ far)
        if rank and share > best and special.chdtrc(rank, share * len(far)) < RARE:
            best = share
            found = options
    return found
