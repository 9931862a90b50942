"""One description of an object, shown as text in a terminal and as HTML in Jupyter."""

import textwrap
from collections.abc import Iterable
from html import escape
from typing import TypeAlias

import numpy as np
import pandas as pd

from mmlr_bayes.errors import printable

Part: TypeAlias = str | pd.DataFrame
WIDTH = 100  # A notebook shows so many characters without scrolling.


def number(value: float) -> str:
    """Format to about four digits, without exponents at everyday sizes."""
    if np.isnan(value):
        return ""
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"


def roughly(value: float) -> str:
    """Format to two digits, for a figure that is known no better."""
    return number(float(f"{value:.2g}"))


class Displayed:
    """An object that prints a title, then paragraphs and tables."""

    def _parts(self) -> tuple[str, list[Part]]:
        raise NotImplementedError

    def _tables(self) -> tuple[str, list[Part]]:
        return self._parts()

    def __repr__(self) -> str:
        return as_text(*self._parts())

    def _repr_html_(self) -> str:
        return as_html(*self._parts())


def tables_of(shown: Displayed) -> tuple[str, list[Part]]:
    """Return an object's title and parts without its warnings, for a page that has those anyway."""
    return shown._tables()  # noqa: SLF001


def fill(text: str) -> str:
    """Wrap a paragraph."""
    return textwrap.fill(text, WIDTH, subsequent_indent="  ", break_on_hyphens=False)


def as_text(title: str, parts: Iterable[Part]) -> str:
    """Lay out for a terminal."""
    lines = [fill(title) if title.endswith(".") else title]
    for part in parts:
        if isinstance(part, str):
            lines.append(fill(part))
        else:
            lines += ["", part.to_string(float_format=number, na_rep=""), ""]
    return printable("\n".join(lines).replace("\n\n\n", "\n\n").rstrip())


def as_html(title: str, parts: list[Part]) -> str:
    """Lay out for a page."""
    body = "".join(
        f"<p>{escape(part)}</p>"
        if isinstance(part, str)
        else part.to_html(float_format=number, na_rep="", border=0)
        for part in parts
    )
    return titled(title, body)


def titled(title: str, html: str) -> str:
    """Put some HTML under a title."""
    # The classes keep MathJax from reading a `$` in a user's label as mathematics.
    opening = '<div class="tex2jax_ignore mathjax_ignore">'
    return f"{opening}<p><strong>{escape(title)}</strong></p>{html}</div>"
