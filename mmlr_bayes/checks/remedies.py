"""Try other models of the noise on the rows at hand, so that only one that helps is advised."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mmlr_bayes._types import Floats
from mmlr_bayes.bayes.priors.joint import resolve_priors
from mmlr_bayes.bayes.priors.space import Space
from mmlr_bayes.bayes.samplers.laplace import sample_laplace
from mmlr_bayes.bayes.samplers.target import Target
from mmlr_bayes.checks.replicates import Coverage, Replicates, rank_responses, replicate
from mmlr_bayes.checks.survey import Survey
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.errors import InputError
from mmlr_bayes.estimators.held_mean import with_estimated_power
from mmlr_bayes.estimators.mle import search_modes
from mmlr_bayes.estimators.robust import Robust
from mmlr_bayes.families import FAMILIES
from mmlr_bayes.formulas.grammar import quoted

# Ten of so many lie beyond each limit of a 90% interval, which is enough to rank the trials.
_REPLICATES = 200
# A change must cut the interval score to this share, unless it mends the coverage.
_WORTH = 0.9


class _Trial(NamedTuple):
    """The options that were changed, the rows under them, and how well they were predicted."""

    options: dict[str, Any]
    rows: Rows
    coverage: Coverage
    score: float

    def beats(self, other: _Trial) -> bool:
        ours, theirs = self.rank[0], other.rank[0]
        mends = theirs > 1 and (ours == 1 or ours < 0.75 * theirs)
        return ours <= theirs and self.score < other.score * (1 / _WORTH if mends else _WORTH)

    @property
    def rank(self) -> tuple[float, float]:
        return max(self.coverage.miss, 1), self.score


def better_noise(
    survey: Survey, ranked: Replicates, coverage: Coverage, robust: bool
) -> tuple[str, dict[str, Any]]:
    """Advise the options under which a robust fit predicts clearly better, if there are any."""
    score = _interval_score(ranked.y, ranked.draws)
    best = present = _Trial({}, survey.checked_rows, coverage, score)
    for changes in (_families, _noise_options):
        tried = [
            _try(survey, best.options | new, other)
            for new, other in changes(survey, best.rows)
            if new or not robust
        ]
        better = [trial for trial in tried if trial and trial.beats(best)]
        best = min(better, key=lambda trial: trial.rank, default=best)
        if best is not present and best.coverage.miss <= 1:
            break
    if best is present:
        return "", {}
    options = " and ".join(f"⟦{name}={value!r}⟧" for name, value in best.options.items())
    holds = f"intervals hold about {best.coverage} of these rows"
    gain = 1 - best.score / present.score
    # Under 1% is within the noise of the replicates, and then it is the coverage that has won.
    if gain >= 0.01:
        holds += f", and their score (the width plus a charge for misses) is {gain:.0%} lower"
    if not options:
        return f"Under ⟦fit('robust')⟧ the {holds}.", {}
    verdict = "misses by less"
    if best.coverage.miss <= 1:
        verdict = "predicts better" if gain >= 0.01 else "states its uncertainty better"
    under = "" if robust else "under ⟦fit('robust')⟧, "
    return f"A model with {options} {verdict}: {under}its {holds}.", best.options


def _families(survey: Survey, rows: Rows) -> Iterator[tuple[dict[str, Any], Rows]]:
    """Vary the family and, where the rows that stay in a state are mostly zero, switch it off."""
    layout, spans = rows.layout, rows.spans
    stays = [rows.y[(spans.start == j) & (spans.end == j)] for j in range(len(layout.states))]
    idle = [
        state
        for state, y in zip(layout.states, stays, strict=True)
        if rows.latent and state not in layout.inactive and np.count_nonzero(y) < len(y) / 2
    ]
    for name, family in FAMILIES.items():
        lacks_sigma = layout.noise_terms and not family.has_sigma
        lacks_states = layout.noise_by_state and not family.linear
        # An offset means another thing under another link.
        relinks = survey.design.regressors.offsets and (family.linear != layout.family.linear)
        if family.unsupported(survey.rows.y)[0].any() or lacks_sigma or lacks_states or relinks:
            continue
        named = {} if name == layout.family.name else {"family": name}
        if not named:
            family = layout.family
        elif family.power:  # It is slow to try, and is for the zeros that no other family allows.
            if rows.y.all() or (rows.y == rows.y.round()).all():
                continue
            trial = replace(rows, layout=replace(layout, family=family))
            family = with_estimated_power(trial).layout.family
        yield named, replace(rows, layout=replace(layout, family=family))
        if 0 < len(idle) < len(layout.active):
            inactive = tuple(s for s in layout.states if s in idle or s in layout.inactive)
            other = replace(rows, layout=replace(layout, family=family, inactive=inactive))
            if spans.visitable[:, other.layout.live].any(axis=1).all():
                yield named | {"inactive": list(inactive)}, other


def _noise_options(survey: Survey, rows: Rows) -> Iterator[tuple[dict[str, Any], Rows]]:
    layout, design = rows.layout, survey.design
    if not layout.family.has_sigma:
        return
    formulas, name = {}, str(design.columns.duration)
    if design.data[design.columns.duration].dtype.kind in "if" and np.ptp(rows.duration) > 0:
        formulas[f"~ np.log({quoted(name)})"] = np.log(rows.duration)[:, None]
    if layout.terms[0] == "Intercept" and len(layout.terms) > 1 and not design.regressors.offsets:
        formulas[f"~ {design.regressors.formula.partition('~')[2].strip()}"] = rows.x[:, 1:]
    for formula, z in formulas.items():
        sloped = replace(layout, noise_terms=tuple(map(str, range(z.shape[1]))))
        yield {"noise": formula}, replace(rows, layout=sloped, z=z - z.mean(axis=0))
    if layout.family.linear and not layout.noise_by_state and len(layout.states) > 1:
        yield {"noise_by_state": True}, replace(rows, layout=replace(layout, noise_by_state=True))


def _try(survey: Survey, options: dict[str, Any], rows: Rows) -> _Trial | None:
    """Predict the rows from their robust posterior, under the default priors."""
    likelihood, rng = Robust(rows), np.random.default_rng(0)
    if likelihood.obstacle:
        return None
    try:
        space, search = Space(resolve_priors(rows, None)), partial(search_modes, likelihood)
        target = Target(replace(survey.design, rows=rows), likelihood, space, search)
        theta = sample_laplace(target, _REPLICATES, rng).theta
        draws = replicate(rows, theta, rng)[0]
    except (InputError, np.linalg.LinAlgError):  # Options that cannot be fitted are no remedy.
        return None
    coverage = Coverage.of(rank_responses(rows, draws, None), rows.layout.family.ties)
    return _Trial(options, rows, coverage, _interval_score(rows.y, draws))


def _interval_score(y: Floats, draws: Floats) -> float:
    """Add the 90% intervals' width to a charge for each miss, so that wide ones cannot win."""
    lower, upper = np.quantile(draws, [0.05, 0.95], axis=0)
    return float(np.mean(upper - lower + 20 * np.abs(y - np.clip(y, lower, upper))))
