"""Spread GIL-free work over the cores."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor, Future, ThreadPoolExecutor, as_completed
from typing import TypeVar

from mmlr_bayes._helpers.progress import progress
from mmlr_bayes.errors import InputError

_T = TypeVar("_T")
_R = TypeVar("_R")


def core_count() -> int:
    """Count the cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def thread_map(
    function: Callable[[_T], _R],
    items: Iterable[_T],
    label: str | None = None,
    interrupted: Callable[[], None] = lambda: None,
) -> list[_R]:
    """Map in order, with a progress bar if there is a `label`.

    The pool lives for one call, so a later fork is safe. `interrupted` tells long work to stop.
    """
    work = list(items)
    results = []
    workers = min(core_count(), len(work))
    with progress(label, len(work)) as tick, ThreadPoolExecutor(max(workers, 1)) as pool:
        try:
            for result in (pool.map if workers > 1 else map)(function, work):
                results.append(result)
                tick()
        except BaseException:
            interrupted()
            pool.shutdown(cancel_futures=True)
            raise
    return results


def completed(
    jobs: Mapping[_T, Callable[[], _R]], executor: Executor | None
) -> Iterator[tuple[_T, Future[_R]]]:
    """Run jobs on a user's executor, or one at a time, and give each as it finishes."""
    if executor is None:
        for key, job in jobs.items():
            future: Future[_R] = Future()
            future.set_result(job())
            yield key, future
        return
    if not hasattr(executor, "submit"):
        raise InputError(
            "executor must be one from concurrent.futures, such as ThreadPoolExecutor(2), and not "
            f"{executor!r:.80}. Leave it out to run one job at a time."
        )
    keys = {executor.submit(job): key for key, job in jobs.items()}
    try:
        yield from ((keys[future], future) for future in as_completed(keys))
    finally:
        for future in keys:
            future.cancel()


def blocks(total: int, size: int) -> Iterator[slice]:
    """Cut `range(total)` into slices of at most `size`."""
    size = max(size, 1)
    return (slice(first, min(first + size, total)) for first in range(0, total, size))
