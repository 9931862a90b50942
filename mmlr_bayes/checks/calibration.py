"""Whether each response ranks among its replicates as a uniform draw would."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from mmlr_bayes._resampling import smooth_weights
from mmlr_bayes._types import Floats, Ints
from mmlr_bayes.chain.paths import long_work
from mmlr_bayes.checks.case import Case, Replicates
from mmlr_bayes.data.rows import Rows
from mmlr_bayes.errors import InputError
from mmlr_bayes.estimators.grouping import widening
from mmlr_bayes.families.gamma import Gamma
from mmlr_bayes.families.negative_binomial import NegativeBinomial
from mmlr_bayes.findings import LEVEL, Finding, p_text
from mmlr_bayes.likelihood.sojourns import predictive_draws

GRID = np.linspace(0, 1, 101)
_SIMULATIONS = 4000
_MOST_EVENTS = 1e9
# A gap of this many √(p(1 - p)) matters: five points at the median, and two at the 5% point.
_MATTERS = 0.1


class Band(NamedTuple):
    """The PIT's distribution function on `GRID`, and limits that hold at all points at once.

    The function leaves the limits exactly when `p_value` is below `LEVEL`.
    """

    ecdf: Floats
    lower: Floats
    upper: Floats
    p_value: float


def replicate(rows: Rows, theta: Floats, rng: np.random.Generator) -> Floats:
    """Simulate rows, unless their paths are too long for a check to wait for."""
    if rows.latent and long_work(rows.spans) * theta[..., 0].size > _MOST_EVENTS:
        raise InputError(
            "The rows hold too many jumps to simulate. Check that the rates and the durations "
            "use one unit of time."
        )
    return predictive_draws(rows, theta, rng)


def rank_responses(rows: Rows, draws: Floats, log_likelihood: Floats | None) -> Replicates:
    """Compute PIT values, leaving each row out by PSIS when there is a likelihood."""
    y = rows.y
    # A count shares its value with some replicates, and takes a random place among them.
    below = (draws < y) + (draws == y) * np.random.default_rng(1).random(len(y), np.float32)
    pareto_k = None
    share, count = below.mean(axis=0, dtype=float), np.full(len(y), float(len(draws)))
    if log_likelihood is not None:
        weights, pareto_k = smooth_weights(-log_likelihood.T)
        share, count = np.clip((weights * below.T).sum(axis=1), 0, 1), 1 / (weights**2).sum(axis=1)
    # A rank among few replicates is spread over its step, or 0 and 1 would be too common.
    pit = (share * count + np.random.default_rng(0).random(len(y))) / (count + 1)
    return Replicates(y, draws, pit, pareto_k, rows.group)


def uniformity_band(pit: Floats, group: Ints | None = None) -> Band:
    """Test by the smallest binomial tail over the grid, against its law for uniform values.

    Dependent rows count as the number of independent ones that would be as precise.
    """
    wider = widening((pit[:, None] <= GRID[10:-1:10]).astype(float), group)
    n, points = max(round(len(pit) / np.mean(wider**2)), 1), np.arange(len(GRID))
    possible = np.arange(n + 1)[:, None]
    tails = np.minimum(special.bdtr(possible, n, GRID), special.bdtr(n - possible, n, 1 - GRID))
    uniform = np.random.default_rng(0).multinomial(n, np.diff(GRID), _SIMULATIONS).cumsum(axis=1)
    null = np.sort(tails[uniform, points[1:]].min(axis=1))
    p_values = (np.searchsorted(null, tails, side="right") + 1) / (_SIMULATIONS + 1)
    inside, counts = p_values >= LEVEL, np.searchsorted(np.sort(pit), GRID, side="right")
    counts = np.round(counts * n / len(pit)).astype(int)
    lower, upper = inside.argmax(axis=0), n - inside[::-1].argmax(axis=0)
    return Band(counts / n, lower / n, upper / n, float(p_values[counts, points].min()))


def check(case: Case) -> list[Finding]:
    """Test the PIT values for uniformity, by the band that `plot_predictive` draws."""
    assert case.replicates
    pit, pareto_k, group = case.replicates()[2:]
    band = uniformity_band(pit, group)
    test = f"{'PIT' if pareto_k is None else 'LOO-PIT'} uniformity {p_text(band.p_value, 0.001)}"
    if band.p_value >= LEVEL:
        held = f"90% predictive intervals hold {np.mean(np.abs(pit - 0.5) <= 0.45):.0%}"
        message = f"The predictions match the data ({held} of {len(pit):,} rows; {test})."
        return [Finding("calibration", "ok", message)]
    outside = (band.ecdf < band.lower) | (band.ecdf > band.upper)
    gaps = outside * np.abs(band.ecdf - GRID) / np.sqrt((GRID * (1 - GRID)).clip(1e-3))
    worst = int(np.argmax(gaps))
    figures = (
        f"{band.ecdf[worst]:.1%} of {len(pit):,} responses are below their predicted "
        f"{GRID[worst]:.0%} point; {test}"
    )
    if gaps[worst] < _MATTERS:
        message = f"The predictions miss the data's shape, but too little to matter ({figures})."
        return [Finding("calibration", "note", message)]
    message = f"The predictions do not match the spread or shape of the data ({figures})."
    advice = f"See plot_predictive() and plot_residuals(). {_remedy(case.rows)}"
    if not (case.likelihood and case.likelihood.by_row):
        advice += " This is about predictive intervals: the coefficients need only the mean."
    return [Finding("calibration", "warning", message, advice)]


def _remedy(rows: Rows) -> str:
    family = rows.layout.family
    if not family.has_sigma:
        return "Try family='negative_binomial', which lets counts vary more."
    if not family.linear:
        return "Check the rates and the formula, and try noise='~ ...'."
    for other, kind in ((NegativeBinomial(), "whole numbers"), (Gamma(), "all positive")):
        if not other.unsupported(rows.y)[0].any():
            return f"The responses are {kind}, so try family={other.name!r}."
    return "Check the rates and the formula, and try noise='~ ...' or noise_by_state=True."
