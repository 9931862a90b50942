"""Exact draws of paths tied down at both ends, by uniformization."""

import math

import numpy as np

from mmlr_bayes._helpers.jit import kernel, leaf
from mmlr_bayes._helpers.types import Floats, Ints, Mask
from mmlr_bayes.chain.kernels.poisson import event_limit
from mmlr_bayes.chain.structure import Route


@kernel
def look_back(jump: Floats, first: Floats, last: Floats, limit: int) -> tuple[Floats, Floats]:
    """For n up to `limit`, return P^n·last (rescaled) and log(first·P^n·last / n!)."""
    m = len(first)
    back = np.zeros((limit + 1, m))
    log_weight = np.full(limit + 1, -np.inf)
    log_scale = 0.0
    for n in range(limit + 1):
        size = 0.0
        for i in range(m):
            value = last[i] if n == 0 else 0.0
            for j in range(m if n else 0):
                value += jump[i, j] * back[n - 1, j]
            back[n, i] = value
            size += value
        if size == 0:
            break
        log_scale += math.log(size / max(n, 1))
        reach = 0.0
        for i in range(m):
            back[n, i] /= size
            reach += first[i] * back[n, i]
        if reach > 0:
            log_weight[n] = log_scale + math.log(reach)
    return back, log_weight


@kernel
def event_cdf(log_weight: Floats, events: float, states: int) -> Floats:
    """Return the unnormalised distribution function of the number of events."""
    size = event_limit(events, states) + 1 if events > 0 else 1
    log_events = math.log(events) if events > 0 else 0.0
    cdf = np.empty(size)
    top = -np.inf
    for n in range(size):
        cdf[n] = log_weight[n] + n * log_events
        top = max(top, cdf[n])
    total = 0.0
    for n in range(size):
        total += math.exp(cdf[n] - top)
        cdf[n] = total
    return cdf


@kernel
def bridge(jump: Floats, first: Floats, last: Floats, events: float) -> tuple[Floats, Floats]:
    """Return the two tables that `draw_shares` needs, for one row."""
    back, log_weight = look_back(jump, first, last, event_limit(events, len(first)))
    return back, event_cdf(log_weight, events, len(first))


@leaf
def record(shares: Floats, members: Ints, duration: float, sojourn: Floats) -> None:
    """Write a route's shares of time as a row's sojourns. Two phases add up in their state."""
    for j in range(len(members)):
        sojourn[members[j]] = 0.0
    for j in range(len(members)):
        sojourn[members[j]] += shares[j] * duration


@leaf
def draw_shares(
    rng: np.random.Generator,
    jump: Floats,
    first: Floats,
    back: Floats,
    cdf: Floats,
    shares: Floats,
    marks: Floats | None = None,
) -> int:
    """Fill `shares` with one path's share of time in each state, and return its last state.

    With `marks` by (kind, from, to), the sum of each kind's over the jumps follows in `shares`.
    """
    m = len(first)
    target = rng.random() * cdf[-1]
    events = 0
    while events < len(cdf) - 1 and cdf[events] <= target:
        events += 1
    for j in range(m if marks is None else m + len(marks)):
        shares[j] = 0.0
    state = -1
    elapsed = 0.0
    for left in range(events, -1, -1):
        total = 0.0
        for j in range(m):
            total += (first[j] if state < 0 else jump[state, j]) * back[left, j]
        target = rng.random() * total
        chosen = 0
        total = 0.0
        for j in range(m - 1):
            total += (first[j] if state < 0 else jump[state, j]) * back[left, j]
            chosen += total <= target
        if marks is not None:
            for k in range(len(marks) if state >= 0 else 0):
                shares[m + k] += marks[k, state, chosen]
        state = chosen
        # Normalised exponentials are the gaps between uniform event times.
        stay = rng.standard_exponential()
        shares[state] += stay
        elapsed += stay
    for j in range(m):
        shares[j] /= elapsed
    return state


@kernel
def draw_rows(
    rng: np.random.Generator,
    rows: Ints,
    duration: Floats,
    route: Route,
    marks: Floats,
    sojourns: Floats,
    ends: Ints,
) -> None:
    """Fill `sojourns` (draw, row, state) and `ends` (draw, row) for the rows of one route.

    The counts of any `marks`, which are by the route's members, follow the sojourns.
    """
    members, rate, jump, first, last = route
    m = len(members)
    longest = 0.0
    for row in rows:
        longest = max(longest, duration[row])
    back, log_weight = look_back(jump, first, last, event_limit(rate * longest, m))
    shares = np.empty(m + len(marks))
    for row in rows:
        cdf = event_cdf(log_weight, rate * duration[row], m)
        for draw in range(len(sojourns)):
            ends[draw, row] = members[draw_shares(rng, jump, first, back, cdf, shares, marks)]
            record(shares, members, duration[row], sojourns[draw, row])
            for k in range(len(marks)):
                sojourns[draw, row, m + k] = shares[m + k]


@kernel
def draw_setups(
    rng: np.random.Generator,
    order: Ints,
    edges: Ints,
    duration: Floats,
    generators: Floats,
    chain: Ints,
    first: Floats,
    last: Floats,
    visitable: Mask,
    marks: Floats,
    sojourns: Floats,
    ends: Ints,
) -> None:
    """Run `draw_rows` for each of many setups, whose rows are ``order[edges[k]:edges[k + 1]]``."""
    m = first.shape[1]
    members = np.arange(m)
    jump = np.empty((m, m))
    for k in range(len(chain)):
        rate = 1e-300
        for a in range(m):
            rate = max(rate, -generators[chain[k], a, a] * visitable[k, a])
        for a in range(m):
            for b in range(m):
                kept = visitable[k, a] and visitable[k, b]
                jump[a, b] = (a == b) + generators[chain[k], a, b] / rate if kept else 0.0
        route = Route(members, rate, jump, first[k], last[k])
        draw_rows(rng, order[edges[k] : edges[k + 1]], duration, route, marks, sojourns, ends)
