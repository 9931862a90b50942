"""The outcome of one check on a fit."""

from __future__ import annotations

from typing import Literal, NamedTuple

LEVEL = 0.01
"""The significance level of every test that can raise a warning."""

GROSS = 1.5
"""A check says "ok" only if it could have found a variance or a rate off by this factor."""

BOUND = 1.645
"""The standard errors from an estimate to the limit that it rules out, at 5%."""


class Finding(NamedTuple):
    """What a check found, in plain words, and what to do about it."""

    check: str
    status: Literal["ok", "note", "warning"]
    message: str
    advice: str = ""

    def __str__(self) -> str:
        return f"{self.message} {self.advice}".strip()


def p_text(p_value: float, least: float = 1e-10) -> str:
    """Format a p-value without false precision in the far tail."""
    return f"p = {p_value:.2g}" if p_value > least else f"p < {least:g}"
