import numpy as np
import pytest

import mmlr_bayes as mb
from tests.support.forecasts import PATIENTS, transplants, trial_fit
from tests.support.helpers import TABLE, quietly
from tests.support.marks import forecasts, slow
from tests.support.trial import QUALITY, SCENARIOS

pytestmark = forecasts


def test_scenarios_share_their_draws():
    fit = trial_fit()
    scenarios = SCENARIOS | {"again": {"treated": [0, 0, 0]}}
    future = fit.forecast(PATIENTS, 10, scenarios=scenarios)
    gap, draws = future.total("usual"), future.draws
    assert (gap.loc["again"] == 0).all()
    assert (future.time("usual").loc["again"] == 0).all(axis=None)
    change = draws.sel(scenario="new") - draws.sel(scenario="usual")
    assert gap.loc["new", "sd"] == pytest.approx(float(change["total"].std(ddof=1)))
    years = (change["time"] * [1, 0.6, 0]).sum("state")
    found = future.total("usual", QUALITY, prob=0.5).loc["new", ["lower", "upper"]]
    assert found.to_numpy() == pytest.approx(np.quantile(years, [0.25, 0.75]))
    assert list(future.time().index.names) == ["scenario", "state"]
    assert future.total().equals(fit.forecast(PATIENTS, 10, scenarios=scenarios).total())
    assert not future.total().equals(
        fit.forecast(PATIENTS, 10, scenarios=scenarios, seed=2).total()
    )


@pytest.mark.parametrize("phases", [1, pytest.param(2, marks=slow)])
def test_a_saved_fit_gives_the_same_forecast(phases, tmp_path):
    fit = trial_fit(phases)
    fit.save(tmp_path / "fit.nc")
    options = {"scenarios": SCENARIOS, "advance": {"age": 1}, "draws": 50}
    first, second = (
        f.forecast(PATIENTS, 5, **options) for f in (fit, mb.load(tmp_path / "fit.nc"))
    )
    assert first.draws.equals(second.draws)


def test_the_plot_ends_at_the_total_and_labels_stay_text():
    scenarios = {"<b>$a^$": {"treated": 0}, "new": {"treated": 1}}
    future = trial_fit().forecast(PATIENTS, 6, discount=0.03, scenarios=scenarios, draws=50)
    figure = future.plot()
    figure.draw_without_rendering()
    ends = [line.get_ydata()[-1] for line in figure.axes[0].lines]
    assert ends == pytest.approx(future.total()["estimate"].tolist())
    shares = np.array([panel.lines[0].get_ydata() for panel in figure.axes[1:]])
    assert shares[:, 0] == pytest.approx([2 / 3, 1 / 3, 0])
    assert shares.sum(axis=0) == pytest.approx(1)
    assert "<b>" not in future._repr_html_()
    life = transplants().forecast({"start": [1]}, np.inf, draws=20)
    assert life.plot().axes[0].lines[0].get_ydata()[-1] > 0.98 * life.total()["estimate"].item()


def test_an_estimate_lies_within_its_limits_when_no_death_is_seen():
    allowed, states = [("dry", "wet"), ("wet", "dry"), ("wet", "dead")], ["dry", "wet", "dead"]
    rates = quietly(mb.estimate_rates, TABLE, states=states, allowed=allowed, exact_entry=["dead"])
    fit = quietly(mb.Model("y ~ 1", TABLE, rates).fit_gls)
    scenarios = {state: {"start": state} for state in states[:2]}
    future = fit.forecast(None, 10, scenarios=scenarios, draws=200)
    dead = future.time().loc["wet", "dead"]
    assert dead["estimate"] == dead["lower"] == 0
    drawn = future.draws["time"].sel(scenario="wet", state="dead")
    assert dead["upper"] == pytest.approx(drawn.quantile(0.975).item())
    alive = future.total(values={"dry": 1, "wet": 1})
    for table in (future.time(), future.time("dry"), future.total(), alive):
        assert table["estimate"].between(table["lower"], table["upper"]).all()
    for panel in future.plot().axes:
        for line, band in zip(panel.lines, panel.collections, strict=True):
            corners = band.get_paths()[0].vertices
            for time, value in line.get_xydata():
                limits = corners[corners[:, 0] == time, 1]
                assert limits.min() <= value <= limits.max()


def test_an_ending_that_was_never_seen_may_hold_any_time_for_life():
    env, dead = mb.Environment({("well", "dead"): 0.5}), {"exact_entry": ["dead", "lost"]}
    rows = mb.simulate(env, [[1]], 1, n=50, start="well", exact_entry=["dead"], seed=1)
    rates = quietly(mb.estimate_rates, rows, states=["well", "dead", "lost"], **dead)
    future = quietly(mb.Model("y ~ 1", rows, rates).fit_gls).forecast(None, np.inf, draws=20)
    lost = future.time().loc["as given", "lost"]
    assert lost[["estimate", "lower", "upper"]].tolist() == [0, 0, np.inf]
