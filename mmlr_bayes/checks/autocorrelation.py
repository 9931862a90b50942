"""Whether what a row leaves unexplained lingers so long that totals are predicted too surely."""

import numpy as np
from scipy import special

from mmlr_bayes._helpers.display import roughly
from mmlr_bayes._helpers.randomness import fixed_rng
from mmlr_bayes.checks.case import Case, Check, Stage
from mmlr_bayes.checks.grouped import MATTERS
from mmlr_bayes.findings import RARE, Finding, warning
from mmlr_bayes.predicting.process import Series, rows_to_learn_from

# The total that is judged has so many rows, unless a typical unit has fewer.
_ROWS = 10
# Where more starts are unseen, the hidden path itself joins the rows, and totals allow for that.
_MOST_UNSEEN = 0.1


def when(case: Case) -> Stage | None:
    """It needs rows in order, in a model without the option."""
    design = case.design
    unseen = case.rows.latent and np.mean(~case.rows.spans.start_seen) > _MOST_UNSEEN
    applies = not (design.autocorrelated or unseen or design.timeline is None)
    return Stage.IN_DIAGNOSE if applies else None


def check(case: Case) -> list[Finding]:
    """Fit the option's own process to the residuals' normal scores, which is quicker."""
    gls = case.survey.gls
    timeline = case.design.timeline
    assert timeline
    if gls is None:
        return []
    places = rows_to_learn_from(timeline)
    # Ties are broken at random, since their order in the table would pass for a dependence.
    ranks = np.argsort(np.lexsort((fixed_rng().random(len(places)), gls.residual[places])))
    scores = special.ndtri((ranks + 0.5) / len(ranks))
    series = Series(scores=scores, loadings=np.ones(len(places)), gaps=timeline.take(places).gaps)
    # Twice the gain is χ² on at most two degrees of freedom, whose tail is exp(-gain).
    if series.gain(*series.best) < -np.log(RARE):
        return []
    process = series.process
    count = int(min(_ROWS, timeline.usual_count))
    factor = process.widening(series.usual_gap, count)
    if factor <= MATTERS:
        return []
    headline = f"Intervals for a total of {count} rows are about {factor:.1f} times too narrow."
    evidence = (
        f"About {process.share:.0%} of what a row leaves unexplained lingers into the next ones, "
        f"and fades over a time of about {roughly(process.time_scale)}."
    )
    advice = (
        "Pass ⟦autocorrelation=True⟧. It changes only the predictions, which then also learn from "
        "the latest rows."
    )
    return [warning("autocorrelation", headline, evidence, advice, {"autocorrelation": True})]


CHECK = Check("autocorrelation", when, check, affects=("predictions",))
