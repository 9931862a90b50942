"""What accrues to some rows over one stretch of time, under many draws."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mmlr_bayes._helpers.threads import blocks, thread_map
from mmlr_bayes._helpers.types import Floats, Ints
from mmlr_bayes.chain.ahead import ChainDraws
from mmlr_bayes.design.layout import Layout
from mmlr_bayes.errors import InputError
from mmlr_bayes.forecasting.cohort import Cohort, TermValues
from mmlr_bayes.forecasting.steps import MOST_STEPS, halved, smooth_steps

# The draws, and the rows × steps × draws, in one piece of work.
_LANES = 64
_PIECE = 40_000
# The steps are settled on this many draws, when halving them changes the sums by less than this.
_TRIAL_DRAWS = 8
_TOLERANCE = 2e-5
_MOMENT = 1e-6  # This share of the time so far is an instant, well within the tolerance.


@dataclass(frozen=True, eq=False)
class Futures:
    """Draws of the parameters, each with its chain, and the discount.

    Any `levels` are by (unit, draw), where these draws have the `places`. Without `entries`,
    only the jumps that bring lumps are counted, which spares many lines half of their memory.
    A scenario must be possible at the estimate, which `is_estimate` marks. A draw may overshoot.
    """

    layout: Layout
    theta: Floats
    chains: ChainDraws
    discount: float
    levels: Floats | None = None
    places: Ints | None = None
    entries: bool = True
    is_estimate: bool = False

    def __len__(self) -> int:
        return len(self.theta)

    def take(self, draws: Ints) -> Futures:
        """Select draws."""
        places = None if self.places is None else self.places[draws]
        return replace(self, theta=self.theta[draws], chains=self.chains.take(draws), places=places)

    def under(self, factors: Floats) -> Futures:
        """Multiply the rates, by (from, to)."""
        if (factors == 1).all():
            return self
        return replace(self, chains=replace(self.chains, rates=self.chains.rates * factors))

    def with_levels(self, levels: Floats) -> Futures:
        """Give each draw the levels of a cohort's units."""
        return replace(self, levels=levels.T, places=np.arange(len(self)))

    @cached_property
    def counted(self) -> Floats:
        """Mark the chains' changes that make each lump, and then any entry to each state."""
        source, target = self.chains.changes.T
        m = len(self.layout.states)
        return np.vstack(
            [self.layout.marks[:, source, target], np.eye(m)[: m if self.entries else 0, target]]
        )

    @cached_property
    def _coefficients(self) -> Floats:
        """By term, active state and draw. A last term of ones is for any offset."""
        table = self.theta[:, self.layout.cells].transpose(1, 2, 0)
        return np.concatenate([table, np.ones((1, *table.shape[1:]))])

    def drift(self, x: Floats, level: Ints) -> Floats:
        """Return the drifts by row, step, active state and draw."""
        linear = np.tensordot(x, self._coefficients[: x.shape[2]], 1)
        if self.levels is not None:
            linear += self.levels[level[:, None], self.places][:, None, None]
        # Far outside the data a drift may overflow where nobody is left to pay it.
        return self.layout.link.capped_inverse(linear)


class Accrued(NamedTuple):
    """Discounted sums by (line, ..., draw), and the rows' chances of each phase at the end.

    `amount` is by active state and leaves out the lumps, `time` by state, and `jumps` by the
    kinds of `Futures.counted`.
    """

    amount: Floats
    time: Floats
    jumps: Floats
    chances: Floats

    def add(self, more: Sequence[Floats], draws: Ints | slice = slice(None)) -> None:
        """Add to the sums of some draws, in place. The chances stay as they are."""
        for whole, part in zip(self[:3], more[:3], strict=True):
            whole[..., draws] += part


def accrue(
    cohort: Cohort, futures: Futures, before: Accrued, stretch: tuple[float, float], whole: float
) -> Accrued | None:
    """Go on from what came `before`. Return None if the terms change too fast to be followed.

    Advancing terms are held at each step's middle. That error falls as the square of the step, so
    two sizes of step cancel it (Richardson's method).
    """
    begin, end = map(futures.chains.on_grid, stretch)
    chances = before.chances
    if end == begin:
        return nothing(cohort, futures, chances)
    if not cohort.advance:
        lengths = np.full((len(cohort), 1), end - begin)
        return _run(cohort, futures, chances, cohort.opening, lengths)
    period = futures.chains.period
    if period:  # The terms are held at each period's start, as in a row.
        count = round((end - begin) / period)
        if count > MOST_STEPS:
            return None
        times = np.tile(begin + period * np.arange(count), (len(cohort), 1))
        return _run(cohort, futures, chances, cohort.at(times), np.full(times.shape, period))
    edges = smooth_steps(cohort, begin, end, whole)
    if edges is None:
        return None
    few = np.arange(min(len(futures), _TRIAL_DRAWS))
    trial = futures.take(few)
    grids: list[tuple[TermValues, Floats]] = []
    results: list[Accrued] = []
    while edges.shape[1] <= MOST_STEPS + 1:
        grids = [*grids[-2:], (cohort.at((edges[:, 1:] + edges[:, :-1]) / 2), np.diff(edges))]
        results = [*results[-2:], _run(cohort, trial, take_draws(chances, few), *grids[-1])]
        if len(results) == 3 and _agree(_joined(*results[:2]), _joined(*results[1:]), before):
            if len(few) == len(futures):
                return _joined(*results[1:])
            return _joined(*(_run(cohort, futures, chances, *grid) for grid in grids[:2]))
        edges = halved(edges)
    return None


