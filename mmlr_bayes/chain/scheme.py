"""A chain as it is observed: how its rows end, and how its rates vary between them."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from mmlr_bayes._helpers.threads import blocks
from mmlr_bayes._helpers.types import Floats, Ints, State
from mmlr_bayes.chain.discrete import powers, total_weight, with_staying
from mmlr_bayes.chain.generator import with_diagonal
from mmlr_bayes.chain.labels import UNSEEN, as_list, check_states, find_states
from mmlr_bayes.chain.periods import count_periods
from mmlr_bayes.chain.phases import split, time_shares
from mmlr_bayes.chain.series import row_matrices
from mmlr_bayes.chain.setups import Setups
from mmlr_bayes.errors import InputError, listing

# Entries to work on at a time. Whole arrays of a million rows take twice as long.
_IN_CACHE = 20_000


class Ends(NamedTuple):
    """The states that end a row by being entered, and the end labels that stand for several.

    A row's end is a state's code or, past those, the code of a censored label.
    """

    exact: tuple[int, ...] = ()
    censored: tuple[tuple[State, tuple[int, ...]], ...] = ()

    @classmethod
    def parse(cls, states: Sequence[State], exact_entry: Any, censored: Any) -> Ends:
        """Read a user's options."""
        sets = censored_sets(censored)
        taken = [label for label in sets if str(label) in map(str, states)]
        if taken:
            raise InputError(
                f"⟦censored⟧ has the label {listing(taken)}, which is a state already. Give the "
                "uncertain ends a label of their own."
            )
        coded = [(label, find_states("censored", sets[label], states)) for label in sets]
        return cls(find_states("exact_entry", exact_entry, states), tuple(coded))

    def labels(self, states: Sequence[State]) -> tuple[State, ...]:
        """List the end labels, in the order of their codes."""
        return (*states, *(label for label, _ in self.censored))

    def as_states(self, codes: Ints, states: int) -> Ints:
        """Turn the codes of labels that stand for a single state into that state's."""
        for place, (_, members) in enumerate(self.censored):
            if len(members) == 1:
                codes = np.where(codes == states + place, members[0], codes)
        return codes

    def members(self, states: int) -> Floats:
        """For each end code, mark the states that it allows. The last line is for `UNSEEN`."""
        sets = [np.isin(np.arange(states), codes) for _, codes in self.censored]
        return np.vstack([np.eye(states), *sets, np.ones(states)])


def censored_sets(censored: Any) -> dict[State, list[State]]:
    """Check the form of a user's ``censored``."""
    if censored is None:
        return {}
    if not isinstance(censored, Mapping) or not all(
        isinstance(states, Collection) and not isinstance(states, str) and len(states)
        for states in censored.values()
    ):
        raise InputError("⟦censored⟧ must map each end label to its states: {label: [state, ...]}.")
    pairs = zip(check_states(censored), censored.values(), strict=True)
    return {label: as_list(list(states)) for label, states in pairs}


