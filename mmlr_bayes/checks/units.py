"""Notice durations that are in another unit of time than the rates, or than other rows'."""

import numpy as np

from mmlr_bayes._helpers.display import number
from mmlr_bayes._helpers.numerics import evenly
from mmlr_bayes._helpers.types import Floats, Mask
from mmlr_bayes.chain.labels import UNSEEN
from mmlr_bayes.chain.series import transition_matrices
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.design.design import Design
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.errors import InputError, name_rows
from mmlr_bayes.estimators.derived import average_drifts
from mmlr_bayes.estimators.gls import paper_solution, paper_variance
from mmlr_bayes.findings import GROSS, Finding, warning

# A wrong unit shows in so many rows beyond any doubt.
_ROWS = 300
# Hours and days, the nearest pair of units, are 24 apart.
_FACTORS = 12.0 * 4.0 ** np.arange(12)
# This gain in log-likelihood is odds of three million to one.
_DECISIVE = 15.0
# Hours and days, the nearest pair of units, are 24 apart. Weeks and days, at 7, pass for chance.
_FAR = 8.0
# A normal residual is so many sds out in one row of 16,000.
_SURE = 4.0
# Fewer rows cannot say what a usual one is.
_LEAST_ROWS = 30


def check(rows: Rows) -> list[Finding]:
    """Say so if the rows are wildly too long or too short for the chain."""
    spans = rows.spans
    exits = -np.diag(rows.spans.generator)
    if not len(spans) or not exits.any():
        return []
    typical = float(np.median(spans.duration[evenly(len(spans), 10_000)]))
    fewest = typical * exits[exits > 0].min()
    most = typical * exits.max()
    if fewest > 1000 or (fewest > 5 and _ends_prefer(spans, 1 / _FACTORS)):
        word = "long"
        stay = f"the longest stay about {typical / fewest:.3g}"
    elif most < 0.2 and (_ends_prefer(spans, _FACTORS) or _nothing_can_happen(spans)):
        word = "short"
        stay = f"the shortest stay about {typical / most:.3g}"
    else:
        return []
    headline = (
        f"The results are probably wrong, as the durations look far too {word} for the rates."
    )
    advice = "Check that the rates and the durations use one unit of time."
    return [warning("units", headline, f"A typical row lasts {typical:.3g}, and {stay}.", advice)]


def _nothing_can_happen(spans: Spans) -> bool:
    events = spans.setups.rate[spans.kind] * spans.duration
    return len(spans) >= 50 and events.sum() < 0.2 and (spans.end == UNSEEN).all()


def _ends_prefer(spans: Spans, factors: np.ndarray) -> bool:
    """Tell whether the end states are far likelier with the durations rescaled."""
    # Without the censored ends, those that are left could all be changes of state.
    seen = np.flatnonzero(spans.both_seen & ~spans.entered)
    if not len(seen):
        return False
    part = spans.take(seen[evenly(len(seen), _ROWS)])
    ends = part.scheme.ends.members(part.n_states)[part.end]

    def fit(factor: float) -> float:
        prob = transition_matrices(part.generator, part.duration * factor)
        chance = np.sum(prob[np.arange(len(part)), part.start] * ends, axis=1)
        return float(np.log(chance + 1e-300).sum())

    # A moderate misfit is the rates check's to report, so the units must beat that too.
    moderate = max(fit(1), fit(factors[0] ** 0.5))
    return max(map(fit, factors)) > max(moderate, fit(1) + _DECISIVE)


def check_rows(design: Design) -> list[Finding]:
    """Name rows that are far longer or shorter than the rest, but have ordinary responses."""
    design = design.as_linear()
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
