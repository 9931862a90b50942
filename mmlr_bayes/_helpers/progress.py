"""Progress bars, for work that turns out to take more than a moment."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_DELAY_SECONDS = 3.0  # A shorter wait needs no explaining, and a bar would only flicker.
_wanted = ContextVar("progress", default=False)


@contextmanager
def showing_progress(wanted: bool) -> Iterator[None]:
    """Turn bars on or off for the work that this thread starts."""
    token = _wanted.set(wanted)
    try:
        yield
    finally:
        _wanted.reset(token)


@contextmanager
def progress(label: str | None, total: int | None = None) -> Iterator[Callable[[], None]]:
    """Give a function that counts one step, and that any thread may call."""
    if not (label and _wanted.get()):
        yield lambda: None
        return
    from tqdm import tqdm

    lock = threading.Lock()
    with tqdm(
        desc=label, total=total, unit=" steps", delay=_DELAY_SECONDS, leave=False, mininterval=0.5
    ) as bar:

        def tick() -> None:
            with lock:
                bar.update()

        yield tick
