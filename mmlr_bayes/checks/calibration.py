"""Whether predictive intervals hold as many rows as they claim."""

from collections.abc import Sequence

import numpy as np

from mmlr_bayes.checks.case import Case, Check, FittedCase, Stage
from mmlr_bayes.checks.noise_options import likely_options
from mmlr_bayes.checks.replicates import GRID, Band, Coverage, uniformity_band
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.findings import ALPHA, ROBUST, USES, Finding, note, ok, warning

# With this many independent rows, limits that are twice too narrow or too wide are sure to fail.
_ENOUGH = 50
# A gap of this many √(p(1 - p)) can bias an exact fit: five points at the median.
_BIASING = 0.1


def when(case: Case) -> Stage | None:
    """It simulates the rows, which takes a while."""
    return Stage.IN_DIAGNOSE


def check(case: FittedCase) -> list[Finding]:
    """Judge the intervals and, for a fit that leans on it, the whole shape of the predictions."""
    survey = case.survey
    likelihood = case.likelihood
    trusts_shape = case.trusts_shape
    ranked = case.replicates()
    robust = likelihood is not None and not likelihood.by_row
    coverage = Coverage.of(ranked, survey.rows.layout.family.ties)
    band = uniformity_band(ranked.pit, ranked.group)
    held = f"The 50% and 90% predictive intervals hold {coverage} of {len(ranked.y):,} rows"
    gap, where = _widest_gap(band)
    warns = True
    evidence = f"{held}, but {where}."
    if coverage.miss > 1:
        headline = (
            f"The predictions misstate their uncertainty: 50% and 90% intervals hold {coverage}."
        )
        below, above = coverage.shares[2:]
        evidence = (
            f"{held}; {below:.0%} of the rows lie below the 90% interval, and {above:.0%} above it."
        )
    elif trusts_shape and gap >= _BIASING:
        headline = (
            "The coefficients may be biased, because the noise has another shape than assumed."
        )
    elif band.p_value < ALPHA and gap < _BIASING:
        return [note("calibration", "The predictions are close enough to use.", evidence)]
    elif band.p_value < ALPHA:
        headline = "The predictions have the wrong shape, so do not trust other limits than these."
        warns = False
    elif coverage.effective < _ENOUGH:
        headline = "The rows are too few to tell whether the predictions are right."
        return [note("calibration", headline, f"{held}.")]
    else:
        return [ok("calibration", "The predictions state their uncertainty well.", f"{held}.")]
    remedy = likely_options(survey, ranked, coverage)
    advice = ""
    options = " and ".join(f"⟦{name}={value!r}⟧" for name, value in remedy.items())
    if options:
        # GLS is the linear model in any family, and an exact fit leans on the shape that failed.
        under = "" if robust else ", under ⟦fit('robust')⟧,"
        advice = (
            f"A model with {options}{under} may predict better. To see whether it does, score both "
            "on held-out rows with ⟦compare(...).validate()¦--validate⟧."
        )
    refit = ROBUST if (remedy or trusts_shape) and not robust else None
    if not warns:
        return [note("calibration", headline, evidence, advice, remedy, refit)]
    advice = advice or (
        "No other family or noise option suggests itself. To see where the misfit lies, look at "
        "⟦plot_predictive() and plot_residuals()⟧, and judge any change by ⟦validate()¦--validate⟧."
    )
    if trusts_shape:
        advice = f"For the coefficients use ⟦fit('robust')⟧, which trusts only the mean. {advice}"
    elif robust or likelihood is None:
        advice += f" {_bearing(survey.rows, case.findings)}"
    # Only a fit that trusts the noise passes its faults on to the coefficients.
    affects = USES if trusts_shape else ("predictions",)
    limit = not (remedy or refit)
    return [
        warning(
            "calibration", headline, evidence, advice, remedy, refit, affects=affects, limit=limit
        )
    ]


CHECK = Check("calibration", when, check, affects=("predictions",))


def _bearing(rows: Rows, findings: Sequence[Finding]) -> str:
    """Say that the coefficients are safe only if the checks of the mean have passed."""
    passed = {finding.check for finding in findings if finding.status == "ok"}
    needed = ["mean", "memory"] if rows.latent else ["mean"]
    lacking = [name for name in needed if name not in passed]
    if lacking:
        checks = " and ".join(lacking) + (" checks have" if len(lacking) > 1 else " check has")
        return f"The coefficients may be affected too, as the {checks} not passed."
    return "This misfit is in the noise, on which the coefficients do not rest."


def _widest_gap(band: Band) -> tuple[float, str]:
    """Find the largest |ECDF(p) - p| / √(p (1 - p)) outside the band, and say where it is."""
    gaps = band.outside * np.abs(band.ecdf - GRID) / np.sqrt((GRID * (1 - GRID)).clip(1e-3))
    at = int(np.argmax(gaps))
    where = f"{band.ecdf[at]:.1%} of the rows lie below their predicted {GRID[at]:.0%} point"
    return gaps[at], where
