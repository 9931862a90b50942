"""A model's priors: defaults from the data's scale, the user's overrides, and their densities."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from mmlr_bayes._helpers.types import Floats, Ints
from mmlr_bayes.design.layout import Block, Layout
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.design.scales import Scales, data_scales
from mmlr_bayes.errors import InputError, listing
from mmlr_bayes.estimators.paper import paper_solution
from mmlr_bayes.prior import Prior, support, to_scipy

# The most, in standard errors, that a default prior may pull a coefficient that the data place.
_PULL = 0.03
# A state with less of the time than this may have far more noise than the rows have on average.
_RARE = 0.25


class Group(NamedTuple):
    """Parameters of one block that one vector prior covers."""

    block: str
    positions: Ints
    prior: Prior


@dataclass(frozen=True, eq=False)
class Priors:
    """An independent scalar prior for each parameter, in the layout's order."""

    layout: Layout
    each: tuple[Prior, ...]

    @cached_property
    def bounds(self) -> Floats:
        """The lower and upper ends of each range, shape (2, parameters)."""
        return np.array([support(prior) for prior in self.each]).T

    @cached_property
    def groups(self) -> list[Group]:
        """The priors, gathered by block, family and kind of range."""
        members: dict[tuple[Any, ...], list[int]] = {}
        for block in self.layout.blocks.values():
            for place in range(len(self.each))[block.where]:
                key = block.name, self.each[place].family, *np.isfinite(self.bounds[:, place])
                members.setdefault(key, []).append(place)
        groups = []
        for (name, family, *_), places in members.items():
            scalars = [self.each[place].parameters for place in places]
            stacked = {key: [values[key] for values in scalars] for key in scalars[0]}
            groups.append(Group(name, np.array(places), Prior(family, **stacked)))
        return groups

    @cached_property
    def _distributions(self) -> list[tuple[Ints, Any]]:
        return [(group.positions, to_scipy(group.prior)) for group in self.groups]

    def logpdf(self, theta: Floats) -> Floats:
        """Evaluate each parameter's own prior; the shape is kept."""
        return self._apply("logpdf", theta)

    def quantile(self, share: Floats | float) -> Floats:
        """Invert each parameter's distribution function."""
        return self._apply("ppf", share * np.ones(len(self.each)))

    def _apply(self, method: str, values: Floats) -> Floats:
        result = np.empty(values.shape)
        for positions, distribution in self._distributions:
            result[..., positions] = getattr(distribution, method)(values[..., positions])
        return result


def resolve_priors(rows: Rows, overrides: Mapping[str, Prior] | None) -> Priors:
    """Apply the overrides to the defaults, the most specific last."""
    layout = rows.layout
    scales = prior_scales(rows)
    each: list[Prior] = []
    for block in layout.blocks.values():
        each += _scalars(block.name, _default(block, scales), np.unique(block.cells)).values()
    overrides = {} if overrides is None else overrides
    if not isinstance(overrides, Mapping):
        raise InputError("priors must be a dict, such as {'beta': Prior('Normal', sigma=10)}.")
    targets = _targets(layout)
    for key, prior in overrides.items():
        if key not in targets:
            raise InputError(
                f"priors has the key {key!r}, which matches no parameter. "
                f"The keys are {listing(targets, 40)}."
            )
        if not isinstance(prior, Prior):
            raise InputError(f"priors[{key!r}] must be a Prior, not a {type(prior).__name__}.")
    for key, positions in targets.items():
        if key in overrides:
            for place, prior in _scalars(key, overrides[key], positions).items():
                if layout.positive[place] and support(prior)[0] < 0:
                    what = "spread" if "spread" in key else "σ"
                    raise InputError(
                        f"priors[{key!r}] allows a negative {what}. Use Gamma, LogNormal or the "
                        "like."
                    )
                each[place] = prior
    return Priors(layout, tuple(each))


def _default(block: Block, scales: Scales) -> Prior:
    if block.name == "sigma":  # Shape 2 vanishes at σ = 0, where the exact likelihood is unbounded.
        return Prior("Gamma", alpha=2, beta=4 / scales.sigma)
    if block.name == "spread":  # It is flat at 0, since units may well be alike.
        return Prior("HalfNormal", sigma=scales.spread)
    if block.name == "noise":
        return Prior("Normal", mu=0, sigma=scales.noise)
    return Prior("Normal", mu=scales.centre[block.where], sigma=scales.width[block.where])


def _targets(layout: Layout) -> dict[str, Ints]:
    """Map each valid key to the positions it sets, from the broadest to the narrowest."""
    targets = {name: block.cells for name, block in layout.blocks.items()}
    own = [term not in layout.shared for term in layout.terms]
    targets |= {f"beta[:, {state}]": layout.cells[own, j] for j, state in enumerate(layout.active)}
    targets |= {f"beta[{term}]": layout.cells[i] for i, term in enumerate(layout.terms)}
    return targets | {name: np.array(k) for k, name in enumerate(layout.names) if "[" in name}


def _scalars(key: str, prior: Prior, positions: Ints) -> dict[int, Prior]:
    try:
        values = {
            k: np.broadcast_to(v.item() if v.size == 1 else v, positions.shape)
            for k, v in prior.parameters.items()
        }
    except ValueError:
        hint = " (terms, states): give one value a term as a column" if key == "beta" else ""
        raise InputError(
            f"The parameters of priors[{key!r}] do not fit the shape {positions.shape}{hint}."
        ) from None
    scalars: dict[int, Prior] = {}
    for cell, place in np.ndenumerate(positions):
        scalar = Prior(prior.family, **{name: value[cell] for name, value in values.items()})
        if scalars.setdefault(int(place), scalar) != scalar:
            raise InputError(f"priors[{key!r}] differs between the states of a shared term.")
    return scalars


def prior_scales(rows: Rows) -> Scales:
    """Return the scales for the default priors. docs/priors.md gives the formulas."""
    scales = data_scales(rows)
    layout = rows.layout
    if layout.link.is_log:
        return scales
    sigma: Any = scales.sigma
    if layout.noise_by_state:
        share = rows.noise_time.sum(axis=0) / rows.duration.sum()
        sigma = sigma / np.sqrt(np.minimum(share / _RARE, 1))
    return scales._replace(width=np.maximum(scales.width, _needed(rows, scales)), sigma=sigma)


def _needed(rows: Rows, scales: Scales) -> Floats | float:
    """A prior pulls by its distance times the error over its variance, in units of the error."""
    try:
        gls = paper_solution(rows)
    except InputError:
        return 0.0
    error = np.linalg.norm(gls.influence, axis=0)
    surely = np.abs(gls.coefficients - scales.centre) - special.stdtrit(gls.dof, 0.975) * error
    return np.asarray(np.sqrt(np.maximum(surely, 0) * error / _PULL))
