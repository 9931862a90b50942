"""Panels for the tests and the benchmarks: shops that differ, monthly accounts, and new units."""

import numpy as np
import pandas as pd
from scipy import linalg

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


ACCOUNTS = mb.Environment({("low", "high"): 0.25, ("high", "low"): 0.5})


def discrete_paths(moves, start, count, rng):
    """Return the state in each of so many periods and the next, shape (paths, count + 1)."""
    states, ladder = [np.asarray(start)], np.cumsum(moves, axis=1)
    for _ in range(count):
        states.append((rng.random((len(start), 1)) > ladder[states[-1], :-1]).sum(axis=1))
    return np.transpose(states)


def accounts(seed, periods, units=100, rows=12):
    """Rows of so many `periods`, in each of which a state holds, with the drift 1 or 10."""
    rng, rates = np.random.default_rng(seed), ACCOUNTS.rates.to_numpy()
    moves = linalg.expm(rates - np.diag(rates.sum(axis=1)))
    path = discrete_paths(moves, 1 * (rng.random(units) < 1 / 3), rows * periods, rng)
    amounts = np.array([1, 10])[path[:, :-1]] + rng.standard_normal(path[:, 1:].shape)
    seen = np.array(ACCOUNTS.states)[path[:, ::periods]]
    columns = {"y": amounts.reshape(-1, periods).sum(axis=1), "duration": float(periods)}
    columns |= {
        "id": np.arange(units).repeat(rows),
        "time": np.tile(np.arange(rows), units) * periods,
    }
    return pd.DataFrame(columns | {"start": seen[:, :-1].ravel(), "end": seen[:, 1:].ravel()})


def lives(rng, size, kind):
    """Draw first stays with a mean of 6: Erlang lives, or stays that are mostly short."""
    if kind == "machines":
        return rng.gamma(2, 3, size)
    return rng.exponential(np.where(rng.random(size) < 0.7, 1.5, 16.5))


def newcomers(seed, kind, units=1500, rows=6, fresh=True):
    """Units whose first stay costs 1 a year, and all time after it 5."""
    rng = np.random.default_rng(seed)
    life = lives(rng, units, kind)
    if not fresh:  # They are first seen at no special moment of that stay.
        many = lives(rng, 200_000, kind)
        life = rng.choice(many, units, p=many / many.sum()) * rng.random(units)
    visits = np.arange(rows + 1.0)
    early = np.diff(np.minimum(visits, life[:, None]), axis=1).ravel()
    seen = np.where(visits < life[:, None], "first", "later")
    columns = {"y": early + 5 * (1 - early) + rng.standard_normal(len(early)), "duration": 1.0}
    columns |= {"id": np.arange(units).repeat(rows), "time": np.tile(visits[:-1], units)}
    return pd.DataFrame(columns | {"start": seen[:, :-1].ravel(), "end": seen[:, 1:].ravel()})


def cost_from_new(kind, horizon):
    """The expected cost of such a unit, by simulation."""
    early = np.minimum(lives(np.random.default_rng(0), 1_000_000, kind), horizon).mean()
    return early + 5 * (horizon - early)
