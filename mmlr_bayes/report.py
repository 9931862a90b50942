"""One self-contained HTML page about a fit."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable, Sequence
from functools import partial
from html import escape
from typing import TYPE_CHECKING

import pandas as pd

from mmlr_bayes._helpers.display import Displayed, as_html, number, tables_of
from mmlr_bayes._version import __version__
from mmlr_bayes.errors import explain, worded
from mmlr_bayes.rates.rates_fit import RatesFit
from mmlr_bayes.results.bayesian import BayesFit
from mmlr_bayes.results.comparison import compare, differ_in_link
from mmlr_bayes.results.fit import Fit, fitted_of
from mmlr_bayes.results.posterior import Posterior
from mmlr_bayes.results.validation import Validation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2530; background: #fff;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.6rem; margin-bottom: 0; }
h2 { font-size: 1.2rem; margin-top: 2.2rem; border-bottom: 1px solid #d5dbe1; }
section { overflow-x: auto; }
img { max-width: 100%; height: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 0.9rem; }
th, td { padding: 0.2rem 0.8rem; text-align: right; white-space: nowrap; }
tbody th { text-align: left; font-weight: 500; }
tbody tr { border-top: 1px solid #e6eaee; }
code { background: #f0f3f6; padding: 0.1rem 0.3rem; }
footer { color: #5b6773; font-size: 0.85rem; margin-top: 2rem; }
"""
_LINGERS = (
    "<p>The share of what a row leaves unexplained that lingers into its unit's next rows, and the "
    "time over which it fades. Only the predictions use them.</p>"
)


def _image(draw: Callable[[], Figure], description: str) -> str:
    buffer = io.BytesIO()
    try:
        draw().savefig(buffer, format="png", dpi=110)
    except Exception as error:  # One plot is not worth the page.
        return f"<p>{escape(worded(f'{description}: not drawn. {explain(error)}'))}</p>"
    data = base64.b64encode(buffer.getvalue()).decode()
    return f'<p><img alt="{escape(description)}" src="data:image/png;base64,{data}"></p>'


def _table(table: pd.DataFrame) -> str:
    return str(table.rename_axis(None).to_html(float_format=number, border=0))


def _effects(fit: Fit, prob: float) -> list[str]:
    design = fitted_of(fit).design
    first, *others = design.layout.states
    parts = [
        f"<p>Each state's drift per unit of time, averaged over the rows, with {100 * prob:g}% "
        "intervals. Read them with the findings below.</p>",
        _table(fit.effects(prob=prob)),
    ]
    if others:
        parts.append(f"<p>Differences from {escape(str(first))}:</p>")
        parts.append(_table(fit.effects(baseline=first, prob=prob)))
    if design.layout.lumps:
        parts += [
            "<p>The lumps: an amount at each such jump or entry.</p>",
            _table(fit.lumps(prob)),
        ]
    return parts + [
        _image(partial(fit.plot_effects, name, prob=prob), f"Drift against {name}")
        for name in design.regressors.columns[:4]
    ]


def render_report(
    fits: Sequence[Fit],
    rates: Displayed,
    findings: str,
    held: Validation | None,
    prob: float,
) -> str:
    """Lay out the last of the `fits` beside the others. Its `findings` are HTML already."""
    fit = fits[-1]
    fitted = fitted_of(fit)
    comparison = compare(*fits, prob=prob)
    split = _table(fitted.variance_split(0.95))
    sections = {
        "Effects": _effects(fit, prob),
        "Findings": [findings],
        "Levels": [_image(partial(fit.plot_levels, prob=prob), "The units' levels")]
        if fitted.layout.varying
        else [],
        "Autocorrelation": [_LINGERS, _table(fit.autocorrelation(prob))]
        if fitted.design.autocorrelated
        else [],
        "Held-out scores": [held._repr_html_(), _image(held.plot, "Held-out totals")]
        if held
        else [],
        "Estimates": [as_html(*tables_of(comparison)), _image(comparison.plot, "Forest plot")],
        "Noise and sojourn randomness": [
            "<p>Variance per unit of time, with 95% intervals.</p>",
            split,
        ],
        "Predictive checks": [
            _image(fit.plot_predictive, "The data against predictive draws, and calibration"),
            _image(fit.plot_residuals, "Residuals against duration and fitted value"),
        ],
    }
    if differ_in_link(fits):
        sections["Estimates"].append(as_html(*tables_of(compare(fit, prob=prob))))
    if isinstance(fit, BayesFit):
        sections["Noise and sojourn randomness"].append(_image(fit.plot_sigma, "Posterior of σ"))
        table = fitted.shown().assign(prior=list(map(repr, fit.priors.values()))).rename_axis(None)
        sections["Posterior and sampling"] = [
            f"<p>Means and 95% intervals, from seed {fit.seed}.</p>",
            table.to_html(float_format=number, na_rep="", border=0),
        ]
        if isinstance(fitted, Posterior) and not fitted.sample.approximate:
            sections["Posterior and sampling"].append(_image(fit.plot_trace, "Traces and ranks"))
    sections["Rates"] = [as_html(*tables_of(rates))]
    if isinstance(rates, RatesFit):
        sections["Rates"].append(_image(rates.plot, "The share in each state, seen and expected"))
    title = escape(f"{fit.label}: {fitted.design.response.formula}")
    body = "\n".join(
        f"<h2>{heading}</h2>\n<section>{''.join(parts)}</section>"
        for heading, parts in sections.items()
        if parts
    )
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{title}</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n"
        f"<h1>{title}</h1>\n<p>{escape(fitted.design.describe())}</p>\n{body}\n"
        f"<footer>Made by mmlr_bayes {__version__}.</footer>\n</body>\n</html>\n"
    )
