"""The terms in which the log rates are linear."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.errors import InputError
from mmlr_bayes.formulas.rowwise import why_not_rowwise
from mmlr_bayes.formulas.terms import Terms
from mmlr_bayes.tables.columns import gather, require_complete
from mmlr_bayes.tables.conforming import conform

# Each term has a slope for each rate. A hundred terms take seconds, and the work grows as their
# square or faster.
_MOST_TERMS = 1_000


class Covariates(NamedTuple):
    """A formula, and the means of its terms where the rates were estimated."""

    terms: Terms
    centre: Floats

    @classmethod
    def learn(cls, terms: Terms, frame: pd.DataFrame) -> tuple[Covariates, Floats]:
        """Evaluate on the rows that the rates come from, and return their centred terms too."""
        terms, matrix = terms.learn(frame, _MOST_TERMS)
        if terms.names[0] != "Intercept" or len(terms.names) < 2:
            raise InputError("⟦covariates⟧ needs its intercept and some term, as in '~ age'.")
        # A model's rows are not these, so a term must mean the same on any.
        doubt = why_not_rowwise(terms, frame)
        if doubt:
            raise InputError(doubt)
        centre = matrix[:, 1:].mean(axis=0)
        return cls(terms, centre), matrix[:, 1:] - centre

    def on(self, frame: pd.DataFrame, like: pd.DataFrame) -> Floats:
        """Return the centred terms of other rows, whose columns take the types of `like`'s."""
        used = gather(frame, self.terms.read(frame, "the rates"))
        require_complete(used, "The rates depend on them. Fill them in or remove those rows.")
        typed = [conform(used, name, like[name]).rename(name) for name in self.terms.columns]
        return np.asarray(self.terms.matrix(gather(used, typed))[:, 1:] - self.centre)
