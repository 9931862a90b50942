"""Real rows whose paths are known: the effects, the advice, zeros, levels, and the R package msm.

python benchmarks/real_data.py FOLDER [PART ...] [FILE ...], with the parts named in PARTS and the
files in FILES. docs/benchmarks.md describes the files. Those that the folder lacks are skipped.
Posteriors are by the Laplace method, but for the exact one of `small_noise`.
"""

import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import mmlr_bayes as mb

from common import in_parallel, show, timed

PANEL = {"groups": "unit", "unit": "unit", "time": "time"}
FILES = {
    "flights": ("y ~ scheduled + hour", {"groups": "week"}),
    "bike": ("y ~ temp + profile", {"groups": "group"}),
    "solar": ("y ~ etr", {"groups": "group"}),
    "fitbit": ("y ~ 1", {"groups": "Id", "unit": "Id", "time": "time"}),
    "beijing": ("y ~ 1", {"groups": "week", "time": "time"}),
    "credit": ("y ~ limit", {"groups": "ID", "unit": "ID", "time": "month"}),
    "cheese": ("y ~ 1", PANEL),
    "crises": ("y ~ 1", PANEL),
    "wage": ("y ~ educ + exper", PANEL),
    "sectors": ("y ~ 1", PANEL | {"groups": "time"}),
    "robod": ("y ~ unit", PANEL | {"groups": "day"}),
    "fridge": ("y ~ 1", {"time": "time"}),
    "channel": ("y ~ 1", {"time": "time"}),
}
POSITIVE = {"flights": "negative_binomial", "beijing": "gamma"}
MOST_STEPS = 6


def read(folder, name):
    if name == "flights":
        return mb.datasets.load_flights().assign(week=lambda d: d["time"].dt.isocalendar().week)
    return pd.read_csv(folder / f"{name}.csv")


def fitted(model, likelihood=None, method="laplace"):
    if likelihood is None:
        return model.fit_gls()
    return model.fit(likelihood, method=method, seed=1, progressbar=False)


def with_paths(model, data, likelihood=None):
    """Fit the same terms and family, told the true time in each state."""
    columns = {c.removeprefix("sojourn_"): c for c in data if c.startswith("sojourn_")}
    bare = dict.fromkeys(["environment", "phases", "lumps", "period", "inactive", "covariates"])
    bare |= {"priors": None, "autocorrelation": False}
    return fitted(model.update(sojourns=columns, **bare), likelihood)


def effects(fit):
    return fit.effects()["estimate"].sort_index()


def known_paths(folder, name):
    (formula, options), data = FILES[name], read(folder, name)
    model = mb.Model(formula, data, **options)
    known, phased = with_paths(model, data), model.update(phases=2)
    fits = {"paths known": known, "GLS": fitted(model), "GLS, two phases": fitted(phased)}
    fits["auto"] = fitted(model, "auto")
    if name == "flights":
        fits["exact ML"] = model.fit_mle(progressbar=False)
    noise = {key: fit.variance_split().loc["noise", "estimate"] for key, fit in fits.items()}
    table = pd.DataFrame({key: effects(fit) for key, fit in fits.items()}).T
    table["noise ratio"] = pd.Series(noise) / noise["paths known"]
    gain = phased.rates_fit.log_likelihood - model.rates_fit.log_likelihood
    show(f"{name}: auto chose {fits['auto'].likelihood}, and phases gain {gain:.0f}", table)


def advice(folder, name):
    """Follow `next_step` to its end, and hold each fit against the same with the paths known."""
    formula, options = FILES[name]
    data = read(folder, name)
    model = mb.Model(formula, data, **options)
    way = {}
    change = "none"
    lines = []
    for _ in range(MOST_STEPS + 1):
        fit = fitted(model, **way)
        diagnosis = fit.diagnose()
        table = fit.effects()
        truth = effects(with_paths(model, data, way.get("likelihood")))
        gaps = (table["estimate"] - truth).abs()
        far = (gaps > 0.1 * truth.abs()) & (gaps > 2 * table["sd"])
        warned = [f.check for f in diagnosis if f.status == "warning" and "effects" in f.affects]
        lines.append(
            {
                "file": name,
                "change": change,
                "sound": diagnosis.ok_for("effects"),
                "gap": np.linalg.norm(gaps) / np.linalg.norm(truth),
                "errors": (gaps / table["sd"]).max(),
                "far": " ".join(map(str, far.index[far])),
                "warnings": " ".join(dict.fromkeys(warned)),
            }
        )
        step = diagnosis.next_step
        if step is None:
            break
        change = f"{step.check}: {step.remedy or step.refit}"
        model = model.update(**step.remedy)
        way |= step.refit
    return pd.DataFrame(lines).rename_axis("step")


