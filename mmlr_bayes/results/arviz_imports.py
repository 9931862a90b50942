"""Import ArviZ's packages without their noise."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.metadata import version
from typing import Any

import numpy as np

_FILTER_LOCK = threading.RLock()


@contextmanager
def quiet_stats() -> Iterator[Any]:
    """Hold back ArviZ's own deprecations, and the k̂ warning that is given in our words."""
    import arviz_stats

    with _FILTER_LOCK, warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", category=FutureWarning, module="arviz")
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing")
        warnings.filterwarnings("ignore", "Estimated shape parameter of Pareto")
        yield arviz_stats


def classic_arviz() -> Any:
    """Import `arviz` if it is a release before 1.0, which has classes of its own."""
    if not version("arviz").startswith("0."):
        return None
    with quiet_stats():
        return import_module("arviz")
