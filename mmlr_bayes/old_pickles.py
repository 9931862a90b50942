"""Open the pickles of 0.2.0 and before, which name our private classes and hold their attributes.

All that they need is in this file. Later pickles need none of it; see `pickles`.
"""

import sys
from collections import namedtuple
from collections.abc import Callable
from dataclasses import fields, replace
from importlib import import_module
from typing import Any, TypeAlias

from mmlr_bayes.bayes.samplers.sample import Sample
from mmlr_bayes.design.draws import Draws
from mmlr_bayes.estimators.choice import choose_likelihood
from mmlr_bayes.formulas.terms import Terms
from mmlr_bayes.rates.estimated import EstimatedRates, Varying
from mmlr_bayes.rates.rates_fit import RatesFit
from mmlr_bayes.recipe import Recipe, described
from mmlr_bayes.results.estimated import estimated
from mmlr_bayes.results.fit import Fit
from mmlr_bayes.results.posterior import Posterior

# The modules that they name, and where those are now.
_MOVED = {
    "bayes.prior": "prior",
    "bayes.priors.marginal": "prior",
    "bayes.samplers.draws": "bayes.samplers.sample",
    "data.prior": "prior",
    "estimators.agreement": "checks.agreement",
    "results.checks": "checks.diagnosis",
}
# The classes that those modules no longer have.
_GONE = {
    ("bayes.samplers.sample", "Draws"): Sample,
    ("chain.rate_law", "Pairs"): namedtuple("Pairs", "theta rates law levels"),
    ("rates.rates_fit", "Varying"): Varying,
}

_State: TypeAlias = dict[str, Any]


def _fit(state: _State) -> _State:
    if "_case" not in state:
        return state
    design = state["_design"]
    common = {"findings": state["_findings"], "origin": state.get("_origin")}
    if "_estimate" in state:
        return {"_fitted": estimated(design, state["_estimate"], **common)}
    pairs = state["_paired"]
    paired = Draws.of(design.layout, pairs.theta, pairs.levels)
    posterior = Posterior(
        design=design,
        seed=state["_seed"],
        likelihood=choose_likelihood(state["_likelihood"].name, design.rows),
        priors=state["_priors"],
        sample=state["_draws"],
        paired=replace(paired, rates=pairs.rates, law=pairs.law),
        extent=state["_by_row"].extent,
        given=state["_by_row"].given,
        **common,
    )
    return {"_fitted": posterior}


def _rates(state: _State) -> _State:
    if "_solved" not in state:
        return state
    given = {field.name: state[f"_{field.name}"] for field in fields(EstimatedRates)}
    return {"_estimate": EstimatedRates(**given)}


def _recipe(state: _State) -> _State:
    if "rates" not in state:
        state["rates"] = described(state.pop("environment"), state.pop("phases"), state.pop("own"))
    period = state["regression"].__dict__.pop("period", None)
    if period is not None:
        state["seen"] = state["seen"].changed({"period": period})
    return state


def _terms(state: _State) -> _State:
    if "levels" in state:
        state["categories"] = state.pop("levels")
    return state


def _migrating(kind: Any, migration: Callable[[_State], _State]) -> None:
    def set_state(instance: object, state: _State) -> None:
        vars(instance).update(migration(state))

    kind.__setstate__ = set_state


def register() -> None:
    """Put the old names in place, and have four classes bring their old attributes up to date."""
    for old, new in _MOVED.items():
        sys.modules[f"mmlr_bayes.{old}"] = import_module(f"mmlr_bayes.{new}")
    for (module, name), kind in _GONE.items():
        setattr(import_module(f"mmlr_bayes.{module}"), name, kind)
    _migrating(Fit, _fit)
    _migrating(RatesFit, _rates)
    _migrating(Recipe, _recipe)
    _migrating(Terms, _terms)
