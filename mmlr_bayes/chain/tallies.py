"""A row's *tally*: its time in each state, followed by its count of each kind of jump.

`marks` has the shape (kinds, from, to), with a 1 at each jump that a kind counts. The entry that
ends a row is a jump like any other.
"""

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from mmlr_bayes._helpers.numerics import derivatives
from mmlr_bayes._helpers.types import Floats, Ints, Mask
from mmlr_bayes.chain.paths import check_path_length, sample_paths
from mmlr_bayes.chain.periods import period_draws, period_moments, stay_gains
from mmlr_bayes.chain.phases import by_state
from mmlr_bayes.chain.setups import Setups
from mmlr_bayes.chain.spans import Spans

# The step of the differences that give covariances, whose error is about its square.
_TILT = 1e-3
_known: WeakKeyDictionary[Spans, dict[bytes, Floats]] = WeakKeyDictionary()


def count_mean(spans: Spans, marks: Floats) -> Floats:
    """Return the expected counts, shape (rows, kinds). Rows are worked out only once."""
    found = _known.setdefault(spans, {})
    key = marks.tobytes()
    if key not in found:
        found[key] = _on_the_way(spans, marks) + _at_the_end(spans, marks)
    return found[key]


def hidden(counts: Floats) -> Mask:
    """Mark the kinds whose count the rows' ends leave open. The others' means are whole numbers."""
    return np.asarray((np.abs(counts - counts.round()) > 1e-7).any(axis=0))


def _over_phases(spans: Spans, marks: Floats) -> Floats:
    return marks if spans.scheme.shapes is None else np.tile(marks, (1, 2, 2))


def _on_the_way(spans: Spans, marks: Floats) -> Floats:
    if not (len(spans) and len(marks)):
        return np.zeros((len(spans), len(marks)))
    return spans.jumps(_over_phases(spans, marks)).clip(0)


def _last_marks(spans: Spans, marks: Floats) -> Floats:
    """For each kind and setup, mark the phases from which the entry that ends a row would count."""
    end = np.full(len(spans.setups), -1)
    end[spans.kind] = np.where(spans.entered, spans.end, -1)
    return _over_phases(spans, marks)[:, :, end].swapaxes(1, 2) * (end >= 0)[:, None]


def _at_the_end(spans: Spans, marks: Floats) -> Floats:
    counts = np.zeros((len(spans), len(marks)))
    entered = spans.entered
    if not entered.any():
        return counts
    part = spans.take(entered)
    for k, own in enumerate(_last_marks(part, marks)):
        possible = part.setups.last > 0
        if (own[possible] == own.max(axis=1)[np.nonzero(possible)[0]]).all():
            counts[entered, k] = own.max(axis=1)[part.kind]
        else:  # Doubling the weight of the ends that count adds their chance to the total.
            setups = replace(part.setups, last=part.setups.last * (1 + own))
            counts[entered, k] = np.expm1(replace(part, setups=setups).log_prob - part.log_prob)
    return counts.clip(0, 1)


def tally_mean(spans: Spans, marks: Floats) -> Floats:
    """Return the expected tallies, shape (rows, states + kinds)."""
    return np.hstack([spans.mean, count_mean(spans, marks)]) if len(marks) else spans.mean


def tally_cov(spans: Spans, marks: Floats) -> Floats:
    """Return their covariances.

    If each path is weighted by exp(s × a count), the derivative of any mean in s is its covariance
    with that count.
    """
    if not len(marks):
        return spans.cov
    if spans.scheme.period:
        return _cov_by_periods(spans, marks)
    m = spans.n_states
    setups = spans.setups
    mean = tally_mean(spans, marks)
    cov = np.zeros((*mean.shape, mean.shape[1]))
    cov[:, :m, :m] = spans.cov
    on_the_way = _over_phases(spans, marks)
    at_the_end = _last_marks(spans, marks)

    def tilted(tilts: Floats) -> Floats:
        generators = setups.generators * np.exp(np.tensordot(tilts, on_the_way, 1))
        last = setups.last * np.exp(np.tensordot(tilts, at_the_end, 1))
        weighted = Setups(
            generators=generators,
            chain=setups.chain,
            first=setups.first,
            last=last,
            known_visitable=setups.visitable,
        )
        return tally_mean(replace(spans, setups=weighted), marks)

    # Only downward tilts leave a generator, so two of those are extrapolated.
    kinds = np.flatnonzero(hidden(mean[:, m:]))
    untilted = np.zeros(len(marks))
    along = np.eye(len(marks))[kinds]
    near, far = (derivatives(tilted, untilted, -h * _TILT, along=along, here=mean) for h in (1, 2))
    for k, slope in zip(kinds, 2 * near - far, strict=True):
        cov[:, m + k] = slope
        cov[:, :, m + k] = slope
    return cov


def _cov_by_periods(spans: Spans, marks: Floats) -> Floats:
    m = spans.n_states
    stays = stay_gains(spans.setups.first.shape[1])
    gains = np.concatenate([by_state(stays, m, axis=0), _over_phases(spans, marks)])
    rows = spans.by_period
    _, mean, cov = period_moments(rows, gains, 2)
    size = np.ones(mean.shape)
    size[:, :m] = (spans.duration / rows.counts)[:, None]
    cov = (cov - mean[:, :, None] * mean[:, None]) * size[:, :, None] * size[:, None]
    cov[:, :m, :m] = spans.cov
    return cov


def sample_sojourns(spans: Spans, rng: np.random.Generator, draws: int = 1) -> Floats:
    """Draw the time in each state, shape (draw, row, state)."""
    if spans.scheme.period:
        no_marks = np.empty((0, *spans.generator.shape))
        return sample_tallies(spans, no_marks, rng, draws)[0]
    return sample_paths(spans, rng, draws)[0]


def sample_tallies(
    spans: Spans, marks: Floats, rng: np.random.Generator, draws: int = 1
) -> tuple[Floats, Ints]:
    """Draw tallies (draw, row, tally) and end phases (draw, row). Rows may differ in setup."""
    check_path_length(spans, draws)
    setups = spans.setups
    counted = np.array(_over_phases(spans, marks), dtype=float, order="C")
    width = setups.first.shape[1]
    if spans.scheme.period:
        found, last = period_draws(spans.by_period, counted, rng, draws)
    else:
        from mmlr_bayes.chain.kernels.bridge import draw_setups  # numba is slow to import.

        order = np.argsort(spans.kind, kind="stable")
        edges = np.searchsorted(spans.kind[order], np.arange(len(setups) + 1))
        found = np.zeros((draws, len(spans), width + len(marks)))
        last = np.zeros((draws, len(spans)), dtype=np.int64)
        parts = setups.generators, setups.chain, setups.first, setups.last, setups.visitable
        draw_setups(rng, order, edges, np.array(spans.duration), *parts, counted, found, last)
    sojourns = by_state(found[..., :width], spans.n_states)
    if not len(marks):
        return sojourns, last
    final = np.moveaxis(_last_marks(spans, marks)[:, spans.kind, last], 0, -1)
    return np.concatenate([sojourns, found[..., width:] + final], axis=-1), last
