"""Panels of units that differ, for the tests and the benchmarks."""

import numpy as np
import pandas as pd

import mmlr_bayes as mb

SHOPS = mb.Environment({("idle", "busy"): 0.3, ("busy", "idle"): 0.5})
LEVELLED = "y ~ x + (1 | id)"
COEFFICIENTS = {"gaussian": np.array([[5.0, 8.0], [0.5, 1.0]])}
COEFFICIENTS |= dict.fromkeys(
    ["poisson", "negative_binomial", "gamma", "tweedie"], np.array([[0.5, 1.2], [0.2, 0.3]])
)


def shops(seed, units=80, rows=30, *, spread=2.0, family="gaussian", tie=0.0, sigma=None):
    """Follow each shop along one path. With a `tie`, those with higher levels are busy more often.

    That is the rise in the log-odds of being busy for one sd of the level. The column `level`
    holds the truth, and `attrs["effects"]` the average unit's drifts.
    """
    rng, beta, linear = np.random.default_rng(seed), COEFFICIENTS[family], family == "gaussian"
    z = rng.standard_normal(units)
    rates = np.array([0.3, 0.5]) * np.exp(np.outer(tie * z, [0.5, -0.5]))
    state, unit = (
        (rng.random(units) < rates[:, 0] / rates.sum(axis=1)).astype(int),
        np.arange(units),
    )
    duration, time = rng.uniform(0.5, 2.5, (rows, units)), np.zeros((rows, units, 2))
    visits = [state]
    for row in range(rows):
        left = duration[row].copy()
        while left.any():
            stay = rng.exponential(1 / rates[unit, state])
            time[row, unit, state] += np.minimum(stay, left)
            state, left = np.where(stay < left, 1 - state, state), np.maximum(left - stay, 0)
        visits.append(state)
    x, names = rng.standard_normal((rows, units)), np.array(SHOPS.states)
    drift = beta[0] + x[..., None] * beta[1] + spread * z[:, None]
    mean = np.sum(time * (drift if linear else np.exp(drift)), axis=2)
    noise = np.full((rows, units, 1), sigma or (1.0 if linear or family == "tweedie" else 0.4))
    y = mb.families.choose_family(family).draw(rng, mean, noise, duration[..., None])
    columns = {"y": y, "x": x, "id": unit, "duration": duration, "level": spread * z}
    columns |= {"time": duration.cumsum(axis=0) - duration}
    columns |= {"start": names[np.array(visits[:-1])], "end": names[np.array(visits[1:])]}
    columns |= {"sojourn_idle": time[..., 0], "sojourn_busy": time[..., 1]}
    data = pd.DataFrame({k: np.broadcast_to(v, x.shape).T.ravel() for k, v in columns.items()})
    average = beta[0] + x[..., None] * beta[1]
    average = average if linear else np.exp(average + spread**2 / 2)
    data.attrs["effects"] = (np.tensordot(duration, average, 2) / duration.sum()).tolist()
    return data
