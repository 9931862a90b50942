"""What a reader of a forecast should know: the fit's doubts, and where it leaves the data."""

from collections.abc import Hashable, Iterable, Iterator

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.display import number, roughly
from mmlr_bayes.chain.labels import UNSEEN
from mmlr_bayes.design.design import Design
from mmlr_bayes.errors import InputError, listing
from mmlr_bayes.findings import Finding, note, parts_of
from mmlr_bayes.forecasting.cohort import Cohort
from mmlr_bayes.forecasting.options import can_advance, columns_read
from mmlr_bayes.order.turns import previous_rows, run_codes
from mmlr_bayes.tables.columns import numbers
from mmlr_bayes.tables.times import mean_length

# "Far" is this many times the longest follow-up, or this share of a column's range outside it.
_FAR_TIME = 2.0
_FAR_COLUMN = 0.5
# Past this discount × horizon, the end of the horizon counts for nothing.
_STEEP = 10.0
# Appraisals discount by up to a tenth in a year, and the least of them, 2%, makes this if monthly.
_STEEP_YEARLY = 0.24
# A column keeps time if it does so to a twentieth, which allows for months of unequal length, in
# nine of ten pairs of rows. Fewer than ten pairs could do that by chance.
_PACE_SLACK = 0.05
_PACE_SHARE = 0.9
_LEAST_PAIRS = 10


def bearing_on_forecasts(
    design: Design, findings: Iterable[Finding], unpaired: bool
) -> list[Finding]:
    """Keep the warnings, and the notes of what may matter more to a forecast than to the fit."""
    kept = [f for f in findings if f.status == "warning" or parts_of(f).for_forecasts]
    if design.rates in {"estimated", "external"} and (unpaired or not design.rows.rate_error):
        how = "only roughly" if unpaired else "not at all"
        message = (
            f"This fit is from an older file, so the intervals allow {how} for the rates' error."
        )
        kept.append(note("rates", message, "", "Fit it again."))
    return kept


def notes(cohort: Cohort, horizon: float, reach: float) -> Iterator[str]:
    """`reach` is how far ahead the forecast looks in effect."""
    design = cohort.design
    followed = _followed(design)
    if reach > _FAR_TIME * followed:
        ahead = f"The horizon is {number(horizon)}"
        if np.isinf(horizon):
            ahead = f"This forecast runs to a time of about {roughly(reach)} before it dies away"
        yield (
            f"{ahead}, but no unit is known to have been followed for longer than "
            f"{number(followed)}. The data cannot show that the rates and the drifts hold for so "
            "long, and the intervals assume that they do. To test as long a horizon as the rows "
            "allow, use ⟦validate(horizon=...)¦'fit --validate --horizon'⟧."
        )
    yield from _outside(cohort, reach)
    if reach > np.median(design.rows.duration):  # The fit too holds a column still within a row.
        yield from _stopped_clocks(cohort)
    layout = design.layout
    if cohort.units is not None:
        new = cohort.units[cohort.level] >= len(design.unit_labels)
        share = (cohort.weights @ new).max()
        if share:
            yield (
                f"{100 * share:.3g}% of the rows have no {layout.varying!r} that was fitted, so "
                "their levels are drawn from the population, and the intervals allow for that."
            )
    over = [j for j in design.rows.spans.scheme.absorbing if not layout.live[j]]
    share = (cohort.weights @ np.isin(cohort.start, over)).max()
    if share:
        yield (
            f"{100 * share:.3g}% of the rows start in {listing(layout.states[j] for j in over)}, "
            "where nothing accumulates, and count in the average as zeros."
        )
    share = (cohort.weights @ (cohort.start == UNSEEN)).max()
    if len(layout.states) > 1 and share:
        yield (
            f"{100 * share:.3g}% of the rows have no start state, so they start in each state with "
            "the share of time that it has in the long run."
        )


def steep_discount(discount: float, length: float, time_unit: str | None) -> Iterator[str]:
    """Notice a yearly rate on a shorter unit. The forecast would last `length` without it."""
    steep = discount * length > _STEEP
    remedy = "the durations are not in years, convert it"
    per_year = _units_in_a_year(time_unit)
    if per_year:
        steep = per_year > 1 and discount * per_year >= _STEEP_YEARLY
        remedy = f"the unit of time is {time_unit}, pass ⟦discount={discount / per_year:.4g}⟧"
    if steep:
        yield (
            f"The discount is {100 * discount:g}% in each unit of time, so next to nothing counts "
            f"after a time of {roughly(5 / discount)}. If it is a yearly rate and {remedy}."
        )


def _units_in_a_year(time_unit: str | None) -> float | None:
    try:
        return float(pd.Timedelta(days=365.25) / mean_length(time_unit, "duration"))
    except InputError:  # There is no unit, or it is unknown.
        return None


def _stopped_clocks(cohort: Cohort) -> Iterator[str]:
    """Name the columns that move with time in the fitted rows, but stand still in the forecast."""
    design = cohort.design
    orders = design.order, design.rates_estimate and design.rates_estimate.order
    clocks = [order.time for order in orders if order]
    for name in columns_read(design):
        if name in cohort.advance or name in cohort.held:
            continue
        pace = _pace(design, name)
        if pace is None and name not in clocks:
            continue
        remedy = (
            "To let it move, fit the model to a column of numbers, and name that in ⟦advance=⟧."
        )
        if can_advance(name, design):
            remedy = (
                f"To let it move, give its growth in a unit of time, as in "
                f"⟦advance={{{name!r}: {pace or 1:.4g}}}⟧. A growth of 0 says that it is to stay."
            )
        yield (
            f"The column {name!r} moves with time in the fitted rows, but in this forecast it "
            f"stands still, so the figures may be far off. {remedy}"
        )


def _pace(design: Design, name: Hashable) -> float | None:
    """Return how much a column grows in a unit of time, if it does so steadily along the runs."""
    turn = design.turn
    if turn is None or design.data[name].dtype.kind not in "iuf":
        return None
    values = numbers(design.data[name])
    previous = previous_rows(turn)
    paces = ((values - values[previous]) / design.rows.duration[previous])[previous >= 0]
    if len(paces) < _LEAST_PAIRS:
        return None
    pace = float(np.median(paces))
    steady = np.abs(paces - pace) < _PACE_SLACK * abs(pace)
    return pace if steady.mean() >= _PACE_SHARE else None


def _followed(design: Design) -> float:
    """Return the longest time for which the data follow one unit, as far as they show that."""
    duration = design.rows.duration
    links = design.links
    units = [design.named_groups if design.unit is None else design.unit]
    if design.unit is None and links and links.time is not None:  # All the rows are one series.
        units = [np.zeros(len(duration), dtype=np.int64)]
    if design.turn is not None:
        units.append(run_codes(design.turn))
    lengths = [np.bincount(unit, duration).max() for unit in units if unit is not None]
    return float(max([duration.max(), *lengths]))


def _outside(cohort: Cohort, reach: float) -> Iterator[str]:
    for name, values in cohort.table.items():
        known = cohort.design.data[name]
        if known.dtype.kind not in "iuf":
            continue
        low = float(known.min())
        high = float(known.max())
        first = numbers(values)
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
