"""Draw the pieces of a plan, and add them up. `predict` and `validate` both come here."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from mmlr_bayes._helpers.arguments import resolve_seed
from mmlr_bayes._helpers.progress import progress
from mmlr_bayes._helpers.threads import blocks, thread_map
from mmlr_bayes._helpers.types import Floats, Ints, Mask
from mmlr_bayes.chain.ahead import ChainDraws, Course
from mmlr_bayes.chain.labels import UNSEEN
from mmlr_bayes.chain.paths import check_path_length
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.design.draws import Draws
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.estimators.level_draws import LevelSource
from mmlr_bayes.likelihood.sojourns import BLOCK_DRAWS, simulate_response
from mmlr_bayes.predicting.lingering import at_scores
from mmlr_bayes.predicting.plan import Plan

# The blocks that are in memory at once. It does not depend on the cores, and so no result does.
_BATCH = 16


class Predictor(NamedTuple):
    """A fit as flat draws, with what gives each its levels, and each one's chain."""

    draws: Draws
    levels: LevelSource
    chains: ChainDraws


class Totals(NamedTuple):
    """What was `kept` of each total's draws, and three averages over the draws for each piece.

    Those are its `mean` by the model alone, the `shift` that its scores add to that, and its share
    of `ends` in each state, if it was walked.
    """

    kept: Floats
    mean: Floats
    shift: Floats
    ends: Floats


class _Drawn(NamedTuple):
    """Some pieces by (draw, piece). `expected` is the mean given the `ends` alone."""

    values: Floats
    expected: Floats
    ends: Ints


def draw_totals(
    predictor: Predictor,
    rows: Rows,
    plan: Plan,
    total: Ints,
    keep: Callable[[Ints, Floats], Floats],
    rng: np.random.Generator,
) -> Totals:
    """Add up the rows of each `total`, which are numbered without gaps.

    As soon as some totals are complete, `keep` gets their numbers and their draws (total, draw),
    and returns a line for each. So many totals take little memory.
    """
    total = total[plan.row]
    left = np.bincount(total)
    unfinished: dict[int, Floats] = {}
    finished = []
    kept = []
    averages = []
    for where, values, means in _in_blocks(predictor, rows, plan, rng):
        numbers, counts = np.unique(total[where], return_counts=True)
        order = np.argsort(total[where], kind="stable")
        sums = np.add.reduceat(values[order], np.cumsum(counts) - counts)
        left[numbers] -= counts
        for k, number in enumerate(numbers.tolist()):
            sums[k] += unfinished.pop(number, 0)
            if left[number]:
                unfinished[number] = sums[k].copy()
        done = left[numbers] == 0
        if done.any():
            finished.append(numbers[done])
            kept.append(keep(numbers[done], sums[done]))
        averages.append(means)
    by_piece = np.vstack(averages)
    return Totals(
        kept=np.vstack(kept)[np.argsort(np.concatenate(finished))],
        mean=by_piece[:, 0],
        shift=by_piece[:, 1],
        ends=by_piece[:, 2:],
    )


