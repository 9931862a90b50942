"""What a reader of a forecast should know: the fit's doubts, and where it leaves the data."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from mmlr_bayes._display import number, roughly
from mmlr_bayes._types import Ints
from mmlr_bayes.chain.labels import UNSEEN
from mmlr_bayes.chain.runs import run_codes
from mmlr_bayes.checks.memory import LONG_FORECASTS
from mmlr_bayes.data.columns import numbers
from mmlr_bayes.data.design import Design
from mmlr_bayes.errors import listing
from mmlr_bayes.findings import Finding
from mmlr_bayes.forecasting.cohort import Cohort

# "Far" is this many times the longest follow-up, or this share of a column's range outside it.
_FAR_TIME, _FAR_COLUMN = 2.0, 0.5
# Past this discount × horizon, the end of the horizon counts for nothing.
_STEEP = 10.0


def bearing_on_forecasts(design: Design, findings: list[Finding], unpaired: bool) -> list[Finding]:
    """Keep the warnings, and the notes of what may matter more to a forecast than to the fit."""
    kept = [f for f in findings if f.status == "warning" or LONG_FORECASTS in f.advice]
    if design.rates in {"estimated", "external"} and (unpaired or not design.rows.rate_error):
        how = "only roughly" if unpaired else "not at all"
        message = (
            f"This fit is from an older file, so the intervals allow {how} for the rates' error."
        )
        kept.append(Finding("rates", "note", message, "Fit it again."))
    return kept


def notes(
    cohort: Cohort, horizon: float, reach: float, discount: float, turn: Ints | None
) -> Iterator[str]:
    """`reach` is how far ahead the forecast looks in effect, and `turn` links the fitted rows."""
    design = cohort.design
    if reach > _FAR_TIME * (followed := _followed(design, turn)):
        ahead = f"The horizon is {number(horizon)}"
        if np.isinf(horizon):
            ahead = f"This forecast runs to a time of about {roughly(reach)} before it dies away"
        yield (
            f"{ahead}, but no unit is known to have been followed for longer than "
            f"{number(followed)}. The data cannot show that the rates and the drifts hold for so "
            "long, and the intervals assume that they do."
        )
    yield from _outside(cohort, reach)
    if np.isfinite(horizon) and discount * horizon > _STEEP:
        yield (
            f"The discount is {100 * discount:g}% in each unit of time, so next to nothing counts "
            f"after a time of {roughly(5 / discount)}. If it is a yearly rate and the durations "
            "are not in years, convert it."
        )
    layout = design.layout
    over = [j for j in design.rows.spans.scheme.absorbing if not layout.live[j]]
    if share := (cohort.weights @ np.isin(cohort.start, over)).max():
        yield (
            f"{100 * share:.3g}% of the rows start in {listing(layout.states[j] for j in over)}, "
            "where nothing accumulates, and count in the average as zeros."
        )
    if len(layout.states) > 1 and (share := (cohort.weights @ (cohort.start == UNSEEN)).max()):
        yield (
            f"{100 * share:.3g}% of the rows have no start state, so they start in each state with "
            "the share of time that it has in the long run."
        )


def _followed(design: Design, turn: Ints | None) -> float:
    """Return the longest time for which the data follow one unit, as far as they show that."""
    duration, links = design.rows.duration, design.links
    units = [design.rows.group if design.unit is None else design.unit]
    if design.unit is None and links and links.time is not None:  # All the rows are one series.
        units = [np.zeros(len(duration), dtype=np.int64)]
    if turn is not None:
        units.append(run_codes(turn))
    lengths = [np.bincount(unit, duration).max() for unit in units if unit is not None]
    return float(max([duration.max(), *lengths]))


def _outside(cohort: Cohort, reach: float) -> Iterator[str]:
    for name, values in cohort.table.items():
        if (known := cohort.design.data[name]).dtype.kind not in "iuf":
            continue
        low, high, first = float(known.min()), float(known.max()), numbers(values)
        last = first + cohort.advance.get(name, 0) * reach
        for verb, found in (("is as extreme as", first), ("advances to", last)):
            beyond = np.maximum(found - high, low - found)
            if beyond.max() > _FAR_COLUMN * (high - low):
                yield (
                    f"The column {name!r} {verb} {number(found[beyond.argmax()])}, far outside "
                    f"the {number(low)} to {number(high)} of the fitted rows. Out there, the "
                    "forecast rests on the form of the formulas alone."
                )
                break
