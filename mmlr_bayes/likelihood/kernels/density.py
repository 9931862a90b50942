"""The exact log-density of the response and its gradient, in blocks of `LANES` rows."""

import math
from typing import Any

import numpy as np

from mmlr_bayes._helpers.jit import inlined, kernel, leaf
from mmlr_bayes._helpers.types import Floats, Ints
from mmlr_bayes.likelihood.kernels.lanes import (
    LANES,
    PART,
    at_least,
    exp,
    load,
    number,
    splat,
    store,
)
from mmlr_bayes.likelihood.kernels.noise import at_nodes, locate, over_row, unit_for
from mmlr_bayes.likelihood.kernels.quadrature import (
    LAYERS,
    MASS,
    POSITION,
    SQUARE,
    STACK,
    fits_bell,
    integrate_bell,
    integrate_ray,
)
from mmlr_bayes.likelihood.kernels.recursion import aligned, build_polynomials
from mmlr_bayes.likelihood.kernels.three_states import build_for_three

# Columns of the plan's tables.
ROW, KIND, STATES, TERMS = range(4)
DURATION, EVENTS, LOG_PROB = range(3)

# Tied drifts are moved this far apart, in the density's units.
_TIE = 1e-10
# Beyond this many of them, squares overflow.
_HUGE = 1e150


@kernel
def exact_rows(
    family: Any,
    y: Floats,
    drift: Floats,
    sigma: Floats,
    schedule: Ints,
    spans: Floats,
    members: Ints,
    chains: Floats,
    gradient: bool,
    logp: Floats,
    d_drift: Floats,
    d_sigma: Floats,
) -> None:
    """Fill the outputs for the rows in `schedule`; the derivatives must start at zero.

    The four tables are those of `mmlr_bayes.likelihood.plan.Plan`, and `family` is as in `noise`.
    """
    most = 1
    longest = 1
    for entry in range(len(schedule)):
        most = max(most, schedule[entry, STATES])
        longest = max(longest, schedule[entry, TERMS])
    size = (most - 1 if gradient else 1) * (most - 1) * longest
    old = aligned(size * most)
    new = aligned(size * most)
    polynomials = aligned(size)
    gaps = aligned(most)
    first = aligned(most)
    last = aligned(most)
    jump = aligned(most * most)
    weights = aligned(longest + 1)
    stack = np.empty(STACK)
    events = aligned(1)
    largest = aligned(most)
    order = np.empty((LANES, most), dtype=np.int64)
    knots = np.empty((LANES, most))
    units = np.empty(LANES)
    sums = np.empty(LAYERS + most)
    begin = 0
    while begin < len(schedule):
        m = schedule[begin, STATES]
        count = 1
        while count < min(LANES, len(schedule) - begin) and schedule[begin + count, STATES] == m:
            count += 1
        terms = schedule[begin + count - 1, TERMS]
        layers = max(m - 1, 1) if gradient else 0
        for lane in range(LANES):
            entry = begin + min(lane, count - 1)
            row = schedule[entry, ROW]
            kind = schedule[entry, KIND]
            for i in range(m):  # An insertion sort by drift.
                place = i
                value = drift[row, members[kind, i]]
                while place > 0 and knots[lane, place - 1] > value:
                    knots[lane, place] = knots[lane, place - 1]
                    order[lane, place] = order[lane, place - 1]
                    place -= 1
                knots[lane, place] = value
                order[lane, place] = i
            time = spans[row, DURATION]
            noise = over_row(family, sigma[row], time)
            lowest = knots[lane, 0] * time
            highest = knots[lane, m - 1] * time
            units[lane] = unit_for(family, y[row], noise, time, lowest, highest)
            scale = time / units[lane]
            for j in range(m):
                state = order[lane, j]
                gap = (knots[lane, min(j + 1, m - 1)] - knots[lane, j]) * scale
                gaps[j * LANES + lane] = _TIE if gap < _TIE else gap
                first[j * LANES + lane] = chains[kind, -2, state]
                last[j * LANES + lane] = chains[kind, -1, state]
                for i in range(m):
                    jump[(j * m + i) * LANES + lane] = chains[kind, order[lane, i], state]
            events[lane] = spans[row, EVENTS]
        # Half of exp(-Λt) is held back, which centres the weights in the range of a double.
        store(weights, 1, exp(-0.5 * load(events, 0)) * load(events, 0))
        for n in range(2, terms + 1):
            store(weights, n, load(weights, n - 1) * load(events, 0) * (1.0 / (n - 1)))
        if m == 3:
            for lane in range(0, count, PART):
                build_for_three(
                    max(layers, 1), terms, gaps[lane:], jump[lane:], first[lane:], last[lane:],
                    weights[lane:], old, polynomials[lane:],
                )  # fmt: skip
        elif m > 1:
            build_polynomials(
                m, max(layers, 1), terms, gaps, jump, first, last, weights, old, new, polynomials
            )
        _bound(m - 1, terms, polynomials, largest)
        for lane in range(count):
            row = schedule[begin + lane, ROW]
            kind = schedule[begin + lane, KIND]
            duration = spans[row, DURATION]
            sd = units[lane]
            target = (y[row] - knots[lane, 0] * duration) / sd
            width = 0.0
            for i in range(m - 1):
                width += gaps[i * LANES + lane]
            if not (0 < sd < np.inf and abs(target) < _HUGE and width < _HUGE):
                logp[row] = -np.inf
                continue
            peak, fixed = _integrate_row(
                family, y[row], over_row(family, sigma[row], duration), sd,
                knots[lane, 0] * duration, knots[lane, m - 1] * duration, m, lane, layers, terms,
                target, events, gaps, jump, first, last, polynomials, largest, stack, sums,
            )  # fmt: skip
            mass = sums[MASS]
            if not 0 < mass < np.inf:
                # Beside so low a peak, a factor that underflowed is below rounding.
                logp[row] = peak if mass == 0 and peak < -5e11 else -np.inf
                continue
            logp[row] = math.log(mass) + peak - 0.5 * events[lane] - spans[row, LOG_PROB]
            if gradient:
                d_sigma[row] = (sums[SQUARE] / mass + fixed) / sigma[row]
                # Shares sum to 1 and average the knots, which settles the outer two states.
                lowest = sums[LAYERS] / mass
                highest = sums[POSITION] / mass
                knot = 0.0
                for j in range(1, m):
                    knot += gaps[(j - 1) * LANES + lane]
                    pull = sums[LAYERS + j] / mass / events[lane] if j < m - 1 else highest / knot
                    lowest -= pull
                    highest -= pull * knot
                    d_drift[row, members[kind, order[lane, j]]] = pull * duration / sd
                d_drift[row, members[kind, order[lane, 0]]] = lowest * duration / sd
        begin += count


