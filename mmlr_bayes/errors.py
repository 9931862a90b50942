"""The package's error and warning, and the wording they share."""

from __future__ import annotations

import datetime
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any

import numpy as np

_SHOWN = 5
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy."""


class MMLRWarning(UserWarning):
    """A result was returned, but there is a reason to doubt it."""


def warn(message: str) -> None:
    """Issue an `MMLRWarning` that points at the caller's own line."""
    if (collected := _collected.get()) is not None:
        collected.append(message)
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] == "mmlr_bayes":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, MMLRWarning, stacklevel=level)


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Gather our warnings in a list. Unlike `warnings.catch_warnings`, this is thread-safe."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def plain(value: Any) -> Any:
    """Turn a NumPy scalar into the Python value that prints without its type."""
    return value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value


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
