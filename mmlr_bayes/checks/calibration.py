"""Whether predictive intervals hold as many rows as they claim."""

from __future__ import annotations

import numpy as np

from mmlr_bayes.checks.case import Case
from mmlr_bayes.checks.remedies import better_noise
from mmlr_bayes.checks.replicates import GRID, Band, Coverage, uniformity_band
from mmlr_bayes.findings import LEVEL, Finding

# With this many independent rows, limits that are twice too narrow or too wide are sure to fail.
_ENOUGH = 50
# A gap of this many √(p(1 - p)) can bias an exact fit: five points at the median.
_BIASING = 0.1


def check(case: Case) -> list[Finding]:
    """Judge the intervals and, for a fit that leans on it, the whole shape of the predictions."""
    assert case.replicates
    replicates = case.replicates()
    coverage = Coverage.of(replicates, case.rows.layout.family.ties)
    band = uniformity_band(replicates.pit, replicates.group)
    held = f"50% and 90% predictive intervals hold {coverage} of {len(replicates.y):,} rows"
    gap, where = _widest_gap(band)
    biased = case.trusts_shape and gap >= _BIASING
    if coverage.miss > 1:
        below, above = coverage.shares[2:]
        message = (
            f"The predictions misstate their uncertainty. The {held}; {below:.0%} of the rows lie "
            f"below the 90% interval, and {above:.0%} above it."
        )
    elif biased:
        message = (
            "The coefficients may be biased, because the noise has another shape than the exact "
            f"likelihood assumes. The {held}, but {where}."
        )
    elif band.p_value < LEVEL:
        if gap < _BIASING:
            message = f"The predictions are close enough to use. The {held}, although {where}."
            return [Finding("calibration", "note", message)]
        message = (
            "The predictions have the wrong shape, so do not trust other limits than these. The "
            f"{held}, but {where}."
        )
        advice = better_noise(case, coverage) if case.advising else ""
        return [Finding("calibration", "note", message, advice)]
    elif coverage.worth < _ENOUGH:
        message = f"The rows are too few to tell whether the predictions are right. The {held}."
        return [Finding("calibration", "note", message)]
    else:
        return [
            Finding(
                "calibration", "ok", f"The predictions state their uncertainty well. The {held}."
            )
        ]
    advice = better_noise(case, coverage) if case.advising else ""
    advice = advice or (
        "No other family or noise option that was tried does clearly better. To see where the "
        "misfit lies, look at plot_predictive() and plot_residuals()."
    )
    if case.trusts_shape:
        advice = f"For the coefficients use fit('robust'), which trusts only the mean. {advice}"
    elif not (case.likelihood and case.likelihood.by_row):
        advice += f" {_bearing(case)}"
    return [Finding("calibration", "warning", message, advice)]


def _bearing(case: Case) -> str:
    """Say that the coefficients are safe only if the checks of the mean have passed."""
    passed = {finding.check for finding in case.earlier if finding.status == "ok"}
    needed = ["mean", "memory"] if case.rows.latent else ["mean"]
    if lacking := [name for name in needed if name not in passed]:
        checks = " and ".join(lacking) + (" checks have" if len(lacking) > 1 else " check has")
        return f"The coefficients may be affected too, as the {checks} not passed."
    return "This misfit is in the noise, on which the coefficients do not rest."


def _widest_gap(band: Band) -> tuple[float, str]:
    gaps = band.outside * np.abs(band.ecdf - GRID) / np.sqrt((GRID * (1 - GRID)).clip(1e-3))
    at = int(np.argmax(gaps))
    return gaps[
        at
    ], f"{band.ecdf[at]:.1%} of the rows lie below their predicted {GRID[at]:.0%} point"
