"""Which row follows which, as arrays, and back."""

from typing import Any

import numpy as np

from mmlr_bayes._helpers.types import Ints
from mmlr_bayes.chain.labels import UNSEEN
from mmlr_bayes.chain.runs import Runs
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.chain.validation import check_durations
from mmlr_bayes.design.design import Design
from mmlr_bayes.order.links import Links, Order

_RUNS = ("duration", "start", "end", "w", "follows", "opening", "fresh")


def check_codes(start: Ints, end: Ints, labels: int) -> None:
    """Require stored starts and ends to be among so many labels."""
    if np.min([start, end]) < UNSEEN or np.max([start, end]) >= labels:
        raise ValueError("the rows do not fit the states")


def pack_links(design: Design) -> dict[str, Any]:
    """Flatten a design's links, and its runs, which may hold rows that it has left out."""
    spans = design.rows.spans
    links = design.links
    arrays: dict[str, Any] = {"shapes": spans.scheme.shapes, "runs_place": spans.place}
    if links:
        arrays |= {"links_turn": links.turn, "links_time": links.time, "links_clock": links.clock}
    if spans.runs:
        arrays |= {f"runs_{name}": getattr(spans.runs, name) for name in _RUNS}
    return {name: array for name, array in arrays.items() if array is not None}


def unpack_links(spans: Spans, arrays: dict[str, Any]) -> tuple[Spans, Links | None]:
    """Invert `pack_links`, for rows that stand alone so far."""
    scheme = spans.scheme
    m = spans.n_states
    turn = arrays.get("links_turn")
    links = (
        None
        if turn is None
        else Links(turn, arrays.get("links_time"), clock=arrays.get("links_clock"))
    )
    if (scheme.shapes is not None and scheme.shapes.shape != (2, m)) or (
        links and links.turn.shape != spans.start.shape
    ):
        raise ValueError("the links do not fit the rows")
    if "runs_place" not in arrays:
        return spans, links
    fresh = arrays.get("runs_fresh")
    runs = Runs(
        scheme=scheme,
        duration=arrays["runs_duration"],
        start=arrays["runs_start"],
        end=arrays["runs_end"],
        w=arrays.get("runs_w"),
        follows=arrays["runs_follows"].astype(bool),
        opening=arrays.get("runs_opening"),
        fresh=None if fresh is None else fresh.astype(bool),
    )
    # The kernels do not check bounds, so a damaged file must stop here.
    by_row = [runs.duration, runs.start, runs.end, runs.follows]
    if spans.w is not None:
        by_row.append(arrays["runs_w"])
    same_lengths = len(set(map(len, by_row))) == 1
    if not (same_lengths and np.array_equal(runs.start[arrays["runs_place"]], spans.start)):
        raise ValueError("the runs do not fit the rows")
    check_durations("The stored duration", runs.duration)
    check_codes(runs.start, runs.end, m + len(scheme.ends.censored))
    return spans.within(runs, arrays["runs_place"]), links


def unpack_order(settings: dict[str, Any]) -> Order | None:
    """Read the columns by which rows were linked, if they were."""
    return Order(*settings["order"]) if settings.get("order") else None
