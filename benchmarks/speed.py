"""Speed and memory, beside their targets. Run it twice: the first run fills the caches.

python benchmarks/speed.py [PART ...], with the parts named in PARTS. If MMLR_OTHER names
another checkout of the project, `notebook` times that too.
"""

import os
import subprocess
import sys
import tempfile
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import linalg

import mmlr_bayes as mb
from mmlr_bayes.chain.environment import generator_of, spans_of
from mmlr_bayes.likelihood.plan import estimated_seconds, exact_density, make_plan
from mmlr_bayes.model import fitter_of

from common import BETA, ENV, FORMULA, hardware, paper_model, show, timed

REGRESSION = (
    "import pymc as pm\n"
    "with pm.Model():\n"
    "    x = data[{terms}].assign(one=1.0).to_numpy()\n"
    "    mean = x @ pm.Normal('beta', 0, 50, shape=3)\n"
    "    pm.Normal('y', mean, pm.HalfNormal('sigma', 50), observed=data['y'])\n"
    "    tree = pm.sample(chains=4, nuts_sampler='nutpie', random_seed=1, progressbar=False)\n"
)


def fresh(script, *, empty_caches=False):
    """Run in a new process, so that imports and compiling count. Return its time and output."""
    command = [sys.executable, "-W", "ignore", "-c", script]
    options = {"capture_output": True, "text": True, "check": True, "cwd": Path(__file__).parent}
    with tempfile.TemporaryDirectory() as folder:
        caches = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
        env = os.environ | (caches if empty_caches else {})
        seconds, done = timed(lambda: subprocess.run(command, env=env, **options))
    return seconds, done.stdout.strip()


def kernel_seconds(env, data, drift, repeats):
    plan = make_plan(spans_of(env, data["duration"], data["start"], data["end"]))
    y, sigma = data["y"].to_numpy(), np.ones(len(data))
    seconds = timed(lambda: exact_density(plan, y, drift, sigma, gradient=True), repeats)[0]
    return seconds / len(y), estimated_seconds(plan) / len(y)


def kernel():
    for n in (6750, 67_500):
        data = mb.datasets.simulate_paper(n, 1)
        drift = np.column_stack([np.ones(n), data[["x1", "x2"]]]) @ BETA
        seconds = kernel_seconds(ENV, data, drift, 9)[0]
        print(f"density and gradient, {n:,} rows: {seconds * 1e6:.2f} µs a row (target 5)")
    matrices = generator_of(ENV) * data["duration"].to_numpy()[:, None, None]
    print(f"scipy.linalg.expm: {timed(lambda: linalg.expm(matrices), 3)[0] / n * 1e6:.1f} µs a row")


def families():
    flights = mb.datasets.load_flights().query("y > 0")
    paper = mb.datasets.simulate_paper(3000, 1).eval("y = abs(y) // 1 + 1")
    large = mb.simulate(ENV, [[8, 11, 15]], 0.3, n=3000, seed=1, family="negative_binomial")
    ratios = {}
    for name, formula, data in (
        ("flights", "y ~ scheduled + hour", flights),
        ("paper", FORMULA, paper),
        ("millions", "y ~ 1", large),
    ):
        seconds, env = {}, mb.estimate_rates(data).environment
        for family in ("gaussian", "poisson", "negative_binomial", "gamma"):
            model = mb.Model(formula, data, env, family=family)
            likelihood = fitter_of(model).choose("exact", True)
            likelihood._parts, theta = 1, fitter_of(model).search(likelihood).theta
            seconds[family] = timed(partial(likelihood.value_and_gradient, theta), 51)[0]
        ratios[name] = pd.Series(seconds) / seconds["gaussian"]
    show("A gradient at the mode, over the Gaussian one (target 2)", pd.DataFrame(ratios))


def scaling():
    measured, predicted = {}, {}
    for m in (2, 3, 5, 10):
        env, beta = mb.Environment((1 - np.eye(m)) / (m - 1)), 10.0 * np.arange(m)[None]
        for events in (1, 10, 100, 1000):
            n, repeats = (320, 3) if events < 100 else (16, 1)
            data = mb.simulate(env, beta, 1, n=n, duration=events, seed=1)
            measured[m, events], predicted[m, events] = kernel_seconds(
                env, data, beta.repeat(n, 0), repeats
            )
    show("µs a row, by states and Λt", pd.Series(measured).unstack() * 1e6)
    show(
        "Measured over what the warning assumes",
        (pd.Series(measured) / pd.Series(predicted)).unstack(),
    )