@dataclass(frozen=True, eq=False)
class Scheme:
    """Row i's rates are those of `generator`, times ``exp(w[i] @ slopes)`` entry by entry.

    With `shapes`, each state has two phases; see `chain.phases`. With a `period`, a state holds
    for the whole of one; see `chain.periods`. If the chain is `discrete` too, it moves only from
    one period to the next, and the factors multiply odds; see `chain.discrete`.
    """

    generator: Floats
    ends: Ends = field(default_factory=Ends)
    slopes: Floats | None = None
    shapes: Floats | None = None
    period: float | None = None
    discrete: bool = False

    @property
    def discrete_period(self) -> float | None:
        """The period, if the chain itself has one."""
        return self.period if self.discrete else None

    @property
    def plain(self) -> bool:
        """Whether every row is a snapshot of one chain, in continuous time."""
        alike = self.slopes is None and self.shapes is None
        return alike and self.ends == Ends() and not self.discrete

    @property
    def shares(self) -> Floats:
        """The share of its state's time that each phase holds."""
        return np.ones(len(self.generator)) if self.shapes is None else time_shares(self.shapes)

    def over_phases(self, values: Floats) -> Floats:
        """Give each phase its state's value, along the last axis."""
        return values if self.shapes is None else np.concatenate([values, values], axis=-1)

    @property
    def absorbing(self) -> list[int]:
        """The states that are never left."""
        return list(map(int, np.flatnonzero(np.diag(self.generator) == 0)))

    @property
    def recurring(self) -> list[int]:
        """The exactly entered states that can be left. No row passes through an entry to them."""
        return [state for state in self.ends.exact if self.generator[state, state] < 0]

    def steps(self, generators: Floats) -> Floats:
        """Return one period's matrix I + hG, for each of a discrete chain's generators."""
        assert self.discrete
        assert self.period
        return with_staying(generators * self.period)

    def stepping(self, weights: Floats) -> Scheme:
        """Make the discrete chain whose probabilities are in proportion to each row's `weights`."""
        assert self.period
        steps = weights / weights.sum(axis=1, keepdims=True).clip(1e-300)
        return replace(self, generator=with_diagonal(steps / self.period), discrete=True)

    def matrices(self, generators: Floats, chain: Ints, duration: Floats) -> Floats:
        """Return P(t) for rows that run on ``generators[chain]``."""
        if not (self.discrete and self.period):
            return row_matrices(generators, chain, duration)
        return powers(self.steps(generators), chain, count_periods(duration, self.period))

    def scaled(self, rates: Floats, factors: Floats) -> Floats:
        """Multiply rates by factors, or a discrete chain's odds. The diagonal is left at zero."""
        result = np.maximum(rates, 0) * factors
        return result / total_weight(self.steps(rates), factors) if self.discrete else result

    def times(self, factors: Floats | float) -> Scheme:
        """Do that to the scheme's own rates."""
        rates = self.scaled(self.generator, np.asarray(factors))
        return replace(self, generator=with_diagonal(rates))

    def generators(self, w: Floats) -> Floats:
        """Return a generator for each line of centred covariates."""
        assert self.slopes is not None
        m = len(self.generator)
        rates = np.empty((len(w), m * m))
        slopes = self.slopes.reshape(-1, m * m)
        for rows in blocks(len(w), _IN_CACHE // m**2):
            part = np.exp(np.dot(w[rows], slopes), out=rates[rows])
            part[:] = self.scaled(self.generator, part.reshape(-1, m, m)).reshape(part.shape)
            part[:, :: m + 1] = -np.einsum("nab->na", part.reshape(-1, m, m))
        return rates.reshape(-1, m, m)

    def kind_of(self, start: Ints, end: Ints) -> Ints:
        """Give each start and end its place in `table`."""
        m = len(self.generator)
        width = m + len(self.ends.censored) + 1
        return start % width * width + end % width

    def table(self) -> Setups:
        """Return the setup of every start and end, at the covariates' centre."""
        m = len(self.generator)
        ends = np.append(np.arange(m + len(self.ends.censored)), UNSEEN)
        start = ends.repeat(len(ends))
        end = np.tile(ends, len(ends))
        return self.setups(self.generator[None], np.zeros(len(end), dtype=np.int64), start, end)

    def setups(
        self, generators: Floats, chain: Ints, start: Ints, end: Ints, shapes: Floats | None = None
    ) -> Setups:
        """Make the setups of lone rows that run on ``generators[chain]``.

        Each generator may have `shapes` of its own.
        """
        members = self.ends.members(len(self.generator))
        first = Setups.start_shares(generators, chain, members[start])
        last = members[end]
        if self.shapes is not None:
            shares = self.shares if shapes is None else time_shares(shapes)[chain]
            first = self.over_phases(first) * shares
            last = self.over_phases(last)
            generators = split(generators, self.shapes if shapes is None else shapes)
        for state in self.ends.exact:  # The path is elsewhere until the last instant.
            last[end == state] = np.maximum(generators[chain[end == state], :, state], 0)
        if self.recurring:
            stopped = generators.copy()
            stopped[:, :, self.recurring] = np.minimum(stopped[:, :, self.recurring], 0)
            chain = chain + len(generators) * (end != UNSEEN)
            generators = np.concatenate([generators, stopped])
        return Setups(generators=generators, chain=chain, first=first, last=last)
