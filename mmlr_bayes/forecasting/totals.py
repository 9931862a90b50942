"""Add up a cohort's future, to a horizon or without end."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.numerics import evenly
from mmlr_bayes._helpers.progress import progress
from mmlr_bayes._helpers.threads import blocks
from mmlr_bayes._helpers.types import Floats, Ints, Mask
from mmlr_bayes.chain.labels import UNSEEN
from mmlr_bayes.chain.phases import by_state
from mmlr_bayes.errors import InputError, listing, typed_out
from mmlr_bayes.forecasting.accrual import Accrued, Futures, accrue, nothing, pace_at, take_draws
from mmlr_bayes.forecasting.cohort import Cohort
from mmlr_bayes.forecasting.options import time_span

# The rows × draws whose chances are held at once, and the rows whose terms are, at all their steps.
_HELD = 250_000
_ADVANCING_ROWS = 256
# An endless sum has converged when it would grow by less than this share in as long again.
_NEGLIGIBLE = 1e-5
# It is given up after this many times what the rows would last if nothing advanced.
_LIFETIMES = 256
_GROWTH = 1.5
_FINITE = "Give a finite horizon or a discount."


class Totals(NamedTuple):
    """Discounted sums, averaged over the rows, by (line, ..., draw).

    `time` and `entries` are by state.
    """

    total: Floats
    time: Floats
    entries: Floats


def totals(cohort: Cohort, futures: Futures, horizon: float, label: str | None = None) -> Totals:
    """Sum up to the horizon. With a `label`, there is a progress bar."""
    endless = np.isinf(horizon) and not futures.discount
    count = cohort.line_count
    m = len(futures.layout.states)
    result = Totals(
        np.zeros((count, len(futures))),
        *(np.zeros((count, k, len(futures))) for k in (m, m if futures.entries else 0)),
    )
    parts = in_parts(cohort, futures)
    with progress(label, len(parts)) as tick:
        for lines, part, own in parts:
            found = (
                _for_ever(part, own) if endless else priced(_to_horizon(part, own, horizon), own)
            )
            for whole, piece in zip(result, found, strict=True):
                whole[lines] += piece
            tick()
    if not np.isfinite(result.total).all():
        raise InputError("The total is too large to compute. Check the units of the new rows.")
    return result


def _for_ever(cohort: Cohort, futures: Futures) -> Totals:
    endless = _visited_for_ever(cohort, futures)
    chains = futures.chains
    stopped = replace(futures, chains=chains.stopped())
    total, time, entries = priced(_to_horizon(cohort, stopped, np.inf), stopped)
    recurs = (endless & chains.rates.any(axis=2).T)[:, : entries.shape[1]]
    return Totals(total, np.where(endless, np.inf, time), np.where(recurs, np.inf, entries))


def settling_time(cohort: Cohort, futures: Futures, share: float) -> float:
    """Return about when this share of all the discounted time that matters has passed."""
    return max(_settling_time(*branch, share) for branch in _branches(cohort, futures))


def _settling_time(cohort: Cohort, futures: Futures, share: float) -> float:
    few = cohort.take(evenly(len(cohort), _ADVANCING_ROWS))
    if not futures.discount:
        futures = replace(futures, chains=futures.chains.stopped())
    matters = _matters(futures)

    def passed(horizon: float) -> float:
        return float(np.sum(_to_horizon(few, futures, horizon).time * matters))

    target = share * passed(np.inf)
    if not target:
        return 0.0
    low = 0.0
    high = _first_stretch(few, _lifetime(few, futures))
    while passed(high) < target:
        low = high
        high = 2 * high
    while high - low > 0.1 * high:
        middle = (low + high) / 2
        low, high = (middle, high) if passed(middle) < target else (low, middle)
    return high


def undiscounted_reach(cohort: Cohort, futures: Futures, share: float) -> float:
    """Return the `settling_time` if nothing were discounted or advanced, which may be infinite."""
    if any((own.chains.recurrent.T & _matters(own)).any() for _, own in _branches(cohort, futures)):
        return np.inf
    return settling_time(replace(cohort, advance={}), replace(futures, discount=0.0), share)


def _branches(cohort: Cohort, futures: Futures) -> Iterator[tuple[Cohort, Futures]]:
    """Divide the rows by what their scenarios do to the rates."""
    for branch, factors in enumerate(cohort.factors):
        yield cohort.take(np.flatnonzero(cohort.branch == branch)), futures.under(factors)


def in_parts(cohort: Cohort, futures: Futures) -> list[tuple[Ints | slice, Cohort, Futures]]:
    """Give each part only its own lines, so that many lines take little memory."""
    size = min(_HELD // len(futures), _ADVANCING_ROWS if cohort.advance else 4096)
    return [
        (*some.take(rows).own_lines(), own)
        for some, own in _branches(cohort, futures)
        for rows in blocks(len(some), size)
    ]


def begun(cohort: Cohort, futures: Futures) -> Accrued:
    """Put the rows at their starts, with nothing accrued."""
    chances = futures.chains.first(cohort.start, cohort.opening.w[:, 0], cohort.fresh)
    return nothing(cohort, futures, chances)


def shares_of(cohort: Cohort, chances: Floats) -> Floats:
    """Average the rows' chances into each line's share in each state."""
    return by_state(cohort.averaged(chances), len(cohort.design.layout.states), axis=1)


def further(
    cohort: Cohort, futures: Futures, sums: Accrued, stretch: tuple[float, float], whole: float
) -> Accrued:
    """Add what accrues over one more stretch of the `whole` time."""
    more = accrue(cohort, futures, sums, stretch, whole)
    if more is None:
        raise _too_fast(cohort, whole)
    if stretch[0]:
        more.add(sums)
    return more


def _too_fast(cohort: Cohort, horizon: float) -> InputError:
    return InputError(
        f"As {listing(cohort.advance)} advances, the drifts or the rates change too often or too "
        f"fast to be followed to time {horizon:.3g}. Give a shorter horizon."
    )


def _to_horizon(cohort: Cohort, futures: Futures, horizon: float) -> Accrued:
    sums = begun(cohort, futures)
    if not horizon:
        return sums
    if not cohort.advance:
        return further(cohort, futures, sums, (0, horizon), horizon)
    # Rows that are all dead have no lifetime, and any stretch will do for them.
    lifetime = (_lifetime(cohort, futures) or 1.0) if np.isinf(horizon) else horizon
    last = min(horizon, _LIFETIMES * lifetime)
    chances = sums.chances
    left = np.arange(len(futures))
    for stretch in _stretches(_first_stretch(cohort, lifetime), last):
        some = futures.take(left)
        end = futures.chains.on_grid(stretch[1])
        if futures.chains.on_grid(stretch[0]) == end:
            continue
        amount, time, jumps = (part[..., left] for part in sums[:3])
        before = Accrued(amount=amount, time=time, jumps=jumps, chances=chances)
        more = accrue(cohort, some, before, stretch, end)
        if more is None:
            break
        sums.add(more, left)
        if end == futures.chains.on_grid(horizon):
            return sums
        # A draw is dropped as soon as nothing more accrues in it. Then the dead stay dead.
        before.add(more)
        done = _settled(cohort, some, before._replace(chances=more.chances), end)
        rest = horizon - end
        discount = futures.discount
        rest = -np.expm1(-discount * rest) / discount if discount else np.nan_to_num(rest, posinf=0)
        sums.time[..., left] += done * ~_matters(some) * shares_of(cohort, more.chances) * rest
        if done.all():
            return sums
        chances = take_draws(more.chances, np.flatnonzero(~done))
        left = left[~done]
    if np.isfinite(horizon):
        raise _too_fast(cohort, horizon)
    where = "" if len(left) == len(futures) else f" in {len(left):,} of {len(futures):,} draws"
    raise InputError(
        f"The total does not converge{where}: as {listing(cohort.advance)} advances, the amounts "
        "grow, or the rates of ending fall, too fast for it to stop growing. Give a finite "
        f"horizon or a {'larger ' if futures.discount else ''}discount."
    )


def _settled(cohort: Cohort, futures: Futures, sums: Accrued, time: float) -> Mask:
    """Mark the draws in which as long again, at the present pace, would add next to nothing."""

    def small(pace: Floats, whole: Floats) -> Mask:
        rest, whole = (np.abs(part).sum(axis=1) for part in (pace * time, whole))
        return np.asarray((rest <= _NEGLIGIBLE * whole).all(axis=0))

    matters = _matters(futures)
    done = small(shares_of(cohort, sums.chances) * matters, sums.time * matters)
    if not done.any():
        return done
    pace = pace_at(cohort, futures, sums.chances, time)
    return done & small(pace.amount, sums.amount) & small(pace.jumps, sums.jumps)


def _stretches(first: float, last: float) -> Iterator[tuple[float, float]]:
    """Cut time into stretches that grow, since the later ones hold ever less."""
    begin = 0.0
    end = first
    while begin < last:
        yield begin, min(end, last)
        begin = end
        end = _GROWTH * end


def _first_stretch(cohort: Cohort, most: float) -> float:
    """No column goes further in it than the data range, and no date further than a day."""
    design = cohort.design
    times = [most]
    for name, speed in cohort.advance.items():
        values = design.data[name]
        if values.dtype.kind == "M":
            times.append(pd.Timedelta(days=1) / time_span(design) / abs(speed))
        else:
            times.append(np.ptp(values.to_numpy(float)) / abs(speed))
    return float(min(filter(None, times)))


def _matters(futures: Futures) -> Mask:
    """Mark, by state and draw, where something may still accrue."""
    return np.asarray((futures.chains.rates.any(axis=2) | futures.layout.live).T)


def _lifetime(cohort: Cohort, futures: Futures) -> float:
    """Return the discounted time in those states if nothing advances, in a typical draw."""
    few = futures.take(np.arange(min(len(futures), 32)))
    time = _to_horizon(replace(cohort, advance={}), few, np.inf).time * _matters(few)
    return float(np.median(time.sum(axis=(0, 1))) / max(cohort.weights.sum(), 1e-300))


def _visited_for_ever(cohort: Cohort, futures: Futures) -> Mask:
    """Mark the states in which undiscounted time has no end, and refuse any where it is paid."""
    chains = futures.chains
    layout = futures.layout
    m = len(layout.states)
    begins = cohort.weights @ (np.eye(m + 1, m)[cohort.start] + (cohort.start == UNSEEN)[:, None])
    marked = (np.einsum("sa,dab->sbd", begins, chains.reach) > 0) & chains.recurrent.T
    endless = marked.any(axis=(0, 2))
    opening = "The total does not converge: with an infinite horizon and no discount,"
    paid = [layout.states[j] for j in np.flatnonzero(endless & layout.live)]
    if paid:
        remedy = _FINITE
        if not chains.rates[:, endless & layout.live].any() and len(paid) < m:
            remedy += " If nothing accumulates there, fit the model with "
            remedy += f"⟦inactive={typed_out(paid)!r}⟧."
        raise InputError(
            f"{opening} the time in {listing(paid)} has no end, and amounts go on accumulating. "
            f"{remedy}"
        )
    repeated = np.einsum("jab,dab,ad->j", layout.marks, chains.rates, marked.any(axis=0)) > 0
    lumps = [layout.lump_labels[j] for j in np.flatnonzero(repeated)]
    if lumps:
        raise InputError(f"{opening} the lump at {listing(lumps)} is paid for ever. {_FINITE}")
    return np.asarray(marked)


def priced(sums: Accrued, futures: Futures) -> Totals:
    """Add the lumps."""
    layout = futures.layout
    count = len(layout.lumps)
    lumps = layout.link.inverse(futures.theta[:, layout.lump])
    total = sums.amount.sum(axis=1) + np.einsum("skd,dk->sd", sums.jumps[:, :count], lumps)
    return Totals(total, sums.time, sums.jumps[:, count:])
