import re

import numpy as np

import mmlr_bayes as mb
from tests.support.assertions import assert_usually
from tests.support.findings import found
from tests.support.helpers import quietly
from tests.support.marks import statistical
from tests.support.rooms import ROOMS, USE, rooms


def stays_of(model):
    return [f for f in quietly(model.fit_gls).diagnose() if f.check == "stays"]


@statistical
def test_long_rows_are_warned_of_and_a_known_stay_mends_them():
    def mended(seed):
        rows = rooms(seed, lambda hour, x: (0.4, 0.8), units=5, rows=60, hours=4)
        model = quietly(mb.Model, "y ~ 1", rows, **ROOMS)
        model = quietly(model.update, priors="weak")
        findings = stays_of(model)
        if [finding.status for finding in findings] != ["warning"]:
            return False
        code = re.search(r"pass (priors=.*) to update", findings[0].advice)[1]
        stay = 1 / 0.8 if "in 'busy'" in findings[0].advice else 1 / 0.4
        names = {"model": model, "mb": mb, "np": np, "d": stay}
        told = quietly(eval, f"model.update({code})", names)
        effects = quietly(told.fit_gls).effects()
        close = (abs(effects["estimate"] - USE) < 3 * effects["sd"]).all()
        return bool(close) and "warning" not in [finding.status for finding in stays_of(told)]

    assert_usually(mended)


def test_short_rows_and_given_rates_get_no_finding():
    assert not found("stays", rooms(1, units=20, hours=0.5), "y ~ 1")
    env = mb.Environment({("empty", "busy"): 0.15, ("busy", "empty"): 0.3})
    assert not found("stays", rooms(1, units=2, hours=8), "y ~ 1", env)
