"""Priors on the rates and their slopes, and the coordinates in which they are standard normal."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from mmlr_bayes._helpers.types import Floats, Ints, Mask, State
from mmlr_bayes.chain.labels import find_states
from mmlr_bayes.chain.rate_law import are_rates, are_slopes
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.errors import InputError
from mmlr_bayes.prior import Prior, support, to_scipy

WEAK = "weak"
# Of a log rate, whose 95% interval then runs from a fiftieth of the typical rate to fifty times it.
_WEAK_SD = 2.0
# Of each part of a stay's shape. Exponential stays leave those unidentified, so they need one.
_SHAPE = Prior("Normal", mu=0, sigma=1.5)
_FORM = (
    "priors is 'weak', or a dict such as {('well', 'ill'): Prior('LogNormal', mu=-2, sigma=0.5), "
    "'slopes': Prior('Normal', sigma=1)}."
)


class RatePriors(NamedTuple):
    """A scalar prior for each parameter of a `RateLaw`."""

    each: tuple[Prior, ...]

    def values(self, point: Floats) -> tuple[Floats, Floats]:
        """Turn standard normal coordinates (..., parameters) into values and derivatives."""
        values = np.empty(point.shape)
        slopes = np.empty(point.shape)
        for k, prior in enumerate(self.each):
            values[..., k], slopes[..., k] = _transform(prior, point[..., k])
        return values, slopes

    def point(self, values: Floats) -> Floats:
        """Invert `values`, staying within a few standard deviations of each prior's middle."""
        grid = np.linspace(-5, 5, 201)
        lines = self.values(np.outer(grid, np.ones(len(values))))[0].T
        return np.array([np.interp(v, line, grid) for v, line in zip(values, lines, strict=True)])


def _transform(prior: Prior, point: Floats) -> tuple[Any, Any]:
    given = prior.parameters
    if prior.family in {"Normal", "LogNormal"}:
        line = given["mu"] + given["sigma"] * point
        if prior.family == "Normal":
            return line, given["sigma"]
        return np.exp(line), np.exp(line) * given["sigma"]
    point = np.clip(point, -30, 30)
    tail = special.ndtr(-np.abs(point))
    if prior.family == "Beta":  # Every probability has one, and SciPy's general route is slow.
        return _through_beta(given["alpha"], given["beta"], point, tail)
    frozen = to_scipy(prior)
    values = np.where(point > 0, frozen.isf(tail), frozen.ppf(tail))
    with np.errstate(all="ignore"):
        slopes = np.exp(-0.5 * (point**2 + np.log(2 * np.pi)) - frozen.logpdf(values))
    return values, np.nan_to_num(slopes, posinf=0)


def _through_beta(alpha: Floats, beta: Floats, point: Floats, tail: Floats) -> tuple[Any, Any]:
    upper = special.betaincinv(beta, alpha, tail)
    lower = special.betaincinv(alpha, beta, tail)
    values = np.where(point > 0, 1 - upper, lower)
    with np.errstate(all="ignore"):
        density = special.xlogy(alpha - 1, values) - special.betaln(alpha, beta)
        density += special.xlogy(beta - 1, np.where(point > 0, upper, 1 - lower))
        slopes = np.exp(-0.5 * (point**2 + np.log(2 * np.pi)) - density)
    return values, np.nan_to_num(slopes, posinf=0)


def resolve_rate_priors(
    priors: Any, spans: Spans, states: Sequence[State], cells: Ints, centres: Floats | None = None
) -> RatePriors:
    """Apply a user's priors over the weak ones, which follow the rows' unit of time.

    The weak prior of each rate is centred on a typical rate, unless `centres` begins with others.
    """
    rates = cells[are_rates(cells)]
    # This is how often the rows change state, shared among each state's exits.
    often = (np.sum(spans.start != spans.end) + 0.5) / spans.duration.sum()
    exits = np.bincount(rates[:, 1], minlength=len(states))
    typical = often / exits[rates[:, 1]] if centres is None else centres
    spread = np.ones(0) if spans.w is None else spans.w.std(axis=0)
    each = [
        Prior("Normal", mu=0, sigma=1 / (spread[term - 1] or 1))
        if term
        else Prior("LogNormal", mu=np.log(typical[place]), sigma=_WEAK_SD)
        for place, term in enumerate(cells[are_rates(cells) | are_slopes(cells), 0])
    ]
    if spans.scheme.discrete:  # These are the margins of Jeffreys' prior, Dirichlet(1/2, ..., 1/2).
        each[: len(rates)] = [Prior("Beta", alpha=0.5, beta=exits[j] / 2) for j in rates[:, 1]]
    each += [_SHAPE] * (len(cells) - len(each))
    if priors is None or (isinstance(priors, str) and priors == WEAK):
        return RatePriors(tuple(each))
    if not isinstance(priors, Mapping):
        raise InputError(f"{_FORM} Got {priors!r}.")
    for key, prior in priors.items():
        places = _places(key, cells, states)
        if not isinstance(prior, Prior) or any(v.size > 1 for v in prior.parameters.values()):
            raise InputError(f"priors[{key!r}] must be a Prior with one number for each parameter.")
        if key != "slopes" and spans.scheme.discrete:
            _check_probability(key, prior)
        elif key != "slopes" and support(prior)[0] < 0:
            raise InputError(
                f"priors[{key!r}] allows a negative rate. It is a prior on the rate itself, so use "
                "LogNormal (for a normal prior on its logarithm), Gamma or the like."
            )
        for place in places:
            each[place] = Prior(prior.family, **{k: v.item() for k, v in prior.parameters.items()})
    return RatePriors(tuple(each))


def _check_probability(key: Any, prior: Prior) -> None:
    if support(prior)[0] < 0 or to_scipy(prior).median() >= 1:
        raise InputError(
            f"With ⟦discrete=True⟧, priors[{key!r}] is a prior on a probability, so it must lie "
            "between 0 and 1. Prior('Beta', alpha=2, beta=8) stands for 2 such moves in 10 periods."
        )


def named_pairs(priors: Any, states: Sequence[State]) -> Mask:
    """Mark the (from, to) pairs that a user's priors name."""
    named = np.zeros((len(states), len(states)), dtype=bool)
    for key in priors if isinstance(priors, Mapping) else ():
        if isinstance(key, tuple) and len(key) == 2:
            named[tuple(find_states("priors", [state], states)[0] for state in key)] = True
    return named


def _places(key: Any, cells: Ints, states: Sequence[State]) -> Ints:
    if key == "slopes":
        if not are_slopes(cells).any():
            raise InputError("⟦priors⟧ has 'slopes', but there are no covariates to have any.")
        return np.flatnonzero(are_slopes(cells))
    if not isinstance(key, tuple) or len(key) != 2:
        raise InputError(f"{_FORM} It has the key {key!r}.")
    cell = [0, *(find_states("priors", [state], states)[0] for state in key)]
    found = (cells == cell).all(axis=1)
    if not found.any():
        raise InputError(
            f"⟦priors⟧ has the transition {key!r}, which is not allowed. See ⟦allowed=⟧."
        )
    return np.flatnonzero(found)
