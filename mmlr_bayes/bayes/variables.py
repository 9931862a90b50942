"""The random-variable Ops behind the distributions: they draw, and carry their rows."""

from typing import Any

import numpy as np
from pytensor.tensor.random.op import RandomVariable

from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.chain.paths import sample_paths
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.errors import InputError
from mmlr_bayes.families.family import Family


class _RowsVariable(RandomVariable):
    """A random variable over fixed rows of a chain."""

    __props__ = (*RandomVariable.__props__, "spans")

    def __init__(self, spans: Spans, **options: Any) -> None:
        self.spans = spans
        super().__init__(**options)

    def __str__(self) -> str:
        return f"{self.name}_rv"

    def sojourns(self, rng: np.random.Generator, size: tuple[int, ...]) -> Floats:
        """Draw sojourns of shape (*size, states). The rows broadcast along the last of `size`."""
        n = len(self.spans)
        m = self.spans.n_states
        check_size(size, n)
        return sample_paths(self.spans, rng, int(np.prod(size)) // n)[0].reshape(*size, m)


def check_size(size: tuple[int | None, ...], rows: int) -> None:
    """Require a size that the rows broadcast to. None is a length not yet known."""
    if rows > 1 and (not size or size[-1] not in (None, rows)):
        raise InputError(
            f"The shape {size} does not fit the {rows} rows that duration, start and end describe. "
            "Its last axis must have one entry for each row."
        )


class ResponseVariable(_RowsVariable):
    """The Op behind `Response`."""

    __props__ = (*_RowsVariable.__props__, "family")
    name = "response"
    signature = "(m),()->()"
    dtype = "float64"
    _print_name = ("Response", "\\operatorname{Response}")
    __str__ = _RowsVariable.__str__  # Or PyTensor would print every one of the props.

    def __init__(self, spans: Spans, family: Family, **options: Any) -> None:
        self.family = family
        super().__init__(spans, **options)

    def rng_fn(self, rng: Any, drift: Any, sigma: Any, size: Any) -> Any:
        """Draw with a fresh path for each replicate."""
        size = np.broadcast_shapes(drift.shape[:-1], sigma.shape) if size is None else tuple(size)
        mean = (self.sojourns(rng, size) * drift).sum(axis=-1)
        return self.family.draw(rng, mean, sigma[..., None], self.spans.duration[:, None])


class SojournVariable(_RowsVariable):
    """The Op behind `Sojourn`. Its one parameter, the mean, sets the shape."""

    name = "sojourn"
    signature = "(m)->(m)"
    dtype = "float64"
    _print_name = ("Sojourn", "\\operatorname{Sojourn}")

    def rng_fn(self, rng: Any, mean: Any, size: Any) -> Any:
        """Draw exact paths."""
        return self.sojourns(rng, mean.shape[:-1] if size is None else tuple(size))
