"""Estimating one period's probabilities, and the warning that asks for that."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import mmlr_bayes as mb
from tests.support.assertions import assert_usually
from tests.support.helpers import quietly, said
from tests.support.marks import statistical
from tests.support.steps import ARREARS, FLOWING, SURGERY, moves_of, step_rows, tilted

SLOPES = np.zeros((4, 4))
SLOPES[0, 1] = 0.6
SLOPES[1, 3] = -0.5


def estimate(rows, **options):
    return quietly(mb.estimate_rates, rows, period=1, discrete=True, **options)


def counted(counts, duration=1.0):
    ends = [pair for pair, count in counts.items() for _ in range(count)]
    rows = pd.DataFrame(ends, columns=["start", "end"]).assign(duration=duration)
    return rows.assign(y=np.sin(rows.index) + 5 * (rows["start"] == "b"))


ONE_CYCLE = counted({("a", "a"): 170, ("a", "b"): 30, ("b", "a"): 60})


def test_rows_of_one_period_give_the_observed_shares():
    rows = step_rows(SURGERY, 1, lengths=(1,))
    shares = pd.crosstab(rows["start"], rows["end"], normalize="index").stack()
    rates = estimate(rows)
    assert_allclose(rates.summary()["estimate"][shares.index], shares, atol=1e-12)
    assert rates.summary().loc[("surgery", "surgery"), "status"] == "at zero"
    assert repr(rates).startswith("Probabilities for one period of 1, estimated from")
    assert not rates.problems


@pytest.mark.parametrize(("priors", "shape"), [(None, (0.5, 0.5)), ("own", (20, 20))])
def test_intervals_are_the_beta_posteriors(priors, shape, monkeypatch):
    # So many draws place an end to 0.0001, and so leave nothing to chance.
    monkeypatch.setattr("mmlr_bayes.rates.summaries._DRAWS", 1_000_000)
    priors = priors and {("a", "b"): mb.Prior("Beta", alpha=20, beta=20)}
    table = estimate(ONE_CYCLE, priors=priors).summary()[["lower", "upper"]]
    exact = stats.beta(30 + shape[0], 170 + shape[1]).ppf([0.025, 0.975])
    # The law is an approximation, which is held to a tenth of the sd of 0.026.
    assert_allclose(table.loc[("a", "b")], exact, atol=0.0026)
    assert_allclose(table.loc[("a", "a")], 1 - exact[::-1], atol=0.0026)
    assert table.loc[("b", "b"), "lower"] < 1e-4 < table.loc[("b", "b"), "upper"] < 0.06


def test_longer_rows_and_covariates_reach_the_maximum_of_a_plain_likelihood():
    rows = step_rows(SURGERY, 2, slopes=SLOPES)
    states = list(SURGERY)
    possible = SURGERY.to_numpy() > 0
    start, end = (rows[name].map(states.index) for name in ("start", "end"))
    x = (rows["x"] - rows["x"].mean()).to_numpy()

    def loss(point):
        weights = np.zeros((4, 4))
        weights[possible] = np.exp(point[:-2])
        slopes = np.zeros((4, 4))
        slopes[SLOPES != 0] = point[-2:]
        once = tilted(weights, slopes, x)
        whole = np.where(rows[["duration"]].to_numpy()[..., None] == 1, once, once @ once @ once)
        return -np.log(whole[rows.index, start, end]).sum()

    best = optimize.minimize(loss, np.append(np.log(SURGERY.to_numpy()[possible]), [0, 0]))
    rates = estimate(
        rows,
        states=states,
        allowed=[*moves_of(SURGERY), ("well", "well"), ("after", "after")],
        covariates={("well", "surgery"): "~ x", ("surgery", "dead"): "~ x"},
    )
    assert rates.log_likelihood == pytest.approx(-best.fun, abs=1e-5)
    assert_allclose(rates.rate_ratios()["slope"], best.x[-2:], atol=1e-3)
    assert ("surgery", "surgery") not in rates.summary().index
    slopes = rates.slopes["x"].unstack().reindex(index=states, columns=states).fillna(0)
    expected = tilted(rates.environment.transition_matrix(1), slopes, 2 - rows["x"].mean())
    assert_allclose(rates.at(x=2).transition_matrix(1), expected, atol=1e-12)


def test_a_missing_visit_is_one_longer_row():
    rows = step_rows(ARREARS, 3, lengths=(1,), rows=2)
    both = rows.groupby("id")["id"].transform("size") == 2
    hidden = both & (rows["id"] % 2 == 0)
    gappy = rows.assign(
        end=rows["end"].mask(hidden & (rows["time"] == 0)),
        start=rows["start"].mask(hidden & (rows["time"] == 1)),
    )
    longer = rows[hidden & (rows["time"] == 1)].assign(start="current", duration=2.0)
    options = {"states": list(ARREARS), "allowed": moves_of(ARREARS)[:3]}
    linked = estimate(gappy, unit="id", time="time", **options)
    joined = estimate(pd.concat([rows[~hidden], longer]), **options)
    assert linked.log_likelihood == pytest.approx(joined.log_likelihood, abs=1e-6)
    assert_allclose(linked.summary()["estimate"], joined.summary()["estimate"], atol=1e-4)


def test_rows_that_have_forgotten_their_start_identify_nothing():
    rows = counted({("a", "a"): 200, ("a", "b"): 200, ("b", "a"): 200, ("b", "b"): 200}, 24.0)
    assert "probabilities ('a', 'b'), ('b', 'a') cannot be told" in estimate(rows).problems[0]


def test_copies_in_a_group_count_once():
    rows = pd.concat([ONE_CYCLE.assign(g=ONE_CYCLE.index)] * 9)
    once = estimate(ONE_CYCLE).summary().loc[("a", "b"), "sd"]
    assert estimate(rows, groups="g").summary().loc[("a", "b"), "sd"] == pytest.approx(once, 0.05)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"period": None}, "needs that period's length"),
        ({"phases": 2}, "not built for phases=2"),
        ({"paths": True}, "not built for paths"),
        ({"exact_entry": ["b"]}, "not built for exact_entry"),
        ({"discrete": "yes"}, "True or False"),
        ({"period": 0.4}, "whole number of periods"),
        ({"allowed": [("a", "b"), ("b", "a"), ("b", "b")]}, "from 'a' to 'a' in 1 period"),
        ({"priors": {("a", "b"): mb.Prior("LogNormal", mu=2)}}, "prior on a probability"),
        (
            {"priors": {("a", to): mb.Prior("Beta", alpha=1, beta=1) for to in "ab"}},
            "Leave out the commonest",
        ),
    ],
)
def test_refusals(options, cause):
    with pytest.raises(mb.InputError, match=cause):
        mb.estimate_rates(ONE_CYCLE, **{"period": 1, "discrete": True} | options)


def test_a_model_inherits_the_period_and_keeps_the_kind():
    rates = estimate(ONE_CYCLE)
    shares = [[0.85, 0.15], [1, 0]]
    known = mb.Environment.from_probabilities([[0.5, 0.5], [1, 0]], states=["a", "b"])
    models = [
        mb.Model("y ~ 1", ONE_CYCLE, rates),
        mb.Model("y ~ 1", ONE_CYCLE, rates).update(groups=None),
        mb.Model("y ~ 1", ONE_CYCLE[::2], rates).update(environment=None, data=ONE_CYCLE),
        mb.Model("y ~ 1", ONE_CYCLE, known, discrete=True).update(environment=None),
        quietly(mb.Model, "y ~ 1", ONE_CYCLE).update(period=1, discrete=True),
    ]
    for model in [*models, *pickle.loads(pickle.dumps(models))]:
        assert "periods of 1" in repr(model)
        assert_allclose(model.environment.transition_matrix(1), shares, atol=1e-12)
    assert "rates estimated" in repr(quietly(models[0].update, discrete=False))
    with pytest.raises(mb.InputError, match="needs that period's length"):
        models[0].update(period=None)
    with pytest.raises(mb.InputError, match="was given rates"):
        mb.Model("y ~ 1", ONE_CYCLE, mb.Environment(known.rates), period=1, discrete=True)


def test_the_warning_leads_to_the_option():
    assert "discrete=True" in said(mb.estimate_rates, ONE_CYCLE, period=1)[1]
    model = quietly(mb.Model, "y ~ 1", ONE_CYCLE, period=1)
    fit, words = said(model.fit_gls)
    assert "no rates give the moves" in words
    diagnosis = fit.diagnose()
    assert diagnosis.next_step.remedy == {"discrete": True}
    assert not [found for found in diagnosis if (found.check, found.status) == ("rates", "warning")]
    assert "model.update(discrete=True)" in repr(fit.forecast({"start": ["a"]}, 2, draws=2))
    mended = model.update(discrete=True).fit_gls().diagnose()
    assert "discrete" not in {found.check for found in mended}

    has_rates = counted({("a", "a"): 170, ("a", "b"): 30, ("b", "a"): 20, ("b", "b"): 40})
    assert "discrete" not in said(mb.Model("y ~ 1", has_rates, period=1).fit_gls)[1]


def test_the_remedy_allows_a_move_that_rates_made_in_two():
    counts = {("a", "a"): 300, ("a", "b"): 40, ("a", "c"): 5, ("b", "c"): 80, ("c", "a"): 50}
    rows = counted(counts | {("c", "c"): 90})
    model = quietly(mb.Model, "y ~ 1", rows, period=1)
    model = quietly(model.update, allowed=[("a", "b"), ("b", "c"), ("c", "a")])
    remedy = quietly(model.fit_gls).diagnose().next_step.remedy
    assert remedy["allowed"] == [("a", "b"), ("a", "c"), ("b", "c"), ("c", "a")]
    assert model.update(**remedy).environment.transition_matrix(1)[1, 2] == 1


def test_shares_of_the_same_rows_are_not_said_to_fit_them():
    shares = pd.crosstab(ONE_CYCLE["start"], ONE_CYCLE["end"], normalize="index")
    fit = mb.Model("y ~ 1", ONE_CYCLE, mb.Environment.from_probabilities(shares)).fit_gls()
    assert "end states fit" not in fit.diagnose().details()


@statistical
@pytest.mark.parametrize(("matrix", "named"), [(SURGERY, True), (ARREARS, True), (FLOWING, False)])
@pytest.mark.parametrize("options", [{}, {"covariates": "~ x", "groups": "id"}])
def test_the_warning_on_panels(matrix, named, options):
    def verdict(seed):
        model = quietly(mb.Model, "y ~ 1", step_rows(matrix, seed), period=1)
        model = quietly(model.update, inactive=[matrix.index[-1]], **options)
        return "discrete=True" in said(model.fit_gls)[1]

    assert_usually(verdict, named)
