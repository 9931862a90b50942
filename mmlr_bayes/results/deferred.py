"""Arrays in a tree that are made when they are first read, as xarray's own are read from a file."""

from collections.abc import Callable
from typing import Any

import numpy as np
from xarray.backends import BackendArray
from xarray.core import indexing

from mmlr_bayes._helpers.types import Floats


class _Deferred(BackendArray):
    def __init__(self, make: Callable[[], Floats], shape: tuple[int, ...]) -> None:
        self._make = make
        self.shape = shape
        self.dtype = np.dtype(float)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        # A copy, so that an edit of one tree changes neither another nor the fit.
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.BASIC, lambda at: np.array(self._make()[at])
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickled tree holds its values, and so opens without this package."""
        return indexing.NumpyIndexingAdapter, (self._make(),)


def deferred(make: Callable[[], Floats], shape: tuple[int, ...]) -> Any:
    """Return data for an xarray variable. `make` is called for each read, so it should cache."""
    # A read would fail too late for the caller to do without, so one is tried on a dummy here.
    _wrapped(lambda: np.zeros(1), (1,)).get_duck_array()
    _ = indexing.NumpyIndexingAdapter
    return _wrapped(make, shape)


def _wrapped(make: Callable[[], Floats], shape: tuple[int, ...]) -> Any:
    lazy: Any = indexing.LazilyIndexedArray(_Deferred(make, shape))
    return indexing.MemoryCachedArray(indexing.CopyOnWriteArray(lazy))
