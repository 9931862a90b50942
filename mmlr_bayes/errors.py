"""The package's error and warning, and the wording they share.

A message marks each option or call that it names, as in ``"pass ⟦dropna=True⟧"``, so that the
command line can name its flag instead. ``⟦these words¦those⟧`` gives it other words altogether.
"""

import datetime
import inspect
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any

import numpy as np

_SHOWN = 5  # Enough to show a pattern, within one line.
_SPELT = {
    "σ̂": "sigma",
    "k̂": "k",
    "σ": "sigma",
    "β": "beta",
    "χ": "chi",
    "Λ": "Lambda ",
    "²": "^2",
    "×": "x",
}
_Listener = Callable[[str, bool], None]
_listener: ContextVar[_Listener | None] = ContextVar("listener", default=None)


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy.

    Examples
    --------
    >>> import mmlr_bayes as mb
    >>> try:
    ...     mb.Environment([[0, 1], [1, 0]]).sojourn_mean(-1, 0)
    ... except mb.InputError as error:
    ...     print(str(error).partition(",")[0])
    duration must be positive and finite
    """

    def __init__(self, *args: Any) -> None:
        super().__init__(*(worded(arg) if isinstance(arg, str) else arg for arg in args))
        self._marked = " ".join(map(str, args))

    def __str__(self) -> str:
        return printable(super().__str__())


class MMLRWarning(UserWarning):
    """A result was returned, but there is a reason to doubt it.

    Examples
    --------
    To stop a script at the first doubt, make these warnings errors.

    >>> import warnings
    >>> import mmlr_bayes as mb
    >>> rows, env = mb.datasets.load_paper(), mb.datasets.paper_environment()
    >>> rows["site"] = rows.index % 2
    >>> with warnings.catch_warnings(action="error", category=mb.MMLRWarning):
    ...     try:
    ...         mb.Model("y ~ 1", rows, env, groups="site").fit_gls()
    ...     except mb.MMLRWarning as warning:
    ...         print(str(warning).partition(".")[0])
    The intervals are wide and rough, because there are only 2 groups
    """


def in_python(mention: str) -> str:
    """Say what a mark holds as Python does."""
    return mention.partition("¦")[0]


def worded(message: str, say: Callable[[str], str] = in_python) -> str:
    """Replace each mark with what `say` makes of its content."""
    text, *rest = message.split("⟦")
    for mention, closed, after in (part.partition("⟧") for part in rest):
        text += say(mention) + after if closed else f"⟦{mention}"
    return text


def printable(text: str) -> str:
    """Respell what standard output cannot show, as under a Windows code page.

    Control characters, with which a user's label could command a terminal, are spelt out too.
    """
    text = re.sub(r"[\0-\x08\x0b-\x1f\x7f-\x9f]", lambda found: repr(found[0])[1:-1], text)
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    if text.encode(encoding, "replace").decode(encoding) != text:
        for sign, spelt in _SPELT.items():
            text = text.replace(sign, spelt)
    return text.encode(encoding, "backslashreplace").decode(encoding)


def warn(message: str, *, final: bool = False) -> None:
    """Issue an `MMLRWarning` that points at the caller's own line.

    A `final` one comes with a finished result, which repeats it when it is shown.
    """
    listener = _listener.get()
    if listener:
        listener(message, final)
        return
    frame: FrameType | None = inspect.currentframe()
    depth = 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] == "mmlr_bayes":
        frame = frame.f_back
        depth += 1
    cell = frame and _cell_name(frame)
    if frame and cell:
        names = frame.f_globals
        registry = names.setdefault("__warningregistry__", {})
        place = cell, frame.f_lineno, names["__name__"], registry
        warnings.warn_explicit(worded(message), MMLRWarning, *place)
    else:
        warnings.warn(worded(message), MMLRWarning, stacklevel=depth)


def notebook_shell() -> Any:
    """Return the IPython shell that is running, or None."""
    find = getattr(sys.modules.get("IPython"), "get_ipython", None)
    return find() if find else None


def _cell_name(frame: FrameType) -> str | None:
    """Name a notebook's cell as a traceback does, in place of its temporary file and its code."""
    try:
        return " ".join(notebook_shell().compile.format_code_name(frame.f_code.co_filename))
    except (AttributeError, TypeError):  # There is no shell, or this code is not from a cell.
        return None


@contextmanager
def divert_warnings(listener: _Listener) -> Iterator[None]:
    """Hand our warnings to a function. Unlike `warnings.catch_warnings`, this is thread-safe."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Gather our warnings in a list."""
    messages: list[str] = []
    with divert_warnings(lambda message, _: messages.append(worded(message))):
        yield messages


def plain(value: Any) -> Any:
    """Turn a NumPy scalar into the Python value that prints without its type."""
    return value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value


def typed_out(value: Any) -> Any:
    """Make an option's value one that prints as code. A state may be named by its text."""
    if type(value) in (list, tuple):
        return type(value)(map(typed_out, value))
    if isinstance(value, dict):
        return {typed_out(key): typed_out(item) for key, item in value.items()}
    value = plain(value)
    return value if type(value) in (str, int, float, bool, type(None)) else str(value)


def listing(values: Iterable[Any], limit: int = _SHOWN) -> str:
    """Quote the first few values and count the rest."""
    items = values if isinstance(values, np.ndarray) else list(values)
    text = ", ".join(
        str(item) if isinstance(item, datetime.date) else repr(plain(item))
        for item in items[:limit]
    )
    return text + (f" and {len(items) - limit:,} more" if len(items) > limit else "")


def name_rows(bad: Any, index: Any = None) -> str:
    """Name the first few rows where `bad` holds, by label when there is an `index`."""
    positions = np.flatnonzero(bad)
    labels = positions if index is None else np.asarray(index[positions].astype(object))
    return f"{'row' if len(positions) == 1 else 'rows'} {listing(labels)}"


def explain(error: Exception) -> str:
    """Put any error in a sentence. Ours are sentences already, and keep their marks."""
    if isinstance(error, InputError):
        return error._marked  # noqa: SLF001
    return f"{type(error).__name__}: {error}."
