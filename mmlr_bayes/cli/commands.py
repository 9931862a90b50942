"""`fit`, `intervals`, `predict` and `simulate`."""

import inspect
import os
import sys
from argparse import Namespace
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from html import escape
from pathlib import Path

import numpy as np
import pandas as pd

from mmlr_bayes import datasets
from mmlr_bayes._helpers.arguments import check_count, check_probability, make_rng
from mmlr_bayes._helpers.atomic import replacing
from mmlr_bayes._helpers.display import as_text, tables_of
from mmlr_bayes.chain.labels import find_states
from mmlr_bayes.checks.advice import as_page, in_brief, in_detail
from mmlr_bayes.cli import streams
from mmlr_bayes.cli.arguments import by_name
from mmlr_bayes.cli.rates import read_rates
from mmlr_bayes.cli.wording import Flags
from mmlr_bayes.design.design import Design
from mmlr_bayes.errors import InputError, explain, printable, warn, worded
from mmlr_bayes.families import choose_family
from mmlr_bayes.findings import in_full, warning
from mmlr_bayes.loading import load
from mmlr_bayes.model import Model, fitter_of, model_following
from mmlr_bayes.recipe import Recipe
from mmlr_bayes.refitting import Origin
from mmlr_bayes.report import render_report
from mmlr_bayes.results.comparison import compare, differ_in_link
from mmlr_bayes.results.fit import Fit, fitted_of
from mmlr_bayes.results.holding_out import Holding, choose_split
from mmlr_bayes.results.validation import Validation, reworded
from mmlr_bayes.simulate import simulate as simulate_rows
from mmlr_bayes.storage.packing import pack_design
from mmlr_bayes.tables.columns import quantity
from mmlr_bayes.tables.files.lookalikes import Spellings
from mmlr_bayes.tables.logs.intervals import intervals as cut_log


def _outputs(design: Design) -> list[str]:
    always = ["fit.nc", "summary.csv", "report.html"]
    return [*always, "levels.csv"] if design.layout.varying else always


def fit(options: Namespace, voice: Flags) -> None:
    """Fit, print the effects and the verdict and then the details, and write the outputs."""
    check_probability("prob", options.prob)
    censored = by_name("--censored", options.censored) or None
    data, spellings = streams.read_data(options)
    # --priors is for the rates.
    given = vars(options) | {"censored": censored, "priors": None, "sojourns": None}
    recipe = Recipe.of(data, *read_rates(options), given)
    model = model_following(recipe)
    fitter = fitter_of(model)
    if options.out:  # Whatever would stop the writing should come before the wait.
        _check_folder(options.out)
        outputs = [options.out / name for name in _outputs(fitter.design)]
        streams.protect_inputs(outputs, [options.data, streams.chain_file(options)])
        pack_design(fitter.design)
    folds = 5 if options.folds is None else options.folds
    holding = Holding(by=options.validate, horizon=options.horizon, folds=folds)
    if options.validate:
        choose_split(
            [fitter.prepared], holding, 1, Origin(recipe, fitter.prepared, "gls", "duration").column
        )
    elif options.horizon is not None or options.folds is not None:
        raise InputError("--horizon and --folds are for held-out scores, so they need --validate.")
    result = _estimate(model, options)
    fits = [result]
    if (options.method, options.weights) != ("gls", "duration"):
        try:
            fits.insert(0, model.fit_gls())
        except InputError as error:  # The baseline needs more rows than a posterior does.
            cause = explain(error)
            warn(f"The paper's GLS cannot be fitted, so the comparison leaves it out. {cause}")
    comparison = compare(*fits, prob=options.prob)
    diagnosis = list(result.diagnose())
    held = _validate(result, holding, options) if options.validate else None
    held = held and reworded(held, voice)
    if options.out:
        known = list(map(in_full, diagnosis))
        rates = model.rates_fit or model.environment
        notices = [warning("input", text) for text in voice.said if text not in known]
        findings = as_page(diagnosis, Flags(options, in_report=True), notices)
        render = partial(render_report, fits, rates, findings, held, options.prob)
        _write(result, options, render, spellings)
    shown = [printable(f"{options.formula}: {fitter.design.describe()}")]
    effects = result.effects(prob=options.prob)
    shown.append(as_text(f"Average drift in each state, by {result.label}", [effects]))
    if options.lumps:
        shown.append(as_text("Lumps", [result.lumps(options.prob)]))
    brief = in_brief(diagnosis, voice, voice.said)
    shown.append(in_detail(diagnosis, voice) if options.details else brief)
    if held:
        shown.append(repr(held))
    if options.autocorrelation:
        shown.append(as_text("Autocorrelation", [result.autocorrelation(options.prob)]))
    shown.append(as_text(*tables_of(comparison)))
    if differ_in_link(fits):
        shown.append(as_text(*tables_of(compare(result, prob=options.prob))))
    if model.rates_fit:
        shown.append(as_text(*tables_of(model.rates_fit)))
    if options.out:
        shown.append(f"Wrote {', '.join(_outputs(fitter.design))} to {options.out}.")
    print(*shown, sep="\n\n")


