"""Exact sampling of sojourn vectors."""

import numpy as np

from mmlr_bayes._helpers.types import Floats, Ints
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.errors import InputError

MAX_PATH_EVENTS = 1e7  # A row's tables then take 80 MB for each state.
# Rows with more events than this are long, and the work spent on them is bounded.
_LONG = 1000
_MOST_WORK = 5e9  # Two minutes of one core, at 25 ns an event.


def long_work(spans: Spans) -> float:
    """Count the events in one path for each long row."""
    return float(spans.events[spans.events > _LONG].sum())


def check_path_length(spans: Spans, draws: int = 1) -> None:
    """Refuse paths too long to hold in memory, or to draw `draws` times in a few minutes."""
    most = spans.events.max(initial=0)
    share = draws * long_work(spans) / _MOST_WORK
    if most > MAX_PATH_EVENTS:
        reason = f"paths can be drawn up to {MAX_PATH_EVENTS:g}."
    elif share > 1:
        reason = (
            f"{draws:,} paths for each row are {share:.2g} times the most work allowed. Take "
            "fewer rows at a time."
        )
    else:
        return
    raise InputError(
        f"The largest exit rate × duration is {most:.3g}, and {reason} Check that the rates and "
        "the durations use one unit of time."
    )


def sample_paths(spans: Spans, rng: np.random.Generator, draws: int = 1) -> tuple[Floats, Ints]:
    """Draw sojourns (draw, row, state) and end states (draw, row)."""
    from mmlr_bayes.chain.kernels.bridge import draw_rows  # numba is slow to import.

    assert not spans.scheme.period  # Those are drawn by `sample_tallies`.
    check_path_length(spans, draws)
    sojourns = np.zeros((draws, len(spans), spans.n_states))
    ends = np.zeros((draws, len(spans)), dtype=np.int64)
    duration = np.array(spans.duration)
    for rows, route in spans.routes:
        draw_rows(rng, rows, duration, route, np.empty((0, 0, 0)), sojourns, ends)
    return sojourns, ends
