"""A trial of a treatment, simulated jump by jump with no use of the package's chains."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import integrate

import mmlr_bayes as mb

STAGES = ["mild", "severe"]
SCENARIOS = {"usual": {"treated": 0}, "new": {"treated": 1}}
QUALITY = {"mild": 1, "severe": 0.6}


class Truth(NamedTuple):
    """Rates (from, to) at 65 without treatment, and the slopes of their logs.

    The third state is death. The `lumps` are for worsening and for death.
    """

    base: np.ndarray
    ageing: np.ndarray
    treatment: np.ndarray
    drifts: Callable
    lumps: np.ndarray
    shapes: np.ndarray | None = None

    def rates(self, age, treated):
        logs = np.multiply.outer(age - 65, self.ageing) + np.multiply.outer(treated, self.treatment)
        return self.base * np.exp(logs)


TRUE = Truth(
    np.array([[0, 0.25, 0.04], [0.15, 0, 0.25]]),
    np.array([[0, 0.03, 0.05], [0, 0, 0.05]]),
    np.array([[0, np.log(0.5), 0], [0, 0, 0]]),
    lambda age, treated: np.array([2.0, 12.0]) + np.outer(treated, [1, 1]) + 0 * age[:, None],
    np.array([6.0, 15.0]),
)


class Paths(NamedTuple):
    total: np.ndarray
    time: np.ndarray
    state: np.ndarray
    lived: np.ndarray


def follow(truth, rng, age, treated, state, horizon, *, discount=0.0, speed=0):
    """Run each patient to a horizon. Every way of leaving has a clock, and the first one wins."""
    n, state = len(age), np.array(state)
    total, time, now = np.zeros(n), np.zeros((n, 2)), np.zeros(n)
    horizon, late = np.broadcast_to(horizon, n), np.zeros(n, bool)
    moving, factor = (
        (np.zeros(2), np.ones(2)) if truth.shapes is None else np.exp(truth.shapes[:, :2])
    )
    late[:] = rng.random(n) < (moving / (moving + factor))[state]
    nodes, weights = np.polynomial.legendre.leggauss(12)
    while len(on := np.flatnonzero((state < 2) & (now < horizon))):
        here, rows = state[on], np.arange(len(on))
        rates = truth.rates(age[on] + speed * now[on], treated[on])[rows, here]
        rates *= ((1 + moving / factor) / (1 + moving))[here, None]
        onward = rates * (moving[here] * ~late[on])[:, None]
        rates = np.hstack([rates * np.where(late[on], factor[here], 1)[:, None], onward])
        growth = np.tile(speed * truth.ageing[here], 2) + 1e-12
        with np.errstate(all="ignore"):
            waits = np.log1p(growth * rng.exponential(size=rates.shape) / rates) / growth
        way = np.nan_to_num(waits, nan=np.inf).argmin(axis=1)
        until = np.minimum(now[on] + waits[rows, way], horizon[on])
        for node, weight in zip(nodes, weights, strict=True):
            moment = now[on] + (until - now[on]) * (node + 1) / 2
            worth = weight * (until - now[on]) / 2 * np.exp(-discount * moment)
            total[on] += worth * truth.drifts(age[on] + speed * moment, treated[on])[rows, here]
            time[on, here] += worth
        acts = until < horizon[on]
        jumps, now[on] = acts & (way < 3), until
        total[on] += jumps * np.exp(-discount * until) * np.array([0, *truth.lumps, 0, 0, 0])[way]
        state[on], late[on] = np.where(jumps, way, here), np.where(acts, way >= 3, late[on])
    return Paths(total, time, state, now)


def solved(truth, age, treated, start, horizon, discount, speed=1, breaks=()):
    """Integrate the forward equations, for the total and the time in each living state."""

    def change(time, state):
        now = np.array([age + speed * time]), np.array([treated])
        rates, law = truth.rates(*now)[0], state[:2]
        worth = truth.drifts(*now)[0] + rates[:, 2] * truth.lumps[1]
        worth[0] += rates[0, 1] * truth.lumps[0]
        return [*(law @ rates[:, :2] - law * (rates.sum(axis=1) + discount)), law @ worth, *law]

    state = [*np.eye(2)[STAGES.index(start)], 0, 0, 0]
    edges = [0, *sorted(b for b in breaks if 0 < b < horizon), horizon]
    for span in pairwise(edges):
        state = integrate.solve_ivp(change, span, state, "LSODA", rtol=1e-9, atol=1e-12).y[:, -1]
    return state[2:]


def trial(seed, count=600, years=5):
    """Yearly rows. A patient keeps the age of a row's start until its end, as the model has it."""
    rng, tables = np.random.default_rng(seed), []
    patient, state = np.arange(count), 1 * (rng.random(count) < 0.3)
    age, spender = rng.uniform(50, 80, count), rng.gamma(16, 1 / 16, count)
    labels, clock = np.array([*STAGES, "dead"]), np.zeros(count)
    for _ in range(years):
        paths = follow(TRUE, rng, age, patient % 2, state, rng.uniform(0.7, 1.3, len(age)))
        cost = paths.total * spender[patient] * rng.gamma(6, 1 / 6, len(age))
        columns = {"patient": patient, "time": clock, "age": age, "treated": patient % 2}
        ends = {"duration": paths.lived, "start": labels[state], "end": labels[paths.state]}
        tables.append(pd.DataFrame(columns | ends | {"cost": cost}))
        alive = paths.state < 2
        patient, state = patient[alive], paths.state[alive]
        age, clock = (age + paths.lived)[alive], (clock + paths.lived)[alive]
    return pd.concat(tables).sort_values(["patient", "time"], ignore_index=True)


def trial_rates(rows, **options):
    covariates = {("mild", "severe"): "~ age + treated"}
    covariates |= {(stage, "dead"): "~ age" for stage in STAGES}
    return mb.estimate_rates(
        rows, states=[*STAGES, "dead"], exact_entry=["dead"], covariates=covariates,
        groups="patient", unit="patient", time="time", **options,
    )  # fmt: skip


def trial_model(seed, formula="cost ~ treated", *, phases=1, **options):
    rows = trial(seed)
    lumps = [("mild", "severe"), "dead"]
    rates = trial_rates(rows, phases=phases)
    return mb.Model(formula, rows, rates, groups="patient", lumps=lumps, **options)
