"""Coverage of 90% predictive intervals on 2,000 fresh rows, over ten training sets of 600."""

import warnings

import pandas as pd

import mmlr_bayes as mb

from common import paper_model, show

if __name__ == "__main__":
    warnings.simplefilter("ignore", mb.MMLRWarning)
    coverage = {}
    for seed in range(1, 11):
        model, fresh = paper_model(600, seed), mb.datasets.simulate_paper(2000, 100 + seed)
        posterior = model.fit(method="laplace", seed=seed, max_memory=0.1)
        for fit in (model.fit_gls(), model.fit_gls("variance"), posterior):
            for ends, new in (("with ends", fresh), ("without", fresh.drop(columns="end"))):
                interval = fit.predict(new, 0.9)
                inside = fresh["y"].between(interval["lower"], interval["upper"])
                coverage.setdefault((fit.label, ends), []).append(inside.mean())
    show("Target: 0.87 to 0.93", pd.DataFrame(coverage).agg(["mean", "min", "max"]).T)
