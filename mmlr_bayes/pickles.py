"""Pickle fits and models through what we promise to keep: the saved format and the public options.

A pickle then names none of our classes, only the functions here that end in `_from`. So this module
and their names and arguments must stay as they are.
"""

import copyreg
import pickle
from contextlib import suppress
from typing import Any

import pandas as pd

from mmlr_bayes._helpers.types import Floats, State
from mmlr_bayes.chain.environment import Environment, environment_of, scheme_of
from mmlr_bayes.errors import InputError, collect_warnings
from mmlr_bayes.loading import rebuild
from mmlr_bayes.model import Model, model_following, recipe_of
from mmlr_bayes.options import Observation, RatesModel, Regression
from mmlr_bayes.prior import Prior
from mmlr_bayes.rates.estimated import EstimatedRates
from mmlr_bayes.rates.own import OwnRates
from mmlr_bayes.rates.rates_fit import RatesFit, estimate_of
from mmlr_bayes.recipe import Recipe
from mmlr_bayes.results.bayesian import BayesFit
from mmlr_bayes.results.fit import Fit, fitted_of
from mmlr_bayes.results.frequentist import GLSFit, MLEFit
from mmlr_bayes.results.saving import pack_fit
from mmlr_bayes.storage import container
from mmlr_bayes.storage.migrate import migrate
from mmlr_bayes.storage.rates import pack_rates, unpack_rates
from mmlr_bayes.storage.recipes import pack_options


def fit_from(version: int, text: str, arrays: dict[str, Any]) -> Fit:
    """Open what a saved fit of that format holds."""
    container.require_known(version)
    return rebuild(migrate(version, container.from_json(text), arrays), arrays)


def rates_from(version: int, text: str, arrays: dict[str, Any]) -> RatesFit:
    """Open the part of a saved fit that holds estimated rates."""
    container.require_known(version)
    settings = container.from_json(text)
    return unpack_rates(settings["rates_fit"], arrays, settings["states"])


def model_from(
    table: pd.DataFrame, rates: Any, options: dict[str, Any], own: dict[str, Any] | None
) -> Model:
    """Make a model from the `options` of `Model`. Rates that are its `own` have theirs too."""
    if own is not None:
        of_rates = RatesModel.among(own["options"])
        rates = OwnRates(
            model=of_rates,
            adopted=own["adopted"],
            kept=own["kept"],
            whole=own["whole"],
            estimate=rates,
        )
    recipe = Recipe(
        frame=table,
        rates=rates,
        seen=Observation.among(options),
        regression=Regression.among(options),
    )
    with collect_warnings():  # These were given when the model was first made.
        return model_following(recipe)


def environment_from(
    rates: Floats, states: tuple[State, ...], period: float | None = None
) -> Environment:
    """Make an environment. With a `period`, it is discrete."""
    return environment_of(rates, states, period)


def prior_from(family: str, parameters: dict[str, Floats]) -> Prior:
    """Make a prior."""
    return Prior(family, **parameters)


def _reduce_fit(fit: Fit) -> Any:
    fitted = fitted_of(fit)
    with suppress(InputError):
        _require_options(fitted.design.rates_estimate)
        settings, arrays = pack_fit(fitted, full=False)
        if "origin" in settings["fit"] or not fitted.origin:
            return fit_from, (container.FORMAT_VERSION, container.as_json(settings), arrays)
    return _as_it_is(fit)


def _reduce_rates(rates: RatesFit) -> Any:
    estimate = estimate_of(rates)
    with suppress(InputError):
        _require_options(estimate)
        settings, arrays = pack_rates(estimate)
        text = container.as_json({"rates_fit": settings, "states": estimate.states})
        if container.from_json(text)["states"] == estimate.states:
            return rates_from, (container.FORMAT_VERSION, text, arrays)
    return _as_it_is(rates)


def _require_options(estimate: EstimatedRates | None) -> None:
    """A file would do without options that it cannot hold, but a pickle must lose nothing."""
    if estimate and estimate.options:
        for options in estimate.options:
            pack_options(options)


def _as_it_is(value: object) -> Any:
    """The format refuses some labels and formulas. Such a pickle serves only this release."""
    return object.__reduce_ex__(value, 2)


def _reduce_model(model: Model) -> Any:
    recipe = recipe_of(model)
    # A column that cannot be pickled is one that no model reads.
    kept = [_pickles(values) for _, values in recipe.frame.items()]
    table = recipe.frame if all(kept) else recipe.frame.loc[:, kept]
    options = vars(recipe.seen) | vars(recipe.regression)
    rates = recipe.rates
    if not isinstance(rates, OwnRates):
        return model_from, (table, rates, options, None)
    own = {
        "options": vars(rates.model),
        "adopted": rates.adopted,
        "kept": rates.kept,
        "whole": rates.whole,
    }
    return model_from, (table, rates.estimate, options, own)


def _pickles(values: pd.Series) -> bool:
    try:
        pickle.dumps(values if values.dtype == object else None)
    except Exception:  # The cells are the user's objects, and can fail in any way.
        return False
    return True


def _reduce_environment(env: Environment) -> Any:
    return environment_from, (env.rates.to_numpy(), env.states, scheme_of(env).period)


def _reduce_prior(prior: Prior) -> Any:
    return prior_from, (prior.family, prior.parameters)


def register() -> None:
    """Tell `pickle` and `copy` to go this way."""
    copyreg.pickle(GLSFit, _reduce_fit)
    copyreg.pickle(MLEFit, _reduce_fit)
    copyreg.pickle(BayesFit, _reduce_fit)
    copyreg.pickle(RatesFit, _reduce_rates)
    copyreg.pickle(Model, _reduce_model)
    copyreg.pickle(Environment, _reduce_environment)
    copyreg.pickle(Prior, _reduce_prior)
