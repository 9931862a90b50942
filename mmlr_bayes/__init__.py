"""Markov-modulated linear regression: the closed-form GLS beside an exact posterior."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mmlr_bayes import datasets, old_pickles, pickles
from mmlr_bayes._version import __version__
from mmlr_bayes.chain.environment import Environment
from mmlr_bayes.errors import InputError, MMLRWarning
from mmlr_bayes.likelihood.exact import response_logpdf
from mmlr_bayes.loading import load
from mmlr_bayes.model import Model
from mmlr_bayes.prior import Prior
from mmlr_bayes.rates.estimation import estimate_rates
from mmlr_bayes.results.bayesian import BayesFit
from mmlr_bayes.results.comparison import compare
from mmlr_bayes.results.fit import Fit
from mmlr_bayes.results.frequentist import GLSFit, MLEFit
from mmlr_bayes.simulate import simulate
from mmlr_bayes.study.runner import study
from mmlr_bayes.tables.files.table import read_table
from mmlr_bayes.tables.logs.intervals import intervals

if TYPE_CHECKING:
    from mmlr_bayes.bayes.distributions import Response, Sojourn
    from mmlr_bayes.bayes.step import SojournStep

__all__ = [
    "BayesFit",
    "Environment",
    "Fit",
    "GLSFit",
    "InputError",
    "MLEFit",
    "MMLRWarning",
    "Model",
    "Prior",
    "Response",
    "Sojourn",
    "SojournStep",
    "__version__",
    "compare",
    "datasets",
    "estimate_rates",
    "intervals",
    "load",
    "read_table",
    "response_logpdf",
    "simulate",
    "study",
]

pickles.register()
old_pickles.register()


def __getattr__(name: str) -> Any:
    """Import PyMC only when one of its names is asked for."""
    if name in {"Response", "Sojourn", "SojournStep"}:
        return getattr(import_module("mmlr_bayes.bayes.distributions"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