def _validate(result: Fit, holding: Holding, options: Namespace) -> Validation | None:
    seed = 1 if options.seed is None else options.seed
    try:
        return result.validate(*holding, seed=seed, progressbar=sys.stderr.isatty())
    except InputError as error:  # The fit is finished, and is worth having without its scores.
        warn(f"There are no held-out scores. {explain(error)}")
        return None


def _write(
    result: Fit, options: Namespace, render: Callable[[], str], spellings: Spellings
) -> None:
    try:
        page = render()
    except Exception as error:  # The fit is finished, and must be saved whatever else fails.
        message = f"The report could not be made. {explain(error)}"
        warn(message)
        page = f'<!DOCTYPE html>\n<meta charset="utf-8">\n<p>{escape(worded(message))}</p>\n'
    options.out.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:  # No file is replaced until all are complete.
        paths = (options.out / name for name in _outputs(fitted_of(result).design))
        saved, summary, report, *more = (stack.enter_context(replacing(path)) for path in paths)
        for path in more:
            table = result.levels(options.prob).reset_index(allow_duplicates=True)
            streams.write_text(path, streams.as_csv(streams.respelt(table, spellings)))
        result.save(saved)
        streams.write_text(summary, streams.as_csv(result.summary(options.prob).reset_index()))
        report.write_text(page, encoding="utf-8")


def _check_folder(folder: Path) -> None:
    nearest = next(path for path in (folder, *folder.resolve().parents) if path.exists())
    if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
        raise InputError(f"--out {folder} cannot be used: {nearest} is not a writable folder.")


def _estimate(model: Model, options: Namespace) -> Fit:
    if options.method == "gls":
        return model.fit_gls(options.weights)
    if options.method == "mle":
        return model.fit_mle(options.likelihood, progressbar=sys.stderr.isatty())
    return model.fit(
        options.likelihood,
        method="nuts" if options.method == "bayes" else "laplace",
        progressbar=sys.stderr.isatty(),
        **{
            name: getattr(options, name)
            for name in ("draws", "chains", "thin", "target_accept", "seed")
        },
    )


def intervals(options: Namespace, voice: Flags) -> None:
    """Write a log's intervals."""
    streams.protect_inputs([options.out], [options.data])
    names = inspect.signature(cut_log).parameters.keys() - {"log"}
    log, spellings = streams.read_data(options)
    rows = cut_log(log, **{name: getattr(options, name) for name in names})
    streams.emit(streams.respelt(rows, spellings), options.out)


def predict(options: Namespace, voice: Flags) -> None:
    """Write the new rows with their predictions, or their totals."""
    streams.protect_inputs([options.out], [options.fit, options.data])
    result = load(options.fit)
    data, spellings = streams.read_data(options)
    how = {name: getattr(options, name) for name in ("prob", "seed", "interval", "by")}
    table = result.predict(data, **how)
    if options.by:
        data = table.index.to_frame()
    while set(table) & set(data):
        table = table.add_prefix("predicted_")
    streams.emit(pd.concat([streams.respelt(data, spellings), table], axis=1), options.out)


def simulate(options: Namespace, voice: Flags) -> None:
    """Write simulated rows."""
    if (streams.chain_file(options) is None) != (options.beta is None):
        raise InputError(
            "Give --rates and --beta together, or neither for the paper's example. "
            "--probabilities can take the place of --rates."
        )
    if options.data and options.rows is not None:
        raise InputError("Give --data or --rows, not both: the data set the number of rows.")
    streams.protect_inputs([options.out], [streams.chain_file(options), options.beta, options.data])
    rows = 600 if options.rows is None else options.rows
    rng = make_rng(options.seed)
    check_count("rows", rows)
    env = streams.read_environment(options)
    data, spellings = streams.read_data(options) if options.data else (None, {})
    if env is None:
        if choose_family(options.family).link.is_log:
            raise InputError(
                f"--family {options.family} needs --rates, and a --beta on the log scale."
            )
        env = datasets.paper_environment()
        beta = datasets.paper_truth()["beta"]
        if data is None:
            data = datasets.paper_design(rows, rng)
            if options.period:
                data["duration"] = np.ceil(data["duration"] / options.period) * options.period
    else:
        beta = streams.read_matrix(options.beta, options)
        for name in beta.columns:
            beta[name] = quantity(beta, name)
        if beta.iloc[:, 0].dtype.kind == "O":
            beta = beta.set_index(beta.columns[0])
    n = rows if data is None else None
    start = options.start and env.states[find_states("start", options.start, env.states)[0]]
    names = "formula family exact_entry inactive power spread period unit autocorrelation"
    given = {name: getattr(options, name) for name in names.split()}
    given["lumps"] = by_name("--lumps", options.lumps) or None
    table = simulate_rows(env, beta, options.sigma, data, n=n, start=start, seed=rng, **given)
    streams.emit(streams.respelt(table, spellings), options.out)
