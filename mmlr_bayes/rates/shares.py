"""The share of runs in each state as time goes on: as seen, and as the rates expect.

Nobody is visited after a death. So the share in an absorbing state comes from a life table, and
the rest is divided as the visits to the living are. The expected shares are found in the same way
from the same visits, and so differ from the seen ones only by chance or by misfit.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from mmlr_bayes._helpers.numerics import one_of_each, totals_by
from mmlr_bayes._helpers.threads import blocks
from mmlr_bayes._helpers.types import Floats, Ints, Mask
from mmlr_bayes.chain.labels import UNSEEN
from mmlr_bayes.chain.phases import by_state
from mmlr_bayes.chain.scheme import Ends, Scheme
from mmlr_bayes.chain.series import row_matrices
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.errors import InputError
from mmlr_bayes.order.turns import in_turn, latest

# Fewer runs than this are cut into pieces, of at least so many rows.
_FEW_RUNS = 100
_PIECE = 30
# Thirty visits give a share to a tenth.
_MOST_POINTS = 12
_VISITS_A_POINT = 30
_CELLS = 400
# So many looks place each point to about a hundredth, in little memory.
_MOST_LOOKS = 20_000


class Curve(NamedTuple):
    """For the runs that begin in one state: shares by (time, state), and the seen ones' limits."""

    start: int
    runs: int
    time: Floats
    seen: Floats
    lower: Floats
    upper: Floats
    expected: Floats


class _Visits(NamedTuple):
    """Rows of some runs. `seen` marks a row's end.

    `risk` is the expected count of entries to each absorbing state while the row lasts.
    """

    run: Ints
    begin: Floats
    end: Floats
    seen: Floats
    risk: Floats


class _Looks(NamedTuple):
    """The state of some runs at some times: as seen, and its chances given the run's start."""

    run: Ints
    time: Floats
    seen: Floats
    expected: Floats


