"""Cut a stretch of time into steps, within each of which a row's terms change smoothly.

A term such as ``I(age > 65)`` jumps at a time of its own in each row, and an even grid would need
thousands of steps to place that jump. So a step is halved until a cubic describes its terms.
"""

import numpy as np

from mmlr_bayes._helpers.types import Floats, Ints
from mmlr_bayes.forecasting.cohort import Cohort

MOST_STEPS = 4096
"""For one row in one stretch."""

_FIRST_STEPS = 4
# The times at which the terms are looked at: over all rows, and the least for one row and step.
_LOOKS = 50_000
_ROW_LOOKS = 256
_STEP_LOOKS = 7
# What a cubic leaves of a term's range, times the step's share of the time.
_ROUGH = 1e-5


def smooth_steps(cohort: Cohort, begin: float, end: float, whole: float) -> Floats | None:
    """Return each row's edges, or None if it needs too many. Short lines repeat the last edge.

    `whole` is the length of time of which this stretch is a part.
    """
    count = int(np.ceil(_FIRST_STEPS * (end - begin) / whole - 1e-9))
    row = np.arange(len(cohort)).repeat(count)
    width = (end - begin) / count
    left = np.tile(begin + width * np.arange(count), len(cohort))
    density = np.clip(_LOOKS / len(cohort), _ROW_LOOKS, 4 * MOST_STEPS) / whole
    size = None
    done: list[tuple[Ints, Floats]] = []
    counts = np.full(len(cohort), count)
    while len(row):
        shares = _spread(max(int(density * width), _STEP_LOOKS))
        terms = np.concatenate(cohort.at(left[:, None] + width * shares, row), axis=2)
        if size is None:
            size = np.ptp(terms, axis=(0, 1)) + 1e-6 * np.abs(terms).max(axis=(0, 1))
        basis = np.linalg.qr(np.vander(shares - 0.5, 4))[0]
        rest = np.abs(terms - basis @ (basis.T @ terms)).max(axis=1)
        rough = (rest * width / whole > _ROUGH * size).any(axis=1)
        done.append((row[~rough], left[~rough]))
        counts += np.bincount(row[rough], minlength=len(cohort))
        if counts.max() > MOST_STEPS // 4:
            return None
        width /= 2
        row = np.tile(row[rough], 2)
        left = np.append(left[rough], left[rough] + width)
    row, left = map(np.concatenate, zip(*done, strict=True))
    edges = np.full((len(cohort), counts.max() + 1), float(end))
    edges[np.arange(edges.shape[1]) < counts[:, None]] = left[np.lexsort((left, row))]
    return edges


def halved(edges: Floats) -> Floats:
    """Cut every step in two."""
    finer = edges.repeat(2, axis=1)[:, :-1]
    finer[:, 1::2] = (edges[:, 1:] + edges[:, :-1]) / 2
    return finer


def _spread(count: int) -> Floats:
    """Place points just inside a step and through it, unevenly so that no cycle keeps in step."""
    jitter = np.sqrt(np.arange(2, count) * 7.1) % 1 * 0.6
    inner = (np.arange(1, count - 1) + jitter - 0.3) / (count - 1)
    return np.concatenate([[1e-7], inner, [1 - 1e-7]])
