"""The command line's grammar and help."""

import re
from argparse import (
    Action,
    ArgumentParser,
    ArgumentTypeError,
    BooleanOptionalAction,
    RawDescriptionHelpFormatter,
)
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NoReturn, TypeVar

from mmlr_bayes._version import __version__
from mmlr_bayes.errors import InputError, warn
from mmlr_bayes.estimators.choice import AUTO, LIKELIHOODS
from mmlr_bayes.estimators.gls import WEIGHTS
from mmlr_bayes.families import FAMILIES

_T = TypeVar("_T")
_FAMILY: dict[str, Any] = {
    "choices": list(FAMILIES),
    "default": "gaussian",
    "help": "the noise (gaussian); the others put the coefficients on the log scale",
}
_EXAMPLES = {
    "demo": ["demo"],
    "simulate": [
        "simulate --rows 600 --seed 1 --out data.csv",
        "simulate --rates rates.csv --beta beta.csv --sigma 2 --rows 100",
    ],
    "fit": [
        'fit data.csv --formula "y ~ x1 + x2" --method gls',
        'fit data.csv --formula "y ~ x1 + x2" --rates rates.csv --out results',
        'fit data.csv --formula "y ~ x1 + x2" --likelihood auto --groups day --out results',
        'fit data.csv --formula "y ~ x1 + x2" --method laplace --groups id --validate',
        'fit log.xlsx --formula "kwh ~ load" --duration hours --start mode --end state',
        'fit rows.csv --formula "y ~ 1" --exact-entry dead --covariates "~ age" --family gamma',
        'fit rows.csv --formula "y ~ 1" --groups id --priors weak --covariates "well:ill=~ age"',
        'fit rows.csv --formula "y ~ 1" --phases 2 --unit id --time day --likelihood robust',
    ],
    "intervals": [
        "intervals visits.csv --unit patient --time year --total cost --keep age --out rows.csv"
    ],
    "predict": [
        "predict results/fit.nc new.csv --prob 0.9 --out predictions.csv",
        "predict results/fit.nc new.csv --interval mean",
    ],
    "forecast": [
        "forecast results/fit.nc patients.csv --horizon 10 --discount 0.03",
        "forecast results/fit.nc patients.csv --horizon inf --advance age=1 \\\n"
        "    --scenario usual:treated=0 --scenario new:treated=1 --values well=1,ill=0.7",
    ],
}


class _Parser(ArgumentParser):
    """Where argparse keeps a flag's last value, this adds lists up, and warns of other losses."""

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        self._given: dict[Action, list[Any]] = {}
        if args and {"--dayfirst", "--no-dayfirst"} <= set(args):
            warn("--dayfirst and --no-dayfirst contradict each other. Only the last counts.")
        return super().parse_known_args(args, namespace)

    def _get_values(self, action: Action, arg_strings: list[str]) -> Any:
        value = super()._get_values(action, arg_strings)
        given = self._given.setdefault(action, [])
        is_new = value not in given
        if is_new:
            given.append(value)
        if isinstance(action, self._registry_get("action", "extend")):
            return value if is_new else []
        if isinstance(action, self._registry_get("action", "append")):
            return value
        if action.type in (_names, _pairs, _amounts, _formula):
            return [item for items in given for item in items]
        if len(given) > 1:  # This is no error, since scripts add flags to override their own.
            warn(
                f"{action.option_strings[0]} takes one value, but is given several. Only the last "
                "counts."
            )
        return value

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"mmlr-bayes: error: {message}. See '{self.prog} --help'.\n")


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _count_or_text(text: str) -> int | str:
    try:
        return int(text)
    except ValueError:
        return text


def by_name(flag: str, pairs: Iterable[tuple[Any, _T]] | None) -> dict[Any, _T]:
    """Gather a flag's named values. A name may be repeated only with the same value."""
    found: dict[Any, _T] = {}
    for name, value in pairs or ():
        if name in found and found[name] != value:
            shown = ":".join(name) if isinstance(name, tuple) else name
            raise InputError(f"{flag} names {shown!r} twice, with different values. Give it once.")
        found[name] = value
    return found


def _help_layout(examples: list[str]) -> dict[str, Any]:
    epilog = "examples:\n" + "\n".join(f"  mmlr-bayes {line}" for line in examples)
    return {"epilog": epilog, "formatter_class": RawDescriptionHelpFormatter, "allow_abbrev": False}


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _column_or_none(text: str) -> str | None:
    return None if text.lower() == "none" else text


def _pairs(text: str) -> list[list[str]]:
    pairs = [[name.strip() for name in pair.split(":")] for pair in text.split(",")]
    if any(len(pair) != 2 or "" in pair for pair in pairs):
        raise ArgumentTypeError(f"{text!r} must have the form from:to,from:to")
    return pairs