def gls():
    import statsmodels.api as sm

    for n, target in ((67_500, "0.15 s"), (100_000, "none"), (1_000_000, "3 s, 1 GB")):
        data = mb.datasets.simulate_paper(n, 1)

        def fit(data=data):
            return mb.Model(FORMULA, data, ENV).fit_gls().summary()

        seconds = timed(fit, 5)[0]
        tracemalloc.start()
        fit()
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        rows = fitter_of(mb.Model(FORMULA, data, ENV)).design.rows
        ready = rows.y, rows.by_coefficient(rows.sojourn_mean), 1 / rows.duration
        theirs = timed(lambda ready=ready: sm.WLS(*ready).fit().bse, 5)[0]
        print(
            f"fit_gls, {n:,} rows: {seconds:.3f} s, {peak:.0f} MB (target {target}); "
            f"WLS {theirs:.3f} s"
        )


def large():
    fits = {
        "fit_mle": lambda m: m.fit_mle(progressbar=False),
        "laplace": lambda m: m.fit(method="laplace", seed=1, progressbar=False),
    }
    for name, fit in fits.items():
        fit(paper_model(150, 1))
        for n in (6750, 67_500):
            model = paper_model(n, 1)
            tracemalloc.start()
            seconds = timed(lambda fit=fit, model=model: fit(model))[0]
            peak = tracemalloc.get_traced_memory()[1] / 1e6
            tracemalloc.stop()
            print(f"{name}, {n:,} rows: {seconds:.1f} s, {peak:.0f} MB (target 60 s at 67,500)")


def beside_regression(cases, **options):
    """Time fit() on (rows, its options) in new processes, beside the regression of 600 rows."""
    with tempfile.TemporaryDirectory() as folder:
        mb.datasets.simulate_paper(600, 1).to_csv(f"{folder}/600.csv")
        mb.datasets.load_paper().to_csv(f"{folder}/15.csv")
        read = f"import pandas as pd\ndata = pd.read_csv({folder!r} + '/{{}}.csv')\n"
        script = read.format(600) + REGRESSION.format(terms=["x1", "x2"])
        plain = min(fresh(script, **options)[0] for _ in range(1 if options else 2))
        print(f"plain PyMC regression, 600 rows: {plain:.1f} s")
        for rows, arguments in cases:
            seconds, figures = fresh(
                f"{read.format(rows)}from common import *\n"
                f"fit = mb.Model(FORMULA, data, ENV).fit(progressbar=False, **{arguments})\n"
                "table, sigma = fit.summary(), fit.idata['posterior']['sigma'].to_numpy()\n"
                "print(f'ESS {table.ess.min():.0f}, R-hat {table.r_hat.max():.3f},', "
                "repr(fit).count('Warning'), f'warnings, P(sigma < 2) {(sigma < 2).mean():.3f}')",
                **options,
            )
            print(
                f"{rows} rows, {arguments}: {seconds:.1f} s, ratio {seconds / plain:.2f}, {figures}"
            )


def sampling():
    print("Targets: at 15 rows ratio 1 and ESS 1,000; at 600 rows ratio 1.1 and ESS 2,000.")
    few = [(15, {"seed": seed}) for seed in range(10)]
    beside_regression([*few, *((600, {"seed": seed}) for seed in range(3))])
    with tempfile.TemporaryDirectory() as folder:
        paper_model(600, 1).fit(seed=1, progressbar=False).save(path := Path(folder, "fit.nc"))
        print(f"saved posterior of 600 rows: {path.stat().st_size / 1e6:.2f} MB (target 3)")


