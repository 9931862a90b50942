"""Follow a cohort's future step by step, for its plot."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from mmlr_bayes._helpers.progress import progress
from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.forecasting.accrual import Accrued, Futures
from mmlr_bayes.forecasting.cohort import Cohort
from mmlr_bayes.forecasting.totals import begun, further, in_parts, priced, shares_of


def course(cohort: Cohort, futures: Futures, times: Floats) -> tuple[Floats, Floats]:
    """Return the running total, and the share in each state, at `times` that begin with 0."""
    total = np.zeros((len(times), cohort.line_count, len(futures)))
    shares = np.zeros((*total.shape[:2], len(futures.layout.states), len(futures)))
    parts = in_parts(cohort, futures)
    with progress("Following the rows", len(parts)) as tick:
        for lines, part, own in parts:
            follow = _course_of_rows if part.advance else _course_of_kinds
            for k, (so_far, now) in enumerate(follow(part, own, times)):
                total[k, lines] += so_far
                shares[k, lines] += now
            tick()
    return total, shares / shares.sum(axis=2, keepdims=True).clip(1e-300)


def _course_of_rows(
    cohort: Cohort, futures: Futures, times: Floats
) -> Iterator[tuple[Floats, Floats]]:
    for sums in _steps(cohort, futures, times):
        yield priced(sums, futures).total, shares_of(cohort, sums.chances)


def _course_of_kinds(
    cohort: Cohort, futures: Futures, times: Floats
) -> Iterator[tuple[Floats, Floats]]:
    """Drifts that do not change are averaged once, and each step follows one row of each kind."""
    from scipy import sparse  # Slow to import, and GLS does not need it.

    _, one, place = np.unique(cohort.kind, return_index=True, return_inverse=True)
    each = sparse.csc_array(sparse.identity(len(one)))
    kinds = replace(cohort.take(one), weights=each)
    shares = [each[:, place] * line for line in cohort.weights.toarray()]
    drift = futures.drift(cohort.opening.x, cohort.level).reshape(len(cohort), -1)
    paid = np.stack([share @ drift for share in shares])
    paid = paid.reshape(len(shares), len(one), -1, len(futures))
    weights = np.stack([share.sum(axis=1) for share in shares])
    for sums in _steps(kinds, futures, times):
        amount = np.einsum("lkad,kad->lad", paid, sums.time[:, futures.layout.live])
        lines = sums._replace(amount=amount, jumps=np.tensordot(weights, sums.jumps, 1))
        yield priced(lines, futures).total, np.tensordot(weights, shares_of(kinds, sums.chances), 1)


def _steps(cohort: Cohort, futures: Futures, times: Floats) -> Iterator[Accrued]:
    sums = begun(cohort, futures)
    yield sums
    for stretch in pairwise(times):
        sums = further(cohort, futures, sums, stretch, times[-1])
        yield sums
