"""Lumps: their bias and coverage, the power of the mean check, and their cost in time.

python benchmarks/lumps.py [DATA SETS [PART ...]], where the parts are coverage, check and time.
Posteriors are by the Laplace method.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import mmlr_bayes as mb
from mmlr_bayes.checks.registry import run_named
from mmlr_bayes.errors import collect_warnings
from mmlr_bayes.results.fit import fitted_of

from common import in_parallel, show, timed

sys.path.append(str(Path(__file__).parents[1]))
from tests.support.stays import DRIFTS, MEANS, MORTAL, STATES, patients

LUMPS, AMOUNTS = [("mid", "high"), "dead"], [6, 15]
ENDS = {"exact_entry": ["dead"], "groups": "unit"}


def coverage_trial(number):
    with collect_warnings():
        model = mb.Model("y ~ 1", patients([number, 0]), lumps=LUMPS, family="gamma", **ENDS)
        auto = model.fit("auto", method="laplace", draws=500, seed=number, progressbar=False)
        fits = {"GLS": model.fit_gls(), "auto": auto}
    found, truth = [], np.append(DRIFTS, AMOUNTS)
    for name, fit in fits.items():
        table = pd.concat([fit.effects().loc[STATES], fit.lumps()])
        covered = (table["lower"] <= truth) & (truth <= table["upper"])
        found.append(
            pd.DataFrame(
                {"fit": name, "bias %": 100 * (table["estimate"] / truth - 1), "cover": covered}
            )
        )
    warned = any(f[:2] == ("mean", "warning") for f in fitted_of(auto).findings)
    return pd.concat(found).rename_axis("of").reset_index(), warned


CHECKED = {
    "sound, Gaussian noise": ((0, 0), "gaussian"),
    "a third of a severe year at death": ((0, DRIFTS[2] / 3), "gamma"),
}


def check_trial(case, number):
    lumps, noise = CHECKED[case]
    with collect_warnings():
        fit = mb.Model("y ~ 1", patients([number, 1], lumps=lumps, noise=noise), **ENDS).fit_gls()
    (finding,) = run_named(fitted_of(fit).case(), "mean")
    warns = finding.status == "warning"
    named = warns and "entry to 'dead'" in finding.message
    return {"data": case, "warns": warns, "names death": named, "ok": finding.status == "ok"}


def time_gls():
    data = patients(1, 20_000)[:100_000]
    chain = mb.Environment(
        np.vstack([2.5 * MORTAL / MEANS[:, None], np.zeros(4)]), [*STATES, "dead"]
    )

    def run(lumps):
        return mb.Model("y ~ x", data, chain, lumps=lumps, exact_entry=["dead"]).fit_gls()

    with collect_warnings():
        times = pd.Series(
            {str(given): timed(lambda g=given: run(g), 5)[0] for given in (None, LUMPS)}
        )
    show(
        f"Seconds for {len(data):,} rows (target ratio 3)",
        times.to_frame("time").assign(ratio=times / times.iloc[0]),
    )


if __name__ == "__main__":
    numbers = range(int(sys.argv[1]) if sys.argv[1:] else 200)
    parts = sys.argv[2:] or ["coverage", "check", "time"]
    if "coverage" in parts:
        tables, warned = zip(*in_parallel(coverage_trial, [(k,) for k in numbers]), strict=True)
        title = f"600 patients; the mean check warns on {np.mean(warned):.1%}"
        show(title, pd.concat(tables).groupby(["fit", "of"], sort=False).mean())
    if "check" in parts:
        table = pd.DataFrame(
            in_parallel(check_trial, [(c, k) for c in CHECKED for k in numbers[::4]])
        )
        show("Share of data sets", table.groupby("data", sort=False).mean())
    if "time" in parts:
        time_gls()
