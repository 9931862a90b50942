"""Simulation-based calibration of the exact posterior. No fit is dropped.

python benchmarks/calibration.py ROWS [REPLICATES]
"""

import sys

import numpy as np
import pandas as pd
from scipy import stats

import mmlr_bayes as mb
from mmlr_bayes.errors import collect_warnings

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
    with collect_warnings() as messages:
        seconds, fit = timed(lambda: model.fit(seed=rng, progressbar=False, max_memory=1e-9))
    posterior, summary = fit.idata["posterior"], fit.summary()
    draws = np.column_stack(
        [posterior["beta"].to_numpy().reshape(-1, 9), posterior["sigma"].to_numpy().ravel()]
    )
    # Every 40th draw is nearly independent; 99 of them give ranks 0 to 99.
    ranks = (draws[::40][:99] < np.append(beta, sigma)).sum(axis=0)
    health = {
        "seconds": round(seconds, 1),
        "warned": bool(messages),
        "r_hat": round(float(summary["r_hat"].max()), 3),
        "divergences": posterior.attrs["divergences"],
        "repeated": posterior.attrs["thin"] > 1,
    }
    print(number, health, ranks.tolist(), file=sys.stderr, flush=True)
    return pd.Series(ranks, summary.index), health


def main(n, replicates=100):
    replicate(n, replicates)  # Imports and compiling are not to be timed.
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
    median, longest = health["seconds"].median(), health["seconds"].max()
    print(f"warned: {health['warned'].mean():.0%} (target: at most 2%)")
    print(f"median {median:.1f} s; longest {longest / median:.1f} times that (target: under 10)")
    print(f"repeated with more effort: {health['repeated'].mean():.0%}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
