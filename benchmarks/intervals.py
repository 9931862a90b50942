"""Coverage and RMSE of the frequentist estimators, and the cost of estimating the rates."""

from concurrent.futures import ProcessPoolExecutor

import pandas as pd

from common import paper_study, show

ESTIMATORS = ["gls", "gls_variance", "mle_moments", "mle_exact"]


def report(title, result):
    table = result.table.set_index("estimator")
    coverage = result.by_parameter.pivot(index="estimator", columns="parameter", values="coverage")
    beta = coverage.drop(columns="sigma")
    extremes = {"lowest": beta.min(axis=1), "highest": beta.max(axis=1), "σ": coverage["sigma"]}
    show(title, table.join(pd.DataFrame(extremes)))


if __name__ == "__main__":
    options = {"sizes": [600], "estimators": ESTIMATORS, "replicates": 400, "seed": 1}
    options["executor"] = ProcessPoolExecutor()
    report("600 rows, rates known (target: coverage 0.92 to 0.98)", paper_study(**options))
    estimated = paper_study(**options | {"replicates": 200}, model_options={"environment": None})
    report("600 rows, rates estimated from the same rows", estimated)
    small = paper_study(sizes=[15, 60], estimators=["gls"], replicates=1000, seed=1)
    show("The paper's GLS on few rows", small.table)