def _label_and_states(text: str) -> tuple[str, list[str]]:
    label, _, states = text.partition("=")
    if not (label.strip() and states.strip()):
        raise ArgumentTypeError(f"{text!r} must have the form label=state,state")
    return label.strip(), _names(states)


def _jump(text: str) -> Any:
    return tuple(_pairs(text)[0]) if ":" in text else text.strip()


def _jumps(text: str) -> list[Any]:
    return [_jump(item) for item in text.split(",")]


def _amounts(text: str) -> list[tuple[Any, float]]:
    try:
        items = [item.rsplit("=", 1) for item in text.split(",")]
        return [(_jump(name), float(amount)) for name, amount in items]
    except ValueError:
        raise ArgumentTypeError(f"{text!r} must have the form from:to=5,state=15") from None


def _settings(text: str) -> list[tuple[str, str]]:
    """Split at the commas that begin another ``name=``, so that a value may hold one."""
    items = [item.partition("=") for item in re.split(r",(?=[^,=]*=)", text)]
    if not all(name.strip() and value.strip() for name, _, value in items):
        raise ArgumentTypeError(f"{text!r} must have the form name=value,name=value")
    return [(name.strip(), value.strip()) for name, _, value in items]


def _numbers(text: str) -> list[tuple[str, float]]:
    try:
        return [(name, float(value)) for name, value in _settings(text)]
    except ValueError:
        raise ArgumentTypeError(f"{text!r} must have the form name=1,name=0.5") from None


def _scenario(text: str) -> tuple[str, list[tuple[str, str]]]:
    """Without a name of its own, a scenario is called by what it sets."""
    name, _, rest = text.partition(":")
    if "=" in name:
        return text.strip(), _settings(text)
    return name.strip(), _settings(rest) if rest.strip() else []


def _formula(text: str) -> list[str]:
    """Make a list of one, so that the formulas of a repeated flag add up."""
    return [text]


