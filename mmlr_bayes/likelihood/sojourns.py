"""The sojourns given the response, and the response given fresh sojourns."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from scipy import special

from mmlr_bayes._helpers.numerics import evenly
from mmlr_bayes._helpers.resampling import resample
from mmlr_bayes._helpers.threads import blocks, thread_map
from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.chain.paths import check_path_length
from mmlr_bayes.chain.redrawn import redrawn_tallies
from mmlr_bayes.design.draws import Draws
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.likelihood.moments import response_variance

_T = TypeVar("_T")

BLOCK_DRAWS = 200_000  # Rows × draws at a time, which take 1.6 MB for each state.
_SECONDS_AN_EVENT = 2.5e-8
_PRIOR_PATHS = 32_768
_KEPT_PATHS = 256
_PERIOD_PATHS = 8192  # The tallies that these miss are those of about one row in 8,000.
# Roughly the paths tried for one that is accepted.
TRIES = 10


def over_blocks(
    rows: Rows,
    draws: int,
    rng: np.random.Generator,
    work: Callable[[slice, Rows, np.random.Generator], _T],
    paths: int | None = None,
) -> list[_T]:
    """Run `work` on blocks of rows in threads. Results do not depend on the thread count.

    `paths` is the number that it draws for each row, if that is not `draws`.
    """
    if rows.latent:
        check_path_length(rows.spans, paths or draws)
    pieces = list(blocks(len(rows), BLOCK_DRAWS // draws))
    jobs = zip(pieces, rng.spawn(len(pieces)), strict=True)
    return thread_map(lambda job: work(job[0], rows.take(job[0]), job[1]), jobs, "Drawing paths")


def simulate_response(rows: Rows, draws: Draws, rng: np.random.Generator) -> Floats:
    """Draw y with a fresh path for each draw, under its own rates if it has any: (draws, rows)."""
    if draws.rates is None or draws.law is None or not rows.latent:
        tallies = rows.sample_tallies(rng, len(draws))
    else:
        tallies = redrawn_tallies(rows.spans, rows.layout.marks, draws.law, draws.rates, rng)
    return rows.layout.family.draw(rng, *draws.given(rows, tallies))


def predictive_draws(rows: Rows, draws: Draws, rng: np.random.Generator) -> Floats:
    """Do the same in threads, for draws by (chain, draw): shape (chain, draw, row)."""
    flat = draws.flat
    result = np.empty((len(flat), len(rows)))

    def work(where: slice, part: Rows, rng: np.random.Generator) -> None:
        result[:, where] = simulate_response(part, flat, rng)

    over_blocks(rows, len(result), rng, work)
    return result.reshape(*draws.shape, len(rows))


def posterior_sojourns(rows: Rows, draws: Draws, rng: np.random.Generator) -> tuple[Floats, int]:
    """Draw T given y and each of some flat draws, and count those that are approximate."""
    from mmlr_bayes.likelihood.kernels.conditional import draw_given_response

    theta = draws.theta
    if not rows.latent:
        return rows.sample_sojourns(rng, len(theta)), 0
    if rows.spans.scheme.period:
        return _among_paths(rows, draws, rng), 0
    result = np.empty((len(theta), len(rows), rows.spans.n_states))

    def work(where: slice, part: Rows, rng: np.random.Generator) -> int:
        time = part.duration[:, None]
        family = part.layout.family
        sigma = part.sigma(theta)
        ends = draws.full_drift(part) * time
        variance: Floats = sigma**2 * time
        shape: Floats = np.ones(ends.shape[:2])
        if part.layout.noise_by_state:
            variance = part.layout.over_states(variance)
        elif part.living is not None:  # As in `Exact.density`.
            variance = variance * part.living[:, None]
        if not family.normal:
            most = ends.max(axis=2) + part.lumps(theta) @ part.hidden[:, None]
            near = np.maximum(np.clip(part.y, ends.min(axis=2), most), 1e-3 * np.minimum(most, 1))
            variance = family.variance(near, sigma, time)[..., None]
            shape = family.shape(sigma, time)
        miss, variance, shape = (
            np.ascontiguousarray(array.swapaxes(0, 1))
            for array in (ends - part.y[:, None], variance * np.ones(ends.shape), shape)
        )
        lumps = np.tensordot(part.lumps(theta) * part.hidden, part.layout.marks, 1)
        entered = np.where(part.spans.entered, part.spans.end, -1)
        lumps = lumps if part.hidden.any() else lumps[:0]
        noise = family.code or None, np.array(part.y), shape, lumps
        sojourns = np.zeros(miss.shape)
        approximate = sum(
            draw_given_response(
                rng, group, time[:, 0].copy(), route, miss, variance, *noise, entered, sojourns
            )
            for group, route in part.spans.routes
        )
        result[:, where] = sojourns.swapaxes(0, 1)
        return approximate

    return result, sum(over_blocks(rows, len(theta), rng, work, TRIES * len(theta)))


def _among_paths(rows: Rows, draws: Draws, rng: np.random.Generator) -> Floats:
    """With periods a row has few distinct tallies, so each draw chooses one by its likelihood."""
    m = rows.spans.n_states
    result = np.empty((len(draws), len(rows), m))

    def work(where: slice, row: Rows, rng: np.random.Generator) -> None:
        paths = row.sample_tallies(rng, _PERIOD_PATHS)[:, 0]
        # Any irrational weights tell tallies apart.
        keys = paths @ np.sqrt(np.arange(paths.shape[1]) + np.pi)
        _, one, counts = np.unique(keys, return_index=True, return_counts=True)
        paths = paths[one]
        chosen = np.zeros(len(draws), dtype=np.int64)
        for part in blocks(len(draws) if len(one) > 1 else 0, BLOCK_DRAWS // len(one)):
            with np.errstate(all="ignore"):
                terms = row.layout.family.logpdf(row.y, *draws.take(part).given(row, paths))
            terms = np.nan_to_num(terms, nan=-np.inf, neginf=-1e300) + np.log(counts)
            chosen[part] = np.argmax(terms + rng.gumbel(size=terms.shape), axis=1)
        result[:, where] = paths[chosen, None, :m]

    over_blocks(rows, BLOCK_DRAWS, rng, work, _PERIOD_PATHS)
    return result


def seconds_for_sojourns(rows: Rows, theta: Floats) -> float:
    """Roughly time one draw of every row's sojourns given y, on one core."""
    from mmlr_bayes.likelihood.kernels.conditional import WORK_LIMIT

    if not rows.latent:
        return 0.0
    if rows.spans.scheme.period:
        tallies = rows.spans.events ** (rows.spans.n_states - 1 + rows.hidden.sum())
        return float(np.minimum(tallies, _PERIOD_PATHS).sum() * 3 * _SECONDS_AN_EVENT)
    least = np.min(rows.sigma(theta), axis=1, keepdims=True, initial=np.inf)
    quietest = rows.layout.family.variance(rows.mean(theta), least, rows.duration[:, None]) + 1e-300
    tries = 2 * np.sqrt(response_variance(rows, theta) / quietest)
    limit = np.maximum(WORK_LIMIT, 200 * rows.spans.events)
    return float(np.minimum(tries * (rows.spans.events + 3), limit).sum() * _SECONDS_AN_EVENT)


