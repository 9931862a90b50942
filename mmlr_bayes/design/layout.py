"""Where each parameter sits in the one flat vector that estimators and samplers share."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.arguments import as_floats, finite_array
from mmlr_bayes._helpers.types import Floats, Ints, Mask, State
from mmlr_bayes.chain.jumps import Jump, jump_label, jump_marks
from mmlr_bayes.errors import InputError, listing
from mmlr_bayes.families.family import Family
from mmlr_bayes.families.gaussian import Gaussian
from mmlr_bayes.families.links import Link

# The axes and variables that a PyMC model or a tree of draws may have.
_TAKEN = (
    "chain draw sample obs term state active_state jump noise_term varying transition slope "
    "scenario beta lump sigma noise spread level level_raw rates rate_slopes sojourn sojourn_mean "
    "mean_coefficient duration x y z total time entries"
)


class Block(NamedTuple):
    """Parameters of one kind.

    `cells` has the block's shape, with the axes `dims`, and holds each entry's position in the
    flat vector. A `positive` block is searched and summarised on the log scale.
    """

    name: str
    meaning: str
    dims: tuple[str, ...]
    cells: Ints
    names: list[str]
    positive: bool

    @property
    def where(self) -> slice:
        """The block's positions."""
        return slice(int(self.cells.min()), int(self.cells.max()) + 1)


