import pytest
from numpy.testing import assert_allclose

import mmlr_bayes as mb
from mmlr_bayes.errors import collect_warnings
from mmlr_bayes.findings import ALPHA
from tests.support.families import BETA, model_of, sample
from tests.support.helpers import TRUTH, WEATHER, laplace, paper_model, quietly
from tests.support.marks import nuts, statistical


@statistical
@nuts
def test_loo_prefers_the_true_likelihood(post600):
    moments = laplace(paper_model(600), likelihood="moments")
    table = quietly(mb.compare(moments, post600, paper_model(600).fit_gls()).loo)
    assert list(table.index) == ["Bayes (exact)", "Laplace (moments)"]
    assert table["elpd_diff"].iloc[1] < -3 * table["dse"].iloc[1]
    with pytest.raises(mb.InputError, match="same responses"):
        mb.compare(post600, laplace(paper_model(300))).loo()


@nuts
def test_comparison_table(post600):
    gls = paper_model(600).fit_gls()
    comparison = mb.compare(gls, post600, gls, prob=0.9, truth=TRUTH)
    assert list(comparison.table.columns.unique(0)) == [
        "GLS (paper) 1",
        "Bayes (exact)",
        "GLS (paper) 2",
    ]
    assert comparison.table["GLS (paper) 2"].equals(gls.summary(0.9))
    assert ("agrees with GLS" in repr(comparison)) == (post600.agreement.p_value >= ALPHA)
    for bad in ((), (gls, "fit")):
        with pytest.raises(mb.InputError, match="takes fits"):
            mb.compare(*bad)


@statistical
@nuts
def test_the_two_schools_agree_on_rows_of_the_model(post600):
    assert post600.agreement.p_value > 1e-4


def test_compare_sets_effects_side_by_side_across_links():
    model = model_of("gamma")
    gls, mle = model.fit_gls(), model.fit_mle()
    assert gls.summary().equals(model_of("gaussian", sample("gamma")).fit_gls().summary())
    comparison = mb.compare(gls, mle, truth={"beta": BETA})
    assert list(comparison.table.index) == ["effect[dry]", "effect[wet]"]
    assert_allclose(comparison.table["MLE (exact, gamma)"], mle.effects())
    assert len(comparison.plot().axes) == 1
    assert "beta[x1, dry]" in mb.compare(mle, laplace(model)).table.index


@pytest.mark.parametrize(
    ("families", "warns"),
    [
        (("tweedie", "gaussian"), True),
        (("poisson", "gaussian"), True),
        (("poisson", "tweedie"), True),
        (("poisson", "negative_binomial"), False),
    ],
)
def test_loo_warns_when_it_sets_a_mass_against_a_density(families, warns):
    rows = mb.simulate(WEATHER, [[-1, 0.5]], 0, n=100, seed=1, family="poisson")
    times = {state: f"sojourn_{state}" for state in WEATHER.states}
    models = (quietly(mb.Model, "y ~ 1", rows, sojourns=times, family=name) for name in families)
    with collect_warnings() as messages:
        mb.compare(*(laplace(model, draws=100) for model in models)).loo()
    assert any("another unit could reverse" in message for message in messages) == warns
