"""Place new rows on the timeline of the fitted ones, or on one of their own."""

from collections.abc import Hashable
from contextlib import suppress

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.types import Floats, Ints
from mmlr_bayes.chain.labels import UNSEEN
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.design.design import Design
from mmlr_bayes.design.timeline import Timeline
from mmlr_bayes.errors import InputError, listing, warn
from mmlr_bayes.order.links import NAME_THEM, Order, on_one_scale
from mmlr_bayes.tables.columns import FROM_FILE, group_codes, require_complete
from mmlr_bayes.tables.ids import find_ids
from mmlr_bayes.tables.logs.clock import read_times

# A share and a time scale need three rows. A level takes up about one part in a unit's rows.
_LEAST_ROWS = 3
_LEAST_WITH_LEVELS = 6
# With fewer pairs of neighbours, even a correlation of 0.3 would seldom show.
_LEAST_PAIRS = 50


def check_series(design: Design) -> None:
    """Require that the rows could show an autocorrelation."""
    timeline = design.timeline
    if timeline is None:
        raise InputError(
            "⟦autocorrelation=True⟧ needs to know the rows' order, and they do not follow each "
            f"other in the table. {NAME_THEM}"
        )
    count = timeline.usual_count
    pairs = len(timeline.series) - len(np.unique(timeline.series))
    least = _LEAST_ROWS if design.rows.level is None else _LEAST_WITH_LEVELS
    if count < least or pairs < _LEAST_PAIRS:
        warn(
            "The runs of rows are too short to show an autocorrelation well. A typical unit has "
            f"{count:g} of them, and {pairs:,} rows in all have an earlier one; ⟦autocorrelation="
            f"True⟧ needs about {least} and {_LEAST_PAIRS}. So long totals may be no better for it."
        )


def new_timeline(design: Design, frame: pd.DataFrame, spans: Spans, lines: Ints | None) -> Timeline:
    """Place rows that are to be predicted, and perhaps added up in some `lines`.

    Only with autocorrelation do they share their series and their clock with the fitted rows.
    """
    fitted = design.timeline
    begin = _new_times(design, frame)
    if fitted is not None and begin is None and are_fitted_rows(design, spans):
        return fitted
    series = _new_series(design, frame, timed=begin is not None)
    if series is None:
        first = 0 if fitted is None else fitted.series.max() + 1
        return Timeline.in_table_order(first + _series_by_starts(spans, lines), spans.duration)
    if begin is not None:
        return Timeline(series=series, begin=begin, duration=spans.duration)

    assert fitted is not None
    if design.autocorrelated and _time_column(design) is not None:
        warn(
            f"The new rows have no column {_time_column(design)!r}, so they are taken to come "
            "straight after the fitted ones, in the order of the table. To place them elsewhere, "
            "give that column."
        )
    ends = np.zeros(max(series.max(initial=0), fitted.series.max()) + 1)
    np.maximum.at(ends, fitted.series, fitted.begin + fitted.duration)
    timeline = Timeline.in_table_order(series, spans.duration)
    return timeline._replace(begin=timeline.begin + ends[series])


def are_fitted_rows(design: Design, spans: Spans) -> bool:
    """Tell whether some rows have the fitted ones' durations and ends, one for one."""
    own = design.rows.spans
    names = "duration", "start", "end"
    return all(np.array_equal(getattr(spans, name), getattr(own, name)) for name in names)


def joint_units(design: Design, frame: pd.DataFrame, names: tuple[Hashable, ...]) -> Ints:
    """Number the units of the fitted rows, and then those of a table of new ones."""
    table = Order(names).read(frame)
    from_file = bool(frame.attrs.get(FROM_FILE))
    both = {}
    for name in names:
        codes, labels = pd.factorize(design.data[name].astype(object))
        known = pd.Index(labels, dtype=object, tupleize_cols=False)
        both[name] = np.append(codes, find_ids(table[name], known, from_file))
    return group_codes(pd.DataFrame(both), names)


def joint_times(fitted: pd.Series, new: pd.Series) -> pd.Series:
    """Read the times of fitted rows, and then those of new ones."""
    both = [read_times(values, None) for values in (fitted, new)]
    zoned = [isinstance(times.dtype, pd.DatetimeTZDtype) for times in both]
    kinds = {times.dtype.kind if times.dtype.kind in "mM" else "number" for times in both}
    if len(kinds) > 1 or zoned[0] != zoned[1]:
        raise InputError(
            f"Column {new.name!r} held values such as {listing(both[0][:1])} when the model was "
            f"fitted, but has {listing(both[1][:1])} here. Give it the same type."
        )
    if zoned[0]:
        both = [times.dt.tz_convert("UTC") for times in both]
    return pd.concat(both, ignore_index=True)


def _time_column(design: Design) -> Hashable | None:
    """An older file names it only if the user did."""
    if design.links and design.links.column is not None:
        return design.links.column
    return design.order.time if design.order else None


def _new_times(design: Design, frame: pd.DataFrame) -> Floats | None:
    """Read when the new rows begin, if they say so."""
    fitted = design.timeline
    name = Order(time=_time_column(design)).found_in(frame).time
    if fitted is None or name is None:
        return None
    pace = design.pace
    time_unit = design.columns.time_unit
    if not design.autocorrelated:
        with suppress(InputError):  # Such a model can do without the times.
            return on_one_scale(Order(time=name).read(frame)[name], time_unit)[0] / pace
        return None
    table = Order(time=name).read(frame)
    require_complete(table, "They say which fitted rows came before. Fill them in.")
    times = on_one_scale(joint_times(design.data[name][:1], table[name]), time_unit)[0]
    return np.asarray(fitted.begin[0] + (times[1:] - times[0]) / pace)


def _new_series(design: Design, frame: pd.DataFrame, *, timed: bool) -> Ints | None:
    """Number the new rows' series, if they say which those are."""
    fitted = design.timeline
    names = design.series_columns
    if fitted is None or Order(names).found_in(frame).unit != names:
        return None
    if not names:
        is_one = design.unit is None and (timed or design.autocorrelated)
        return np.zeros(len(frame), dtype=np.int64) if is_one else None

    count = fitted.series.max() + 1
    table = Order(names).read(frame)
    if design.autocorrelated:
        codes = joint_units(design, frame, names)
        known = count + np.arange(codes.max() + 1)
        known[codes[: len(fitted.series)]] = fitted.series
        series = known[codes[len(fitted.series) :]]
    else:
        series = count + group_codes(table, names)
    alone = max(series.max(initial=0) + 1, count) + np.arange(len(frame))
    return np.where(table.isna().any(axis=1), alone, series)


def _series_by_starts(spans: Spans, lines: Ints | None) -> Ints:
    """Each row stands alone, unless every line has a start in its first row and in no other."""
    if lines is not None:
        is_first = ~pd.Series(lines).duplicated().to_numpy()
        if np.array_equal(is_first, spans.start != UNSEEN):
            return lines
    return np.arange(len(spans))
