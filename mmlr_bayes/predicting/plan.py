"""Put rows in the order of drawing, and say which of them share a path or a score."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mmlr_bayes._helpers.types import Floats, Ints, Mask
from mmlr_bayes.chain.labels import UNSEEN
from mmlr_bayes.chain.periods import count_periods
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.design.timeline import Timeline
from mmlr_bayes.predicting.lingering import History, Steps

FAR_LONGER = 2.0
"""Over so many times a row's length, a level that lasts doubles its share of the variance."""

# More pieces would cost memory, and a total of so many is close to normal anyway.
_MOST_PIECES = 2000


class Plan(NamedTuple):
    """The *pieces* to draw, in order. Each is a `row`, or a part of a long one, with its `length`.

    A piece is drawn by itself given its row's ends, or else it is `walked`. Then it may follow the
    piece before along one path, which `stops` on entering some states. A path that is `fresh`
    begins as a stay does. With autocorrelation, `steps` says how to draw the pieces' scores.
    """

    row: Ints
    length: Floats
    walked: Mask
    follows: Mask
    fresh: Mask
    stops: Mask
    steps: Steps | None

    @property
    def closes(self) -> Mask:
        """The pieces that end their rows."""
        return np.asarray(np.diff(self.row, append=-1) != 0)


def stopping(spans: Spans, *, at_any_entry: bool) -> Mask:
    """Mark the exactly entered states that end a path: by default only those never left."""
    scheme = spans.scheme
    stops = [j for j in scheme.ends.exact if at_any_entry or j in scheme.absorbing]
    return np.isin(np.arange(spans.n_states), stops)


def plan_rows(rows: Rows, timeline: Timeline, history: History | None, total: Ints) -> Plan:
    """Plan new rows. Those of one `total` must have scores that go together."""
    spans = rows.spans
    order = timeline.order
    lingers = history is not None and history.lingers
    counts = _piece_counts(rows, history)[order] if history and lingers else np.ones_like(order)
    row = order.repeat(counts)
    place = np.arange(len(row)) - (np.cumsum(counts) - counts).repeat(counts)

    edges = (np.array([place, place + 1]) / counts.repeat(counts)) * spans.duration[row]
    if spans.scheme.period:
        whole = count_periods(spans.duration, spans.scheme.period).clip(1)
        step = (spans.duration / whole)[row]
        edges = np.round(edges / step) * step
    pieces = Timeline(
        series=timeline.series[row],
        begin=timeline.begin[row] + edges[0],
        duration=edges[1] - edges[0],
    )

    follows = (place > 0) | _sharing_paths(rows, order).repeat(counts)
    # A score is turned into a response given the ends, so those that are unseen must be drawn.
    open_ended = lingers & rows.latent & (spans.end[row] == UNSEEN)
    return Plan(
        row=row,
        length=pieces.duration,
        walked=follows | np.append(follows[1:], False) | open_ended,
        follows=follows,
        fresh=spans.fresh[row],
        stops=stopping(spans, at_any_entry=False),
        steps=history.steps(pieces, _joined(pieces.series, total[row])) if history else None,
    )


def _piece_counts(rows: Rows, history: History) -> Ints:
    """Cut each row that is far longer than most fitted ones into rows of their mean length."""
    usual = history.timeline.duration[history.fitted]
    is_long = (rows.duration > FAR_LONGER * np.quantile(usual, 0.9)) & (rows.measured is None)
    counts = np.minimum(np.floor(rows.duration / usual.mean()), _MOST_PIECES).clip(1)
    return np.where(is_long, counts, 1).astype(np.int64)


def _sharing_paths(rows: Rows, order: Ints) -> Mask:
    """Mark the ordered rows whose start is uncertain, and is the end of the row before."""
    spans = rows.spans
    runs = spans.runs
    follows = np.zeros(len(order), dtype=bool)
    if runs is None or spans.place is None or not rows.latent:
        return follows
    place = spans.place[order]
    run = np.cumsum(~runs.follows)[place]
    # Rows that last no time have been left out, and do not part their neighbours.
    counted = np.cumsum(runs.duration > 0)[place]
    follows[1:] = (np.diff(run) == 0) & (np.diff(counted) == 1)
    return follows & ~spans.start_seen[order]


def _joined(series: Ints, total: Ints) -> Mask:
    """Mark the pieces that go on with a series, while some total is still open."""
    last = np.zeros(total.max() + 1, dtype=np.int64)
    np.maximum.at(last, total, np.arange(len(total)))
    is_open = np.maximum.accumulate(last[total])[:-1] >= np.arange(1, len(total))
    return np.append(False, is_open & (np.diff(series) == 0))
