"""The law of a row's path: a generator, a start law, and a weight for each end state."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mmlr_bayes._types import Floats, Ints, Mask
from mmlr_bayes.chain.structure import Route, reachable, stationary_law, uniformize


@dataclass(frozen=True, eq=False)
class Laws:
    """Law k runs on ``generators[chain[k]]``, from `first[k]`, with ends weighted by `last[k]`.

    A seen end has the weight 1 on one state, and an unseen one on all. Any others will do.
    """

    generators: Floats
    chain: Ints
    first: Floats
    last: Floats

    @classmethod
    def of_states(cls, generators: Floats, chain: Ints, start: Ints, end: Ints) -> Laws:
        """Make laws from state codes. An unseen start, the code -1, takes the stationary law."""
        m = generators.shape[1]
        first = np.eye(m + 1, m)[start]
        for number in np.unique(chain[start < 0]):
            law = stationary_law(generators[number])
            first[(start < 0) & (chain == number)] = 0 if law is None else law
        return cls(generators, chain, first, np.vstack([np.eye(m), np.ones(m)])[end])

    def __len__(self) -> int:
        return len(self.chain)

    @cached_property
    def visitable(self) -> Mask:
        """For each law, the states on some path from its start to its end."""
        reach = reachable(self.generators)[self.chain]
        reached = ((self.first > 0)[:, :, None] & reach).any(axis=1)
        return np.asarray(reached & (reach & (self.last > 0)[:, None]).any(axis=2))

    @cached_property
    def rate(self) -> Floats:
        """For each law, Λ: the largest exit rate among those states."""
        exits = -np.diagonal(self.generators, axis1=1, axis2=2)[self.chain]
        return np.asarray((self.visitable * exits).max(axis=1))

    def route(self, kind: int) -> Route:
        """Cut one law down to those states, and uniformize it."""
        members = np.flatnonzero(self.visitable[kind])
        rate, jump = uniformize(self.generators[self.chain[kind]][np.ix_(members, members)])
        return Route(members, rate, jump, self.first[kind, members], self.last[kind, members])
