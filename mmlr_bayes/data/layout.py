"""Where each parameter sits in the one flat vector that estimators and samplers share."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mmlr_bayes._options import as_floats, finite_array
from mmlr_bayes._types import Floats, Ints, State
from mmlr_bayes.errors import InputError, listing


@dataclass(frozen=True)
class Layout:
    """The vector is β (term by term), then σ (one, or one a state), then the noise slopes."""

    terms: tuple[str, ...]
    states: tuple[State, ...]
    shared: tuple[str, ...] = ()
    noise_terms: tuple[str, ...] = ()
    noise_by_state: bool = False

    @cached_property
    def cells(self) -> Ints:
        """The position of each (term, state) coefficient; a shared term has one for all."""
        new = np.ones((len(self.terms), len(self.states)), dtype=np.int64)
        new[[term in self.shared for term in self.terms], 1:] = 0
        return new.cumsum().reshape(new.shape) - 1

    @cached_property
    def beta(self) -> slice:
        """The positions of the coefficients."""
        return slice(0, int(self.cells.max()) + 1)

    @cached_property
    def sigma(self) -> slice:
        """The positions of σ."""
        count = len(self.states) if self.noise_by_state else 1
        return slice(self.beta.stop, self.beta.stop + count)

    @cached_property
    def noise(self) -> slice:
        """The positions of the slopes of log σ."""
        return slice(self.sigma.stop, self.sigma.stop + len(self.noise_terms))

    @cached_property
    def expansion(self) -> Floats:
        """The 0/1 matrix that maps the coefficients to the flattened term × state table."""
        return np.eye(self.beta.stop)[self.cells.ravel()]

    @cached_property
    def names(self) -> list[str]:
        """The name of each parameter."""
        beta = [
            f"beta[{term}]" if term in self.shared else f"beta[{term}, {state}]"
            for term in self.terms
            for state in self.states
        ]
        sigma = [f"sigma[{state}]" for state in self.states] if self.noise_by_state else ["sigma"]
        return [*dict.fromkeys(beta), *sigma, *(f"noise[{term}]" for term in self.noise_terms)]

    def with_plain_noise(self) -> Layout:
        """The layout of the paper's estimator, which has a single σ."""
        return replace(self, noise_terms=(), noise_by_state=False)

    def from_log_sigma(self, free: Floats) -> Floats:
        """Turn vectors that hold log σ into vectors that hold σ."""
        theta = np.array(free)
        theta[..., self.sigma] = np.exp(theta[..., self.sigma])
        return theta


def coefficient_table(beta: Any, terms: Sequence[str], states: Sequence[State]) -> Floats:
    """Read a user's term × state table, by its labels where it has them."""
    if isinstance(beta, pd.DataFrame):
        for axis, labels in enumerate((terms, states)):
            given = list(map(str, beta.axes[axis]))
            if sorted(given) == sorted(map(str, labels)):
                beta = beta.take([given.index(str(label)) for label in labels], axis=axis)
            elif not isinstance(beta.axes[axis], pd.RangeIndex):
                raise InputError(
                    f"The coefficients are labelled {listing(given, 20)}, but the model's "
                    f"{'states' if axis else 'terms'} are {listing(labels, 20)}."
                )
    table = as_floats("beta", beta)
    if table.ndim < 2 and 1 in (len(terms), len(states)):
        table = table.reshape((1, -1) if len(terms) == 1 else (-1, 1))
    if table.shape != (len(terms), len(states)):
        raise InputError(
            f"beta has shape {table.shape}, but needs a row for each term ({listing(terms, 20)}) "
            f"and a column for each state ({listing(states, 20)})."
        )
    return finite_array("beta", table, table.shape)
