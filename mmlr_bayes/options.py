"""The options of a model, gathered once. Whatever uses an option checks its value."""

import copy
from collections.abc import (
    Hashable,
    Iterable,
    Iterator,
    KeysView,
    Mapping,
    MutableSequence,
    MutableSet,
    ValuesView,
)
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.types import State
from mmlr_bayes.errors import InputError
from mmlr_bayes.prior import Prior


@dataclass(frozen=True, eq=False)
class _Options:
    @classmethod
    def names(cls) -> list[str]:
        """List the options."""
        return [field.name for field in fields(cls)]

    @classmethod
    def among(cls, given: Mapping[str, Any]) -> Self:
        """Pick these options out of a call's arguments."""
        return cls(**{name: _copied(given[name]) for name in cls.names() if name in given})

    def changed(self, given: Mapping[str, Any]) -> Self:
        """Replace those that are among a call's arguments."""
        return self.among({**vars(self), **given})

    def otherwise(self, **others: Any) -> Self:
        """Fill in some of those that are None."""
        return self.changed({k: v for k, v in others.items() if getattr(self, k) is None})


@dataclass(frozen=True, eq=False)
class Observation(_Options):
    """How the chain was seen. `estimate_rates` and `Model` share these, but for the `blocks`."""

    duration: Hashable
    start: Hashable | None
    end: Hashable | None
    time_unit: str | None
    groups: Hashable | list[Hashable] | None
    exact_entry: Iterable[State] | None
    censored: Mapping[State, Iterable[State]] | None
    unit: Hashable | list[Hashable] | None
    time: Hashable | None
    blocks: int | None = None
    period: Any = None

    def __post_init__(self) -> None:
        if not all(map(pd.api.types.is_hashable, [*names_of(self.unit), self.time])):
            raise InputError(
                "Give ⟦unit=⟧ and ⟦time=⟧ as the names of columns. ⟦unit=⟧ may list several."
            )


@dataclass(frozen=True, eq=False)
class RatesModel(_Options):
    """The rest of the options of `estimate_rates`. `Model` takes `phases` and `discrete`."""

    allowed: Iterable[tuple[State, State]] | None = None
    states: Iterable[State] | None = None
    paths: bool = False
    covariates: str | Mapping[tuple[State, State], str] | None = None
    priors: str | Mapping[Any, Prior] | None = None
    phases: int | None = None
    fresh_start: bool = False
    discrete: bool | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.fresh_start, bool | np.bool_):
            raise InputError(f"⟦fresh_start⟧ must be True or False; got {self.fresh_start!r}.")
        if not isinstance(self.discrete, bool | np.bool_ | None):
            raise InputError(f"⟦discrete⟧ must be True or False; got {self.discrete!r}.")
        if isinstance(self.phases, bool) or self.phases not in (None, 1, 2):
            raise InputError(
                "⟦phases⟧ must be 1, for exponential stays, or 2, for stays with memory; got "
                f"{self.phases!r}."
            )

    def check_discrete(self, period: float | None) -> None:
        """Require what a discrete chain needs."""
        if not self.discrete:
            return
        if not period:
            raise InputError(
                "⟦discrete=True⟧ estimates the probabilities for one period, so it needs that "
                "period's length, in the unit of the durations. Pass ⟦period=1⟧ if they count "
                "periods."
            )
        if self.phases == 2:
            raise InputError(
                "⟦discrete=True⟧ is not built for ⟦phases=2⟧. Give a stay's first period a state "
                "of its own, or leave out ⟦discrete=True⟧, since ⟦period=⟧ alone works with phases."
            )
        if self.paths:
            raise InputError(
                "⟦discrete=True⟧ is not built for paths=True. Give a row for each period instead."
            )

    @property
    def beyond_model(self) -> list[str]:
        """The options that are set, and that only `estimate_rates` takes."""
        unset = vars(RatesModel()) | {"phases": self.phases, "discrete": self.discrete}
        return [name for name, value in vars(self).items() if value is not unset[name]]


@dataclass(frozen=True, eq=False)
class Regression(_Options):
    """The options of `Model` that concern the response."""

    formula: str
    sojourns: Mapping[State, Hashable] | None
    shared: Iterable[str] | None
    noise: str | None
    noise_by_state: bool
    priors: Mapping[str, Prior] | None
    dropna: bool
    family: str
    power: float | None
    inactive: Iterable[State] | None
    lumps: Iterable[State | tuple[State, State]] | None
    autocorrelation: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.autocorrelation, bool | np.bool_ | None):
            raise InputError(
                f"⟦autocorrelation⟧ must be True or False; got {self.autocorrelation!r}. Its share "
                "and its time scale are estimated."
            )


def names_of(columns: Hashable | list[Hashable] | None) -> tuple[Hashable, ...]:
    """Read an option that is a list of columns, one column, or none."""
    return tuple(columns) if isinstance(columns, list) else () if columns is None else (columns,)


def _copied(value: Any) -> Any:
    """An option is read again by `Model.update`, when the user's own may be spent or edited."""
    if isinstance(value, list | Iterator | KeysView | ValuesView):
        return [_copied(item) for item in value]
    if type(value) is tuple:
        return tuple(map(_copied, value))
    if isinstance(value, MutableSet | MutableSequence | np.ndarray | pd.Series | pd.Index):
        return copy.deepcopy(value)
    if isinstance(value, Mapping):
        return {key: _copied(item) for key, item in value.items()}
    return value
