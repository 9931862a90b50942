"""The outcome of one check on a fit."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal, NamedTuple

from mmlr_bayes.errors import MMLRWarning, explain

LEVEL = 0.01
"""The significance level of every test that can raise a warning."""


class Finding(NamedTuple):
    """What a check found, in plain words, and what to do about it."""

    check: str
    status: Literal["ok", "note", "warning"]
    message: str
    advice: str = ""

    def __str__(self) -> str:
        return f"{self.message} {self.advice}".strip()


def attempt(check: str, run: Callable[[], list[Finding]]) -> list[Finding]:
    """Run a check. Its failure is a finding, and never costs the fit that it was checking."""
    try:
        return run()
    except MMLRWarning:  # The user has asked for warnings to be errors.
        raise
    except Exception as error:
        return [Finding(check, "note", f"This check could not be run. {explain(error)}")]


def p_text(p_value: float) -> str:
    """Format a p-value without false precision in the far tail."""
    return f"p = {p_value:.2g}" if p_value > 1e-10 else "p < 1e-10"
