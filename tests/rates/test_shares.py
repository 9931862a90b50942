import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mmlr_bayes as mb
from mmlr_bayes.rates.rates_fit import estimate_of
from mmlr_bayes.rates.shares import share_curves
from tests.support.helpers import quietly
from tests.support.marks import statistical
from tests.support.stays import LINKS, MORTAL, lognormal, series


def curves_of(rates):
    return share_curves(
        estimate_of(rates).fitted, estimate_of(rates).turn, 0.9995, paths=estimate_of(rates).paths
    )


def strays(curves):
    """The share of the expected curves that is not within the bands."""
    inside = [(c.lower - 1e-9 <= c.expected) & (c.expected <= c.upper + 1e-9) for c in curves]
    return 1 - np.mean([points.mean() for points in inside])


@statistical
@pytest.mark.parametrize("exact_entry", [["dead"], None])
def test_the_plotted_shares_follow_a_cohort_in_which_the_dead_are_not_visited(exact_entry):
    rows = series(8, 1000, 10, jumps=MORTAL, lengths=(2, 2))
    states = rows.pivot(index="unit", columns="time", values="end").fillna("dead")
    if not exact_entry:
        rows = rows.assign(duration=2.0)
    rates = quietly(mb.estimate_rates, rows, exact_entry=exact_entry, **LINKS)
    (curve,) = curves_of(rates)
    counted = np.transpose([(states == state).mean() for state in rates.environment.states])
    chances = rates.environment.transition_matrix(curve.time)[:, curve.start]
    each = np.isclose(curve.time[:, None], 2 * np.arange(1, 11))
    assert each.sum() > 4
    assert_allclose(curve.seen[each.any(axis=1)], counted[each.any(axis=0)], atol=1e-3)
    assert_allclose(curve.expected, chances, atol=0.01)
    assert not strays([curve])


@statistical
def test_the_plot_shows_memory():
    rates = mb.estimate_rates(series(9, 1500, 8, lognormal(1.5)), **LINKS)
    assert strays(curves_of(rates)) > 0.1
    figure = rates.plot()
    assert [panel.get_title().split()[2] for panel in figure.axes] == ["high", "low", "mid"]


@statistical
def test_the_plot_takes_one_long_series_lone_rows_and_whole_paths():
    rows = series(10, 1, 3000).replace({"low": "$low$"})
    rates = mb.estimate_rates(rows, time="time")
    assert sum(curve.runs for curve in curves_of(rates)) == 100
    assert not strays(curves_of(rates))
    figure = mb.estimate_rates(rows.sample(frac=1, random_state=1)).plot()
    assert "could not be linked" in figure.get_suptitle()
    assert r"\$low\$" in figure.axes[0].get_title()

    rng, states = np.random.default_rng(1), np.arange(2001) % 2
    lengths = rng.exponential(1 + 2 * states[:-1])
    stays = pd.DataFrame({"duration": lengths, "start": states[:-1], "end": states[1:]})
    curves = curves_of(mb.estimate_rates(stays.assign(unit=0), paths=True, unit="unit"))
    assert not strays(curves)
    assert_allclose([curve.seen[-4:, 1].mean() for curve in curves], 0.75, atol=0.06)
