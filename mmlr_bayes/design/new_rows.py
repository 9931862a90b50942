"""Read rows that are to be predicted, and link those that follow each other."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.types import Ints, Mask
from mmlr_bayes.chain.labels import UNSEEN
from mmlr_bayes.chain.rate_law import RateLaw, values_of, with_values
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.design.absorbed import absorbed
from mmlr_bayes.design.design import Design, check_ends
from mmlr_bayes.design.lumps import require_seen
from mmlr_bayes.design.placing import (
    are_fitted_rows,
    joint_times,
    joint_units,
    new_timeline,
)
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.design.timeline import Timeline
from mmlr_bayes.design.units import read_units
from mmlr_bayes.observed import read_sojourns, read_spans, select
from mmlr_bayes.order.gaps import fill_absorbed, fill_from_neighbours, refuse_censored_starts
from mmlr_bayes.order.links import Links, Order, links_by_time, turns_of
from mmlr_bayes.order.turns import firsts, link
from mmlr_bayes.tables.columns import as_frame, has_column, require_complete
from mmlr_bayes.tables.conforming import warn_of_unused_states


class Following(NamedTuple):
    """How to join new rows that adjoin. A missing start is always the end of the row before.

    On `one_path`, a missing end is also the start of the row after. The rows may be meant for the
    totals of some `lines`.
    """

    one_path: bool
    lines: Ints | None = None


class NewRows(NamedTuple):
    """The `rows` in which something can accumulate, their `timeline`, and a mask of them.

    That mask, `running`, has the table's index. The other rows last no time, or follow an entry
    that ended everything.
    """

    rows: Rows
    running: pd.Series
    timeline: Timeline


def read_new_rows(design: Design, data: Any, following: Following | None = None) -> NewRows:
    """Validate a table, which needs no response, start or end. None stands for the fitted rows."""
    if data is None:
        running = design.aside.fitted if design.aside else pd.Series(True, design.data.index)
        timeline = design.timeline or _each_alone(design.rows.spans)
        return NewRows(rows=design.rows, running=running, timeline=timeline)

    frame = as_frame(data)
    columns = design.columns.present_in(frame)._replace(groups=(), varying=None)
    if design.rates != "none" and not any(has_column(frame, name) for name in columns.sojourns):
        columns = columns._replace(sojourns=())
    used, required = select(frame, columns, [design.regressors, design.noise], named=False)
    require_complete(used[required], "Fill them in or remove those rows.")
    design.check_time_unit(used[columns.duration])
    if not columns.sojourns:
        absent = {design.columns.start, design.columns.end} - {columns.start, columns.end, None}
        warn_of_unused_states(frame, absent, design.env.states)

    w = design.covariates and design.covariates.on(frame, design.data)
    scheme = design.rows.spans.scheme
    spans = read_spans(used, columns, design.env.states, scheme, w, new=True)
    timeline = _each_alone(spans)
    joined = None
    if following and len(spans):
        timeline = new_timeline(design, frame, spans, following.lines)
        if spans.n_states > 1 and not columns.sojourns:
            joined = _joined(spans, timeline, following.one_path)
    spans = _opened(_linked(design, frame, *(joined or (spans, None))), design.rows.rate_law)
    measured = read_sojourns(used, columns, spans.duration)
    over = absorbed(spans, measured) & np.isin(spans.start, scheme.ends.exact)
    if measured is None:
        check_ends(spans.take(~over), design.layout, frame.index[~over])

    z = design.matrix(design.noise, used)[:, 1:] if design.noise else np.empty((len(used), 0))
    x, offset = design.regressors_on(used)
    rows = Rows(
        layout=design.layout,
        y=np.full(len(used), np.nan),
        x=x,
        z=z - design.noise_centre,
        spans=spans,
        measured=measured,
        offset=offset,
    )
    if design.layout.varying:
        rows = replace(rows, level=read_units([frame], design.unit_labels))
    kept = (spans.duration > 0) & ~over
    rows = rows if kept.all() else rows.take(kept)
    require_seen(rows)
    return NewRows(rows=rows, running=pd.Series(kept, frame.index), timeline=timeline.take(kept))


def _opened(spans: Spans, law: RateLaw | None) -> Spans:
    """Let rows make a discrete chain's move that is allowed, but that no fitted row has made."""
    if not (law and spans.out_of_step.any()):
        return spans
    values = values_of(spans, law.cells)
    # So small a probability changes no row that can do without it.
    return with_values(spans, law.cells, np.where(values == 0, 1e-6 * law.centre, values))


def _each_alone(spans: Spans) -> Timeline:
    count = len(spans)
    return Timeline(series=np.arange(count), begin=np.zeros(count), duration=spans.duration)


def _joined(spans: Spans, timeline: Timeline, one_path: bool) -> tuple[Spans, Links] | None:
    """Let adjoining rows share the state between them, if some of those are uncertain."""
    before, after = timeline.adjoining()
    open_ends = one_path and not spans.end_seen[before].all()
    has_states = (spans.start != UNSEEN).any() or (spans.end != UNSEEN).any()
    if (spans.start_seen[after].all() and not open_ends) or not (one_path or has_states):
        return None
    if one_path:
        spans = fill_from_neighbours(spans, before, after)
    start = spans.start.copy()
    reached = spans.scheme.ends.as_states(spans.end[before], spans.n_states)
    start[after] = np.where(start[after] == UNSEEN, reached, start[after])

    follows = np.zeros(len(spans), dtype=bool)
    follows[after] = start[after] == reached
    order = timeline.order
    links = Links(turns_of(order, follows[order][1:]))
    return Spans.under(spans.scheme, spans.duration, start, spans.end, spans.w), links


def _linked(design: Design, frame: pd.DataFrame, spans: Spans, links: Links | None) -> Spans:
    """Without `links`, link as the fitted rows were, if these have times or are those rows."""
    own = design.rows.spans
    fitted = False
    if links is None and design.order is not None:
        links = links_by_time(frame, design.order.found_in(frame), spans, design.columns.time_unit)
        fitted = not links and are_fitted_rows(design, spans)
        links = design.links if fitted else links
    fresh = None
    if design.fresh_start and len(spans):
        fresh = own.fresh if fitted else _first_rows(design, frame, links)
    if not (links and links.pairs):
        refuse_censored_starts(spans, frame.index)
        return spans if fresh is None else link(spans, 2 * np.arange(len(spans)), None, fresh)
    spans = fill_absorbed(spans, links.turn, spans.scheme.absorbing)
    return link(spans, links.turn, own.runs.opening if own.runs else None, fresh)


def _first_rows(design: Design, frame: pd.DataFrame, links: Links | None) -> Mask:
    """Mark the new rows before which their unit has none, here or among the fitted ones."""
    order = (design.order or Order()).found_in(frame)
    if not order.unit:
        return np.ones(len(frame), dtype=bool)
    fitted = len(design.data)
    unit = joint_units(design, frame, order.unit)
    first = firsts(links.turn if links else np.arange(len(frame)), unit[fitted:])
    if order.time is None:  # A fitted unit's new rows come after its fitted ones.
        return first & ~np.isin(unit[fitted:], unit[:fitted])
    times = joint_times(design.data[order.time], order.read(frame)[order.time])
    return first & (times == times.groupby(unit).transform("min")).to_numpy()[fitted:]
