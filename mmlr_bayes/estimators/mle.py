"""Maximum likelihood, at the best interior mode."""

from __future__ import annotations

import numpy as np

from mmlr_bayes._types import Floats
from mmlr_bayes.errors import listing
from mmlr_bayes.estimators.estimate import Estimate
from mmlr_bayes.estimators.gls import require_rows
from mmlr_bayes.estimators.search import (
    Frame,
    Mode,
    Objective,
    climb,
    curvature_root,
    exact_rows,
    find_modes,
    pilot_frame,
    polish,
    start_count,
)
from mmlr_bayes.estimators.spread import Spread, inverse_information, sandwich
from mmlr_bayes.findings import Finding
from mmlr_bayes.likelihood.objective import Likelihood

# A second mode competes when it is within this much log-likelihood of the best.
_CLOSE_MODES = 3.0


def log_sigma_objective(likelihood: Likelihood) -> Objective:
    """View the likelihood as a function of (β, log σ, slopes)."""
    layout = likelihood.rows.layout
    return lambda free: likelihood.value_and_gradient(layout.from_log_sigma(free))


def maximise(likelihood: Likelihood) -> Estimate:
    """Find the estimate and its covariance."""
    rows, layout = likelihood.rows, likelihood.rows.layout
    require_rows(rows, layout.noise.stop, "Maximum likelihood")
    starts = start_count(len(rows)) if likelihood.plan else min(start_count(len(rows)), 4)
    likelihood.warn_if_slow(100 * starts, "likelihood='moments' or fit_gls is far quicker.")
    objective, frame = log_sigma_objective(likelihood), pilot_frame(rows)
    modes = find_modes(objective, frame, starts)
    modes[0] = _settle_boundary(objective, frame, modes[0])
    best, root = _best_maximum(objective, frame, modes)
    findings = _doubts(layout.names, best, root)
    if root is not None and not findings:
        findings = competing_modes(modes, best, root)
    if root is None:
        cov = frame.root @ frame.root.T * np.outer(~best.collapsed, ~best.collapsed)
        spread = Spread(np.zeros(len(cov)), cov, len(rows) - layout.beta.stop)
    elif likelihood.kind == "moments":
        spread = sandwich(likelihood, best.point, root)
    else:
        spread = inverse_information(rows, root)
    dof = np.full(len(best.point), float(spread.dof))
    return Estimate(likelihood.kind, best.point, *spread[:2], dof, best.value, tuple(findings))


def _settle_boundary(objective: Objective, frame: Frame, mode: Mode) -> Mode:
    """Where no row is fitted exactly the likelihood flattens as σ → 0, so try each σ there."""
    for place in np.flatnonzero(np.isfinite(frame.floor) & ~mode.collapsed):
        point = mode.point.copy()
        point[place] = frame.floor[place]
        value, gradient = objective(point)
        if value > mode.value - 1e-3 and abs(gradient[place]) < 0.5:
            hold = mode.collapsed | (np.arange(len(point)) == place)
            mode = climb(objective, frame, point, hold=hold)
    return mode


def _best_maximum(
    objective: Objective, frame: Frame, modes: list[Mode]
) -> tuple[Mode, Floats | None]:
    """Return the first true maximum and its curvature; without one, the first mode and None."""
    for mode in modes:
        if exact_rows(objective, mode) > 0:
            break
        moving = ~mode.collapsed
        if not moving[frame.layout.sigma].any():
            moving[frame.layout.noise] = False
        root = curvature_root(objective, mode.point, frame.root[:, moving])
        if root is not None:
            return polish(objective, mode, root), root
    return modes[0], None


def _doubts(names: list[str], best: Mode, root: Floats | None) -> list[Finding]:
    advice = "fit() gives sigma a posterior."
    collapsed = f"{listing(np.array(names)[best.collapsed])} collapsed to 0"
    borrowed = "Do not trust this fit; its standard errors are borrowed from GLS."
    if best.collapsed.any() and root is None:
        message = f"{collapsed}: some rows are fitted exactly. {borrowed}"
    elif best.collapsed.any():
        message = (
            f"{collapsed}: sojourn randomness alone explains the spread, so sigma has no interval. "
            "The coefficients still stand."
        )
    elif root is None:
        message = f"No proper maximum was found. {borrowed}"
        advice = "The parameters may not be identified. Simplify the model, or use fit()."
    else:
        return []
    return [Finding("maximum", "warning", message, advice)]


def competing_modes(modes: list[Mode], best: Mode, root: Floats) -> list[Finding]:
    """Warn of another interior mode that is nearly as high and a standard error away or more."""
    sd = np.linalg.norm(root, axis=1)
    gaps = [
        abs(best.value - mode.value)
        for mode in modes
        if not mode.collapsed.any() and (np.abs(mode.point - best.point) > sd).any()
    ]
    if min(gaps, default=np.inf) > _CLOSE_MODES:
        return []
    message = (
        f"Modes compete: another is only {min(gaps):.1f} away in log-density, so the intervals "
        "are too narrow."
    )
    return [Finding("maximum", "warning", message, "fit() with NUTS averages over the modes.")]