@dataclass(frozen=True)
class Layout:
    """The vector is the blocks in order: β (term by term), lumps, σ, noise slopes and the spread.

    The spread is that of the levels of the column `varying`. An `inactive` state has a drift of
    zero, and no parameters.
    """

    terms: tuple[str, ...]
    states: tuple[State, ...]
    shared: tuple[str, ...] = ()
    noise_terms: tuple[str, ...] = ()
    noise_by_state: bool = False
    family: Family = field(default_factory=Gaussian)
    inactive: tuple[State, ...] = ()
    lumps: tuple[Jump, ...] = ()
    varying: str | None = None

    @property
    def link(self) -> Link:
        """How xβ becomes a drift."""
        return self.family.link

    @cached_property
    def live(self) -> Mask:
        """The states that are active."""
        return np.array([state not in self.inactive for state in self.states])

    @cached_property
    def active(self) -> tuple[State, ...]:
        """Their labels."""
        return tuple(state for state in self.states if state not in self.inactive)

    @property
    def silent_when_inactive(self) -> bool:
        """Whether an inactive state has no noise either."""
        return self.noise_by_state or not self.family.normal

    def over_states(self, values: Any) -> Any:
        """Spread the last axis of an array or tensor from the active states to all, with zeros."""
        return values @ np.eye(len(self.states))[self.live] if self.inactive else values

    @property
    def _axis(self) -> str:
        return "active_state" if self.inactive else "state"

    @cached_property
    def blocks(self) -> dict[str, Block]:
        """The blocks that this model has, by name."""
        found = {}
        size = 0
        kinds = self._beta(), self._lumps(), self._sigma(), self._noise(), self._spread()
        for block in filter(None, kinds):
            found[block.name] = block._replace(cells=block.cells + size)
            size += len(block.names)
        return found

    def _beta(self) -> Block:
        new = np.ones((len(self.terms), len(self.active)), dtype=np.int64)
        new[[term in self.shared for term in self.terms], 1:] = 0
        names = dict.fromkeys(
            f"beta[{term}]" if term in self.shared else f"beta[{term}, {state}]"
            for term in self.terms
            for state in self.active
        )
        cells = new.cumsum().reshape(new.shape) - 1
        meaning = "coefficient of log drift" if self.link.is_log else "coefficient"
        return Block(
            name="beta",
            meaning=meaning,
            dims=("term", self._axis),
            cells=cells,
            names=[*names],
            positive=False,
        )

    def _lumps(self) -> Block | None:
        names = [f"lump[{label}]" for label in self.lump_labels]
        meaning = "log of lump" if self.link.is_log else "lump"
        cells = np.arange(len(names))
        return (
            Block(
                name="lump",
                meaning=meaning,
                dims=("jump",),
                cells=cells,
                names=names,
                positive=False,
            )
            if names
            else None
        )

    @property
    def lump_labels(self) -> tuple[State, ...]:
        """A name for each lump."""
        return tuple(jump_label(jump, self.states) for jump in self.lumps)

    @cached_property
    def marks(self) -> Floats:
        """The jumps that bring each lump, as in `chain.tallies`."""
        return jump_marks(self.lumps, len(self.states))

    def _sigma(self) -> Block | None:
        if not self.family.has_sigma:
            return None
        if not self.noise_by_state:
            return Block(
                name="sigma",
                meaning="σ",
                dims=(),
                cells=np.array(0),
                names=["sigma"],
                positive=True,
            )
        names = [f"sigma[{state}]" for state in self.active]
        return Block(
            name="sigma",
            meaning="σ",
            dims=(self._axis,),
            cells=np.arange(len(names)),
            names=names,
            positive=True,
        )

    def _noise(self) -> Block | None:
        names = [f"noise[{term}]" for term in self.noise_terms]
        dims = ("noise_term",)
        cells = np.arange(len(names))
        return (
            Block(
                name="noise",
                meaning="slope of log σ",
                dims=dims,
                cells=cells,
                names=names,
                positive=False,
            )
            if names
            else None
        )

    def _spread(self) -> Block | None:
        if self.varying is None:
            return None
        names = [f"spread[{self.varying}]"]
        return Block(
            name="spread",
            meaning="spread of the levels",
            dims=("varying",),
            cells=np.arange(1),
            names=names,
            positive=True,
        )

    @property
    def unit_axis(self) -> str:
        """The name of the levels' axis."""
        return axis_name(self.varying)

    @property
    def labels(self) -> dict[str, tuple[Any, ...]]:
        """The labels along each of the blocks' axes."""
        states = {"state": self.states, self._axis: self.active}
        return {
            "term": self.terms,
            **states,
            "jump": self.lump_labels,
            "noise_term": self.noise_terms,
            "varying": () if self.varying is None else (self.varying,),
        }

    @cached_property
    def names(self) -> list[str]:
        """The name of each parameter."""
        return [name for block in self.blocks.values() for name in block.names]

    @property
    def size(self) -> int:
        """The number of parameters."""
        return len(self.names)

    @cached_property
    def positive(self) -> Mask:
        """The parameters that are searched and summarised on the log scale."""
        return np.array([block.positive for block in self.blocks.values() for _ in block.names])

    def _where(self, name: str) -> slice:
        return self.blocks[name].where if name in self.blocks else slice(self.size, self.size)

    @cached_property
    def beta(self) -> slice:
        """The positions of the mean's coefficients: those of the drifts, and then the lumps."""
        return slice(0, self.lump.stop)

    @cached_property
    def lump(self) -> slice:
        """The positions of the lumps, if any. Under a log link they hold logarithms."""
        start = self._where("beta").stop
        return slice(start, start + len(self.lumps))

    @cached_property
    def sigma(self) -> slice:
        """The positions of σ, if any."""
        return self._where("sigma")

    @cached_property
    def noise(self) -> slice:
        """The positions of the slopes of log σ, if any."""
        return self._where("noise")

    @cached_property
    def spread(self) -> slice:
        """The position of the levels' spread, if any."""
        return self._where("spread")

    @property
    def cells(self) -> Ints:
        """The position of each (term, active state) coefficient; a shared term has one for all."""
        return self.blocks["beta"].cells

    @cached_property
    def expansion(self) -> Floats:
        """The 0/1 matrix that maps the coefficients to the flattened term × state table."""
        by_cell = self.over_states(np.eye(self.beta.stop)[:, self.cells])
        return np.asarray(by_cell.reshape(self.beta.stop, -1).T)

    @property
    def sigma_count(self) -> int:
        """The number of σ's."""
        return self.sigma.stop - self.sigma.start

    def with_plain_noise(self) -> Layout:
        """The layout of the paper's estimator, which has a single σ."""
        return replace(self, noise_terms=(), noise_by_state=False)

    def constrain(self, free: Floats) -> Floats:
        """Turn logs of the positive parameters into those. The vectors may lack the spread."""
        theta = np.array(free)
        positive = self.positive[: free.shape[-1]]
        theta[..., positive] = np.exp(theta[..., positive])
        return theta


def axis_name(column: Hashable) -> str:
    """Name an axis of draws after a column, unless draws use that name already."""
    name = str(column).replace("/", "_")
    return f"{name}_id" if name in _TAKEN.split() else name


def active_table(beta: Any, terms: Sequence[str], states: Sequence[State], live: Mask) -> Floats:
    """Read the active states' coefficients, from a table of those or of all states."""
    if not live.all() and np.ndim(beta) and np.shape(beta)[-1] == len(states):
        return coefficient_table(beta, terms, states)[:, live]
    return coefficient_table(beta, terms, list(compress(states, live)))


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
