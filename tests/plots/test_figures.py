import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.text import Text
from numpy.testing import assert_allclose

import mmlr_bayes as mb
from mmlr_bayes.plots.traces import plot_traces
from tests.support.assertions import assert_usually
from tests.support.awkward import TWO, D
from tests.support.helpers import DATA, TABLE, gls, laplace, quietly, weather_rows
from tests.support.marks import slow, statistical


@pytest.mark.parametrize(
    ("term", "size", "inside", "outside"),
    [
        ("I(k == 2)", 4, 2, 3),
        ("I(k == 17)", 60, 17, 18),
        ("I(k % 2)", 30, 21, 22),
        ("k.isin([101, 102, 103])", 134, 102, 104),
    ],
)
def test_a_plot_shows_the_values_that_a_term_picks_out(term, size, inside, outside):
    data = D.assign(k=D.index % size)
    fit = quietly(mb.Model(f"y ~ I({term})", data, TWO).fit_gls)
    drawn = fit.plot_effects("k").axes[0].lines[0].get_xydata()
    drawn = {round(x): y for x, y in drawn}
    for k in (inside, outside):
        assert_allclose(drawn[k], fit.effects(data.assign(k=k)).loc["a", "estimate"])
    assert drawn[inside] != pytest.approx(drawn[outside])


@pytest.mark.parametrize("name", ["Bayes (robust, negative_binomial)", "a long name " * 14])
def test_a_legend_is_whole(name):
    fit = mb.Model("y ~ 1", D, TWO).fit_gls()
    figure = mb.compare(*[fit] * 4, names=[f"{name} {k}" for k in range(4)]).plot()
    figure.draw_without_rendering()
    box = figure.legends[0].get_window_extent()
    assert all(figure.bbox.contains(*corner) for corner in box.corners())
    assert all(panel.get_tightbbox().y0 >= box.y1 for panel in figure.axes)
    assert min(panel.bbox.height for panel in figure.axes) > figure.dpi


LABELS = [r"$\oops{$", "<b>wet</b>", "_x", "é", "e", "f"]


@pytest.fixture(scope="module", params=[2, pytest.param(6, marks=slow)])
def case(request):
    m = request.param
    env = mb.Environment((1 - np.eye(m)) * 0.3 / m, LABELS[:m])
    truth = {"beta": np.outer([3, 1], np.arange(m)), "sigma": 1}
    model = mb.Model("y ~ x1", mb.simulate(env, **truth, n=300, duration=2, seed=1), env)
    post = laplace(model, draws=200)
    return model, post, mb.compare(model.fit_gls(), post, truth=truth)


def test_plots_render_with_labelled_axes_and_the_users_names(case):
    model, post, comparison = case
    named = [comparison.plot(), post.plot_sojourns(3), post.plot_trace()]
    others = [post.plot_sigma(), post.plot_predictive(), model.fit_gls().plot_residuals()]
    for figure in named + others:
        figure.savefig(io.BytesIO(), dpi=30)  # Mathtext would raise on the first label.
        assert all(panel.get_xlabel() and panel.get_ylabel() for panel in figure.axes)
    for figure in named:
        text = " ".join(item.get_text() for item in figure.findobj(Text)).replace(r"\$", "$")
        assert all(state in text for state in model.environment.states)
    assert not plt.get_fignums()


def test_tables_keep_labels_as_text(case):
    for item in (*case, case[0].environment):
        assert "<b>wet</b>" in repr(item)
        assert "&lt;b&gt;wet" in item._repr_html_()
        assert "<b>" not in item._repr_html_()


def test_an_unknown_row_is_named(case):
    with pytest.raises(mb.InputError, match="no row 300"):
        case[1].plot_sojourns(300)


def test_a_laplace_fit_shows_no_r_hat(case):
    assert "r_hat" in case[1].summary()
    assert "r_hat" not in repr(case[1])


def test_whole_number_durations_get_a_bin_each():
    data = TABLE.assign(duration=TABLE["k"])
    panel = quietly(gls, "y ~ x1", data).plot_residuals().axes[0]
    assert list(panel.containers[0].lines[0].get_xdata()) == list(range(1, 8))


@statistical
@pytest.mark.parametrize("power", [1, 3])
def test_the_band_and_the_finding_tell_one_story(power):
    def story(seed):
        fit = quietly(gls, "y ~ x1", weather_rows(seed).eval(f"y = y ** {power}"))
        (finding,) = (found for found in fit.diagnose() if found.check == "calibration")
        return finding.status, fit.plot_predictive().axes[1].get_title().split()[1]

    assert_usually(story, ("ok", "inside") if power == 1 else ("warning", "outside"))


def test_traces_have_each_chain_and_its_ranks():
    figure = mb.load(DATA / "fits-v1" / "nuts.nc").plot_trace()
    assert len(figure.axes) == 10
    assert all(sum(len(line.get_xdata()) > 9 for line in panel.lines) == 2 for panel in figure.axes)
    assert not plt.get_fignums()


@pytest.mark.parametrize("chains", [1, 3])
def test_divergences_are_marked(chains):
    theta = np.random.default_rng(1).normal(size=(chains, 100, 1))
    panel = plot_traces(["a"], theta, np.tile(np.arange(100) == 7, (chains, 1))).axes[0]
    assert [marks.get_offsets()[:, 0].tolist() for marks in panel.collections] == [[7]] * chains
