"""Totals and autocorrelation: how often their intervals hold, and what they cost.

python benchmarks/totals.py [DATA SETS [PART ...]], where the parts are coverage and cost.
The rows are made with no use of the package, and their noise follows no copula.
"""

import resource
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import mmlr_bayes as mb
from mmlr_bayes.errors import collect_warnings

from common import in_parallel, show, timed

sys.path.append(str(Path(__file__).parents[1]))
from tests.support.rooms import ROOMS, ahead, lingering_rooms


def fitted(rows, family, autocorrelation):
    options = {"family": family, "groups": "unit", "autocorrelation": autocorrelation}
    with collect_warnings():
        model = mb.Model("y ~ 1", rows, **ROOMS, **options)
        if family == "gaussian":
            return model.fit_gls()
        return model.fit("robust", method="laplace", seed=1, progressbar=False)


def coverage_trial(family, share, number):
    rows = lingering_rooms([number, int(10 * share)], family, share, units=50, rows=70)
    rng = np.random.default_rng(number)
    found = {"family": family, "share": share}
    for option in (False, True):
        fit = fitted(ahead(rows, 60, 0)[0], family, option)
        for count in (1, 10):
            later = ahead(rows, 60, count)[1]
            real = later.groupby("unit")["y"].sum()
            table = fit.predict(later, 0.9, by="unit")
            # A count that equals a limit is inside about half of the time, if ties are broken.
            real += rng.uniform(-0.5, 0.5, len(real)) * (family != "gaussian")
            inside = real.between(table["lower"], table["upper"]).mean()
            found[f"{count} {'with' if option else 'without'}"] = inside
    return found


def cost():
    def ratio_of(units):
        rows = lingering_rooms(1, "gaussian", 0.7, units=units, rows=100)
        plain = timed(fitted(rows, "gaussian", False).diagnose)[0]
        own = timed(fitted(rows, "gaussian", True).autocorrelation)[0]
        return {"rows": len(rows), "diagnose": plain, "autocorrelation": own}

    past, later = ahead(lingering_rooms(1, "gaussian", 0.7, units=1000, rows=24), 12, 12)
    fit = fitted(past, "gaussian", True)
    seconds = timed(lambda: fit.predict(later, by="unit"))[0]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"Totals for 1,000 units of 12 rows: {seconds:.1f} s, and a peak of {peak:.0f} MB")
    ratio_of(10)  # This compiles what both need.
    show("Seconds", pd.DataFrame([ratio_of(100), ratio_of(1000)]).set_index("rows"))


if __name__ == "__main__":
    numbers = range(int(sys.argv[1]) if sys.argv[1:] else 40)
    parts = sys.argv[2:] or ["cost", "coverage"]
    if "cost" in parts:
        cost()
    if "coverage" in parts:
        families = ("gaussian", "negative_binomial")
        cases = [(family, share, k) for family in families for share in (0, 0.7) for k in numbers]
        table = pd.DataFrame(in_parallel(coverage_trial, cases))
        title = "The share inside 90% intervals, by the rows in a total and the option"
        show(title, table.groupby(["family", "share"]).mean())
