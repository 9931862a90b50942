"""The formulas for the log rates: one for all transitions, or one for each."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.types import Floats, Mask, State
from mmlr_bayes.chain.labels import find_states
from mmlr_bayes.errors import InputError, listing
from mmlr_bayes.formulas.covariates import Covariates
from mmlr_bayes.formulas.terms import Terms


class Formulas(NamedTuple):
    """`terms` has the terms of all the formulas, and `each` those of any named transition."""

    terms: Terms
    each: dict[tuple[State, State], Terms]

    @classmethod
    def parse(cls, covariates: Any, frame: pd.DataFrame) -> Formulas | None:
        """Read a user's ``covariates``."""
        if not isinstance(covariates, Mapping):
            return None if covariates is None else cls(Terms.parse(covariates, "noise", frame), {})
        bad = [key for key in covariates if not isinstance(key, tuple) or len(key) != 2]
        if bad:
            raise InputError(
                "covariates is a formula, or a dict such as {('well', 'ill'): '~ age'}. "
                f"It has the key {listing(bad)}."
            )
        each = {pair: Terms.parse(text, "noise", frame) for pair, text in covariates.items()}
        sides = dict.fromkeys(
            t.formula.rpartition("~")[2].strip() for t in each.values() if t.columns
        )
        if len(sides) > 1:  # Brackets keep one formula's minus sign from reaching another.
            sides = dict.fromkeys(f"({side})" if "-" in side else side for side in sides)
        return cls(Terms.parse(f"~ {' + '.join(sides)}", "noise", frame), each) if sides else None

    def learn(
        self, frame: pd.DataFrame, states: Sequence[State], allowed: Mask, *, full_rank: bool
    ) -> tuple[Covariates, Floats, Mask]:
        """Return the covariates, the rows' centred terms, and the (term, rate) pairs with slopes.

        Priors make up for terms that the rows cannot tell apart, and then `full_rank` is false.
        """
        covariates, w = Covariates.learn(self.terms, frame)
        names = covariates.terms.names
        sloped = np.full((len(names), *allowed.shape), not self.each)
        named: dict[Any, Terms] = {**self.each} if self.each else {None: self.terms}
        for pair, terms in named.items():
            terms, matrix = terms.learn(frame)
            if terms.names[:1] != ("Intercept",):
                raise InputError(
                    f"⟦covariates⟧ needs its intercept, but {terms.formula!r} lacks it."
                )
            if full_rank:
                terms.check_rank(matrix, frame)
            lost = [name for name in terms.names if name not in names]
            if lost:
                raise InputError(
                    f"The terms {listing(lost)} of {terms.formula!r} are coded differently beside "
                    "the other formulas in covariates. Give each interaction its main effects."
                )
            if pair:
                source, target = (find_states("covariates", [state], states)[0] for state in pair)
                if not allowed[source, target]:
                    raise InputError(
                        f"⟦covariates⟧ has the transition {pair!r}, which is not allowed. "
                        "See ⟦allowed=⟧."
                    )
                sloped[:, source, target] = np.isin(names, terms.names)
        return covariates, w, sloped[1:, allowed]
