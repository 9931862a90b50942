from functools import cache

import pandas as pd

import mmlr_bayes as mb
from tests.support.helpers import quietly
from tests.support.trial import trial_model

# Rates of the heart-transplant data by the R package msm 1.7, with its forecasts from state 1.
CAV = mb.Environment(
    {
        (1, 2): 0.127874, (1, 4): 0.042485, (2, 1): 0.225101, (2, 3): 0.342594, (2, 4): 0.040268,
        (3, 2): 0.130624, (3, 4): 0.306458,
    },
    states=[1, 2, 3, 4],
)  # fmt: skip
PATIENTS = pd.DataFrame({"age": [52.5, 63.0, 71.2], "start": ["mild", "severe", "mild"]})


@cache
def transplants(lumps=False):
    rows = mb.simulate(CAV, [[1, 2, 5]], 1, n=900, start=[1, 2, 3] * 300, exact_entry=[4], seed=1)
    lumps = [1, 2, 3, 4] if lumps else None
    return quietly(mb.Model("y ~ 1", rows, CAV, exact_entry=[4], lumps=lumps).fit_gls)


def trial_fit(phases=1):
    return _trial_fit(phases)


@cache
def _trial_fit(phases):
    return quietly(quietly(trial_model, 1, "cost ~ treated + I(age - 65)", phases=phases).fit_gls)
