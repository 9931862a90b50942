"""Notice a few durations that are in another unit of time than the other rows'."""

import numpy as np

from mmlr_bayes._helpers.display import number
from mmlr_bayes._helpers.numerics import evenly
from mmlr_bayes._helpers.types import Floats, Mask
from mmlr_bayes.checks.case import Case, Check, Stage
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.errors import InputError, name_rows
from mmlr_bayes.estimators.derived import average_drifts
from mmlr_bayes.estimators.paper import paper_solution, paper_variance
from mmlr_bayes.findings import GROSS, Finding, warning

# Hours and days, the nearest pair of units, are 24 apart. Weeks and days, at 7, pass for chance.
_FAR = 8.0
# A normal residual is so many sds out in one row of 16,000.
_SURE = 4.0
# Fewer rows cannot say what a usual one is.
_LEAST_ROWS = 30


def when(case: Case) -> Stage | None:
    """Any rows can have this fault."""
    return Stage.BEFORE_FIT


def check(case: Case) -> list[Finding]:
    """Name rows that are far longer or shorter than the rest, but have ordinary responses."""
    design = case.design.as_linear()
    rows = design.rows
    findings = []
    if len(rows) < _LEAST_ROWS:
        return []
    screened = _suspects(rows.y, rows.duration)
    # An entry cuts its row short, and may bring a lump. That is for the checks of entries and
    # of the mean, even if the model has not been told that such rows stop.
    stopped = rows.spans.entered | np.isin(rows.spans.end, rows.spans.scheme.absorbing)
    screened["shorter"] &= ~stopped
    for word, suspects in screened.items():
        try:
            odd, harm = _judge(rows, suspects) if suspects.any() else (suspects, "")
        except InputError:  # The other rows cannot be fitted by themselves.
            continue
        if harm and odd.any():
            headline = "A few rows distort the fit, as their durations seem to be in another unit."
            evidence = (
                f"The durations at {name_rows(odd, design.data.index)} look as if they were in "
                f"another unit of time: they are far {word} than the others (about "
                f"{np.median(rows.duration[odd]):.3g} against {np.median(rows.duration[~odd]):.3g}"
                f"), but their responses are not in proportion. {harm}"
            )
            advice = "Check those rows, and write all durations in one unit."
            findings.append(warning("units", headline, evidence, advice))
    return findings


CHECK = Check("units", when, check)


def _suspects(y: Floats, time: Floats) -> dict[str, Mask]:
    """Screen the rows without a fit, since nearly every table has none to find."""
    sample = evenly(len(y), 10_000)
    low, usual, high = np.quantile(time[sample], [0.25, 0.5, 0.75])
    core = (low <= time[sample]) & (time[sample] <= high)
    size = np.abs(y[sample][core]).sum() / time[sample][core].sum()
    square = np.mean(y[sample][core] ** 2 / time[sample][core])
    return {
        "longer": (time > _FAR * usual) & (np.abs(y) < size * time / _FAR),
        "shorter": (time < usual / _FAR) & (y**2 > _FAR * square * time),
    }


def _judge(rows: Rows, suspects: Mask) -> tuple[Mask, str]:
    """Hold the suspects against a fit of the others, and say what they do to it if that matters."""
    others = rows.take(~suspects)
    clean = paper_solution(others)
    layout = rows.layout
    design = rows.take(suspects).mean_slopes(clean.coefficients)
    time = rows.weight_time[suspects]
    cov = clean.influence.T @ clean.influence
    variance = clean.rss / len(others) * time + np.sum(design @ cov * design, axis=1)
    odd = suspects.copy()
    miss = rows.free_response[suspects] - design @ clean.coefficients
    odd[suspects] = miss**2 > _SURE**2 * variance
    drifts = average_drifts(layout, others.x, others.duration, others.offset)
    whole = paper_solution(rows)
    without, within = drifts.values(np.array([clean.coefficients, whole.coefficients]))
    error = np.linalg.norm(clean.influence @ drifts.slopes(clean.coefficients).T, axis=0)
    moves = np.abs(within - without) / error.clip(1e-300)
    j = int(np.argmax(moves))
    spread = paper_variance(whole) / max(paper_variance(clean), 1e-300)
    if moves[j] > 1:
        return odd, (
            f"They move the average drift in {layout.states[j]!r} from {number(without[j])} to "
            f"{number(within[j])}."
        )
    return odd, f"They multiply the residual variance by {spread:.2g}." if spread > GROSS else ""