def simulated_log_likelihood(rows: Rows, draws: Draws, rng: np.random.Generator) -> Floats:
    """Integrate the sojourns out by importance sampling, for when no exact density exists.

    Many paths of the chain are resampled down to the few that matter under some of the draws.
    """
    result = np.empty((len(draws), len(rows)))
    guides = draws.take(evenly(len(draws), 8))

    def log_density(row: Rows, some: Draws, paths: Floats) -> Floats:
        return row.layout.family.logpdf(row.y, *some.given(row, paths))

    def work(where: slice, row: Rows, rng: np.random.Generator) -> None:
        paths = row.sample_sojourns(rng, _PRIOR_PATHS)[:, 0]
        # A tenth stays with the chain's own paths, which bounds the weights.
        guided = special.softmax(log_density(row, guides, paths), axis=1).mean(axis=0)
        chance = 0.9 * guided + 0.1 / _PRIOR_PATHS
        ranking = np.argsort(paths @ guides.take(0).drift(row)[0])
        kept = ranking[resample(chance[ranking], _KEPT_PATHS, rng)]
        terms = log_density(row, draws, paths[kept])
        terms -= np.log(chance[kept] * _PRIOR_PATHS * _KEPT_PATHS)
        top = terms.max(axis=1, keepdims=True)
        result[:, where] = top + np.log(np.exp(terms - top).sum(axis=1, keepdims=True))

    over_blocks(rows, BLOCK_DRAWS, rng, work, _PRIOR_PATHS)
    return result
