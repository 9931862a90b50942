"""The paper's Table II, the gain of the exact likelihood, and how that gain shrinks.

Also draws docs/convergence.png.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import mmlr_bayes as mb

from common import BETA, ENV, FORMULA, paper_study, show

ESTIMATORS = ["gls", "gls_variance", "mle_moments", "mle_exact"]


def table_two():
    """As in the paper, one data set grows by blocks of 15 rows."""
    data, estimates = mb.datasets.simulate_paper(15 * 4500, seed=1), {}
    for q in range(500, 4501, 500):
        model = mb.Model(FORMULA, data[: 15 * q], ENV)
        for fit in (
            model.fit_gls(),
            model.fit_gls("variance"),
            model.fit_mle("moments"),
            model.fit_mle(),
        ):
            estimates.setdefault(fit.label, {})[q] = fit.beta.unstack()
    tables = {label: pd.DataFrame(columns) for label, columns in estimates.items()}
    print(tables["GLS (paper)"].round(3).to_string())
    errors = {
        label: (table.sub(BETA.T.ravel(), axis=0) ** 2).mean() ** 0.5
        for label, table in tables.items()
    }
    show("RMSE of β by q", pd.DataFrame(errors).T)


def gain():
    result = paper_study(
        sizes=[150, 300, 600, 1200, 2400], estimators=ESTIMATORS, replicates=50, seed=2
    )
    show("By rows", result.table)
    result.plot().savefig(Path(__file__).parents[1] / "docs" / "convergence.png", dpi=100)
    large = (
        paper_study(sizes=[67_500], estimators=["gls"], replicates=100, seed=2).table["rmse"].item()
    )
    exact = result.table.query("estimator == 'mle_exact'")
    rows = np.exp(np.interp(-np.log(large), -np.log(exact["rmse"]), np.log(exact["n"])))
    print(f"GLS on 67,500 rows has RMSE {large:.3f}; exact needs about {rows:.0f} rows for that.")


def shrinkage():
    ratios = {}
    for sigma, speed in ((3, 1), (10, 1), (30, 1), (1, 3), (1, 10)):
        env = mb.Environment(ENV.rates * speed)
        result = paper_study(
            env=env, sigma=sigma, sizes=[600], estimators=ESTIMATORS[::3], replicates=30, seed=3
        )
        gls, exact = result.table["rmse"]
        ratios[sigma, speed] = {"GLS": gls, "exact": exact, "ratio": gls / exact}
    show("RMSE at 600 rows, by σ and the factor on the rates", pd.DataFrame(ratios).T)


if __name__ == "__main__":
    table_two()
    gain()
    shrinkage()
