"""All that a model is made from, the one path from there to its design, and changes to it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.types import Ints
from mmlr_bayes.chain.environment import Environment, scheme_of
from mmlr_bayes.chain.spelling import did_you_mean
from mmlr_bayes.design.building import build_design
from mmlr_bayes.design.design import Design
from mmlr_bayes.design.selection import Selection, select_rows
from mmlr_bayes.errors import InputError, collect_warnings, listing, warn
from mmlr_bayes.formulas.dots import with_dots
from mmlr_bayes.formulas.grammar import parse_side
from mmlr_bayes.options import Observation, RatesModel, Regression, names_of
from mmlr_bayes.rates.estimation import complete_rows, estimate
from mmlr_bayes.rates.own import CHAIN_OPTIONS, COLUMN_OPTIONS, OwnRates
from mmlr_bayes.rates.rates_fit import RatesFit, estimate_of
from mmlr_bayes.tables.columns import TIME, UNITS, column, gather, snapshot

_OF_RATES = ["data", "environment", *Observation.names(), *RatesModel.names()]
_OPTIONS = list(dict.fromkeys([*Regression.names(), *_OF_RATES]))


@dataclass(frozen=True, eq=False)
class Recipe:
    """A table, its options, and its `rates`, which are either given or to be estimated."""

    frame: pd.DataFrame
    rates: Environment | RatesFit | OwnRates
    seen: Observation
    regression: Regression

    @classmethod
    def of(cls, data: Any, environment: Any, model: RatesModel, given: Mapping[str, Any]) -> Recipe:
        """Gather a call's arguments. Without an `environment`, `model` says how to estimate one."""
        rates = OwnRates(model) if environment is None else _given(environment, model)
        return cls(
            frame=snapshot(data),
            rates=rates,
            seen=Observation.among(given),
            regression=Regression.among(given),
        )

    @property
    def observed(self) -> Observation:
        """The units that have levels are the groups, unless others were named."""
        return self.seen.otherwise(groups=parse_side(self.regression.formula, "rhs").varying)

    def followed(self, *, adopt: bool = False) -> tuple[Recipe, Design]:
        """Go from the options to the rows, the rates and the design.

        The recipe that is returned remembers any estimate. With `adopt`, a given estimate that was
        made from this very table becomes the model's own.
        """
        selection, seen = self._select()
        if isinstance(self.rates, OwnRates):
            fit = self._estimate(self.rates, selection)
            design = build_design(selection, seen, self.regression, fit)
            return replace(self, rates=replace(self.rates, estimate=fit)), design
        design = build_design(selection, seen, self.regression, self.rates)
        fit = design.rates_fit
        if not (adopt and design.rates == "estimated" and fit and estimate_of(fit).options):
            return self, design
        length = estimate_of(fit).table_length
        if length not in (len(selection.frame), len(self.frame)):
            return self, design
        whole = length > len(selection.frame)
        return replace(self, rates=replace(OwnRates.like(fit), whole=whole, estimate=fit)), design

    def _select(self) -> tuple[Selection, Observation]:
        rates = self.rates
        seen = self.observed
        if isinstance(rates, RatesFit):
            seen = estimate_of(rates).handed_on(seen)
        elif isinstance(rates, OwnRates):
            seen = rates.handed_on(seen, self.frame)
            if self.regression.sojourns is not None and not rates.asked_for:
                if rates.model.phases == 2:
                    raise InputError(
                        "Measured sojourns need no rates, and so no phases. Leave out ⟦phases=⟧."
                    )
                return select_rows(self.frame, seen, self.regression, None), seen
            return select_rows(self.frame, seen, self.regression, rates.model), seen
        return select_rows(self.frame, seen, self.regression, rates), seen

    def _estimate(self, own: OwnRates, selection: Selection) -> RatesFit | None:
        """Estimate the rates. No model does so anywhere else."""
        if own.estimate or not selection.lacks_rates:
            return own.estimate
        seen = self.observed.changed(own.kept_for(self.frame))
        rows = self.frame if own.whole else selection.frame
        if own.adopted and self.regression.dropna:
            rows = complete_rows(rows, seen, own.model)
        return estimate(rows, seen, own.model)

    def selected(self) -> pd.DataFrame:
        """Return all the user's columns, on the rows that `trimmed` keeps."""
        with collect_warnings():  # These were given when the model was made.
            return self._select()[0].frame

    def trimmed(self, design: Design) -> tuple[Recipe, Ints]:
        """Keep only what the `design` was made from, and find its rows among those left."""
        with collect_warnings():  # These were given when the model was made.
            selection = self._select()[0]
            frame = selection.frame
            order = selection.linking.order
            found = [values for _, values in order.read(frame).items()]
        fit = design.rates_fit
        if design.rates == "estimated" and fit and estimate_of(fit).options:
            kept = OwnRates.like(fit).kept_for(frame)
            names = [name for key in COLUMN_OPTIONS for name in names_of(kept.get(key))]
            found += [column(frame, name, "the rates") for name in names]
        table = gather(
            selection.table, [*found, *(values for _, values in selection.table.items())]
        )
        table.attrs |= {key: frame.attrs[key] for key in (UNITS, TIME) if key in frame.attrs}
        place = np.flatnonzero(selection.wanted)
        place = place[design.aside.fitted.to_numpy()] if design.aside else place
        return replace(self, frame=table), place

    def updated(self, changes: Mapping[str, Any]) -> Recipe:
        """Apply the arguments of `Model.update`."""
        unknown = [name for name in changes if name not in _OPTIONS]
        if unknown:
            raise InputError(
                f"update has no option {unknown[0]!r}.{did_you_mean(unknown[0], _OPTIONS)} It "
                f"takes those of Model and estimate_rates: {listing(_OPTIONS, 30)}."
            )
        of_regression, of_rates = _divided(changes, self.regression)
        new = Recipe(
            frame=snapshot(changes["data"]) if "data" in changes else self.frame,
            rates=self.rates,
            seen=self._with_options_of_rates(changes).changed(changes),
            regression=self.regression.changed(of_regression),
        )
        if not of_rates and self._reads_as(new):
            return new
        return replace(new, rates=self._changed_rates(of_rates))

    def _reads_as(self, other: Recipe) -> bool:
        """Tell whether a change to the regression leaves the rates their rows and their groups."""
        ours = self.regression
        theirs = other.regression
        if ours.dropna or theirs.dropna or ours.sojourns is not theirs.sojourns:
            return False
        return self.seen.groups is not None or self.observed.groups == other.observed.groups

    def _with_options_of_rates(self, changes: Mapping[str, Any]) -> Observation:
        """A plain environment cannot say how rows end, so what the old rates said is kept."""
        if "environment" not in changes:
            return self.seen
        new = changes["environment"]
        if new is None and not isinstance(self.rates, OwnRates):
            return self.seen.otherwise(period=_period_of(self.rates))
        if not isinstance(new, Environment):
            return self.seen
        if isinstance(self.rates, OwnRates):
            kept = self.rates.kept
            return self.seen.otherwise(**{k: kept.get(k) for k in CHAIN_OPTIONS})
        if isinstance(self.rates, RatesFit):
            return estimate_of(self.rates).handed_on(self.seen)
        return self.seen

    def _changed_rates(self, changes: Mapping[str, Any]) -> Environment | RatesFit | OwnRates:
        old = self.rates
        model = RatesModel.among(changes)
        if changes.get("environment") is not None:
            return _given(changes["environment"], model)
        if isinstance(old, OwnRates):
            return old.changed(changes)
        if "environment" in changes:
            fresh = OwnRates(RatesModel(discrete=_period_of(old) is not None))
            own = OwnRates.like(old) if isinstance(old, RatesFit) else fresh
            return own.changed({"paths": False, **changes})
        if isinstance(old, RatesFit) and _asks_for_another(old, model) and self._shares_rows():
            warn(
                "The rates were estimated from other rows as well as this model's. With these "
                "options they are estimated again, from the model's rows alone. To keep the other "
                "rows, call estimate_rates yourself, and pass its result as environment=."
            )
            return OwnRates.like(old).changed(changes)
        return _given(old, model)

    def _shares_rows(self) -> bool:
        with collect_warnings():  # These were given when the model was made.
            return self.followed()[1].rates == "estimated"


