"""Rooms whose rates may change with anything, by thinning and with no use of the package."""

import numpy as np
import pandas as pd
from scipy import signal

ROOMS = {"unit": "unit", "time": "time"}
USE = pd.Series({"busy": 6.0, "empty": 1.0})
FIRST_DAY = pd.Timestamp("2024-01-01")
# No rate may be above this.
_MOST = 4.0


def steady(hour, x):
    """Return the rates at which an empty room fills, and a busy one empties."""
    return 0.15, 0.3


def daily(hour, x):
    wave = np.cos(2 * np.pi * (hour - 11) / 24)
    return 0.1 * np.exp(2 * wave), 0.2 * np.exp(-2 * wave)


def rooms(seed, rates=steady, *, units=30, rows=80, hours=3, noise=None):
    """Return rows with dates, in which `x` belongs to the room and has no effect on the drifts."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal(units).clip(-2, 2)
    visits = hours * np.arange(rows + 1.0)
    count = int(1.3 * _MOST * (visits[-1] + 48)) + 50
    events = np.cumsum(rng.exponential(1 / _MOST, (count, units)), axis=0) - 48
    chances = _MOST * rng.random(events.shape)
    busy = np.zeros((count, units), bool)
    for k in range(1, count):
        filling, emptying = rates(events[k], x)
        busy[k] = busy[k - 1] ^ (chances[k] < np.where(busy[k - 1], emptying, filling))

    tables = []
    for unit in range(units):
        times = events[:, unit]
        so_far = np.append(0, np.cumsum(np.diff(times) * busy[:-1, unit]))
        seen = np.where(busy[np.searchsorted(times, visits) - 1, unit], "busy", "empty")
        table = {
            "unit": unit,
            "time": FIRST_DAY + pd.to_timedelta(visits[:-1], unit="h"),
            "x": x[unit],
            "duration": float(hours),
            "start": seen[:-1],
            "end": seen[1:],
            "sojourn_busy": np.diff(np.interp(visits, times, so_far)).clip(0, hours),
        }
        tables.append(pd.DataFrame(table))
    table = pd.concat(tables, ignore_index=True)
    table["sojourn_empty"] = hours - table["sojourn_busy"]
    errors = (noise or np.random.Generator.standard_normal)(rng, len(table))
    mean = table[["sojourn_busy", "sojourn_empty"]].to_numpy() @ USE.to_numpy()
    return table.assign(y=mean + np.sqrt(hours) * errors)


def lingering(share, time_scale, rows, hours=3):
    """Make the noise of rooms with so many `rows` each, in which a `share` lingers."""
    carry = np.exp(-hours / time_scale)

    def draw(rng, count):
        shocks = rng.standard_normal((count // rows, rows))
        shocks[:, 1:] *= np.sqrt(1 - carry**2)
        slow = signal.lfilter([1], [1, -carry], shocks).ravel()
        return np.sqrt(share) * slow + np.sqrt(1 - share) * rng.standard_normal(count)

    return draw


def lingering_rooms(seed, family, share, *, units=20, rows=160):
    """Return rows whose noise is large. Counts have a lognormal factor that lingers."""
    table = rooms(seed, units=units, rows=rows)
    rng = np.random.default_rng([*np.atleast_1d(seed), 1])
    mean = table[["sojourn_busy", "sojourn_empty"]].to_numpy() @ USE.to_numpy()
    noise = lingering(share, 24, rows)(rng, len(table))
    if family == "gaussian":
        return table.assign(y=mean + 6 * noise)
    return table.assign(y=rng.poisson(mean * np.exp(0.6 * noise - 0.18)))


def ahead(table, fitted, count):
    """Split off each unit's next rows after the `fitted` ones, with only their first start."""
    place = table.groupby("unit").cumcount()
    later = table[place.between(fitted, fitted + count - 1)].drop(columns="end")
    return table[place < fitted], later.assign(start=later["start"].where(place == fitted))
