"""Coverage with skewed noise, shocks shared within groups, and estimated rates.

python benchmarks/dependent.py [DATA SETS]
"""

import sys

import numpy as np
import pandas as pd

import mmlr_bayes as mb
from mmlr_bayes.errors import collect_warnings

from common import BETA, ENV, FORMULA, in_parallel, scores, show

ROWS, SIGMA, SHOCK = 1200, 10, 8


def simulate(groups, rng):
    """The noise is exponential. A group's rows are neighbours, and share a level and a slope."""
    data = mb.simulate(ENV, BETA, 0, mb.datasets.paper_design(ROWS, rng), seed=rng)
    data["group"] = np.arange(ROWS) * groups // ROWS
    data["y"] += SIGMA * np.sqrt(data["duration"]) * (rng.exponential(size=ROWS) - 1)
    level, slope = rng.normal(0, SHOCK, (2, groups))[:, data["group"]]
    data["y"] += data["duration"] * (level + slope * (data["x1"] - data["x1"].mean()) / 2)
    return data


def trial(groups, source, number):
    rng = np.random.default_rng([groups, len(source), number])
    data = simulate(groups, rng)
    with collect_warnings():
        rates = mb.estimate_rates(
            data if source == "same" else mb.datasets.simulate_paper(600, rng)
        )
        model = mb.Model(FORMULA, data, rates, groups="group")
        with collect_warnings() as messages:
            plain = mb.Model(FORMULA, data, rates.environment).fit_gls()
        fits = {
            "GLS, no groups, rates as known": plain,
            "GLS": model.fit_gls(),
            "robust": model.fit("robust", method="laplace", seed=number),
            "moments ML": model.fit_mle("moments"),
        }
    truth = (
        np.average(np.column_stack([np.ones(ROWS), data[["x1", "x2"]]]), 0, data["duration"]) @ BETA
    )
    rows = []
    for name, fit in fits.items():
        effects, (error, covered) = fit.effects(), scores(fit)
        inside = (effects["lower"] <= truth) & (truth <= effects["upper"])
        fired = any("too narrow" in message for message in messages) if fit is plain else np.nan
        rows.append([groups, source, name, error, inside.mean(), fired, *covered])
    return rows


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 150
    cases = [
        (*case, k) for case in ((40, "same"), (200, "same"), (40, "other")) for k in range(count)
    ]
    keys, measures = ["groups", "rates from", "fit"], ["RMSE", "effects", "check fires"]
    runs = [row for rows in in_parallel(trial, cases) for row in rows]
    table = pd.DataFrame(runs, columns=[*keys, *measures, *range(9)])
    means = table.groupby(keys, sort=False).mean().astype(float)
    each = means[list(range(9))]
    summary = means[measures].assign(
        RMSE=means["RMSE"] ** 0.5,
        beta=each.mean(axis=1),
        low=each.min(axis=1),
        high=each.max(axis=1),
    )
    show(f"Coverage of 95% intervals over {count} data sets (target 0.93 to 0.97)", summary)
