"""Coverage of costs with deaths, uncertain ends and an age effect. The rates are estimated.

python benchmarks/patients.py [DATA SETS]
"""

import sys

import numpy as np
import pandas as pd

import mmlr_bayes as mb
from mmlr_bayes.errors import collect_warnings

from common import in_parallel, show

BETA = np.array([[1, 2.5], [0.3, -0.2]])
NEW = pd.DataFrame({"x1": 0, "age": 1, "duration": 5, "start": ["well", "ill"]})


def chain(age):
    falls = {("well", "ill"): 0.4 * np.exp(0.5 * age), ("ill", "well"): 0.3}
    return mb.Environment(falls | {("well", "dead"): 0.1, ("ill", "dead"): 0.5})


def trial(family, number):
    rng = np.random.default_rng([len(family), number])
    options = {"n": 300, "duration": 1, "start": ["well", "ill"] * 150, "exact_entry": ["dead"]}
    parts = [
        mb.simulate(chain(age), BETA, 0.5, family=family, seed=rng, **options).assign(age=age)
        for age in (-1, 0, 1)
    ]
    data = pd.concat(parts, ignore_index=True).astype({"end": object})
    data.loc[(data["end"] != "dead") & (rng.random(900) < 0.2), "end"] = "alive"
    with collect_warnings():
        rates = mb.estimate_rates(
            data,
            states=chain(0).states,
            exact_entry=["dead"],
            censored={"alive": ["well", "ill"]},
            covariates="~ age",
        )
        model = mb.Model("y ~ x1", data, rates, family=family)
        fits = {
            "ML": model.fit_mle(),
            "robust": model.fit("robust", method="laplace", draws=400, seed=rng),
        }
        fits |= {"GLS": model.fit_gls()} if family == "gaussian" else {}
    drifts = BETA[0] if family == "gaussian" else np.exp(BETA[0])
    costs, rows = chain(1).sojourn_mean(5, NEW["start"])[:, :2] @ drifts, []
    for name, fit in fits.items():
        pairs = (fit.summary()[:4], BETA.ravel()), (fit.predict(NEW, interval="mean"), costs)
        beta, total = (((t["lower"] < truth) & (truth < t["upper"])).mean() for t, truth in pairs)
        rows.append({"family": family, "fit": name, "β": beta, "five years' cost": total})
    return rows


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 150
    cases = [(family, k) for family in ("gaussian", "gamma") for k in range(count)]
    runs = pd.DataFrame([row for rows in in_parallel(trial, cases) for row in rows])
    show("Coverage of 95% intervals (target 0.93 to 0.97)", runs.groupby(["family", "fit"]).mean())
