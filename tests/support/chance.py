"""Tell the warnings that chance can give from the others, which are errors in every test.

A warning is known by the module that gives it and not by its words, which change.
"""

import warnings

import pytest

from mmlr_bayes import errors

# These judge the rows or the draws: the checks, the estimate of the rates, LOO's Pareto k, and
# the paths that are drawn given a response.
JUDGES = ["checks.registry", "rates.estimation", "results.arviz", "results.row_draws"]


class ChanceWarning(errors.MMLRWarning):
    """Ignored, unless a test listens for it or makes it an error."""


def _warn_by_chance(message, *, final=False):
    if errors._listener.get():
        errors.warn(message, final=final)
    else:
        warnings.warn(errors.worded(message), ChanceWarning, stacklevel=2)


def pytest_configure(config):
    """Patch for the whole run, since modules and shared fixtures make fits too."""
    config.addinivalue_line("filterwarnings", f"ignore::{__name__}.ChanceWarning")
    patch = pytest.MonkeyPatch()
    config.add_cleanup(patch.undo)
    for module in JUDGES:
        patch.setattr(f"mmlr_bayes.{module}.warn", _warn_by_chance)
