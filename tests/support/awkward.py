import numpy as np
import pandas as pd

import mmlr_bayes as mb
from mmlr_bayes.cli import main
from tests.support.schemes import DEAD, LIFE, RATES

ALLOWED = list(RATES)
TWO = mb.Environment({("a", "b"): 0.3, ("b", "a"): 0.5})
D = mb.simulate(TWO, [[1, 5], [0.5, 2]], 1, n=400, seed=1)
D = D.assign(id=D.index // 8, day=D.index % 8, grade=D.index % 4)


def cohort(family="gaussian", options=DEAD):
    start, age = ["well", "ill"] * 120, np.arange(240) % 3
    given = {"n": 240, "duration": 2, "start": start, "family": family, "seed": 1}
    return mb.simulate(LIFE, [[1, 2]], 0.5, **given, **options).assign(age=age, id=np.arange(240))


def going_on(data, y=0):
    """Follow each death by a row in which the patient stays dead."""
    after = data[data["end"] == "dead"].assign(start="dead", y=y, duration=2.0, age=9)
    return pd.concat([data, after.set_axis(after.index + 1000)]).sort_values("id", kind="stable")


P = cohort()


def run(capsys, command):
    status = main(command.split())
    return status, capsys.readouterr().err
