"""The forward and the backward pass along runs of rows.

A row's *lines* are those of its transition matrix, one for each phase that it may start in. They
begin at `offset` in one array, which rows that are alike share.
"""

import numpy as np

from mmlr_bayes._helpers.jit import kernel, leaf, summing
from mmlr_bayes._helpers.types import Floats, Ints, Mask
from mmlr_bayes.chain.kernels.poisson import MOST_EVENTS, event_limit, fill_weights

# The tail is cut near rounding error, since derivatives are taken by differences.
_TAIL = 1e-14


@kernel
def fill_lines(
    generators: Floats,
    chain: Ints,
    opens: Mask,
    kind: Ints,
    duration: Floats,
    offset: Ints,
    lines: Floats,
    filled: Mask,
) -> None:
    """Fill `lines` for the rows with at most `MOST_EVENTS`.

    Neighbouring rows with one generator share the powers of its jump matrix.
    """
    m = opens.shape[1]
    jump = np.empty((m, m))
    weights = np.empty(event_limit(MOST_EVENTS, m))
    powers = np.zeros((m, m, len(weights)))
    known = np.ones(m, dtype=np.int64)
    for a in range(m):
        powers[a, a, 0] = 1.0
    current = -1
    rate = 1.0
    for row in range(len(kind)):
        if chain[kind[row]] != current:
            current = chain[kind[row]]
            rate = 1e-300
            for a in range(m):
                rate = max(rate, -generators[current, a, a])
                known[a] = 1
            for a in range(m):
                for b in range(m):
                    jump[a, b] = (a == b) + generators[current, a, b] / rate
        filled[row] = rate * duration[row] <= MOST_EVENTS
        if not filled[row]:
            continue
        terms = fill_weights(rate * duration[row], m, _TAIL, weights)
        line = offset[row]
        for a in range(m):
            if opens[kind[row], a]:
                _extend(jump, known[a], terms, powers, a)
                known[a] = max(known[a], terms)
                _mix(weights, terms, powers, a, lines, line)
                line += 1


@leaf
def _extend(jump: Floats, known: int, terms: int, powers: Floats, a: int) -> None:
    for k in range(known, terms):
        for b in range(len(jump)):
            total = 0.0
            for c in range(len(jump)):
                total += powers[a, c, k - 1] * jump[c, b]
            powers[a, b, k] = total


@summing
def _mix(weights: Floats, terms: int, powers: Floats, a: int, lines: Floats, line: int) -> None:
    for b in range(lines.shape[1]):
        total = 0.0
        for k in range(terms):
            total += weights[k] * powers[a, b, k]
        lines[line, b] = total


@kernel
def pass_forward(
    lines: Floats,
    offset: Ints,
    opens: Mask,
    kind: Ints,
    follows: Mask,
    first: Floats,
    last: Floats,
    entered: Ints,
    before: Floats,
    chance: Floats,
) -> None:
    """Fill each row's start distribution given the ends before it, and the chance of its own end.

    `entered` is the state that a row ends by entering, or -1. `before` may have no rows.
    """
    m = opens.shape[1]
    now = np.zeros(m)
    ahead = np.zeros(m)
    for row in range(len(kind)):
        own = kind[row]
        line = offset[row]
        for a in range(m):
            ahead[a] = 0.0
            if not follows[row]:
                now[a] = first[own, a]
            if len(before):
                before[row, a] = now[a]
        for a in range(m):
            if opens[own, a]:
                for b in range(m):
                    ahead[b] += now[a] * lines[line, b]
                line += 1
        total = 0.0
        for b in range(m):
            total += ahead[b] * last[own, b]
        chance[row] = total
        for b in range(m):
            if entered[row] >= 0:
                now[b] = b == entered[row]
            elif total > 1e-300:
                now[b] = ahead[b] * last[own, b] / total
            else:  # An impossible end is charged once, and the run goes on from it.
                now[b] = last[own, b] / m


@kernel
def pass_backward(
    lines: Floats,
    offset: Ints,
    opens: Mask,
    kind: Ints,
    follows: Mask,
    last: Floats,
    entered: Ints,
    after: Floats,
) -> None:
    """Fill `after`, which starts at one: the chance of a run's later ends, up to a factor."""
    m = opens.shape[1]
    for row in range(len(kind) - 1, 0, -1):
        # An entry begins a stay, so nothing after it bears on the phase before it.
        if not follows[row] or entered[row - 1] >= 0:
            continue
        own = kind[row]
        line = offset[row]
        most = 0.0
        for a in range(m):
            total = 0.0
            if opens[own, a]:
                for b in range(m):
                    total += lines[line, b] * last[own, b] * after[row, b]
                line += 1
            after[row - 1, a] = total
            most = max(most, total)
        for a in range(m):
            after[row - 1, a] = after[row - 1, a] / most if most > 0 else 1.0
