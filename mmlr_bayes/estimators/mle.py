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
    if likelihood.plan is None:
        modes = [_settle_boundary(objective, frame, max(modes, key=lambda mode: mode.value))]
    best, root, findings = _best_mode(objective, frame, modes, bounded=likelihood.plan is None)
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
    """A bounded likelihood flattens as σ → 0, so try each σ at its floor."""
    for place in np.flatnonzero(np.isfinite(frame.floor)):
        point = mode.point.copy()
        point[place] = frame.floor[place]
        if objective(point)[0] > mode.value - 1e-3:
            hold = mode.collapsed | (np.arange(len(point)) == place)
            mode = climb(objective, frame, point, hold=hold)
    return mode


def _best_mode(
    objective: Objective, frame: Frame, modes: list[Mode], *, bounded: bool
) -> tuple[Mode, Floats | None, list[Finding]]:
    """Pick the highest point that is a true maximum, and say what is doubtful about it."""
    best, root = modes[0], None
    for mode in modes if bounded or not best.collapsed.any() else []:
        moving = ~mode.collapsed
        if not moving[frame.layout.sigma].any():
            moving[frame.layout.noise] = False
        if bounded or moving.all():
            root = curvature_root(objective, mode.point, frame.root[:, moving])
        if root is not None:
            best = polish(objective, mode, root)
            break
    else:
        best = next((mode for mode in modes if mode.collapsed.any()), best)
    findings = []
    if best.collapsed.any():
        names = listing(np.array(frame.layout.names)[best.collapsed])
        cause = (
            "sojourn randomness alone explains the spread, so σ has no interval. The "
            "coefficients still stand"
            if bounded and root is not None
            else "rows that never jump are fitted exactly, and the likelihood is unbounded. Do "
            "not trust this fit; its standard errors are borrowed from GLS"
        )
        message = f"{names} collapsed to 0: {cause}."
        findings.append(Finding("maximum", "warning", message, "fit() gives σ a posterior."))
    elif root is None:
        message = "No proper maximum was found; the standard errors are borrowed from GLS."
        advice = "The parameters may not be identified. Simplify the model, or use fit()."
        findings.append(Finding("maximum", "warning", message, advice))
    else:
        findings += competing_modes(modes, best, root)
    return best, root, findings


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
