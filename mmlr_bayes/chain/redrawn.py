"""The same rows under many draws of the rates at once."""

from dataclasses import replace

import numpy as np

from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.chain.phases import time_shares
from mmlr_bayes.chain.rate_law import RateLaw, tables, with_values
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.chain.tallies import sample_tallies, tally_mean


def redrawn(spans: Spans, law: RateLaw, rates: Floats) -> Spans:
    """Repeat the rows for each line of `rates`, under those rates."""
    # A rate that was estimated at zero is positive in every draw, which may open other routes.
    spans = with_values(spans, law.cells, law.centre)
    _, one, kind = np.unique(spans.kind, return_index=True, return_inverse=True)
    table, slopes, shapes = tables(spans.scheme, law.cells, rates)
    count = len(rates)
    m = spans.n_states
    if spans.w is None:
        generators = table.copy()
        chain = np.arange(count).repeat(len(one))
    else:
        factors = np.exp(spans.w[one] @ slopes.reshape(count, -1, m * m))
        generators = spans.scheme.scaled(table[:, None], factors.reshape(count, -1, m, m))
        generators = generators.reshape(-1, m, m)
        chain = np.arange(len(generators))
        shapes = None if shapes is None else shapes.repeat(len(one), axis=0)
    generators[:, range(m), range(m)] = -np.einsum("nab->na", generators)
    start = np.tile(spans.start[one], count)
    end = np.tile(spans.end[one], count)
    setups = spans.scheme.setups(np.ascontiguousarray(generators), chain, start, end, shapes)
    if spans.context:  # What the neighbours say of a row hardly moves with the rates.
        before, after = (np.tile(part[one], (count, 1)) for part in spans.context[:2])
        before = before if shapes is None else before * time_shares(shapes)[chain]
        setups = setups.given(before, after)
    visitable = spans.setups.visitable[spans.kind[one]]
    return Spans(
        setups=replace(setups, known_visitable=np.tile(visitable, (count, 1))),
        kind=(np.arange(count)[:, None] * len(one) + kind).ravel(),
        duration=np.tile(spans.duration, count),
        start=np.tile(spans.start, count),
        end=np.tile(spans.end, count),
        scheme=spans.scheme,
    )


def mean_tallies(spans: Spans, marks: Floats, law: RateLaw, rates: Floats) -> Floats:
    """Return the expected tallies under each line of `rates`, shape (draws, rows, tallies)."""
    if not len(spans):
        return np.empty((len(rates), 0, spans.n_states + len(marks)))
    return tally_mean(redrawn(spans, law, rates), marks).reshape(len(rates), len(spans), -1)


def redrawn_tallies(
    spans: Spans, marks: Floats, law: RateLaw, rates: Floats, rng: np.random.Generator
) -> Floats:
    """Draw one path of each row under each line of `rates`, with the same shape."""
    tallies, _ = sample_tallies(redrawn(spans, law, rates), marks, rng)
    return tallies.reshape(len(rates), len(spans), -1)
