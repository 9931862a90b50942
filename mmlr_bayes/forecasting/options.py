"""Read the options of a forecast."""

import datetime
from collections.abc import Collection, Hashable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.chain.labels import find_states
from mmlr_bayes.chain.spelling import did_you_mean
from mmlr_bayes.design.design import Design
from mmlr_bayes.design.layout import Layout
from mmlr_bayes.errors import InputError, listing, plain
from mmlr_bayes.tables.times import mean_length, unit_length

AS_GIVEN = "as given"
"""The name of the scenario that sets nothing, when the user names none."""


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool | np.timedelta64)


def read_horizon(horizon: Any, time_unit: str | None) -> float:
    """Return the horizon in the rates' unit of time."""
    if isinstance(horizon, datetime.timedelta | np.timedelta64):
        if time_unit is None:
            raise InputError(
                "The horizon is a time span, but the model was fitted to plain numbers. Give it "
                "as a number, in the unit of the durations."
            )
        horizon = pd.Timedelta(horizon) / unit_length(time_unit, "horizon")
    if not _is_number(horizon) or np.isnan(float(horizon)):
        raise InputError(
            "The horizon must be one number, in the unit of the durations, or infinity for no "
            f"end; got {plain(horizon)!r:.80}."
        )
    if horizon < 0:
        raise InputError(
            f"The horizon is {float(horizon):g}, but it cannot be negative: it is how far to look "
            "ahead from the rows' start."
        )
    return float(horizon)


def read_discount(discount: Any) -> float:
    """Require a plausible rate of discount."""
    if not (_is_number(discount) and 0 <= discount < np.inf):
        raise InputError(
            "⟦discount⟧ must be zero or a positive number, such as 0.03 for 3% in each unit of "
            f"time; got {plain(discount)!r}."
        )
    rate = float(discount)
    if rate >= 1:
        raise InputError(
            f"⟦discount={rate:g}⟧ would be {100 * rate:g}% in each unit of time. Did you mean "
            f"{rate:g}%? Then write ⟦discount={rate / 100:g}⟧."
        )
    return rate


def start_column(design: Design) -> Hashable:
    """Name the column of the start states, which a model that was fitted without them lacks."""
    return "start" if design.columns.start is None else design.columns.start


def columns_read(design: Design) -> list[Hashable]:
    """List the columns on which the drifts or the rates depend."""
    return list(dict.fromkeys(name for side in design.sides for name in side.columns))


class Scenario(NamedTuple):
    """The `columns` that are set, and the `factors` on the rates by (from, to)."""

    columns: dict[Hashable, Any]
    factors: Floats


def read_scenarios(scenarios: Any, design: Design) -> dict[Hashable, Scenario]:
    """Check that each scenario sets columns which matter, and multiplies rates which exist."""
    scenarios = {AS_GIVEN: {}} if scenarios is None else scenarios
    settings = list(scenarios.values()) if isinstance(scenarios, Mapping) else []
    if not settings or not all(isinstance(setting, Mapping) for setting in settings):
        raise InputError(
            "scenarios must map each scenario's name to the columns that it sets, as in "
            "{'usual': {'treated': 0}, 'new': {'treated': 1}}."
        )
    if len(set(map(str, scenarios))) < len(scenarios):
        raise InputError(f"The scenarios' names must differ; got {listing(scenarios, 20)}.")
    start = start_column(design)
    read = columns_read(design)
    known = [*read, start] if len(design.layout.states) > 1 else list(read)
    if design.layout.varying:
        known.append(design.layout.varying)
    alias: dict[Hashable, Hashable] = {} if "start" in read else {"start": start}
    result = {}
    for name, setting in scenarios.items():
        pairs = {k: v for k, v in setting.items() if isinstance(k, tuple) and k not in known}
        columns = {alias.get(k, k): v for k, v in setting.items() if k not in pairs}
        _require_used(f"The scenario {name!r} sets", columns, known, design)
        if len(columns) + len(pairs) < len(setting):
            raise InputError(f"The scenario {name!r} sets the start twice. Set it once.")
        result[name] = Scenario(columns, _factors(f"The scenario {name!r}", pairs, design))
    return result


