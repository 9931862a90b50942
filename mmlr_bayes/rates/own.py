"""Rates that a model estimates from its own rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from mmlr_bayes.errors import InputError
from mmlr_bayes.options import Observation, RatesModel, names_of
from mmlr_bayes.rates.rates_fit import RatesFit, estimate_of
from mmlr_bayes.tables.columns import has_column

COLUMN_OPTIONS = ("groups", "unit", "time")
CHAIN_OPTIONS = ("exact_entry", "censored", "period")


@dataclass(frozen=True, eq=False)
class OwnRates:
    """How to estimate them, and the `estimate` itself while nothing that it rests on changes.

    They are `adopted` if the user made the first estimate. `kept` then has the groups, the order,
    the period and the kinds of end that it was made with, and `whole` says that it also took in the
    rows which the model drops for their missing values.
    """

    model: RatesModel
    adopted: bool = False
    kept: Mapping[str, Any] = field(default_factory=dict)
    whole: bool = False
    estimate: RatesFit | None = None

    @classmethod
    def like(cls, fit: RatesFit) -> OwnRates:
        """Take the options of an earlier estimate."""
        options = estimate_of(fit).options
        if options is None:
            raise InputError(
                "These rates come from an older file, which lacks the options that they were "
                "estimated with. Call estimate_rates again, and pass it as environment=."
            )
        seen, model = options
        named = {name: getattr(seen, name) for name in (*COLUMN_OPTIONS, *CHAIN_OPTIONS)}
        kept = {name: value for name, value in named.items() if value is not None}
        return cls(model, adopted=True, kept=kept)

    @property
    def asked_for(self) -> bool:
        """Whether they are wanted even beside measured sojourns, which need no rates."""
        return self.adopted or bool(self.model.beyond_model or self.model.discrete)

    def changed(self, changes: Mapping[str, Any]) -> OwnRates:
        """Apply the arguments of `Model.update`. The estimate is then still to be made."""
        kept = {name: value for name, value in self.kept.items() if name not in changes}
        return replace(self, model=self.model.changed(changes), kept=kept, estimate=None)

    def kept_for(self, frame: pd.DataFrame) -> dict[str, Any]:
        """Leave out of `kept` the columns that a model's table lacks."""
        return {
            name: value
            for name, value in self.kept.items()
            if name in CHAIN_OPTIONS or all(has_column(frame, each) for each in names_of(value))
        }

    def handed_on(self, seen: Observation, frame: pd.DataFrame) -> Observation:
        """Fill in the order, the period and the kinds of end, where a model leaves them open."""
        return seen.otherwise(**self.kept_for(frame) | {"groups": None})