def all_advice(folder, names):
    tables = in_parallel(advice, [(folder, name) for name in names])
    whole = pd.concat(tables)
    show("A state is far if it is both 10% and two standard errors from the known paths'", whole)
    sound = sum(table["sound"][:4].iloc[-1] for table in tables)
    print(f"Sound after three steps, or where the advice ends: {sound} of {len(tables)}")
    called = whole.query("sound")
    print(f"Called sound, but far as a whole: {len(called.query('gap > 0.1 and errors > 2'))}")
    print(f"Called sound, with one state far: {sorted(set(called['file'][called['far'] != '']))}")


def next_rows(folder, name):
    """Score the next row, and totals of twelve in long runs, with and without the option."""
    formula, options = FILES[name]
    data = read(folder, name)
    family = POSITIVE.get(name, "gaussian")
    model = mb.Model(formula, data, family=family, **options)
    if name in {"sectors", "fridge"}:
        model = model.update(priors="weak")
    likelihood = None if family == "gaussian" else "robust"
    fits = [fitted(model.update(autocorrelation=on), likelihood) for on in (False, True)]
    both = mb.compare(*fits, names=["without", "with"])
    crps = both.validate("next", progressbar=False).table["crps"]
    line = {"file": name, **crps, "change": crps["with"] / crps["without"] - 1}
    if name in {"beijing", "fitbit"}:
        held = both.validate("next", 12 * data["duration"].mean(), progressbar=False).table
        line |= held["coverage"][:2].add_prefix("twelve, ").to_dict()
    return line


def all_next_rows(folder, names):
    lines = in_parallel(next_rows, [(folder, name) for name in names])
    show("The next row's CRPS, and the coverage of totals", pd.DataFrame(lines).set_index("file"))


def all_known_paths(folder, names):
    in_parallel(known_paths, [(folder, name) for name in names])


def small_noise(folder):
    """Hold σ, the effects and each row's time in the open state against the known paths."""
    formula, options = FILES["channel"]
    data = read(folder, "channel")
    model = mb.Model(formula, data, **options)
    fits = {"paths known": with_paths(model, data), "GLS": fitted(model)}
    fits["exact"] = fitted(model, "exact", "nuts")
    table = pd.DataFrame(
        {name: {**effects(fit), "sigma": fit.sigma} for name, fit in fits.items()}
    ).T
    table["sd of the gap"] = [fit.effects(baseline="closed")["sd"].item() for fit in fits.values()]
    env = model.environment
    by_ends = env.sojourn_mean(data["duration"], data["start"], data["end"])
    drawn = fits["exact"].idata["posterior"]["sojourn"].sel(state="open")
    guesses = {"GLS": by_ends[:, env.states.index("open")], "exact": drawn.mean(("chain", "draw"))}
    for name, guess in guesses.items():
        errors = np.asarray(guess) - data["sojourn_open"]
        table.loc[name, "RMSE of the time open"] = np.sqrt(np.mean(errors**2))
    title = f"{len(data)} rows, of mean duration {data['duration'].mean():.2f}"
    show(f"{title}; auto chooses {fitted(model, 'auto').likelihood}", table)
    for name, fit in fits.items():
        limits = fit.summary().loc["sigma", ["lower", "upper"]].astype(float).round(3).tolist()
        print(f"{name}: σ in {limits}; effects sound: {fit.diagnose().ok_for('effects')}")


