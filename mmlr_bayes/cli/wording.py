"""Say the library's messages and remedies in the command line's words, and each warning once."""

import ast
import shlex
import sys
from argparse import Namespace
from collections.abc import Mapping
from typing import Any

from mmlr_bayes.checks.advice import Voice
from mmlr_bayes.errors import worded

_PLOTS = {
    "plot_predictive() and plot_residuals()": "the predictive checks",
    "plot_residuals()": "the plot of the residuals",
    "plot_trace()": "the traces",
    "rates.plot()": "the plot of the rates",
}
_METHODS = {
    "fit()": "--method bayes",
    "fit_gls()": "--method gls",
    "method='nuts'": "--method bayes",
    "method='laplace'": "--method laplace",
}
# These flags take one item each time, as an item may hold a comma.
_REPEATED = {"groups", "shared", "unit"}


class Flags(Voice):
    """Words messages for a command or for its report. `said` lists the warnings printed so far."""

    more = "--details gives the evidence and the full advice."

    def __init__(self, options: Namespace, *, in_report: bool = False) -> None:
        self._given = vars(options)
        self._where = "in the report that 'fit --out' writes"
        if options.command == "fit" and options.out:
            self._where = "below" if in_report else "in report.html"
        self.said: list[str] = []

    def __call__(self, message: str) -> str:
        """Name flags in place of the options and calls that a message marks."""
        return worded(message, self._mention)

    def options(self, options: Mapping[str, Any]) -> str:
        """Word some options of a model."""
        flags = " ".join(_flag(k, value) for k, value in options.items() if k != "environment")
        if "environment" not in options:
            return flags
        if self._given.get("probabilities"):
            period = self._given["period"] or 1
            return (
                f"--discrete --period {period:g} {flags}".strip() + " (leave out --probabilities)"
            )
        return f"{flags} (leave out --rates)".strip()

    def step(self, remedy: Mapping[str, Any], refit: str) -> tuple[str, str]:
        """Return an instruction and its flags."""
        return "run the command again with:", f"{refit} {self.options(remedy)}".strip()

    def _mention(self, mention: str) -> str:
        if "¦" in mention:
            own = "--probabilities" if self._given.get("probabilities") else "--rates"
            return mention.partition("¦")[2].replace("leave out --rates", f"leave out {own}")
        if mention in _PLOTS:
            return f"{_PLOTS[mention]} {self._where}"
        if mention in _METHODS:
            return _METHODS[mention]
        if mention.startswith("fit("):  # Its first argument is a likelihood.
            flag = "--likelihood " + mention.split("'")[1]
            keeps = ("bayes",) if "nuts" in mention else ("bayes", "laplace")
            return flag if self._given.get("method") in keeps else f"--method bayes {flag}"
        name, _, value = mention.partition("=")
        try:
            return _flag(name, ast.literal_eval(value))
        except (ValueError, SyntaxError):  # There is no value, or it is a label such as a date.
            return f"{_flag(name, True)} {value}".strip()

    def warn(self, message: str, final: bool) -> None:
        """Print a new warning. A final one is left to the result, which shows it."""
        if not final and message not in self.said:
            self.said.append(message)
            print(f"warning: {self(message)}", file=sys.stderr, flush=True)


def _flag(name: str, value: Any) -> str:
    flag = name.replace("_", "-")
    if name == "fresh_start" and not value:
        return "(leave out --fresh-start)"
    if isinstance(value, bool):
        return f"--{flag}" if value else f"--no-{flag}"
    if name in _REPEATED and isinstance(value, list | tuple):
        return " ".join(_flag(name, item) for item in value)
    if name in {"lumps", "noise", "period"} and not value:
        return f"(leave out --{flag})"
    return f"--{flag} {_value(value)}"


def _value(value: Any) -> str:
    """Write a value as a shell would take it. Text is always in quotes, as it is in Python."""
    if isinstance(value, Mapping):
        return ",".join(f"{_value(key)}={_value(item)}" for key, item in value.items())
    if isinstance(value, list | tuple):
        return ("," if isinstance(value, list) else ":").join(map(_value, value))
    if isinstance(value, str) and "'" in value and not set(value) & set('"$`\\!'):
        return f'"{value}"'
    if isinstance(value, str):
        return shlex.quote(value) if "'" in value else f"'{value}'"
    return "none" if value is None else str(value)