def _factors(subject: str, pairs: Mapping[tuple[Any, ...], Any], design: Design) -> Floats:
    states = design.layout.states
    spans = design.rows.spans
    factors = np.ones((len(states), len(states)))
    exists = spans.generator > 0
    if design.rates_estimate:  # A rate that is estimated at zero is positive in its draws.
        exists |= design.rates_estimate.allowed
    for pair, factor in pairs.items():
        place = tuple(find_states(subject, [state], states)[0] for state in pair)
        if len(place) != 2 or not exists[place]:
            rates = listing([(states[i], states[j]) for i, j in np.argwhere(exists)], 12)
            raise InputError(f"{subject} multiplies {pair!r}, which is none of the rates {rates}.")
        if not (_is_number(factor) and 0 <= factor < np.inf):
            raise InputError(
                f"{subject} must multiply the rate {pair!r} by one number of 0 or more, such as "
                f"0.5 to halve it; got {plain(factor)!r:.80}."
            )
        factors[place] = factor
    return factors


def read_advance(advance: Any, design: Design) -> dict[Hashable, float]:
    """Return how fast each column that moves with time does so. A cycle's dates do by default."""
    advance = {} if advance is None else advance
    if not isinstance(advance, Mapping) or not all(
        _is_number(speed) and np.isfinite(float(speed)) for speed in advance.values()
    ):
        raise InputError(
            "⟦advance⟧ must map each column to the number by which it grows in a unit of time, as "
            "in {'age': 1}."
        )
    _require_used("⟦advance⟧ names", advance, columns_read(design), design)
    for name in advance:
        if name not in design.dated and not can_advance(name, design):
            raise InputError(
                f"The column {name!r} cannot advance, as the model takes its values as labels or "
                "dates, and not as numbers. Fit the model to a column of numbers."
            )
    speeds: dict[Hashable, float] = dict.fromkeys(design.dated, 1.0)
    return speeds | {name: float(speed) for name, speed in advance.items()}


def time_span(design: Design) -> pd.Timedelta:
    """Return the length of a unit of time: as it was named, or as the rows' dates show it."""
    if design.columns.time_unit:
        return mean_length(design.columns.time_unit, design.columns.duration)
    links = design.links
    if not (links and links.pairs and links.clock is not None):
        raise InputError(
            "A forecast must move the dates in cycle(), but does not know how long a unit of the "
            "durations is. Fit the model with ⟦time_unit=⟧, such as 'hours'."
        )
    return pd.Timedelta(seconds=design.pace)  # Without a unit, the links count dates in seconds.


def can_advance(name: Hashable, design: Design) -> bool:
    """Tell whether the formulas take a column's values as numbers."""
    is_label = any(name in side.labels for side in design.sides)
    return design.data[name].dtype.kind in "iuf" and not is_label


def _require_used(
    opening: str, names: Collection[Hashable], known: list[Hashable], design: Design
) -> None:
    unused = [name for name in names if name not in known]
    if not unused:
        return
    why = "which the model does not use"
    if design.noise and unused[0] in design.noise.columns:
        why = "which the model uses only for the noise"
    elif unused[0] == design.columns.duration:
        why = "whose place the horizon takes"
    usable = f"The forecast depends on {listing(known, 20) or 'no column'}."
    raise InputError(
        f"{opening} the column {unused[0]!r}, {why}, so it would change nothing."
        f"{did_you_mean(unused[0], known)} {usable} To let another column matter, put it in the "
        "formula or in the rates' covariates. To change a rate, give its pair of states a factor."
    )


def read_values(values: Any, layout: Layout) -> Floats:
    """Return the worth of a unit of time in each state. An inactive state's is 0 unless given."""
    values = values.to_dict() if isinstance(values, pd.Series) else values
    if not isinstance(values, Mapping) or not all(
        isinstance(value, Real | np.bool_) and np.isfinite(float(value))
        for value in values.values()
    ):
        raise InputError(
            "⟦values⟧ must map each state to the worth of a unit of time in it, as in "
            "{'well': 1, 'ill': 0.7}."
        )
    prices = np.where(layout.live, np.nan, 0)
    for state, value in values.items():
        prices[find_states("values", [state], layout.states)[0]] = value
    lacking = [layout.states[j] for j in np.flatnonzero(np.isnan(prices))]
    if lacking:
        raise InputError(
            f"values gives no worth for {listing(lacking)}. Give 0 for a state that does not count."
        )
    return prices
