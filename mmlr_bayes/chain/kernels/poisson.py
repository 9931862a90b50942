"""The Poisson count of a uniformized chain's events: its weights, and where its tail is cut."""

import math
from functools import cache

import numpy as np
from scipy import special

from mmlr_bayes._helpers.jit import kernel, leaf
from mmlr_bayes._helpers.types import Floats

# Not far beyond, the first weight, exp(-events), would underflow.
MOST_EVENTS = 500.0


@kernel
def event_limit(events: float, states: int) -> int:
    """Bound the count by eight sds, with room for the jumps that a row's ends force."""
    return int(events + 8 * math.sqrt(events)) + 14 + 2 * states


@leaf
def fill_weights(events: float, forced: int, tail: float, weights: Floats) -> int:
    """Fill and count the weights. An unlikely end may need a number of `forced` events.

    They stop at a share `tail` of the weight of that number, or of the mode's if it lies further.
    """
    weight = math.exp(-events)
    terms = 0
    while terms <= max(events, forced):
        weights[terms] = weight
        weight = weight * (events / (terms + 1))
        terms = terms + 1
    least = tail * weights[terms - 1]
    while terms < len(weights) and weight > least:
        weights[terms] = weight
        weight = weight * (events / (terms + 1))
        terms = terms + 1
    return terms


@cache
def tail_means(tail: float, counts: int) -> Floats:
    """For each count from 0, return the mean at which a chance of `tail` lies beyond it."""
    return np.asarray(special.gammaincinv(np.arange(1, counts), tail))