def share_curves(spans: Spans, turn: Ints, upper_tail: float, *, paths: bool) -> list[Curve]:
    """Follow rows under their estimated rates. `upper_tail` of the chance lies below a limit."""
    order, follows = in_turn(turn)
    spans = spans.take(order)
    if paths:
        spans, follows = _as_visits(spans, follows)
    step = np.arange(len(spans)) - latest(~follows, follows)
    if np.sum(~follows) < _FEW_RUNS:
        follows = follows & ~((step % max(_PIECE, len(spans) // 300) == 0) & spans.start_seen)
    head = latest(~follows, follows)
    curves = []
    visits, looks = _follow(spans, head)
    for state in sorted(set(range(spans.n_states)) - set(spans.scheme.absorbing)):
        own = _Visits(*(part[spans.start[head] == state] for part in visits))
        own_looks = _Looks(*(part[spans.start[looks.run] == state] for part in looks))
        curve = _curve(state, own, own_looks, spans.scheme, upper_tail)
        if curve:
            curves.append(curve)
    if not curves or spans.entered.all():
        raise InputError("No row is seen to end in a state that can be left, so there is no plot.")
    return curves


def _as_visits(stays: Spans, follows: Mask) -> tuple[Spans, Mask]:
    """Look at whole paths at times that are set beforehand, since a stay's own end is not."""
    step = np.median(stays.duration) / 2
    run = np.cumsum(~follows) - 1
    step = max(step, stays.duration.sum() / (10 * len(stays)))
    lengths = np.bincount(run, stays.duration)
    absorbing = stays.scheme.absorbing
    final = stays.end[np.append(~follows[1:], True)]
    counts = (lengths // step).astype(int) + np.isin(final, absorbing)
    owner = np.repeat(np.arange(len(counts)), counts)
    begin = step * (np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner])
    times = (np.cumsum(lengths) - lengths)[owner] + begin + [[1e-6 * step], [(1 + 1e-6) * step]]
    found = np.searchsorted(np.cumsum(stays.duration), times).clip(max=len(stays) - 1)
    start, end = stays.start[found]
    left = lengths[owner] - begin
    end = np.where(left <= step * (1 + 1e-6), final[owner], end)
    scheme = Scheme(stays.generator, Ends(tuple(absorbing)))
    return Spans.under(scheme, left.clip(1e-6 * step, step), start, end), begin > 0


def _follow(spans: Spans, head: Ints) -> tuple[_Visits, _Looks]:
    """Carry each run's chances forward from its first row, which is at `head`."""
    scheme = spans.scheme
    m = spans.n_states
    step = np.arange(len(spans)) - head
    dead = np.isin(np.arange(m), scheme.absorbing)
    chances = scheme.over_phases(np.eye(m + 1, m)[np.where(spans.start_seen, spans.start, m)])
    chances *= np.where(spans.fresh[:, None], np.arange(chances.shape[1]) < m, scheme.shares)
    alive = scheme.over_phases(1.0 * ~dead)
    # An entry to a state that can be left is taken as given, since it may decide when the next
    # visit is, or end the run. The chances begin anew there, in the state's first phase.
    renewed = np.isin(spans.end, scheme.recurring)
    opening = np.empty(chances.shape)
    setups = spans.setups
    order = np.argsort(step, kind="stable")
    for block in blocks(len(order), 20_000):
        rows = order[block]
        chain = setups.chain[spans.kind[rows]]
        matrices = scheme.matrices(setups.generators, chain, spans.duration[rows])
        for same in np.split(np.arange(len(rows)), np.flatnonzero(np.diff(step[rows])) + 1):
            here = rows[same]
            before = chances[here]
            if step[here[0]]:
                before = chances[here - 1] * alive
                anew = renewed[here - 1]
                before[anew] = np.eye(len(alive))[spans.end[here - 1][anew]]
            opening[here] = _as_shares(before)
            chances[here] = np.einsum("na,nab->nb", opening[here], matrices[same])
    expected = by_state(chances, m)
    members = scheme.ends.members(m)[spans.end]
    seen = np.where((spans.end >= m)[:, None], members * (expected + 1e-300), members)
    seen *= (spans.end != UNSEEN)[:, None] / seen.sum(axis=1, keepdims=True)
    # A death that ends its row is a hazard over the time before it; any other is a chance.
    chance = (1 - expected[:, ~dead].sum(axis=1, keepdims=True)).clip(1e-12, 1 - 1e-12)
    hazard = expected * -np.log1p(-chance) / chance
    exact = np.isin(np.arange(m), scheme.ends.exact)
    risk = np.where(dead, np.where(exact, hazard, _as_shares(expected) * ~renewed[:, None]), 0.0)
    elapsed = np.cumsum(spans.duration)
    end = elapsed - (elapsed - spans.duration)[head]
    visits = _Visits(run=head, begin=end - spans.duration, end=end, seen=seen, risk=risk)
    if scheme.recurring:
        return visits, _between(spans, visits, opening)
    return visits, _Looks(run=head, time=end, seen=seen, expected=expected)


def _between(spans: Spans, visits: _Visits, opening: Floats) -> _Looks:
    """Look inside the rows at even times, since their ends are not all set beforehand.

    The seen share is that which the row's two ends imply. The expected one follows from the chances
    with which the row opens.
    """
    step = spans.duration.sum() / min(4 * len(spans), _MOST_LOOKS)
    first = np.ceil(visits.begin / step - 0.5).astype(int)
    last = np.ceil(visits.end / step - 0.5).astype(int)
    counts = (last - first) * (spans.end != UNSEEN)
    row = np.repeat(np.arange(len(spans)), counts)
    time = step * (first[row] + np.arange(len(row)) - (np.cumsum(counts) - counts)[row] + 0.5)
    setups = spans.setups
    kind = spans.kind[row]
    m = spans.n_states
    since, until = (
        row_matrices(setups.generators, setups.chain[kind], length.clip(1e-9 * step))
        for length in (time - visits.begin[row], visits.end[row] - time)
    )
    seen = np.einsum("na,nab,nbc,nc->nb", setups.first[kind], since, until, setups.last[kind])
    expected = np.einsum("na,nab->nb", opening[row], since)
    return _Looks(
        run=visits.run[row],
        time=time,
        seen=_as_shares(by_state(seen, m)),
        expected=by_state(expected, m),
    )


def _as_shares(values: Floats) -> Floats:
    return np.asarray(values / values.sum(axis=1, keepdims=True).clip(1e-300))


def _curve(
    state: int, visits: _Visits, looks: _Looks, scheme: Scheme, upper_tail: float
) -> Curve | None:
    codes = np.arange(len(scheme.generator))
    dead = np.isin(codes, scheme.absorbing)
    exact = np.isin(codes, scheme.ends.exact)
    weight = looks.seen @ ~dead
    used = weight > 0
    if not used.any():
        return None
    time = looks.time[used]
    weight = weight[used]
    point = _points(time)
    seen = looks.seen[used] * ~dead
    expected = _as_shares(looks.expected[used] * ~dead) * weight[:, None]
    count = np.bincount(point, weight)[:, None]
    (gone, feared), doubt = _life_table(visits, dead, exact, time)
    gone, feared, doubt, time = (
        totals_by(point, weight[:, None] * part) / count
        for part in (gone, feared, doubt, time[:, None])
    )
    living = totals_by(point, seen) / count
    alive = 1 - gone.sum(axis=1, keepdims=True)
    share = gone + alive * living

    # The visits of one run are alike, so it is the runs that vary.
    cell = pd.factorize(looks.run[used] * len(count) + point)[0]
    owner = point[one_of_each(cell)]
    surprise = totals_by(cell, seen - weight[:, None] * living[point])
    variance = totals_by(owner, surprise**2) / count**2
    variance += np.where(dead, gone / (1 - alive).clip(1e-300), living**2) * doubt
    variance *= alive**2
    runs = np.bincount(owner)[:, None]
    size = np.where(variance > 1e-12, share * (1 - share) / variance.clip(1e-12), runs).clip(1)
    hoped = feared + (1 - feared.sum(axis=1, keepdims=True)) * totals_by(point, expected) / count
    lower, upper = _wilson(share, size, special.ndtri(upper_tail))
    return Curve(
        start=state,
        runs=len(np.unique(visits.run)),
        time=time[:, 0],
        seen=share,
        lower=lower,
        upper=upper,
        expected=hoped,
    )


def _points(time: Floats) -> Ints:
    """Gather visits into a few points in time. With many, the early points are closer together."""
    count = int(np.clip(len(time) // _VISITS_A_POINT, 1, _MOST_POINTS))
    time = np.round(time / time.max(), 9)
    shares = (np.arange(1, count) / count) ** (2 if len(time) > 3000 else 1)
    place = np.searchsorted(np.quantile(time, shares, method="lower"), time)
    return np.asarray(np.unique(place, return_inverse=True)[1])


def _life_table(visits: _Visits, dead: Mask, exact: Mask, time: Floats) -> tuple[Floats, Floats]:
    """Return the absorbed shares at some times, seen and expected, and log survival's variance.

    These are the estimates of Aalen and Johansen, and of Greenwood.
    """
    width = visits.end.max() / _CELLS

    def cell(values: Floats) -> Ints:
        return np.asarray(np.ceil(values / width - 1e-6).astype(int).clip(0, _CELLS))

    def placed(cells: Ints, values: Floats) -> Floats:
        return np.transpose([np.bincount(cells, column, _CELLS + 2) for column in values.T])

    first = cell(visits.begin)
    last = cell(visits.end)
    final = np.append(visits.run[1:] != visits.run[:-1], True)
    at_risk = np.cumsum(np.bincount(last[final], minlength=_CELLS + 2)[::-1])[::-1, None].clip(1)
    first = np.minimum(first + 1, last)
    each = visits.risk * exact / (last - first + 1)[:, None]
    risk = np.cumsum(placed(first, each) - placed(last + 1, each), axis=0)
    counts = placed(last, visits.seen * dead), risk + placed(last, visits.risk * ~exact)
    hazard = np.array(counts) / at_risk
    survival = np.cumprod((1 - hazard.sum(axis=2, keepdims=True)).clip(0), axis=1)
    before = np.concatenate([np.ones((2, 1, 1)), survival[:, :-1]], axis=1)
    deaths = counts[0].sum(axis=1, keepdims=True)
    doubt = np.cumsum(deaths / at_risk / (at_risk - deaths).clip(1), axis=0)
    return np.cumsum(before * hazard, axis=1)[:, cell(time)], doubt[cell(time)]


def _wilson(share: Floats, size: Floats, z: float) -> tuple[Floats, Floats]:
    """Return Wilson's (1927) score interval, which keeps its width where a share is 0 or 1."""
    centre = share + z**2 / (2 * size)
    extra = z**2 / (4 * size**2)
    half = z * np.sqrt((share * (1 - share)).clip(0) / size + extra)
    return (centre - half) / (1 + z**2 / size), (centre + half) / (1 + z**2 / size)
