"""Rows cut from paths that are built stay by stay, with no use of the package."""

import numpy as np
import pandas as pd

STATES = np.array(["low", "mid", "high"])
JUMPS = np.array([[0, 0.8, 0.2], [0.6, 0, 0.4], [0.3, 0.7, 0]])
MEANS = np.array([6.0, 3.0, 2.0])
LINKS = {"unit": "unit", "time": "time"}
DRIFTS = np.array([1.0, 4.0, 10.0])


def exponential(rng, state):
    return rng.exponential(size=len(state))


def lognormal(sd):
    return lambda rng, state: rng.lognormal(-(sd**2) / 2, sd, len(state))


def two_phases(moving, factor):
    """Leave at rate 1, or move on at rate `moving` and then leave at rate `factor`."""

    def draw(rng, state):
        first, second = rng.exponential(size=(2, len(state)))
        moved = rng.random(len(state)) < moving / (1 + moving)
        return (first + moved * second * (1 + moving) / factor) / (1 + moving / factor)

    return draw


def series(
    seed, units=40, rows=30, stay=exponential, *, jumps=JUMPS, speed=1, lengths=(1, 5), first=None
):
    """Return rows with `unit`, `time`, and their true sojourns and `jumps`.

    `stay` draws lengths of mean 1.
    A fourth column of `jumps` leads to a death, which ends its row. Without one, the paths have
    run for a long time when the first row starts.
    With one, `first` may draw the first stay.
    """
    rng, mortal = np.random.default_rng(seed), jumps.shape[1] > 3
    visits = np.cumsum(rng.uniform(*lengths, (units, rows + 1)), axis=1)
    visits += (0 if mortal else 300) - visits[:, :1]
    state, clock = np.zeros(units, int), np.zeros(units)
    seen, spent = np.full(visits.shape, 3), np.zeros((*visits.shape, 3))
    moves = np.zeros((*visits.shape, 4, 4))
    while len(on := np.flatnonzero((clock <= visits[:, -1]) & (state < 3))):
        draw = first if first and not clock.any() else stay
        length = MEANS[state[on]] * draw(rng, state[on]) / np.broadcast_to(speed, units)[on]
        since = visits[on] - clock[on, None]
        spent[on, :, state[on]] += since.clip(0, length[:, None])
        seen[on] = np.where((since >= 0) & (since < length[:, None]), state[on, None], seen[on])
        clock[on] += length
        new = (rng.random((len(on), 1)) > np.cumsum(jumps[state[on]], axis=1)).sum(axis=1)
        moves[on, :, state[on], new] += visits[on] >= clock[on, None]
        state[on] = new
    sojourns, labels = np.diff(spent, axis=1).reshape(-1, 3), np.append(STATES, "dead")
    duration = sojourns.sum(axis=1)
    table = pd.DataFrame(
        {
            "unit": np.arange(units).repeat(rows),
            "time": visits[:, :-1].ravel(),
            "x": rng.standard_normal(units * rows),
            "y": sojourns @ DRIFTS + np.sqrt(duration) * rng.standard_normal(units * rows),
            "duration": duration,
            "start": labels[seen[:, :-1].ravel()],
            "end": labels[seen[:, 1:].ravel()],
        }
    )
    table[[f"sojourn_{state}" for state in STATES]] = sojourns
    moves = np.diff(moves, axis=1).reshape(-1, 4, 4)
    for j, k in zip(*np.nonzero(jumps), strict=True):
        table[f"jumps_{labels[j]}_{labels[k]}"] = moves[:, j, k]
    return table[table["start"] != "dead"].reset_index(drop=True)


MORTAL = np.array([[0, 0.8, 0.15, 0.05], [0.5, 0, 0.4, 0.1], [0.1, 0.6, 0, 0.3]])


def hide(rows, share, seed, label=None, among=STATES):
    """Replace the state at some visits in mid-series by `label`, in both rows that share it."""
    inner = (rows["unit"] == rows["unit"].shift(-1)).to_numpy()
    chosen = inner & (np.random.default_rng(seed).random(len(rows)) < share)
    chosen &= rows["end"].isin(among).to_numpy()
    start, end = (rows[name].astype(object) for name in ("start", "end"))
    return rows.assign(start=start.mask(np.roll(chosen, 1), label), end=end.mask(chosen, label))


def patients(seed, count=600, *, lumps=(6, 15), noise="gamma"):
    """Yearly rows of patients who pay `lumps` on reaching "high" from "mid", and at death."""
    rows = series(seed, count, 8, jumps=MORTAL, lengths=(0.7, 1.3), speed=2.5)
    mean = rows.filter(like="sojourn_") @ DRIFTS + lumps[0] * rows["jumps_mid_high"]
    mean += lumps[1] * (rows["end"] == "dead")
    rng = np.random.default_rng([*np.atleast_1d(seed), 1])
    if noise == "gamma":
        return rows.assign(y=mean * rng.gamma(6, 1 / 6, len(rows)))
    return rows.assign(y=mean + np.sqrt(rows["duration"]) * rng.standard_normal(len(rows)))
