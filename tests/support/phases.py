import numpy as np
import pandas as pd

from mmlr_bayes.chain.scheme import Ends, Scheme
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.order.turns import link
from tests.support.stays import JUMPS, MEANS, two_phases

MOVING, FACTOR = 0.3, 0.15
STAY = two_phases(MOVING, FACTOR)
CODES = {"low": 0, "mid": 1, "high": 2, "dead": 3, "unwell": 4, None: -1}


def true_spans(rows, jumps=JUMPS, ends=(), *, phases=True):
    m = jumps.shape[1]
    rates = np.zeros((m, m))
    rates[:3] = jumps / MEANS[:, None]
    shapes = np.log([[MOVING], [FACTOR]]).repeat(m, axis=1)
    scheme = Scheme(
        rates - np.diag(rates.sum(axis=1)), Ends(*ends), None, shapes if phases else None
    )
    start, end = (
        np.array([CODES[s if pd.notna(s) else None] for s in rows[n]])
        for n in rows[["start", "end"]]
    )
    turn = np.arange(len(rows)) + rows["unit"].to_numpy()
    return link(Spans.under(scheme, rows["duration"].to_numpy(), start, end), turn)
