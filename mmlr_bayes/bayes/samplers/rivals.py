"""Modes that chains can leave out while they agree with each other."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from mmlr_bayes._helpers.numerics import evenly
from mmlr_bayes._helpers.randomness import fixed_rng
from mmlr_bayes._helpers.types import Floats, State
from mmlr_bayes.bayes.priors.space import Space
from mmlr_bayes.bayes.samplers.replacing import straying
from mmlr_bayes.bayes.samplers.sample import Rival, Sample
from mmlr_bayes.bayes.samplers.target import many_rows
from mmlr_bayes.chain.labels import UNSEEN
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.estimators.search import BestMode, pilot_whitening, relabellings
from mmlr_bayes.likelihood.moments import Moments
from mmlr_bayes.likelihood.protocol import Likelihood

# With less of the mass, a mode leaves the 95% intervals about where they are.
_LEAST_SHARE = 0.025
_LOG_ODDS = -special.logit(_LEAST_SHARE)
# A dip of this much log-density between two points puts them in different modes.
_VALLEY = 2.0
# Where more of the draws than this lie beside no such dip, the chains cross freely.
_BRIDGE = 0.1
# A place is missed if this share of the points there lie away from the draws.
_MISSED = 0.9
# Ten probable images among so many are no accident.
_PROBES = 40
_QUORUM = 0.25
_SEEDS = 1000


def find_rivals(
    draws: Sample, likelihood: Likelihood, space: Space, best_mode: BestMode | None
) -> list[Rival]:
    """Find modes in which states trade places, and those of a search that the draws neglect."""
    if not (likelihood.by_row and likelihood.rows.latent):
        return []
    rivals = list(_relabelled(draws, likelihood, space))
    if best_mode is not None and best_mode.root is not None and best_mode.rivals:
        # The mixture starts from those modes, and weighs them better than their heights do.
        weighed = draws.info["sampler"] == "mixture"
        searched = _searched(np.concatenate(draws.theta), likelihood.rows, space, best_mode)
        rivals += [rival for rival in searched if rival.states or not weighed]
    return rivals


def unlabelled(rows: Rows) -> bool:
    """Tell whether most rows were seen in no state, at either end."""
    return bool(np.mean((rows.spans.start == UNSEEN) & (rows.spans.end == UNSEEN)) > 0.5)


def states_to_blame(likelihood: Likelihood) -> bool:
    """Tell whether a relabelled mode shows states to be alike. Few rows can give one by chance."""
    return many_rows(likelihood) or unlabelled(likelihood.rows)


def traded_states(rows: Rows, first: Floats, second: Floats) -> tuple[State, ...]:
    """Name the states that have each other's drifts in two parameter vectors, if any do."""
    from scipy import optimize

    drifts = rows.drift(np.array([first, second]))[..., rows.layout.live]
    ours, theirs = drifts - drifts.mean(axis=2, keepdims=True)
    cost = (ours**2).sum(axis=0)[:, None] + (theirs**2).sum(axis=0) - 2 * ours.T @ theirs
    own, other = optimize.linear_sum_assignment(cost)
    if not cost[own, other].sum() < 0.25 * np.trace(cost):
        return ()
    return tuple(rows.layout.active[j] for j in own[own != other])


def _relabelled(draws: Sample, likelihood: Likelihood, space: Space) -> Iterator[Rival]:
    """Find the relabellings that take draws across a valley, to points about as probable."""
    theta = np.concatenate(draws.theta)
    rows = likelihood.rows
    probes = _spaced(theta, _PROBES)
    candidates = relabellings(rows, pilot_whitening(rows), probes)
    if not candidates:
        return
    # Without a density the moments stand in. They would be deceived by a shifted image.
    judge, forms = (Moments(rows), 1) if likelihood.obstacle else (likelihood, 2)

    def height(points: Floats) -> Floats:
        value = judge.totals(points) + space.priors.logpdf(points).sum(axis=1)
        return np.nan_to_num(value, nan=-1e300, neginf=-1e300)

    def missed(points: Floats) -> bool:
        away = straying(space.unconstrain(points), space.unconstrain(draws.theta))
        return bool(away.mean() >= _MISSED)

    here = height(probes)
    for states, maps in candidates:
        for matrix in maps[:forms]:
            images = probes @ matrix.T
            there = height(images)
            probable = there > here - _LOG_ODDS
            if probable.mean() < _QUORUM:
                continue
            halfway = height((probes + images) / 2)
            if np.mean(halfway > np.minimum(here, there) - _VALLEY) > _BRIDGE:
                continue
            # If the images are far better, the states do differ, and the draws are wrong.
            as_high = np.quantile((there - here)[probable], _QUORUM) < 2 * _LOG_ODDS
            alike = as_high and states_to_blame(likelihood)
            if alike or missed(images[probable]):
                seeds = _spaced(theta, _SEEDS) @ matrix.T
                seeds = seeds[np.isfinite(space.priors.logpdf(seeds)).all(axis=1)]
                yield Rival(space.unconstrain(seeds), states if alike else ())
                break


def _searched(theta: Floats, rows: Rows, space: Space, best_mode: BestMode) -> Iterator[Rival]:
    assert best_mode.root is not None
    modes = [best_mode.mode, *best_mode.rivals]
    whiten = np.linalg.inv(best_mode.root).T
    free = space.unconstrain(theta)
    centres = np.array([mode.point for mode in modes])
    nearest = np.argmin([(((free - at) @ whiten) ** 2).sum(axis=1) for at in centres], axis=0)
    cloud = fixed_rng().standard_normal((_SEEDS, len(whiten))) @ best_mode.root.T
    tops = space.constrain(centres)[0]
    for number, share in enumerate(special.softmax([mode.value for mode in modes])):
        states = traded_states(rows, tops[0], tops[number]) if number else ()
        if share >= _LEAST_SHARE and (states or np.mean(nearest == number) < share / 10):
            yield Rival(centres[number] + cloud, states)


def _spaced(points: Floats, count: int) -> Floats:
    return points[evenly(len(points), count)]
