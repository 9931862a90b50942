"""Chains of probabilities: forecasts with and without the option, and the warning that names it.

python benchmarks/discrete.py [DATA SETS]
"""

import sys
from pathlib import Path

import pandas as pd

import mmlr_bayes as mb
from mmlr_bayes.errors import collect_warnings

from common import in_parallel, show

sys.path.append(str(Path(__file__).parents[1]))
from tests.support.steps import (
    ARREARS,
    DRIFTS,
    FLOWING,
    FLOWING_MOVES,
    SURGERY,
    moves_of,
    step_rows,
    visits,
)

CHAINS = {"one-cycle state": SURGERY, "arrears": ARREARS, "has rates": FLOWING}
HORIZON = 24


def trial(chain, number):
    matrix = CHAINS[chain]
    first, *_, last = matrix.index
    rows = step_rows(matrix, [number, list(CHAINS).index(chain)])
    time = visits(matrix, HORIZON)[0]
    allowed = FLOWING_MOVES if matrix is FLOWING else moves_of(matrix)
    with collect_warnings():
        model = mb.Model("y ~ 1", rows, period=1, inactive=[last])
        fits = {
            "rates": model.fit_gls(),
            "rates, allowed": model.update(allowed=allowed).fit_gls(),
            "discrete": model.update(discrete=True).fit_gls(),
        }
    found = []
    for name, fit in fits.items():
        future = fit.forecast({"start": [first]}, HORIZON, seed=number, progressbar=False)
        line = {"chain": chain, "fit": name}
        lines = {
            "total": (future.total().iloc[0], time @ DRIFTS),
            "time absorbed": (future.time().loc["as given"].loc[last], time[-1]),
        }
        for what, (forecast, truth) in lines.items():
            line[f"{what}, error %"] = 100 * (forecast["estimate"] / truth - 1)
            line[f"{what}, cover"] = forecast["lower"] <= truth <= forecast["upper"]
        step = fit.diagnose().next_step
        line["names the option"] = bool(step and step.remedy.get("discrete"))
        found.append(line)
    return pd.DataFrame(found)


if __name__ == "__main__":
    numbers = range(int(sys.argv[1]) if sys.argv[1:] else 200)
    table = pd.concat(in_parallel(trial, [(chain, k) for chain in CHAINS for k in numbers]))
    means = table.groupby(["chain", "fit"], sort=False).mean()
    show(f"Forecasts of {HORIZON} periods from the first state", means)