def described(
    environment: Environment | RatesFit | None, phases: int | None, own: bool
) -> Environment | RatesFit | OwnRates:
    """Join the three fields in which a file describes a model's rates."""
    if environment is None:
        return OwnRates(RatesModel(phases=phases))
    if own and isinstance(environment, RatesFit) and estimate_of(environment).options:
        return replace(OwnRates.like(environment), estimate=environment)
    return environment


def _divided(changes: Mapping[str, Any], old: Regression) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the changes to the regression, and those that bear on the rates."""
    of_regression = {name: changes[name] for name in Regression.names() if name in changes}
    of_rates = {name: changes[name] for name in _OF_RATES if name in changes}
    priors = changes.get("priors")
    if isinstance(priors, str):
        del of_regression["priors"]
    elif isinstance(priors, Mapping):
        theirs = {key: priors[key] for key in priors if isinstance(key, tuple) or key == "slopes"}
        of_regression["priors"] = {key: priors[key] for key in priors if key not in theirs}
        of_rates["priors"] = theirs
        if not theirs:
            del of_rates["priors"]
        elif not of_regression["priors"]:
            del of_regression["priors"]
    for name, before in (("formula", old.formula), ("noise", old.noise or "~ 1")):
        text = changes.get(name)
        if isinstance(text, str) and "~" in text:
            of_regression[name] = with_dots(text, before if "~" in before else f"~ {before}")
    if changes.get("family", old.family) != old.family:
        of_regression.setdefault("power", None)
    return of_regression, of_rates


def _period_of(rates: Environment | RatesFit) -> float | None:
    """Return a discrete chain's period."""
    return scheme_of(rates.environment if isinstance(rates, RatesFit) else rates).period


def _asks_for_another(rates: Environment | RatesFit, model: RatesModel) -> bool:
    phased = isinstance(rates, RatesFit) and estimate_of(rates).shapes is not None
    other_kind = model.discrete not in (None, _period_of(rates) is not None)
    return bool(model.beyond_model) or model.phases == (1 if phased else 2) or other_kind


def _given(rates: Environment | RatesFit, model: RatesModel) -> Environment | RatesFit:
    """Refuse the options of an estimate beside rates that are given."""
    if not _asks_for_another(rates, model):
        return rates
    named = model.beyond_model
    if named:
        raise InputError(
            f"{named[0]}= is for estimating the rates, but this model's were given. To "
            "estimate them from its rows instead, pass environment=None too."
        )
    is_discrete = _period_of(rates) is not None
    if model.discrete not in (None, is_discrete):
        given = "probabilities" if is_discrete else "rates"
        raise InputError(
            f"⟦discrete={model.discrete}⟧ is for estimating the chain, but this model was given "
            f"{given}. To estimate it from the rows, pass environment=None too. To give one "
            "period's probabilities, use Environment.from_probabilities."
        )
    raise InputError(
        f"⟦phases={model.phases}⟧ cannot be applied to these rates, as the phases are estimated "
        f"with them. Give the model the result of estimate_rates with phases={model.phases}, or "
        "environment=None."
    )
