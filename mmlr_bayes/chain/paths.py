"""Exact sampling of sojourn vectors."""

from __future__ import annotations

import numpy as np

from mmlr_bayes._types import Floats, Ints
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.errors import InputError

MAX_PATH_EVENTS = 1e7


def check_path_length(spans: Spans) -> None:
    """Refuse paths too long to hold in memory."""
    if (most := spans.events.max(initial=0)) > MAX_PATH_EVENTS:
        raise InputError(
            f"The largest exit rate × duration is {most:.3g}, and paths can be drawn up to "
            f"{MAX_PATH_EVENTS:g}. Check that the rates and the durations use one unit of time."
        )


def sample_paths(spans: Spans, rng: np.random.Generator, draws: int = 1) -> tuple[Floats, Ints]:
    """Draw sojourns (draw, row, state) and end states (draw, row)."""
    from mmlr_bayes.chain.kernels.bridge import draw_rows  # numba is slow to import.

    check_path_length(spans)
    sojourns = np.zeros((draws, len(spans), spans.n_states))
    ends = np.zeros((draws, len(spans)), dtype=np.int64)
    duration = np.array(spans.duration)
    for rows, route in spans.routes:
        draw_rows(rng, rows, duration, *route, sojourns, ends)
    return sojourns, ends
