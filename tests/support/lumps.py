import numpy as np

import mmlr_bayes as mb
from tests.support.marks import only_if_statistical
from tests.support.stays import MEANS, MORTAL, STATES

LUMPS, AMOUNTS = [("mid", "high"), "dead"], np.array([6, 15])
CHAIN = mb.Environment(np.vstack([2.5 * MORTAL / MEANS[:, None], np.zeros(4)]), [*STATES, "dead"])
ENDS = {"exact_entry": ["dead"], "groups": "unit"}


@only_if_statistical
def assert_near(table, truth):
    assert (np.abs(table["estimate"].to_numpy() - truth) < 4 * table["sd"].to_numpy()).all(), table