def zeros(folder):
    data = read(folder, "credit")
    model = mb.Model("y ~ limit", data, groups="ID", family="tweedie")
    fits = {"GLS": fitted(model.update(family="gaussian")), "Tweedie": fitted(model, "robust")}
    held = mb.compare(*fits.values(), names=list(fits)).validate(folds=2, seed=1, progressbar=False)
    share = np.mean(fits["Tweedie"].predict_draws(data, seed=1) == 0)
    title = (
        f"Power {fits['Tweedie'].power:.2f}; {share:.1%} zeros against {np.mean(data.y == 0):.1%}"
    )
    show(title, held.table)


def levels(folder):
    """Fit each retailer's weeks before the 35th, and predict its next 21 from their first state."""
    data = read(folder, "cheese")
    past, later = data[data["time"] < 35], data[data["time"] >= 35].groupby("unit").head(7)
    ahead = later.groupby("unit").agg({"y": "sum", "duration": "sum", "start": "first"})
    ahead, own = ahead.query("duration == 21"), past.groupby("unit")[["y", "duration"]].sum()
    predicted = {"own past mean": 21 * own["y"] / own["duration"]}
    for formula, family in (
        ("y ~ 1", "gaussian"),
        ("y ~ 1 + (1 | unit)", "gaussian"),
        ("y ~ 1 + (1 | unit)", "gamma"),
    ):
        fit = fitted(mb.Model(formula, past, family=family, period=1, **PANEL), "robust")
        mean = fit.predict(ahead.reset_index(), interval="mean")["mean"]
        predicted[f"{formula}, {family}"] = mean.set_axis(ahead.index)
    errors = pd.DataFrame(predicted).sub(ahead["y"], axis=0).dropna()
    show(
        f"The next 21 weeks of {len(errors)} retailers",
        (errors**2).mean().pow(0.5).to_frame("RMSE"),
    )


def msm(folder):
    log = read(folder, "cav")
    last = ~log["subject"].duplicated(keep="last") & log["state"].isin([2, 3])
    cut = partial(mb.intervals, unit="subject", time="years", regressors=["donor_age"])
    rows, unsure = cut(log), cut(log.assign(state=log["state"].mask(last, 9)))
    allowed = [(1, 2), (1, 4), (2, 1), (2, 3), (2, 4), (3, 2), (3, 4)]
    estimate, dead = partial(mb.estimate_rates, allowed=allowed), {"exact_entry": [4]}
    two = dict.fromkeys(allowed[:2], "~ donor_age")
    cases = {
        "snapshots": partial(estimate, rows),
        "exact entry": partial(estimate, rows, **dead),
        "censored": partial(estimate, unsure, censored={9: [2, 3]}, **dead),
        "donor's age": partial(estimate, rows, covariates="~ donor_age", **dead),
        "that on two transitions": partial(estimate, rows, covariates=two, **dead),
    }
    for name, case in cases.items():
        seconds, rates = timed(case)
        print(f"{name}: -2 log L {-2 * rates.log_likelihood:.4f}, {seconds:.1f} s")
    fit = fitted(
        mb.Model("y ~ 1", rows.assign(y=rows["years"]), cases["exact entry"](), inactive=[4])
    )
    for horizon, discount in ((np.inf, 0), (10, 0.035)):
        time = fit.forecast({"start": [1]}, horizon, discount=discount, seed=1).time()
        print(f"\nYears in each state, to {horizon} with a discount of {discount}\n{time.round(5)}")


PARTS = {"known_paths": all_known_paths, "advice": all_advice, "next_rows": all_next_rows}
PARTS |= {"small_noise": small_noise, "zeros": zeros, "levels": levels, "msm": msm}
NEEDS = {"small_noise": "channel", "zeros": "credit", "levels": "cheese", "msm": "cav"}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder, asked = Path(sys.argv[1]), sys.argv[2:]
    present = {"flights", *(path.stem for path in folder.glob("*.csv"))}
    names = [name for name in FILES if name in asked] or list(FILES)
    names = [name for name in names if name in present]
    for part in [part for part in PARTS if part in asked] or PARTS:
        if part not in NEEDS:
            PARTS[part](folder, names)
        elif NEEDS[part] in present:
            PARTS[part](folder)
