"""Lay rows out for the exact density's kernel, within its limits, and run it."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from mmlr_bayes._helpers.threads import thread_map
from mmlr_bayes._helpers.types import Floats, Ints
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.chain.structure import Route
from mmlr_bayes.errors import InputError

MAX_STATES = 12  # The kernel's work grows as the fourth power of the states.
MAX_EVENTS = 1200  # Its weights start from exp(-Λt / 2), which underflows near 1,400.

_POISSON_TAIL = 3e-7  # A third of the 1e-6 to which the density is tested.
# A much rarer jump is no short cut to an unlikely end.
_SHORT_CUT = 0.01
_SECONDS_WORTH_A_THREAD = 2e-3  # For less, starting the pool would show.


class Plan(NamedTuple):
    """What the kernel needs that no parameter changes.

    `schedule` is (row, kind, states, terms), sorted so that like rows share a block. `spans` is
    (duration, Λt, log P(end)) by row. By kind, `members` lists the states a path can visit and
    `chains` stacks their jump matrix, start distribution and end weights.
    """

    schedule: Ints
    spans: Floats
    members: Ints
    chains: Floats


class Density(NamedTuple):
    """Each row's log-density, and its derivatives in the drifts and in σ."""

    logp: Floats
    d_drift: Floats
    d_sigma: Floats


def exceeded_limit(spans: Spans) -> str | None:
    """Say which limit of the exact density the rows pass, if any."""
    count = spans.setups.first.shape[1]
    if count > MAX_STATES:
        return f"handles up to {MAX_STATES} states, and there are {count}"
    most = spans.events.max(initial=0)
    if most > MAX_EVENTS:
        return (
            f"handles a largest exit rate × duration (Λt) up to {MAX_EVENTS:,}, and it reaches "
            f"{most:,.0f} (check that the rates and the durations use one unit of time)"
        )
    return None


def check_limits(spans: Spans) -> None:
    """Refuse rows that the exact density cannot handle."""
    limit = exceeded_limit(spans)
    if limit:
        raise InputError(f"The exact likelihood {limit}. Use ⟦likelihood='moments'⟧.")


_plans: WeakKeyDictionary[Spans, Plan] = WeakKeyDictionary()


def make_plan(spans: Spans) -> Plan:
    """Lay the rows out for the kernel, or refuse them. Rows are laid out only once."""
    if spans not in _plans:
        _plans[spans] = _lay_out(spans)
    return _plans[spans]


def _lay_out(spans: Spans) -> Plan:
    from mmlr_bayes.chain.kernels.poisson import tail_means  # numba is slow to import.

    check_limits(spans)
    m = spans.setups.first.shape[1]
    members = np.zeros((len(spans.setups), m), dtype=np.int64)
    chains = np.zeros((len(spans.setups), m + 2, m))
    # The gradient needs one event more than the value.
    terms = np.searchsorted(tail_means(_POISSON_TAIL, 2 * MAX_EVENTS), spans.events) + 1
    detours: dict[bytes, int] = {}  # Rows with covariates have many setups, but few patterns.
    for rows, route in spans.routes:
        kind = spans.kind[rows[0]]
        size = len(route.members)
        members[kind, :size] = route.members
        chains[kind, :size, :size] = route.jump
        chains[kind, -2:, :size] = route.first, route.last
        pattern = (chains[kind] > np.append(np.full(m, _SHORT_CUT), [0, 0])[:, None]).tobytes()
        if pattern not in detours:
            detours[pattern] = _longest_detour(route)
        terms[rows] += detours[pattern]
    states = spans.setups.visitable.sum(axis=1)[spans.kind]
    schedule = np.column_stack([np.arange(len(spans)), spans.kind, states, terms])
    by_row = np.column_stack([spans.duration, spans.events, spans.log_prob])
    return Plan(
        schedule=schedule[np.lexsort((terms, states))].astype(np.int64),
        spans=by_row,
        members=members,
        chains=chains,
    )


def _longest_detour(route: Route) -> int:
    """Count the jumps that an unlikely end or a far tail can force, beyond the Poisson count."""
    m = len(route.members)
    moves = route.jump > _SHORT_CUT
    steps = np.zeros(m, dtype=int)
    for reached, forward in ((route.first > 0, moves), (route.last > 0, moves.T)):
        for _ in range(m - 1):
            steps += ~reached
            reached = reached | reached @ forward
    return int(steps.max())


def estimated_seconds(plan: Plan) -> float:
    """Roughly time one gradient on one core, from the kernel's operation count."""
    states, terms = plan.schedule[:, 2:].T.astype(float)
    operations = (states - 1) ** 2 * states * (states + 3) * terms**2
    return float(np.sum(1e-6 + 4e-11 * operations))


def exact_density(
    plan: Plan,
    y: Floats,
    drift: Floats,
    sigma: Floats,
    *,
    gradient: bool,
    parts: int = 1,
    code: int = 0,
) -> Density:
    """Run the kernel for a family's `code`. Impossible parameters give -inf."""
    from mmlr_bayes.likelihood.kernels.density import exact_rows  # numba is slow to import.

    # One array type means one compilation.
    y = np.require(y, float, ["C", "W"])
    drift = np.require(drift, float, ["C", "W"])
    sigma = np.require(sigma, float, ["C", "W"])
    result = Density(np.empty(len(y)), np.zeros(drift.shape), np.zeros(len(y)))

    def run(part: int) -> None:
        schedule = np.ascontiguousarray(plan.schedule[part::parts])
        exact_rows(code or None, y, drift, sigma, schedule, *plan[1:], gradient, *result)

    if parts == 1:  # A search on few rows calls this so often that a pool's cost would show.
        run(0)
    else:
        thread_map(run, range(parts))
    return result


def part_count(plan: Plan) -> int:
    """Choose how to split one call over threads, in a way that no machine changes."""
    return int(np.clip(2 * (estimated_seconds(plan) // (2 * _SECONDS_WORTH_A_THREAD)), 1, 16))
