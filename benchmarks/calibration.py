"""Simulation-based calibration of the exact posterior. No fit is dropped.

python benchmarks/calibration.py ROWS [REPLICATES]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import mmlr_bayes as mb

from common import ENV, FORMULA, show, timed

PRIORS = {
    "beta": mb.Prior("Normal", mu=0, sigma=10),
    "sigma": mb.Prior("Gamma", alpha=2, beta=0.4),
}


def replicate(n, number):
    rng = np.random.default_rng([n, number])
    beta, sigma = rng.normal(0, 10, (3, 3)), rng.gamma(2, 1 / 0.4)
    data = mb.simulate(ENV, beta, sigma, mb.datasets.paper_design(n, rng), seed=rng)
    model = mb.Model(FORMULA, data, ENV, priors=PRIORS)
    seconds, fit = timed(lambda: model.fit(seed=rng, progressbar=False, max_memory=1e-3))
    posterior, summary = fit.idata["posterior"], fit.summary()
    draws = np.column_stack(
        [posterior["beta"].to_numpy().reshape(-1, 9), posterior["sigma"].to_numpy().ravel()]
    )
    # Every 40th draw is nearly independent; 99 of them give ranks 0 to 99.
    ranks = (draws[::40][:99] < np.append(beta, sigma)).sum(axis=0)
    health = {
        "seconds": round(seconds, 1),
        "r_hat": float(summary["r_hat"].max()),
        "divergences": posterior.attrs["divergences"],
        "repeated": posterior.attrs["tune"] > 300,
    }
    print(number, health, ranks.tolist(), file=sys.stderr, flush=True)
    return pd.Series(ranks, summary.index), health


def main(n, replicates=100):
    warnings.simplefilter("ignore", mb.MMLRWarning)
    ranks, health = map(
        pd.DataFrame, zip(*(replicate(n, k) for k in range(replicates)), strict=True)
    )
    uniform = {
        name: stats.chisquare(np.bincount(values // 10, minlength=10)).pvalue
        for name, values in ranks.items()
    }
    inside = ranks.apply(lambda values: values.between(5, 94).mean())
    show(
        f"{n} rows, {replicates} replicates",
        pd.DataFrame({"p, uniform": uniform, "in 90%": inside}),
    )
    bad = (health["r_hat"] > 1.01) | (health["divergences"] > 0)
    print(f"R-hat > 1.01 or divergences: {bad.mean():.0%} (target: under 5%)")
    print(f"repeated with more effort: {health['repeated'].mean():.0%}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