@leaf
def _bound(intervals: int, terms: int, polynomials: Floats, largest: Floats) -> None:
    """Store the density's largest coefficient in each interval, and then in any of them."""
    overall = splat(0.0)
    for i in range(intervals):
        top = splat(0.0)
        for k in range(terms):
            top = at_least(top, load(polynomials, i * terms + k))
        store(largest, i, top)
        overall = at_least(overall, top)
    store(largest, intervals, overall)


@inlined
def _integrate_row(
    family: Any,
    y: float,
    sigma: float,
    unit: float,
    lowest: float,
    highest: float,
    m: int,
    lane: int,
    layers: int,
    terms: int,
    target: float,
    events: Floats,
    gaps: Floats,
    jump: Floats,
    first: Floats,
    last: Floats,
    polynomials: Floats,
    largest: Floats,
    stack: Floats,
    sums: Floats,
) -> tuple[float, float]:
    """Fill `sums` for one lane, and return the last two results of `locate`."""
    for i in range(len(sums)):
        sums[i] = 0.0
    home = 0
    origin = 0.0
    while home < m - 2 and target > origin + gaps[home * LANES + lane]:
        origin += gaps[home * LANES + lane]
        home += 1
    gap = gaps[home * LANES + lane] if m > 1 else 0.0
    inside = min(max(target - origin, 0.0), gap)
    outside = target - origin - inside
    curve, peak, fixed = locate(family, y, sigma, unit, min(max(y, lowest), highest), outside)
    stride = terms * LANES
    whole = family is None and fits_bell(inside, gap - inside, terms) and integrate_bell(
        polynomials, home * stride + lane, (m - 1) * stride, layers, terms,
        largest[(m - 1) * LANES + lane], origin, inside, gap - inside, sums,
    )  # fmt: skip
    for direction in (1, -1):
        i = home
        start = origin
        below = inside
        above = gap - inside
        further = 0.0
        while 0 <= i < max(m - 1, 1) and (m > 1 or direction < 0):
            length = above if direction > 0 else below
            if length > 0 and not whole:
                integrate_ray(
                    polynomials, i * stride + lane, (m - 1) * stride, layers, terms,
                    largest[i * LANES + lane], start, below, above, float(direction), family,
                    curve, further, stack, sums,
                )  # fmt: skip
            further += length
            j = i + (direction > 0)
            atom = first[j * LANES + lane] * last[j * LANES + lane]
            if atom > 0:  # The path that never jumps.
                stay = events[lane] * (jump[(j * m + j) * LANES + lane] - 0.5)
                fall, slope, square = at_nodes(family, curve, splat(direction * further))
                atom *= math.exp(stay - number(fall))
                residual = number(slope)
                sums[MASS] += atom
                sums[SQUARE] += atom * number(square)
                sums[POSITION] += atom * residual * (start + (direction > 0) * (below + above))
                sums[LAYERS] += atom * residual
                if 0 < j < m - 1:
                    sums[LAYERS + j] += atom * residual * events[lane]
            i += direction
            if direction > 0:
                start = start + below + above
                below = 0.0
                above = gaps[i * LANES + lane]
            elif i >= 0:
                below = gaps[i * LANES + lane]
                above = 0.0
                start = start - below if i else 0.0
    return peak, fixed
