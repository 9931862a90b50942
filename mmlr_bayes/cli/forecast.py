"""The `forecast` command."""

import sys
from argparse import Namespace
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import pandas as pd

from mmlr_bayes._helpers.arguments import check_probability
from mmlr_bayes._helpers.atomic import replacing
from mmlr_bayes.cli import streams
from mmlr_bayes.cli.arguments import by_name
from mmlr_bayes.cli.wording import Flags
from mmlr_bayes.design.design import Design
from mmlr_bayes.errors import InputError
from mmlr_bayes.forecasting.options import columns_read, read_values, start_column
from mmlr_bayes.loading import load
from mmlr_bayes.results.fit import fitted_of
from mmlr_bayes.results.forecast import Forecast, as_printed
from mmlr_bayes.tables.columns import fold

_FIGURES = ("estimate", "sd", "lower", "upper")


def run(options: Namespace, voice: Flags) -> None:
    """Print a forecast, and write its figures and its plot if they are asked for."""
    check_probability("prob", options.prob)
    streams.protect_inputs([options.out, options.plot], [options.fit, options.data])
    if options.plot and options.plot.suffix.lower() not in streams.PICTURES:
        raise InputError(f"--plot {options.plot} must end in {', '.join(streams.PICTURES)}.")
    if options.plot and options.out and options.plot.resolve() == options.out.resolve():
        raise InputError("--out and --plot name the same file. Give each its own.")
    fit = load(options.fit)
    design = fitted_of(fit).design
    values = options.values and by_name("--values", options.values)
    if values:
        read_values(values, design.layout)
    scenarios = _scenarios(design, options.scenario)
    data, spellings = streams.read_data(options)
    # The columns that the model computes with stay numbers.
    numeric = {
        fold(name) for name in (*columns_read(design), start_column(design), options.weights)
    }
    labels = {name: spelt for name, spelt in spellings.items() if name not in numeric}
    future = fit.forecast(
        streams.respelt(data, labels),
        options.horizon,
        discount=options.discount,
        scenarios=scenarios,
        advance=by_name("--advance", options.advance),
        draws=options.draws,
        seed=options.seed,
        progressbar=sys.stderr.isatty(),
        by=options.by,
        weights=options.weights,
        fresh_start=options.fresh_start,
    )
    print(as_printed(future, options.baseline, values, options.prob, voice))
    if options.out:
        figures = _figures(future, options.baseline, values, options.prob)
        streams.emit(streams.respelt(figures, spellings), options.out)
    if options.plot:
        with replacing(options.plot) as temporary:
            figure = future.plot(prob=options.prob)
            figure.savefig(temporary, format=options.plot.suffix[1:].lower(), dpi=150)
        print(f"Drew the forecast in {options.plot}.")


def _scenarios(design: Design, given: list[tuple[str, Any]] | None) -> dict[str, Any] | None:
    scenarios = {}
    for name, setting in given or ():
        if name in scenarios:
            raise InputError(f"--scenario names {name!r} twice. Give each once.")
        texts = by_name(f"--scenario {name}", setting)
        scenarios[name] = dict(_setting(design, key, text) for key, text in texts.items())
    return scenarios or None


def _setting(design: Design, key: str, text: str) -> tuple[Any, Any]:
    """Read a column and its value, or a pair of states and their rate's factor."""
    if ":" not in key or key in columns_read(design):
        return key, _value(design, key, text)
    pair = tuple(_among(state.strip(), design.layout.states) for state in key.split(":"))
    try:
        return pair, float(text)
    except ValueError:  # The forecast says what is wrong with the text.
        return pair, text


def _value(design: Design, column: str, text: str) -> Any:
    """Read a scenario's value as the fitted rows have such values."""
    if column not in [*columns_read(design), design.layout.varying]:
        is_start = column in ("start", start_column(design))
        return _among(text, design.layout.states) if is_start else text
    known = design.data[column]
    with suppress(ValueError):  # The forecast says what is wrong with the text.
        if known.dtype.kind in "if":
            return int(text) if text.lstrip("+-").isdecimal() else float(text)
        if known.dtype.kind == "M":
            return pd.Timestamp(text, tz=getattr(known.dtype, "tz", None))
        if known.dtype.kind == "m":
            return pd.Timedelta(text)
    if known.dtype.kind == "b":
        return {"true": True, "1": True, "false": False, "0": False}.get(text.lower(), text)
    return _among(text, known.unique())


def _among(text: str, labels: Iterable[Any]) -> Any:
    alike = [label for label in labels if fold(label) == fold(text)]
    alike = [label for label in alike if str(label) == text] or alike
    return alike[0] if len(alike) == 1 else text


def _figures(future: Forecast, baseline: Any, values: Any, prob: float) -> pd.DataFrame:
    """Put every figure in one table. A difference has its `baseline` filled in."""
    index = future.total().index
    names = list(index.unique(0))
    keys = ["scenario", "by"][: index.nlevels]
    tables = []
    for base in [None, names[0] if baseline is None else baseline][: len(names)]:
        found = {"total": future.total(base, prob=prob)}
        if values:
            found["values"] = future.total(base, values, prob)
        found |= {"time": future.time(base, prob)}
        for quantity, table in found.items():
            table = table.rename_axis([*keys, "state"][: table.index.nlevels])
            table = table.reset_index().astype(dict.fromkeys(table.index.names, object))
            tables.append(table.assign(quantity=quantity, baseline=base or ""))
    whole = pd.concat(tables, ignore_index=True)[
        ["quantity", *keys, "baseline", "state", *_FIGURES]
    ]
    return whole.rename(columns={"by": index.names[-1]})
