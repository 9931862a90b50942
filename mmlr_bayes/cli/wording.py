"""Say the library's messages in the command line's words, and each once."""

from __future__ import annotations

import re
import sys
from argparse import Namespace

_PHRASES = {
    r"censored=\{'still': \['?(.*?)'?\]\}": r'--censored "still=\1"',
    r" In Python, (?:pandas|read_table).*$": "",
    r"read the file with read_table, which takes off the currency": "name it with decimal=",
    r"Read it with pandas or polars, and give Model the frame": "Split it, or work in Python",
    r"For a matrix P over a step h these are .*": "Or leave out --rates to estimate them.",
    r"name the states with Environment\(.*?\)": "name the states with states=",
    r"pass states=(\S.*) to Environment": r"pass states=\1",
    r"estimate them with environment=None": "leave out --rates to estimate them",
    r"Give the model the result of estimate_rates with": "Pass",
    r"Give estimate_rates": "Pass",
    r"give estimate_rates all": "list all",
    r"fit\('robust'\) or fit_gls\(\)": "--likelihood robust or --method gls",
    r"fit\(\) with likelihood=": "--method bayes and likelihood=",
    r"fit\('robust'\)": "--method bayes --likelihood robust",
    r"see prior_sensitivity\(\)": "priors are set in Python",
    r"method='nuts'|\bfit\(\)(?: with NUTS)?": "--method bayes",
    r"method='laplace'": "--method laplace",
    r"\bfit_gls\b(?:\(\))?": "--method gls",
    r"See prior_sensitivity\(\), and set priors= from what you know": "Set priors in Python",
    r"give a prior": "in Python give a prior",
    r"(?:with )?fit\(marginalize=False\)": "the explicit route in Python",
}
_PLOTS = {
    r"plot_predictive\(\) and plot_residuals\(\)": "the predictive checks",
    r"plot_residuals\(\)": "the plot of the residuals",
    r"plot_trace\(\)": "the traces",
    r"rates\.plot\(\)": "the plot of the rates",
}
# Remedies for a command that lacks the option.
_LEFT_OUT = {
    "states": r", or name the states with states=",
    "censored": r" An end that stands for several states goes in censored=\.",
}
_VALUE = r"True|False|None|'[^']*'|\[[^]]*\]|\d+(?:\.\d+)?"
# Quoted text and calls are the user's labels and formulas, and match only to be passed over.
_OPTION = re.compile(
    rf"""(?<!\w)'[^']*'(?!\w)|"[^"]*"|\w\([^()]*\)|(?<![\w/\\.-])(?:([a-z_]+)=({_VALUE})?"""
    r"|([a-z]+_[a-z_]+(?= [a-z])|^[a-z]+(?= (?:names|must|has|needs) )))"
)


class Voice:
    """Rewrites messages, and prints warnings as they come. `said` lists those."""

    def __init__(self, options: Namespace) -> None:
        self._options = options
        self.said: list[str] = []

    def __call__(self, message: str, *, in_report: bool = False) -> str:
        """Rewrite the library's calls and ``name=value`` remedies as this command's flags."""
        given = vars(self._options)
        where = "in the report that 'fit --out' writes"
        if given["command"] == "fit" and given["out"]:
            where = "below" if in_report else "in report.html"
        for pattern, plot in _PLOTS.items():
            message = re.sub(pattern, f"{plot} {where}", message)
        for pattern, phrase in _PHRASES.items():
            message = re.sub(pattern, phrase, message)
        if given.get("method") in ("bayes", "laplace"):  # Either takes the robust likelihood.
            message = message.replace("--method bayes --likelihood", "--likelihood")
        for name in _LEFT_OUT.keys() - given:
            message = re.sub(_LEFT_OUT[name], "", message)
        return _OPTION.sub(self._flag, message)

    def _flag(self, match: re.Match[str]) -> str:
        name, value = match[1] or match[3], match[2] or ""
        if name not in vars(self._options):
            return match[0]
        option = f"--{name.replace('_', '-')}"
        spelled = {"True": option, "False": f"--no-{option[2:]}", "None": f"{option} none"}
        if value.startswith("["):
            value = re.sub(r"\(([^(),]+), ([^(),]+)\)", r"\1:\2", value)  # A pair of states.
            value = re.sub(r"[\[\]]|(?<=,) ", "", value)
        return spelled.get(value, f"{option} {value}".strip())

    def warn(self, message: str, final: bool) -> None:
        """Print a new warning. A final one is left to the result, which shows it."""
        if not final and message not in self.said:
            self.said.append(message)
            print(f"warning: {self(message)}", file=sys.stderr, flush=True)
