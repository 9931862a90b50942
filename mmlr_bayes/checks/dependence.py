"""Whether rows that were taken as independent move together."""

from __future__ import annotations

import numpy as np
from scipy import special

from mmlr_bayes._types import Floats, Ints
from mmlr_bayes.checks.case import Case
from mmlr_bayes.estimators.grouping import widening
from mmlr_bayes.findings import LEVEL, Finding

# The check runs with every fit, so a false alarm must be rarer than for the others.
_LEVEL = LEVEL / 10
_REACH = 15
MATTERS = 1.15
"""The factor on a standard error that is worth a warning."""


def check(case: Case) -> list[Finding]:
    """Look at neighbouring rows, and within the units of the log."""
    assert case.point is not None
    rows, unit = case.rows, case.design.unit
    residual = tamed((rows.y - rows.mean(case.point)) / np.sqrt(rows.duration))
    products = residual[1:] * residual[:-1]
    if len(rows) < 30 or not products.any():
        return []
    tests: dict[str, Ints] = {}
    correlation = products.sum() / (residual @ residual)
    runs = np.arange(len(rows)) // int(np.sqrt(len(rows)))
    # A weak dependence over many rows shows best against the sum of those before.
    before = np.convolve(residual, np.arange(_REACH, 0, -1))[: len(rows) - 1]
    z = max(part.sum() / np.linalg.norm(part) for part in (products, residual[1:] * before))
    if 2 * special.ndtr(-z) < _LEVEL:
        tests[f"Neighbouring rows' residuals correlate at {correlation:.2f}"] = runs
    if unit is not None and within_p_value(residual, unit) < _LEVEL:
        # A handful of units gives too rough a factor to set beside that of the runs.
        tests["Rows of one unit have like residuals"] = runs if tests and unit.max() < 10 else unit
    if not tests or case.gls is None:
        return [] if tests else [Finding("dependence", "ok", "The rows show no dependence.")]
    factor = max(widening(case.influence, group).max() for group in tests.values())
    # That figure is noisy, and the next row alone widens a plain mean by this much.
    factor = max(factor, np.sqrt(1 + 2 * max(correlation, 0)))
    message = f"{'. '.join(tests)}. Intervals are up to about {factor:.1f} times too narrow."
    advice = (
        "Name the rows that may move together with groups=, such as a day or a patient. Sorted "
        "rows and a missing term can do this too."
    )
    return [Finding("dependence", "warning" if factor > MATTERS else "note", message, advice)]


def tamed(residual: Floats) -> Floats:
    """Clip and centre, so that a few outliers do not drown the rest."""
    limit = 3 * residual.std()
    clipped = np.clip(residual - residual.mean(), -limit, limit)
    return np.asarray(clipped - clipped.mean())


def within_p_value(residual: Floats, group: Ints) -> float:
    """Test for a level shared within groups. Each group's sum is scaled by its own spread."""
    sizes, sums, squares = (np.bincount(group, part) for part in (None, residual, residual**2))
    used = (sizes > 1) & (squares > 0)
    if used.sum() < 2:
        return 1.0
    # Under independence each term has mean 1, and a variance of at most 2 - 2 / size.
    scale = float(np.mean(1 - 1 / sizes[used]))
    return float(
        special.chdtrc(used.sum() / scale, np.sum(sums[used] ** 2 / squares[used]) / scale)
    )