def make_parser() -> ArgumentParser:
    """Describe every command."""
    parser = _Parser(
        prog="mmlr-bayes",
        description="Markov-modulated linear regression.",
        **_help_layout([lines[0] for lines in _EXAMPLES.values()]),
    )
    parser.add_argument("--version", action="version", version=f"mmlr-bayes {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str) -> ArgumentParser:
        layout = _help_layout(_EXAMPLES[name])
        return commands.add_parser(name, help=text, description=text, **layout)

    _fit_options(command("fit", "fit a model to a file, and compare it with the paper's GLS"))

    _interval_options(command("intervals", "turn a log of records into one row for each interval"))

    predict = command("predict", "predict new rows from a saved fit")
    predict.add_argument("fit", type=Path, help="a fit.nc written by 'fit --out'")
    predict.add_argument("data", type=Path, help="the new rows")
    predict.add_argument("--prob", type=float, default=0.95, help="interval probability (0.95)")
    predict.add_argument(
        "--interval",
        choices=["response", "mean"],
        default="response",
        help="for the response itself, or for its expected value (response)",
    )
    predict.add_argument(
        "--by", action="append", metavar="NAME", help="give each value's total; repeatable"
    )
    predict.add_argument("--seed", type=int, help="by default, the fit's own")
    predict.add_argument("--out", type=Path, metavar="FILE", help="a CSV; by default, print")
    _file_options(predict)

    _forecast_options(command("forecast", "forecast the total for some rows, from a saved fit"))

    simulate = command("simulate", "simulate data; by default, the paper's large-sample design")
    _rate_options(simulate, "the rate matrix; needs --beta", "the labels of a bare matrix")
    simulate.add_argument(
        "--beta",
        type=Path,
        metavar="FILE",
        help="a row for each term, named in the first column, and a column for each state",
    )
    simulate.add_argument("--sigma", type=float, default=1.0, help="the noise (1)")
    simulate.add_argument(
        "--spread", type=float, help="the sd of the levels of (1 | id) in --formula"
    )
    simulate.add_argument("--family", **_FAMILY)
    simulate.add_argument("--power", type=float, help="for tweedie (1.5)")
    simulate.add_argument(
        "--lumps", type=_amounts, metavar="A:B=5,C=15", help="amounts at jumps, or at entries"
    )
    _state_options(simulate.add_argument)
    simulate.add_argument("--start", metavar="STATE", help="by default, drawn from the long run")
    simulate.add_argument(
        "--unit", metavar="NAME", help="a column of --data; each unit's rows share one path"
    )
    simulate.add_argument(
        "--autocorrelation", type=float, nargs=2, metavar=("SHARE", "SCALE"), help="needs --unit"
    )
    simulate.add_argument("--rows", type=int, help="the number of rows (600)")
    simulate.add_argument("--data", type=Path, metavar="FILE", help="regressors and durations")
    simulate.add_argument("--formula", help="by default, y on every column of --data")
    simulate.add_argument("--seed", type=int, help="makes the data reproducible")
    simulate.add_argument("--out", type=Path, metavar="FILE", help="a CSV; by default, print")
    _file_options(simulate)

    demo = command("demo", "fit the paper's example both ways, and save a figure")
    demo.add_argument(
        "--out", type=Path, default=Path("demo.png"), metavar="FILE", help="the figure (demo.png)"
    )
    demo.add_argument("--draws", type=int, default=1000, help="draws in each of 4 chains (1000)")
    return parser


def _fit_options(parser: ArgumentParser) -> None:
    parser.add_argument("data", type=Path, help="a CSV, TSV, Excel or Parquet file")
    parser.add_argument("--formula", required=True, help='such as "y ~ x1 + x2"')
    _rate_options(
        parser,
        "the rate matrix; by default, estimated from the data",
        "the labels of a bare matrix, or the states whose rates to estimate",
    )
    parser.add_argument(
        "--method",
        choices=["gls", "mle", "bayes", "laplace"],
        default="bayes",
        help="the estimator (bayes)",
    )
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="write fit.nc, summary.csv and report.html here"
    )
    parser.add_argument("--details", action="store_true", help="print every finding in full")
    add = parser.add_argument_group("columns").add_argument
    add("--duration", default="duration", metavar="NAME", help="the length of each row (duration)")
    add("--start", default="start", type=_column_or_none, metavar="NAME", help="or 'none' (start)")
    add("--end", default="end", type=_column_or_none, metavar="NAME", help="or 'none' (end)")
    add("--time-unit", metavar="UNIT", help="the rates' unit, if durations are time spans")
    add("--groups", action="append", metavar="NAME", help="rows with one value may be dependent")
    add("--blocks", type=int, metavar="N", help="join neighbours in time into N larger groups")
    add("--autocorrelation", action="store_true", help="for predictions; needs rows in order")
    add("--dropna", action="store_true", help="leave out rows with missing values")
    add = parser.add_argument_group("the chain").add_argument
    _state_options(add)
    add(
        "--censored",
        type=_label_and_states,
        action="append",
        metavar="LABEL=A,B",
        help="an end label that stands for any of these states; repeatable",
    )
    add("--allowed", type=_pairs, metavar="A:B,B:A", help="the transitions to estimate (all)")
    add(
        "--covariates",
        type=_formula,
        metavar="FORMULA",
        help='for the log rates: "~ age", or "well:ill=~ age" for one transition; repeatable',
    )
    add(
        "--priors",
        action="append",
        metavar="PRIOR",
        help='for the rates: weak, "well:ill=LogNormal(mu=-2, sigma=0.5)" or '
        '"slopes=Normal(sigma=1)"; repeatable',
    )
    add("--phases", type=int, choices=[1, 2], help="2 lets stays have memory; needs gls or robust")
    add(
        "--discrete", action="store_true", help="estimate probabilities for one --period, not rates"
    )
    add("--fresh-start", action="store_true", help="each unit is first seen as a stay begins")
    add("--unit", action="append", metavar="NAME", help="a row's patient or machine; repeatable")
    add("--time", metavar="NAME", help="when a row starts; with --unit, it links the rows")
    add = parser.add_argument_group("model and estimator").add_argument
    add("--family", **_FAMILY)
    add("--power", type=float, help="for tweedie, between 1 and 2 (estimated)")
    add(
        "--lumps",
        type=_jumps,
        action="extend",
        metavar="A:B,C",
        help="estimate an amount at each jump from A to B, and at each entry to C",
    )
    add("--shared", action="append", metavar="TERM", help="the same in every state; repeatable")
    add("--noise", metavar="FORMULA", help='a formula for log sigma, such as "~ x1"')
    add("--noise-by-state", action="store_true", help="give each state its own sigma")
    add("--weights", choices=list(WEIGHTS), default="duration", help="for gls (duration)")
    add(
        "--likelihood",
        choices=[*LIKELIHOODS, AUTO],
        default="exact",
        help="for the others (exact); robust and auto are for bayes and laplace",
    )
    add("--draws", type=int, default=1000, help="draws in each chain (1000)")
    add("--chains", type=int, default=4, help="for bayes (4)")
    add("--thin", type=int, help="for bayes (automatic)")
    add("--target-accept", type=float, metavar="P", help="for bayes (automatic)")
    add("--seed", type=int, help="makes the fit reproducible")
    add("--prob", type=float, default=0.95, help="interval probability (0.95)")
    add = parser.add_argument_group("scores on held-out rows").add_argument
    by: dict[str, Any] = {"nargs": "?", "const": "groups", "choices": ["groups", "time", "next"]}
    add("--validate", help="hold out whole groups (the default), or the later rows", **by)
    add("--horizon", type=float, help="predict stretches of about this length, and not single rows")
    add("--folds", type=_count_or_text, help="their number (5), or a column that names them")
    _file_options(parser)


