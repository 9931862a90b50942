"""The *setup* of a row's path: a generator, each start's chance, and each end's weight."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mmlr_bayes._helpers.types import Floats, Ints, Mask
from mmlr_bayes.chain.structure import Route, reachable, stationary_shares, uniformize


@dataclass(frozen=True, eq=False)
class Setups:
    """Setup k runs on ``generators[chain[k]]``, from `first[k]`, with ends weighted by `last[k]`.

    A seen end has the weight 1 on one state, and an unseen one on all. Any others will do. If the
    states have phases, it is those that a setup runs on.
    """

    generators: Floats
    chain: Ints
    first: Floats
    last: Floats
    known_visitable: Mask | None = None

    @staticmethod
    def start_shares(generators: Floats, chain: Ints, allowed: Floats) -> Floats:
        """Share each start among its `allowed` states, as the long run does."""
        first = allowed.copy()
        unsure = allowed.sum(axis=1) > 1
        if not unsure.any():
            return first
        used, place = np.unique(chain[unsure], return_inverse=True)
        shares = stationary_shares(generators[used])[place] * allowed[unsure]
        first[unsure] = shares / shares.sum(axis=1, keepdims=True).clip(1e-300)
        return first

    def take(self, kinds: Ints) -> Setups:
        """Keep some setups, and only the generators that they need."""
        used, chain = np.unique(self.chain[kinds], return_inverse=True)
        return Setups(
            generators=self.generators[used],
            chain=chain,
            first=self.first[kinds],
            last=self.last[kinds],
            known_visitable=self.visitable[kinds],
        )

    def __len__(self) -> int:
        return len(self.chain)

    @cached_property
    def visitable(self) -> Mask:
        """For each setup, the states on some path from its start to its end."""
        if self.known_visitable is not None:
            return self.known_visitable
        reach = reachable(self.generators)[self.chain]
        reached = ((self.first > 0)[:, :, None] & reach).any(axis=1)
        return np.asarray(reached & (reach & (self.last > 0)[:, None]).any(axis=2))

    @cached_property
    def rate(self) -> Floats:
        """For each setup, Λ: the largest exit rate among those states."""
        exits = -np.diagonal(self.generators, axis1=1, axis2=2)[self.chain]
        return np.asarray((self.visitable * exits).max(axis=1))

    def given(self, before: Floats, after: Floats) -> Setups:
        """Start in proportion to `before`, and multiply the ends' weights by `after`."""
        first = before / before.sum(axis=1, keepdims=True).clip(1e-300)
        return Setups(
            generators=self.generators, chain=self.chain, first=first, last=self.last * after
        )

    def route(self, kind: int) -> Route:
        """Cut one setup down to those states, and uniformize it."""
        members = np.flatnonzero(self.visitable[kind])
        rate, jump = uniformize(self.generators[self.chain[kind]][np.ix_(members, members)])
        return Route(
            members=members,
            rate=rate,
            jump=jump,
            first=self.first[kind, members],
            last=self.last[kind, members],
        )
