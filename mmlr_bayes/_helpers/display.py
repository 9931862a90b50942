"""One description of an object, shown as text in a terminal and as HTML in Jupyter."""

import textwrap
from collections.abc import Callable, Iterable
from functools import partial, wraps
from html import escape
from typing import Any, ParamSpec, TypeAlias

import numpy as np
import pandas as pd

from mmlr_bayes.errors import notebook_shell, printable

Part: TypeAlias = str | pd.DataFrame
WIDTH = 100  # A notebook shows so many characters without scrolling.
_MARK = "mmlr_bayes.readable"
_P = ParamSpec("_P")


def number(value: float, digits: int = 4) -> str:
    """Format to about so many digits, without exponents at everyday sizes."""
    if np.isnan(value):
        return ""
    return f"{value:,.0f}" if 10.0**digits <= abs(value) < 1e9 else f"{value:.{digits}g}"


def roughly(value: float) -> str:
    """Format to two digits, for a figure that is known no better."""
    return number(float(f"{value:.2g}"))


def readable(method: Callable[_P, pd.DataFrame]) -> Callable[_P, pd.DataFrame]:
    """Make a notebook show the table that a method returns to about four digits.

    The table keeps its values and its class: a subclass would fail `assert_frame_equal` in users'
    tests. It gets a mark in its `attrs`, which pandas hands on to any part of it, such as `head()`.
    """

    @wraps(method)
    def wrapped(*args: _P.args, **kwargs: _P.kwargs) -> pd.DataFrame:
        table = method(*args, **kwargs)
        table.attrs[_MARK] = True
        shell = notebook_shell()
        if shell and pd.DataFrame not in shell.display_formatter.mimebundle_formatter:
            shell.display_formatter.mimebundle_formatter.for_type(pd.DataFrame, in_notebook)
        return table

    return wrapped


def in_notebook(table: Any) -> Any:
    """Give IPython a marked table as text and as HTML, unless the user has chosen a format."""
    chosen = pd.get_option("display.float_format") or pd.get_option("display.precision") != 6
    if chosen or _MARK not in table.attrs:
        return table._repr_mimebundle_() if hasattr(type(table), "_repr_mimebundle_") else None
    with pd.option_context("display.float_format", partial(number, digits=_digits(table))):
        forms = {"text/plain": repr(table), "text/html": table._repr_html_()}
    return {kind: form for kind, form in forms.items() if form}


def _digits(table: pd.DataFrame) -> int:
    """Use more than four where the two ends of an interval would otherwise look alike."""
    if not {"lower", "upper"} <= set(table.columns):
        return 4
    ends = table[["lower", "upper"]].select_dtypes("number")
    sharpness = ends.abs().max(axis=1) / (ends.max(axis=1) - ends.min(axis=1))
    # A sharper interval than this is one number with rounding error.
    return int(np.log10(np.max(sharpness[sharpness < 1e8].to_numpy(), initial=10))) + 3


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