def _forecast_options(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("fit", type=Path, help="a fit.nc written by 'fit --out'")
    add("data", type=Path, help="a row for each unit as it is now, with its start state")
    add("--horizon", type=float, required=True, help="in the unit of the durations, or inf")
    add("--discount", type=float, default=0.0, help="0.03 for 3%% in each unit of time (0)")
    add(
        "--scenario",
        type=_scenario,
        action="append",
        metavar="NAME:COLUMN=VALUE,...",
        help="the columns that a scenario sets, or a bare name to set none; FROM:TO=0.5 multiplies "
        "a rate; repeatable",
    )
    add("--by", metavar="NAME", help="give the figures for each value of this column")
    add("--weights", metavar="NAME", help="the number of units that each row stands for")
    fresh = "whether the rows start as a stay begins (as in the fit)"
    add("--fresh-start", action=BooleanOptionalAction, help=fresh)
    add("--baseline", metavar="NAME", help="the scenario that the others differ from (the first)")
    numbers: dict[str, Any] = {"type": _numbers, "action": "extend"}
    add("--advance", metavar="COLUMN=1,...", help="growth in a unit of time", **numbers)
    add("--values", metavar="STATE=1,...", help="also add up these worths of time", **numbers)
    add("--prob", type=float, default=0.95, help="interval probability (0.95)")
    add("--draws", type=int, help="4000 for a few distinct rows, and 1000 for many")
    add("--seed", type=int, help="by default, the fit's own")
    add("--out", type=Path, metavar="FILE", help="also write the figures to a CSV")
    add("--plot", type=Path, metavar="FILE", help="also draw the forecast in a PNG, PDF or SVG")
    _file_options(parser)


def _state_options(add: Any) -> None:
    add("--exact-entry", type=_names, metavar="A,B", help="states that end a row when entered")
    add("--inactive", type=_names, metavar="A,B", help="states in which nothing accumulates")
    add("--period", type=float, metavar="LENGTH", help="a state holds for a whole one")


def _interval_options(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("data", type=Path, help="the log: a record for each time that a unit was seen")
    add("--unit", action="append", metavar="NAME", help="the patient or machine; repeatable")
    add("--time", default="time", metavar="NAME", help="when it was seen (time)")
    add("--state", default="state", metavar="NAME", help="its state then (state)")
    add("--total", metavar="NAME", help="a running total, whose change is the response")
    add("--amount", metavar="NAME", help="or an amount for each step")
    add(
        "--amount-covers",
        choices=["previous", "next"],
        default="previous",
        help="the step that an amount belongs to (previous)",
    )
    add("--regressors", type=_names, default=[], metavar="A,B", help="averaged over each interval")
    add("--keep", type=_names, default=[], metavar="A,B", help="copied from its first record")
    add("--time-unit", metavar="UNIT", help="of the durations, unless the times are numbers")
    add("--timezone", metavar="ZONE", help="of clock times that carry none")
    add("--steps", type=int, default=1, help="the steps in each interval (1)")
    add(
        "--max-gap",
        type=_number_or_text,
        metavar="LENGTH",
        help="no interval spans a longer step; a number, or a length such as 5min",
    )
    add(
        "--duplicates",
        choices=["error", "first", "last"],
        default="error",
        help="which record of one time to keep; their amounts are added (error)",
    )
    add("--drop-repeats", action="store_true", help="count a record that was copied only once")
    add("--sojourns", action="store_true", help="add the time in each state, as recorded")
    add("--out", type=Path, metavar="FILE", help="a CSV; by default, print")
    _file_options(parser)


def _rate_options(parser: ArgumentParser, rates: str, states: str) -> None:
    add = parser.add_mutually_exclusive_group().add_argument
    add("--rates", type=Path, metavar="FILE", help=rates)
    instead = "or the matrix of probabilities for one --period (1)"
    add("--probabilities", type=Path, metavar="FILE", help=instead)
    parser.add_argument("--states", type=_names, metavar="A,B,C", help=states)


def _file_options(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("reading files (detected unless ambiguous)").add_argument
    add("--encoding", help="such as cp1250")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: '.' or ','")
    add("--separator", metavar="CHAR", help="between the data's fields")
    add("--dayfirst", action=BooleanOptionalAction, help="whether 01/02/2024 is in February")
    add("--header", type=int, metavar="LINE", help="the line of the data's column names")
    add("--sheet", metavar="NAME", help="the data's sheet in a workbook")
    add("--rates-sheet", metavar="NAME", help="the rates' sheet in a workbook")
    add("--missing", type=_names, metavar="NA,-", help="the cells that mean a missing value")
    add("--match-case", action="store_true", help="keep apart names that differ in case")
