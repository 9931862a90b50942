"""All that a model is made from, the one path from there to its design, and changes to it."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mmlr_bayes._types import Ints
from mmlr_bayes.chain.environment import Environment
from mmlr_bayes.chain.spelling import did_you_mean
from mmlr_bayes.design.building import build_design
from mmlr_bayes.design.design import Design
from mmlr_bayes.design.selection import Selection, select_rows
from mmlr_bayes.errors import InputError, collect_warnings, listing
from mmlr_bayes.formulas.grammar import parse_side
from mmlr_bayes.options import Observation, RatesModel, Regression, names_of
from mmlr_bayes.rates.estimation import complete_rows, estimate
from mmlr_bayes.rates.rates_fit import RatesFit
from mmlr_bayes.tables.columns import TIME, UNITS, column, gather, has_column, snapshot

_OF_RATES = ["data", "environment", *Observation.names(), *RatesModel.names()]
_OPTIONS = list(dict.fromkeys([*Regression.names(), *_OF_RATES]))


@dataclass(frozen=True, eq=False)
class Recipe:
    """A table, any rates that were given, and the options. With `own`, the rates are its rows'."""

    frame: pd.DataFrame
    environment: Environment | RatesFit | None
    seen: Observation
    regression: Regression
    phases: int | None = None
    own: bool = False

    @property
    def observed(self) -> Observation:
        """The units that have levels are the groups, unless others were named."""
        return self.seen.otherwise(groups=parse_side(self.regression.formula, "rhs").varying)

    def design(self) -> Design:
        """Go from the options to the rows, the rates and the design."""
        selection, seen, model = self._select()
        rates = (
            estimate(selection.frame, seen, model) if selection.lacks_rates else self.environment
        )
        return build_design(selection, seen, self.regression, rates)

    def _select(self) -> tuple[Selection, Observation, RatesModel]:
        rates, model, seen = self.environment, RatesModel(phases=self.phases), self.observed
        if isinstance(rates, RatesFit):
            seen = rates._handed_on(seen)
        if rates is not None or self.regression.sojourns is not None:
            _check_phases(model.phases, rates)
            model = RatesModel()
        return select_rows(self.frame, seen, self.regression, rates, model.phases), seen, model

    def trimmed(self, design: Design) -> tuple[Recipe, Ints]:
        """Keep only what the `design` was made from, and find its rows among those left."""
        with collect_warnings():  # These were given when the model was made.
            selection = self._select()[0]
            frame, order = selection.frame, selection.linking.order
            found = [values for _, values in order.read(frame).items()]
        if isinstance(rates := self.environment, RatesFit) and rates._options and self.own:
            seen = rates._options[0]
            names = [*names_of(seen.groups), *names_of(seen.unit), seen.time]
            found += [column(frame, name, "the rates") for name in names if has_column(frame, name)]
        table = gather(
            selection.table, [*found, *(values for _, values in selection.table.items())]
        )
        table.attrs |= {key: frame.attrs[key] for key in (UNITS, TIME) if key in frame.attrs}
        place = np.flatnonzero(selection.wanted)
        place = place[design.aside.fitted.to_numpy()] if design.aside else place
        return replace(self, frame=table), place

    def updated(self, changes: Mapping[str, Any]) -> Recipe:
        """Apply the arguments of `Model.update`."""
        if unknown := [name for name in changes if name not in _OPTIONS]:
            raise InputError(
                f"update has no option {unknown[0]!r}.{did_you_mean(unknown[0], _OPTIONS)} It "
                f"takes those of Model and estimate_rates: {listing(_OPTIONS, 30)}."
            )
        of_regression, of_rates = _divided(changes, self.regression)
        old, rates = self.environment, changes.get("environment", self.environment)
        frame = snapshot(changes["data"]) if "data" in changes else self.frame
        seen, regression = self.seen.changed(changes), self.regression.changed(of_regression)
        new = replace(self, frame=frame, seen=seen, regression=regression, environment=rates)
        if not of_rates:
            return new
        if rates is None or (self.own and "environment" not in changes):
            return new._estimated(old if isinstance(old, RatesFit) else None, of_rates)
        if named := _beyond_model(RatesModel.among(of_rates)):
            raise InputError(
                f"{named[0]}= is for estimating the rates, but this model's were given. To "
                "estimate them from its rows instead, pass environment=None too."
            )
        if isinstance(old, RatesFit) and not isinstance(rates, RatesFit):
            seen = old._handed_on(self.seen).changed(changes)
        return replace(new, seen=seen, phases=changes.get("phases"), own=False)

    def _estimated(self, old: RatesFit | None, changes: Mapping[str, Any]) -> Recipe:
        """Take the rates from these rows, with the options of any `old` estimate."""
        seen, model = self.observed, RatesModel(phases=self.phases).changed(changes)
        if old is None and not _beyond_model(model):
            return replace(self, phases=model.phases)
        if old is not None:
            if old._options is None:
                raise InputError(
                    "These rates come from an older file, which lacks the options that they were "
                    "estimated with. Call estimate_rates again, and pass it as environment=."
                )
            # The estimate may have been made on a table whose columns have other names.
            named = {k: getattr(seen, k) for k in ("duration", "start", "end", "time_unit")}
            theirs, model = old._options
            seen = theirs.changed({**named, **changes})
            model = model.changed({"paths": False, **changes})
            if changes.get("phases") == 2:  # The order of the rows matters to the rates now.
                own = self.observed
                seen = seen.otherwise(unit=own.unit, time=own.time, groups=own.groups)
        rows = complete_rows(self.frame, seen, model) if self.regression.dropna else self.frame
        return replace(self, environment=estimate(rows, seen, model), phases=None, own=True)