def notebook():
    """Time a fit and what a user does next, step by step, in five new processes for each side."""
    plain = {
        "fit": REGRESSION.format(terms=["x1", "x2"]).replace("Model():", "Model() as model:"),
        "for ArviZ": "with model:\n"
        "    pm.compute_log_likelihood(tree, progressbar=False)\n"
        "    pm.stats.compute_log_prior(tree, progressbar=False)\n"
        "    pm.sample_posterior_predictive(tree, extend_inferencedata=True, progressbar=False)\n"
        "    pm.sample_prior_predictive()",
        "summary and LOO": "import arviz as az; az.summary(tree); az.loo(tree)",
        "checks": "az.loo_pit(tree, y='y'); az.psens(tree)",
        "beside least squares": "import numpy as np; np.linalg.lstsq(x, data['y'])",
    }
    ours = plain | {
        "fit": "from common import *\n"
        "post = (model := mb.Model(FORMULA, data, ENV)).fit(seed=1, progressbar=False)",
        "for ArviZ": "tree = post.to_arviz()",
        "checks": "repr(post.diagnose())",
        "beside least squares": "repr(mb.compare(model.fit_gls(), post))",
    }

    sides = {"ours": ours, "plain": plain}
    if "MMLR_OTHER" in os.environ:
        use = f"import sys; sys.path.insert(0, {os.path.abspath(os.environ['MMLR_OTHER'])!r})\n"
        sides["other"] = ours | {"fit": use + ours["fit"]}

    def steps(path, side):
        lap = "\nprint(time.perf_counter() - began); began = time.perf_counter()\n"
        script = "import time; began = time.perf_counter()\n"
        script += f"import pandas as pd; data = pd.read_csv({path!r})\n"
        script += "".join(code + lap for code in side.values()) + "print(time.process_time())"
        *seconds, processor = map(float, fresh(script)[1].split())
        return pd.Series([*seconds, sum(seconds), processor], [*side, "all", "processor time"])

    with tempfile.TemporaryDirectory() as folder:
        mb.datasets.simulate_paper(600, 1).to_csv(path := f"{folder}/600.csv")
        runs = [
            pd.DataFrame({name: steps(path, side) for name, side in sides.items()})
            for _ in range(5)
        ]
    table = pd.concat(runs).groupby(level=0, sort=False).median()
    ratios = table.drop(columns="ours").rdiv(table["ours"], axis=0).add_prefix("÷ ")
    show("Median seconds", table.join(ratios))


def first_run():
    print("With empty caches. Target: ratio 2.")
    beside_regression([(15, {"seed": 1}), (600, {"seed": 1})], empty_caches=True)


def other_routes():
    beside_regression(
        [(15, {"seed": 1, "sampler": "nutpie"}), (600, {"seed": 1, "marginalize": False})]
    )


def grouped():
    data = mb.datasets.simulate_paper(1_000_000, 1)
    rng, place = np.random.default_rng(1), np.arange(len(data))
    groupings = {
        "none": None,
        "pairs": place // 2,
        "1,000 groups, shuffled": rng.integers(1000, size=len(data)),
        "9,000 groups": place % 9000,
        "one group of half the rows": np.where(place % 2, 0, place // 20),
    }
    seconds = {}
    for name, codes in groupings.items():
        table, column = data.assign(g=codes), None if codes is None else "g"

        def fit(table=table, column=column):
            return mb.Model(FORMULA, table, ENV, groups=column).fit_gls().summary()

        seconds[name] = timed(fit, 3)[0]
    table = pd.DataFrame({"seconds": seconds})
    show("GLS of a million rows (target: ratio 5)", table.assign(ratio=table / seconds["none"]))


def covariates():
    data = mb.datasets.simulate_paper(1_000_000, 1)
    data["age"] = np.random.default_rng(1).normal(size=len(data))
    chains = {
        "known": ENV,
        "constant": mb.estimate_rates(data[-3000:]),
        "covariate": mb.estimate_rates(data[-3000:], covariates="~ age"),
    }

    def seconds(rows, chain):
        return timed(lambda: mb.Model(FORMULA, data[:rows], chain).fit_gls().summary(), 3)[0]

    table = pd.Series({name: seconds(100_000, chain) for name, chain in chains.items()})
    table["covariate, 10,000 rows"] = seconds(10_000, chains["covariate"])
    table["covariate, 1,000,000 rows"] = seconds(1_000_000, chains["covariate"])
    show(
        "GLS of 100,000 rows, seconds (targets: 10 × constant; 12 × for ten times the rows)", table
    )


def robust():
    setup = (
        "from common import *\n"
        "data = mb.datasets.load_flights().assign(day=lambda rows: rows['time'].dt.date)\n"
    )
    scripts = {
        name: "mb.Model('y ~ scheduled + hour', data, groups='day')"
        f".fit({name!r}, seed=1, progressbar=False).summary()"
        for name in ("robust", "auto")
    }
    scripts["plain PyMC regression"] = REGRESSION.format(terms=["scheduled", "hour"])
    runs = [{name: fresh(setup + code)[0] for name, code in scripts.items()} for _ in range(3)]
    show("The flights in a new process, median seconds", pd.DataFrame(runs).median())


def startup():
    script = "import time; t = time.time(); import mmlr_bayes; print(time.time() - t)"
    print(f"import: {np.median([float(fresh(script)[1]) for _ in range(5)]):.2f} s (target 1)")


PARTS = {
    part.__name__: part
    for part in (
        startup,
        kernel,
        families,
        scaling,
        gls,
        grouped,
        covariates,
        large,
        sampling,
        notebook,
        first_run,
        other_routes,
        robust,
    )
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(hardware())
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
        sys.stdout.flush()
