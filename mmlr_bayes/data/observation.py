"""What a model is told of its chain, beside the rates."""

from __future__ import annotations

from typing import Any, NamedTuple

import pandas as pd

from mmlr_bayes._types import Floats
from mmlr_bayes.data.covariates import Covariates
from mmlr_bayes.data.links import Order


class Observation(NamedTuple):
    """How the chain was seen: the user's options, and what a fit of the rates brings with it."""

    exact_entry: Any
    censored: Any
    inactive: Any
    covariates: Covariates | None = None
    slopes: Floats | None = None
    like: pd.DataFrame | None = None
    shapes: Floats | None = None
    order: Order | None = None
