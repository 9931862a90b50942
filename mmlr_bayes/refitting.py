"""How a fit was made, so that it can be made again without some of its rows."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import astuple, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.arguments import resolve_seed
from mmlr_bayes._helpers.types import Ints, Mask
from mmlr_bayes.bayes.samplers.settings import Settings
from mmlr_bayes.chain.environment import Environment
from mmlr_bayes.checks.registry import run_named
from mmlr_bayes.design.design import Design
from mmlr_bayes.errors import InputError
from mmlr_bayes.fitting import Fitter
from mmlr_bayes.held_out.predicting import Refit
from mmlr_bayes.recipe import Recipe
from mmlr_bayes.results.bayesian import BayesFit
from mmlr_bayes.results.fit import Fit, fitted_of
from mmlr_bayes.storage.recipes import pack_recipe, unpack_recipe
from mmlr_bayes.tables.columns import column, group_codes

# As many as a default Laplace fit has.
_DRAWS = 1000


@dataclass(frozen=True, eq=False)
class Origin:
    """A model's recipe and the design that it gave. `estimator` is "gls", "mle" or "bayes".

    `variant` is the weights or the likelihood that was asked for, and may be "auto".
    """

    recipe: Recipe
    design: Design
    estimator: str
    variant: str
    settings: Settings | None = None

    @cached_property
    def trimmed(self) -> tuple[Recipe, Ints]:
        """The recipe with only the columns that it reads, and where the design's rows are in it."""
        return self.recipe.trimmed(self.design)

    def __reduce__(self) -> tuple[Any, ...]:
        """The user's other columns may be private, or may not pickle."""
        return Origin, (self.trimmed[0], self.design, self.estimator, self.variant, self.settings)

    def stored(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Flatten all but the design."""
        recipe, arrays = pack_recipe(self.trimmed[0], self.design)
        how = self.estimator, self.variant, self.settings and astuple(self.settings)
        return {"recipe": recipe, "how": how, "unit_names": self.design.unit_names}, arrays

    @classmethod
    def from_stored(
        cls, settings: dict[str, Any], arrays: dict[str, Any], design: Design
    ) -> Origin:
        """Invert `stored`."""
        estimator, variant, sampling = settings["how"]
        recipe = unpack_recipe(settings["recipe"], arrays, design)
        design = replace(design, unit_names=settings["unit_names"])
        return cls(
            recipe=recipe,
            design=design,
            estimator=estimator,
            variant=variant,
            settings=sampling and Settings(*sampling),
        )

    @property
    def traits(self) -> dict[str, Any]:
        """The options in which one model may differ from another, as far as they are set."""
        recipe = self.recipe
        rates = self.design.rates_estimate
        of_rates = vars(rates.options[1]) if rates and rates.options else {}
        found = (
            vars(recipe.regression)
            | vars(recipe.observed)
            | of_rates
            | {"rates": self.design.rates}
        )
        found["priors"] = recipe.regression.priors or found.get("priors")
        found["phases"] = None if self.design.rows.spans.scheme.shapes is None else 2
        return {k: v for k, v in found.items() if v is not None and v is not False}

    @property
    def unit_labels(self) -> pd.Series | None:
        """The unit of each of the design's rows, or else its group."""
        recipe, place = self.trimmed
        names = list(self.design.unit_names or self.design.columns.groups)
        if not names:
            return None
        table = recipe.frame[names].iloc[place]
        return table[names[0]] if len(names) == 1 else table.apply(tuple, axis=1)

    def column(self, name: Hashable, role: str) -> pd.Series:
        """Read any column of the user's table, on the design's rows."""
        remedy = "A fit that was saved has only the columns that its model reads."
        values = column(self.recipe.selected(), name, role, remedy)
        return values.iloc[self.trimmed[1]].set_axis(self.design.data.index)

    def stateless(self) -> Origin:
        """Make the same model of the same rows with one state: its formula, family and levels."""
        recipe, place = self.trimmed
        unset = dict.fromkeys(["sojourns", "shared", "priors", "inactive", "lumps"])
        flags = dict.fromkeys(["noise_by_state", "dropna", "autocorrelation"], False)
        recipe = Recipe(
            frame=recipe.frame.iloc[place],
            rates=Environment([[0.0]]),
            seen=recipe.seen.changed(dict.fromkeys(["exact_entry", "censored", "period"])),
            regression=recipe.regression.changed(unset | flags),
        )
        # The robust posterior takes every model, and needs no sampler.
        variant = "robust" if self.estimator == "bayes" else self.variant
        settings = self.settings and replace(self.settings, method="laplace")
        design = recipe.followed()[1]
        return replace(self, recipe=recipe, design=design, variant=variant, settings=settings)

    def refit(self, held: Mask, draws: int, rng: np.random.Generator) -> Refit:
        """Fit without the `held` rows, and return what predictions need."""
        fitted = fitted_of(self.without(held, resolve_seed(rng)))
        drawn = fitted.paired_draws.flat.spread_to(draws)
        return Refit(design=fitted.design, predictor=fitted.predictor(drawn, rng))

    def without(self, held: Mask, seed: int) -> Fit:
        """Estimate everything again from the design's other rows, and run no checks."""
        recipe, place = self.trimmed
        design = self.design
        # A row that is not fitted may still inform its neighbours, and so goes with its group.
        codes = group_codes(recipe.frame, design.columns.groups or design.unit_names)
        kept = ~np.isin(codes, codes[place[held]])
        kept[place] = ~held
        # Any autocorrelation is no part of the fit, and is learned on the whole design's timeline.
        changes = {"data": recipe.frame[kept], "autocorrelation": False}
        if design.rates == "estimated":  # Given rates too, if they have seen the held rows.
            changes["environment"] = None
        recipe, smaller = recipe.updated(changes).followed()
        fitter = Fitter(smaller, recipe.regression, checked=False)
        if self.estimator == "gls":
            return fitter.gls(self.variant)
        if self.settings is None:
            return fitter.mle(self.variant, progressbar=False)
        return self._posterior(fitter, replace(self.settings, progressbar=False), seed)

    def _posterior(self, fitter: Fitter, settings: Settings, seed: int) -> BayesFit:
        """Take the Laplace method, unless it fails where the fit's own sampler need not."""
        quick = replace(settings, method="laplace", marginalize=True, sampler=None, draws=_DRAWS)
        try:
            fit = fitter.posterior(self.variant, quick, seed)
            doubts = [
                f for f in run_named(fitted_of(fit).case(), "sampler") if f.status == "warning"
            ]
            if settings.method == "laplace" or not doubts:
                return fit
        except InputError:
            if settings.method == "laplace":
                raise
        return fitter.posterior(self.variant, settings, seed)
