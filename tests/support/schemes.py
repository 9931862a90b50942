import numpy as np
import pandas as pd

import mmlr_bayes as mb

RATES = {("well", "ill"): 0.4, ("ill", "well"): 0.3, ("well", "dead"): 0.1, ("ill", "dead"): 0.5}
LIFE = mb.Environment(RATES)
REPAIRED = mb.Environment(RATES | {("dead", "well"): 1.5})
DEAD, UNSURE = {"exact_entry": ["dead"]}, {"censored": {"alive": ["well", "ill"]}}
BETA = np.array([[1, 3], [0.3, -0.2]])


def patients(n, seed, *, slope=0.0, family="gaussian", sigma=0.5):
    """Age multiplies the rate of falling ill. A fifth of the living ends are uncertain."""
    rng, parts = np.random.default_rng(seed), []
    for age in (-1, 0, 1):
        env = mb.Environment(RATES | {("well", "ill"): 0.4 * np.exp(slope * age)})
        start = rng.choice(["well", "ill"], n // 3)
        options = {"n": n // 3, "duration": 2, "start": start, "family": family, "seed": rng}
        parts.append(mb.simulate(env, BETA, sigma, **options, **DEAD).assign(age=age))
    data = pd.concat(parts, ignore_index=True).sample(frac=1, random_state=1, ignore_index=True)
    unsure = (data["end"] != "dead") & (rng.random(len(data)) < 0.2)
    return data.assign(end=data["end"].astype(object).mask(unsure, "alive"))


def rates_of(data, **options):
    return mb.estimate_rates(data, states=LIFE.states, **DEAD, **UNSURE, **options)