def _in_blocks(
    predictor: Predictor, rows: Rows, plan: Plan, rng: np.random.Generator
) -> Iterator[tuple[slice, Floats, Floats]]:
    """Yield whole paths in order: their place, their draws (piece, draw), and their averages."""
    count = len(predictor.draws)
    m = rows.spans.n_states
    if rows.latent:
        check_path_length(rows.spans, count)
    level_seed = resolve_seed(rng)
    closes = plan.closes

    def work(job: tuple[slice, Floats | None, np.random.Generator]) -> tuple[Floats, Floats]:
        where, scores, rng = job
        part = rows.take(plan.row[where])
        own = predictor._replace(draws=predictor.levels.by_seed(part, predictor.draws, level_seed))
        drawn = _draw(own, part, plan, where, closes[where], rng)
        before = np.ascontiguousarray(drawn.values.T, dtype=float)
        values = before if scores is None else _at_scores(part, before, drawn, scores)
        ends = [(drawn.ends % m == state).mean(axis=0) for state in range(m)]
        shift = (values - before).mean(axis=1)
        return values, np.column_stack([drawn.expected.mean(axis=0), shift, *ends])

    heads = np.flatnonzero(~plan.follows)
    heads = heads[np.diff(heads // max(BLOCK_DRAWS // count, 1), prepend=-1) > 0].tolist()
    places = list(map(slice, heads, [*heads[1:], len(plan.row)]))
    lingering = np.zeros(count)
    with progress("Drawing paths", len(places)) as tick:
        for batch in (places[some] for some in blocks(len(places), _BATCH)):
            scores = [plan.steps.draw(at, lingering, rng) if plan.steps else None for at in batch]
            jobs = zip(batch, scores, rng.spawn(len(batch)), strict=True)
            for where, result in zip(batch, thread_map(work, jobs), strict=True):
                tick()
                yield where, *result


def _at_scores(rows: Rows, values: Floats, drawn: _Drawn, scores: Floats) -> Floats:
    """One path may be very long, so its pieces are taken some at a time."""
    found = []
    for some in blocks(len(values), BLOCK_DRAWS // values.shape[1]):
        expected = drawn.expected[:, some].T
        if rows.layout.link.is_log:  # On this scale a level's effect is normal.
            expected = np.log(expected.clip(1e-300))
        found.append(at_scores(values[some], drawn.ends[:, some].T, expected, scores[some]))
    return np.vstack(found)


def _draw(
    predictor: Predictor,
    rows: Rows,
    plan: Plan,
    where: slice,
    closes: Mask,
    rng: np.random.Generator,
) -> _Drawn:
    """Draw the pieces at one place in the plan, for which there are these `rows`."""
    draws = predictor.draws
    shape = len(draws), len(rows)
    drawn = _Drawn(np.empty(shape), np.empty(shape), np.zeros(shape, dtype=np.int64))
    walked = plan.walked[where]
    if not walked.all():
        alone = rows.take(~walked)
        drawn.values[:, ~walked] = simulate_response(alone, draws, rng)
        drawn.expected[:, ~walked] = draws.mean(alone)
    if walked.any():
        part = rows.take(walked)
        pieces = np.arange(where.start, where.stop)[walked]
        course = _course(part.spans, plan, pieces, closes[walked])
        heads = course.bounds[:-1]
        fresh = plan.fresh[pieces[heads]]
        chances = _first(predictor.chains, part.spans.take(heads), course.w[heads], fresh)
        for whole, found in zip(drawn, _walk(predictor, part, chances, course, rng), strict=True):
            whole[:, walked] = found
    return drawn


def _course(spans: Spans, plan: Plan, pieces: Ints, closes: Mask) -> Course:
    """A path must agree with any end that a row has, at the piece which closes that row."""
    keeping = np.ones((len(spans), spans.setups.last.shape[1]))
    has_end = closes & (spans.end != UNSEEN)
    if has_end.any():
        own = spans.take(has_end).alone(spans.scheme)
        weights = own.setups.last[own.kind]
        keeping[has_end] = weights / weights.max(axis=1, keepdims=True)
    return Course(
        w=np.empty((len(spans), 0)) if spans.w is None else spans.w,
        bounds=np.append(np.flatnonzero(~plan.follows[pieces]), len(pieces)),
        lengths=plan.length[pieces],
        stops=plan.stops,
        keeping=keeping,
        entered=np.where(closes & spans.entered, spans.end, -1).astype(np.int64),
    )


def _first(chains: ChainDraws, spans: Spans, w: Floats, fresh: Mask) -> Floats:
    """Return the chances (path, phase, draw) in which paths begin with these rows."""
    chances = chains.first(np.where(spans.start_seen, spans.start, UNSEEN), w, fresh)
    if spans.runs is not None:
        # The rows before tell of the phase, or of a start that the long run cannot stand in for.
        told = spans.runs.follows[spans.place] | (spans.start >= spans.n_states)
        told |= (spans.start == UNSEEN) & bool(spans.scheme.absorbing)
        first = spans.setups.first[spans.kind[told]]
        chances[told] = (first / first.sum(axis=1, keepdims=True))[:, :, None]
    return chances


def _walk(
    predictor: Predictor, rows: Rows, chances: Floats, course: Course, rng: np.random.Generator
) -> _Drawn:
    layout = rows.layout
    draws = predictor.draws
    lumps = np.tensordot(rows.lumps(draws.theta), layout.marks, 1)
    time, paid, ends = predictor.chains.walk(chances, course, lumps, rng)
    drift = draws.drift(rows)
    mean = np.einsum("dnm,dnm->dn", drift, time) + paid
    noisy = time[..., rows.noisy]
    noisy = noisy if layout.noise_by_state else noisy.sum(axis=2, keepdims=True)
    values = layout.family.draw(rng, mean, rows.sigma(draws.theta), noisy)

    cell = ends + (ends.max() + 1) * np.arange(len(rows))
    sizes = np.bincount(cell.ravel()).clip(1)

    def given_ends(part: Floats) -> Floats:
        return np.asarray((np.bincount(cell.ravel(), part.ravel()) / sizes)[cell])

    expected = given_ends(paid)
    for state in range(time.shape[2]):
        expected += drift[..., state] * given_ends(time[..., state])
    return _Drawn(values=values, expected=expected, ends=ends)
