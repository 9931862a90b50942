"""The parts of `simulate` that make a unit's rows follow each other."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mmlr_bayes._helpers.arguments import as_floats
from mmlr_bayes._helpers.types import Floats, Ints
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.chain.tallies import sample_tallies
from mmlr_bayes.design.timeline import Timeline
from mmlr_bayes.errors import InputError
from mmlr_bayes.predicting.lingering import RANK_SHOWS, REPLICATES, Steps
from mmlr_bayes.predicting.process import Process
from mmlr_bayes.tables.columns import (
    TIME,
    UNITS,
    column,
    gather,
    group_codes,
    quantity,
    require_complete,
)
from mmlr_bayes.tables.logs.clock import read_times


def read_series(frame: pd.DataFrame, unit: Hashable | None) -> Ints:
    """Number the rows' units. Without any, each row is one."""
    if unit is None:
        return np.arange(len(frame))
    remedy = "Pass data with a row for each interval, and its unit in that column."
    used = gather(frame, [column(frame, unit, "the units", remedy)])
    require_complete(used, "Fill them in.")
    series = group_codes(used, [unit])
    if "time" in frame:
        times = read_times(quantity(frame, "time"), None)
        if not times.groupby(series).is_monotonic_increasing.all():
            raise InputError(
                "Each unit's rows follow each other in the order of the table, but its column "
                "'time' has them in another. Sort the table by it."
            )
    return series


def read_process(autocorrelation: Any, unit: Hashable | None) -> Process:
    """Check a user's share and time scale."""
    if autocorrelation is None:
        return Process()
    if unit is None:
        raise InputError(
            "⟦autocorrelation=⟧ needs rows that follow each other. Name their ⟦unit=⟧."
        )
    pair = as_floats("autocorrelation", autocorrelation)
    if pair.shape != (2,) or not (0 <= pair[0] <= 1 and 0 < pair[1] < np.inf):
        raise InputError(
            "To simulate, ⟦autocorrelation⟧ is a share from 0 to 1 and a positive time scale, such "
            f"as ⟦(0.7, 24)¦0.7 24⟧; got {autocorrelation!r}."
        )
    return Process(share=float(pair[0]), time_scale=float(pair[1]))


def chained(
    walk: Callable[[Ints], tuple[Floats, Floats, Ints]], first: Ints, series: Ints, states: int
) -> tuple[Ints, Floats, Floats, Ints]:
    """Return the starts and the results of `walk`, if each row starts where its last one ended.

    Every row is walked from every state, and keeps the path from the one that it turns out to have.
    """
    walks = [walk(np.full(len(first), state)) for state in range(states)]
    sojourns, counts, last = map(np.array, zip(*walks, strict=True))
    start = first.copy()
    reached: dict[int, int] = {}
    for row, unit in enumerate(series.tolist()):
        start[row] = reached.get(unit, first[row])
        reached[unit] = last[start[row], row]
    own = start, np.arange(len(start))
    return start, sojourns[own], counts[own], last[own]


def lingering_scores(timeline: Timeline, process: Process, rng: np.random.Generator) -> Floats:
    """Draw a score for each row. A little more must linger in those than in the responses."""
    share = min(process.share / RANK_SHOWS, 1)
    order = timeline.order
    carry = process.carry(timeline.take(order).gaps)
    steps = Steps(
        carry=carry,
        mean=np.zeros(len(order)),
        sd=np.sqrt(share * (1 - carry**2)),
        noise=(1 - share) ** 0.5,
    )
    return steps.draw(slice(0, len(order)), np.zeros(1), rng)[np.argsort(order), 0]


def at_ranks(
    spans: Spans,
    marks: Floats,
    respond: Callable[[Floats], Floats],
    scores: Floats,
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """Replicate rows between their ends, and keep the response and tallies at each one's score."""
    tallies = sample_tallies(spans, marks, rng, REPLICATES)[0]
    y = respond(tallies)
    rows = np.arange(len(spans))
    rank = np.minimum(special.ndtr(scores) * REPLICATES, REPLICATES - 1).astype(np.int64)
    chosen = np.argsort(y, axis=0)[rank, rows]
    return y[chosen, rows], tallies[chosen, rows]


def as_panel(table: pd.DataFrame, unit: Hashable, begin: Floats) -> pd.DataFrame:
    """Add the times, and name the columns that link the rows, as `intervals` does."""
    if "time" not in table:
        table.insert(list(table).index("duration"), "time", begin)
    if isinstance(unit, str | int):
        table.attrs |= {UNITS: [unit], TIME: "time"}
    return table
