"""False alarms and power of the agreement check and the speed check."""

import numpy as np
import pandas as pd

import mmlr_bayes as mb
from mmlr_bayes.checks.registry import run_named
from mmlr_bayes.errors import collect_warnings
from mmlr_bayes.results.fit import fitted_of

from common import BETA, ENV, FORMULA, in_parallel, show

# Each law has mean 0 and variance 1.
NOISE = {
    "Gaussian": lambda rng, shares: rng.standard_normal(len(shares)),
    "skewed": lambda rng, shares: rng.exponential(size=len(shares)) - 1,
    "heavy-tailed": lambda rng, shares: rng.standard_t(3, len(shares)) / np.sqrt(3),
    "by state": lambda rng, shares: rng.normal(0, np.sqrt(shares @ [1, 1, 25] / 10.5)),
}


def trial(noise, sigma, n, speed, number):
    rng = np.random.default_rng([n, sigma, number])
    env = mb.Environment(ENV.rates * speed)
    data = mb.simulate(env, BETA, 0, mb.datasets.paper_design(n, rng), seed=rng)
    shares = data.filter(like="sojourn_").to_numpy() / data[["duration"]].to_numpy()
    data["y"] += sigma * np.sqrt(data["duration"]) * NOISE[noise](rng, shares)
    model = mb.Model(FORMULA, data, ENV)
    with collect_warnings():
        fit, gls = model.fit_mle(), model.fit_gls()
    return {"noise": noise, "σ": sigma, "rows": n, "true speed": speed} | {
        "agreement": fit.agreement is not None and fit.agreement.p_value < 0.01,
        "speed": any(f.status == "warning" for f in run_named(fitted_of(fit).case(), "speed")),
        "not run": fit.agreement is None,
        "RMSE exact": np.mean((fit.beta.to_numpy() - BETA) ** 2),
        "RMSE GLS": np.mean((gls.beta.to_numpy() - BETA) ** 2),
    }


if __name__ == "__main__":
    cases = [("Gaussian", sigma, 600, 1, 200) for sigma in (1, 20)]
    cases += [
        (noise, sigma, n, 1, 40)
        for noise in list(NOISE)[1:]
        for sigma, n in ((1, 600), (20, 600), (20, 3000))
    ]
    cases.append(("Gaussian", 1, 600, 3, 40))
    runs = [(*case, k) for *case, count in cases for k in range(count)]
    groups = pd.DataFrame(in_parallel(trial, runs)).groupby(
        ["noise", "σ", "rows", "true speed"], sort=False
    )
    table = groups.mean().assign(sets=groups.size())
    table[["RMSE exact", "RMSE GLS"]] **= 0.5
    show("Share of data sets flagged (target: at most 0.03 for Gaussian noise at speed 1)", table)