def pace_at(cohort: Cohort, futures: Futures, chances: Floats, time: float) -> Accrued:
    """Return what accrues in a unit of time, at the moment when the rows have these `chances`."""
    times = np.full((len(cohort), 1), time)
    length = futures.chains.period or _MOMENT * time
    sums = _run(cohort, futures, chances, cohort.at(times), np.full(times.shape, length))
    return Accrued(*(part / length for part in sums))


def take_draws(values: Floats, draws: Ints) -> Floats:
    """Select along the last axis, unless it has the single draw of known rates."""
    return values if values.shape[-1] == 1 else values[..., draws]


def _joined(coarse: Accrued, fine: Accrued) -> Accrued:
    amount, time, jumps, chances = (b + (b - a) / 3 for a, b in zip(coarse, fine, strict=True))
    return Accrued(amount=amount, time=time, jumps=jumps, chances=chances.clip(0))


def _agree(first: Accrued, second: Accrued, before: Accrued) -> bool:
    for a, b, earlier in zip(first[:3], second[:3], before[:3], strict=True):
        size = np.abs(b) + np.abs(earlier[..., : b.shape[-1]])
        # A sum that is next to nothing beside the others of its kind needs fewer digits.
        if not (np.abs(a - b) <= _TOLERANCE * (size + 0.01 * size.sum(axis=(0, 1)))).all():
            return False
    return True


def _run(
    cohort: Cohort, futures: Futures, chances: Floats, values: TermValues, lengths: Floats
) -> Accrued:
    """Hold the terms at their `values` in steps of these `lengths`."""
    if futures.is_estimate:
        _check_probabilities(futures, values.w)
    live = futures.layout.live
    # Rows of one kind, on the same steps, share their chain's part.
    keys = np.column_stack([cohort.kind, lengths])
    kind = np.cumsum(np.append(False, (keys[1:] != keys[:-1]).any(axis=1)))
    result = nothing(cohort, futures, np.empty(chances.shape))

    def work(piece: tuple[slice, slice, Futures]) -> list[Floats]:
        rows, lane, some = piece
        draws = order[lane]
        _, one, place = np.unique(kind[rows], return_index=True, return_inverse=True)
        first = take_draws(chances[rows], draws)[one]
        w = values.w[rows][one]
        if np.isinf(lengths[0, 0]):
            passage = some.chains.run_forever(first, w, some.discount)
        else:
            passage = some.chains.run(first, w, lengths[rows][one], some.discount)
        passage = passage._replace(jumps=futures.counted @ passage.jumps)
        time, jumps, last = passage if len(one) == len(place) else (p[place] for p in passage)
        result.chances[rows, :, draws if chances.shape[2] > 1 else slice(None)] = last
        amount = np.einsum(
            "nsad,nsad->nad", some.drift(values.x[rows], cohort.level[rows]), time[:, :, live]
        )
        some_rows = None if len(amount) == len(cohort) else rows
        return [cohort.averaged(s, some_rows) for s in (amount, time.sum(axis=1), jumps)]

    # The fastest draw of a piece sets the work for all, so draws of like speed go together.
    speed = futures.chains.speed(values.w.mean(axis=(0, 1)))
    order = np.argsort(np.broadcast_to(speed, len(futures)), kind="stable")
    lanes = [(part, futures.take(order[part])) for part in blocks(len(futures), _LANES)]
    size = _PIECE // (lengths.shape[1] * len(lanes[0][1]))
    pieces = [(rows, *lane) for rows in blocks(len(cohort), size) for lane in lanes]
    for (_, lane, _), sums in zip(pieces, thread_map(work, pieces), strict=True):
        result.add(sums, lane)
    # Putting the draws back in order once is far quicker than adding them in place.
    amount, time, jumps = (np.take(part, np.argsort(order), axis=-1) for part in result[:3])
    return Accrued(amount=amount, time=time, jumps=jumps, chances=result.chances)


def _check_probabilities(futures: Futures, w: Floats) -> None:
    leaving = futures.chains.most_leaving(w.reshape(len(w) * w.shape[1], -1) if w.size else w[0])
    if leaving.max() > 1 + 1e-9:
        state = futures.layout.states[leaving.argmax()]
        raise InputError(
            f"A scenario takes the probability of leaving {state!r} in one period to "
            f"{leaving.max():.4g}, which is past one. Its factors multiply the moves' "
            "probabilities, and staying takes the rest. So use a smaller factor, or lower "
            "another move from that state too."
        )


def nothing(cohort: Cohort, futures: Futures, chances: Floats) -> Accrued:
    """Start the sums at zero."""
    layout = futures.layout
    count = len(futures.counted)
    sizes = len(layout.active), len(layout.states), count
    amount, time, jumps = (np.zeros((cohort.line_count, k, len(futures))) for k in sizes)
    return Accrued(amount=amount, time=time, jumps=jumps, chances=chances)
