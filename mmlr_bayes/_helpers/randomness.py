"""Where random numbers come from, so that each answer can be repeated whatever was asked before."""

from enum import IntEnum

import numpy as np


class Stream(IntEnum):
    """What a fit draws under its one seed. The numbers must stay, or stored fits would change."""

    PREDICTIONS = 1
    """Also whatever else a caller may give a seed of their own for, and the checks' replicates."""
    PARAMETERS = 2
    """The draws that an estimate predicts with."""
    ROWS = 3
    """A posterior's draws for every row. Each kind of them has a further number."""
    RATES = 4
    """The rates that widen an estimate's intervals."""
    FORECASTS = 5
    ARVIZ = 6
    LEVELS = 7
    SCORES = 8
    """The replicates among which the fitted rows are ranked, for their autocorrelation."""


def stream_rng(seed: int, stream: Stream, *further: int) -> np.random.Generator:
    """Return the generator of one stream, from its beginning."""
    return np.random.default_rng([seed, int(stream), *further])


def fixed_rng(number: int = 0) -> np.random.Generator:
    """Return a generator for work whose answer must depend on the data alone.

    Two uses that must be independent of each other take different numbers.
    """
    return np.random.default_rng(number)
