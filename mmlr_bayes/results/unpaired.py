"""Intervals for a mean from a fit that was saved before draws had rates of their own."""

import numpy as np
import pandas as pd
from scipy import special

from mmlr_bayes._helpers.arguments import tails
from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.chain.labels import UNSEEN
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.estimators.rate_error import rate_slopes, with_rate_error


def widen_for_rates(table: pd.DataFrame, rows: Rows, theta: Floats, prob: float) -> pd.DataFrame:
    """Add the rates' error, as if independent, where the rates decide how a row ends.

    On rows like those that were fitted, the coefficients make up for that error instead.
    """
    slopes = rate_slopes(rows, lambda other: other.mean(theta)) * (rows.spans.end == UNSEEN)
    error = np.linalg.norm(with_rate_error(rows, slopes[:0], slopes), axis=0)
    centre = table["estimate"].to_numpy()
    extra = special.ndtri(tails(prob)[1]) * error
    link = rows.layout.link
    limits = {}
    for name, side in (("lower", -1), ("upper", 1)):
        given = table[name].to_numpy()
        with np.errstate(all="ignore"):
            reach = np.hypot(link.distance(given, centre), extra / link.slope(centre))
            limits[name] = np.where(extra > 0, link.interval(centre, side * reach), given)
    return table.assign(**limits)
