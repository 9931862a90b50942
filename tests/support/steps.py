"""Chains of probabilities that have no rates, and panels from them, drawn without the package."""

import numpy as np
import pandas as pd
from scipy import linalg


def labelled(matrix, states):
    return pd.DataFrame(matrix, states, states, dtype=float)


SURGERY = labelled(
    [[0.9, 0.08, 0, 0.02], [0, 0, 0.85, 0.15], [0, 0.03, 0.92, 0.05], [0, 0, 0, 1]],
    ["well", "surgery", "after", "dead"],
)
ARREARS = labelled(
    [[0.93, 0.07, 0, 0], [0.45, 0.15, 0.4, 0], [0.15, 0.1, 0.15, 0.6], [0, 0, 0, 1]],
    ["current", "late 30", "late 60", "default"],
)
_RATES = [[-0.2, 0.19, 0, 0.01], [0.3, -0.6, 0.25, 0.05], [0, 0.2, -0.4, 0.2], [0, 0, 0, 0]]
FLOWING = labelled(linalg.expm(np.array(_RATES)), ["well", "mild", "severe", "dead"])
DRIFTS = np.array([1.0, 20, 4, 0])


def tilted(matrix, slopes, x):
    """One matrix for each x, by multinomial logits."""
    weights = np.asarray(matrix) * np.exp(np.multiply.outer(x, np.asarray(slopes)))
    return weights / weights.sum(axis=-1, keepdims=True)


def step_rows(matrix, seed, units=300, rows=10, lengths=(1, 3), slopes=0):
    """Follow units from the first state, until they reach the last one."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal(units).round(1)
    steps = tilted(matrix, slopes * np.ones(matrix.shape), x).cumsum(axis=2)
    state = np.zeros(units, dtype=int)
    time = np.zeros(units)
    parts = []
    for _ in range(rows):
        length = rng.choice(lengths, units)
        start = state
        y = np.zeros(units)
        for period in range(max(lengths)):
            running = period < length
            y += running * (DRIFTS[state] + rng.standard_normal(units) * (state < 3))
            moved = (rng.random((units, 1)) > steps[np.arange(units), state][:, :-1]).sum(axis=1)
            state = np.where(running, moved, state)
        ends = {"start": matrix.index[start], "end": matrix.index[state]}
        table = {"id": range(units), "time": time, "x": x, "y": y, "duration": 1.0 * length, **ends}
        parts.append(pd.DataFrame(table)[start < 3])
        time = time + length
    return pd.concat(parts).sort_values(["id", "time"], ignore_index=True)


def visits(matrix, periods, discount=0.0):
    """The discounted count of periods in each state, from each start, by matrix powers."""
    step = np.asarray(matrix) * np.exp(-discount)
    return sum(np.linalg.matrix_power(step, k) for k in range(periods))


def moves_of(matrix):
    return [(a, b) for a in matrix for b in matrix if a != b and matrix.loc[a, b] > 0]


FLOWING_MOVES = moves_of(labelled(_RATES, FLOWING.index))
