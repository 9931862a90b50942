"""From the rates of exponential stays to those of stays with two phases."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mmlr_bayes._types import Floats, Ints
from mmlr_bayes.order.turns import link
from mmlr_bayes.rates.priors import RatePriors
from mmlr_bayes.rates.solving import Problem

# The search begins at exponential stays, and at a few very long ones, which can be a second mode.
_SHAPES = ((0.0, 0.0), (-4.0, -2.0))


def add_phases(
    plain: Problem, turn: Ints, priors_for: Callable[[Ints, Floats | None], RatePriors]
) -> tuple[Problem, RatePriors, Floats]:
    """Return the problem with two phases, its priors and its posterior's mode.

    `priors_for` takes the parameters' cells and centres for the rates' weak priors. Hidden short
    stays trade off against the rates, so a centre far from the rates without phases would pull.
    """
    spans, base = plain.spans, plain.highest(priors_for(plain.cells, None), [plain.guess()])
    scheme = replace(spans.scheme, shapes=np.zeros((2, spans.n_states)))
    problem = Problem(link(spans.alone(scheme), turn), plain.allowed, plain.sloped, paths=False)
    priors, count = priors_for(problem.cells, base), (len(problem.cells) - len(base)) // 2
    starts = [np.append(base, np.tile(shape, count)) for shape in _SHAPES]
    return problem, priors, problem.highest(priors, starts)
