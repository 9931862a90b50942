import pandas as pd
import pytest

import mmlr_bayes as mb
from mmlr_bayes.errors import collect_warnings
from mmlr_bayes.observed import Columns
from mmlr_bayes.rates.states import infer_states
from tests.support.awkward import ALLOWED, D, P, going_on
from tests.support.helpers import quietly, said
from tests.support.schemes import DEAD, LIFE, RATES, UNSURE

DEATHS = (P["end"] == "dead").sum()


@pytest.mark.parametrize(
    "options",
    [
        {},
        DEAD,
        DEAD | {"allowed": ALLOWED},
        DEAD | {"paths": True},
        DEAD | {"covariates": "~ age"},
        DEAD | UNSURE,
    ],
)
def test_rows_after_a_death_leave_the_rates_as_they_are(options):
    data = P
    if "censored" in options:
        data = P.assign(end=P["end"].mask((P.index % 5 == 0) & (P["end"] != "dead"), "alive"))
    rates, text = said(mb.estimate_rates, going_on(data), **options)
    expected = quietly(mb.estimate_rates, data, **options)
    exits = [] if "exact_entry" in options else [("dead", "ill"), ("dead", "well")]
    assert rates.summary().drop(exits).equals(expected.summary())
    assert (rates.summary().loc[exits, "status"] == "at zero").all()
    assert rates.counts.equals(expected.counts)
    assert not rates.environment.rates.loc["dead"].any()
    assert f"start there ({DEATHS} of {240 + DEATHS})" in text
    assert ("No row is seen to leave 'dead'" in text) == ("allowed" not in options)
    assert f"{DEATHS} in an absorbing state left out" in repr(rates)


UNCERTAIN = P.assign(end=P["end"].mask((P.index % 5 == 0) & (P["end"] != "dead"), "alive"))


@pytest.mark.parametrize(
    ("options", "meant"),
    [
        ({"censored": {"alive": ["well", "Ill"]}, "allowed": ALLOWED}, "ill"),
        ({"censored": {"alive": ["wel", "ill"]}, "allowed": ALLOWED}, "well"),
        ({"censored": {"alive": ["well", "ill "]}}, "ill"),
        ({"censored": {"Alive": ["well", "ill"]}}, "alive"),
        ({"allowed": [*ALLOWED[:3], ("Ill", "dead")]}, "ill"),
        ({"allowed": [("wel", "ill")], "states": LIFE.states}, "well"),
        ({"states": ["well", "Ill", "dead"]}, "Ill"),
        ({"exact_entry": ["daed"]}, "dead"),
    ],
)
def test_a_misspelt_state_is_refused(options, meant):
    with pytest.raises(mb.InputError, match=f"Did you mean '{meant}'"):
        mb.estimate_rates(UNCERTAIN, **DEAD | UNSURE | options)


def test_a_state_that_no_row_has_is_doubted_unless_it_can_be_hidden():
    visits, snapshots = P.assign(duration=2), D.assign(duration=1)
    _, text = said(mb.estimate_rates, visits, allowed=[*ALLOWED[:3], ("il", "dead")])
    assert "names 'il', but no row starts or ends there" in text
    assert "Did you mean 'ill'?" in text
    assert "'well'?" in said(mb.estimate_rates, visits, censored={"alive": ["wlel", "ill"]})[1]
    hidden = [("a", "latent"), ("latent", "b"), ("b", "a")]
    rates, text = said(mb.estimate_rates, snapshots, allowed=hidden)
    assert rates.environment.states == ("a", "b", "latent")
    assert "no row starts" not in text
    alike = [("a", "A"), ("A", "b"), ("b", "a")]
    assert "mean" not in said(mb.estimate_rates, snapshots, allowed=alike, states=[*"aAb"])[1]


def test_a_misspelt_state_in_other_options():
    with pytest.raises(mb.InputError, match="Did you mean 'dead'"):
        mb.Model("y ~ 1", P, LIFE, inactive=["Dead"])
    for slip in ("Ill", "il"):
        rates = dict(zip([*ALLOWED[:3], (slip, "dead")], RATES.values(), strict=True))
        with pytest.warns(mb.MMLRWarning, match=f"both 'ill' and '{slip}'"):
            mb.Environment(rates)
        mb.Environment(rates, states=["well", "ill", slip, "dead"])
    for ends in (("stage1", "stage2"), ("cause A", "cause B"), ("-1", "1"), ("ab", "ac")):
        mb.Environment({("well", end): 1 for end in ends})


@pytest.mark.parametrize("typo", ["well.", "Well", "well ", "wel", "wlel", "'well'", "well?"])
@pytest.mark.parametrize("name", ["start", "end"])
def test_a_typo_in_the_rows_is_doubted(typo, name):
    data, row = P.copy(), P.index[P[name] == "well"][0]
    data.loc[row, name] = typo
    with collect_warnings() as messages:
        states = infer_states(data, Columns("duration", "start", "end"), None, {})
    assert typo in states
    assert (
        f"{typo!r} at row {row} is taken as a state of its own. Did you mean 'well'" in messages[0]
    )


@pytest.mark.parametrize("pair", [("AA", "AA+"), ("stage 1", "stage 2"), ("1", "-1"), ("a", "b")])
def test_a_rare_state_is_no_typo(pair):
    rows = pd.DataFrame({"start": pair[0], "end": [pair[0]] * 50 + [pair[1]]})
    assert set(infer_states(rows, Columns("duration", "start", "end"), None, {})) == set(pair)


def test_a_model_doubts_a_typo_unless_the_states_are_listed():
    data = P.assign(start=P["start"].mask(P.index == 0, "well."))
    assert "Did you mean 'well'?" in said(mb.Model, "y ~ 1", data, **DEAD)[1]
    states = [*LIFE.states, "well."]
    assert "Did you mean" not in said(mb.estimate_rates, data, states=states, **DEAD)[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"allowed": [*ALLOWED, ("well", "Ill"), ("Ill", "dead")]}, "Did you mean 'ill'?"),
        ({"allowed": [*ALLOWED, ("ill", "Ill")]}, "Did you mean 'ill'?"),
        ({"allowed": ALLOWED, "censored": {"alive": ["well", "ill", "cured"]}}, "no allowed"),
    ],
)
def test_a_hidden_state_that_may_be_meant_is_accepted(options, message):
    rates, text = said(mb.estimate_rates, UNCERTAIN, **DEAD | UNSURE | options)
    assert len(rates.environment.states) == 4
    assert message in text