def _divided(changes: Mapping[str, Any], old: Regression) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the changes to the regression, and those that bear on the rates."""
    of_regression = {name: changes[name] for name in Regression.names() if name in changes}
    of_rates = {name: changes[name] for name in _OF_RATES if name in changes}
    if isinstance(priors := changes.get("priors"), str):
        del of_regression["priors"]
    elif isinstance(priors, Mapping):
        theirs = {key: priors[key] for key in priors if isinstance(key, tuple) or key == "slopes"}
        of_regression["priors"] = {key: priors[key] for key in priors if key not in theirs}
        of_rates["priors"] = theirs
        if not theirs:
            del of_rates["priors"]
        elif not of_regression["priors"]:
            del of_regression["priors"]
    if isinstance(formula := changes.get("formula"), str) and "~" in formula:
        of_regression["formula"] = _with_dots(formula, old.formula)
    if changes.get("family", old.family) != old.family:
        of_regression.setdefault("power", None)
    return of_regression, of_rates


def _with_dots(formula: str, old: str) -> str:
    """Read ``. ~ . + z`` as R does."""
    (left, _, right), (response, _, terms) = formula.partition("~"), old.partition("~")
    if re.match(r"\s*\.\s*($|[+-])", right):
        right = right.replace(".", terms.strip(), 1)
    return f"{(response if left.strip() in ('', '.') else left).strip()} ~ {right.strip()}"


def _beyond_model(model: RatesModel) -> list[str]:
    """List the options that are set, and that only `estimate_rates` takes."""
    given = vars(model).items()
    return [k for k, value in given if k != "phases" and value is not None and value is not False]


def _check_phases(phases: int | None, rates: Environment | RatesFit | None) -> None:
    """Refuse a number of phases that a model which estimates no rates cannot have."""
    phased = isinstance(rates, RatesFit) and rates._shapes is not None
    if phases is None or (phases == 2) == phased:
        return
    if rates is None:
        raise InputError("Measured sojourns need no rates, and so no phases. Leave out ⟦phases=⟧.")
    raise InputError(
        f"⟦phases={phases}⟧ cannot be applied to these rates, as the phases are estimated with "
        f"them. Give the model the result of estimate_rates with phases={phases}, or "
        "environment=None."
    )
