import pytest

import mmlr_bayes as mb
from tests.support.helpers import WEATHER
from tests.support.lumps import CHAIN, ENDS, LUMPS
from tests.support.stays import patients


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lumps": ["daed"]}, "Did you mean 'dead'"),
        ({"lumps": ("mid", "high")}, "no list"),
        ({"lumps": {"dead": 15}}, "no list"),
        ({"lumps": ["dead", "dead"]}, "twice"),
        ({"lumps": [("mid", "mid")]}, "two different states"),
        ({"lumps": [("dead", "low")]}, "No row can have a jump for the lump 'dead -> low'"),
        (
            {"lumps": ["high", ("mid", "high"), ("low", "high")]},
            "cannot tell the lump 'low -> high' from the other lumps",
        ),
        (
            {"lumps": LUMPS, "sojourns": {s: f"sojourn_{s}" for s in CHAIN.states}},
            "measured sojourns.*mid -> high",
        ),
    ],
)
def test_bad_lumps_are_refused(options, message):
    rows = patients(1)
    with pytest.raises(mb.InputError, match=message):
        mb.Model("y ~ 1", rows.assign(sojourn_dead=0.0), CHAIN, **ENDS, **options)


def test_a_lump_that_long_rows_hardly_tell_from_the_drifts_is_named():
    data = mb.simulate(WEATHER, [[1, 5]], 1, n=300, seed=1, duration=100)
    with pytest.raises(mb.InputError, match="cannot tell the lump 'wet' from the drifts"):
        mb.Model("y ~ 1", data, WEATHER, lumps=["wet"], start=None, end=None, shared="Intercept")
    with pytest.warns(mb.MMLRWarning, match="hardly tell the lump 'wet' from the drifts"):
        mb.Model("y ~ 1", data, WEATHER, lumps=["wet"]).fit_gls()
