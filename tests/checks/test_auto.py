import pytest

import mmlr_bayes as mb
from mmlr_bayes.model import fitter_of
from tests.support.assertions import assert_usually
from tests.support.helpers import TABLE, WEATHER, paper_model, shocked
from tests.support.marks import statistical


@pytest.mark.parametrize(
    ("make", "choice", "reason"),
    [
        (lambda: paper_model(), "exact", "too few"),
        (lambda: paper_model(30_000), "robust", "very long"),
        (lambda: paper_model(300, noise_by_state=True), "robust", "no exact marginal density"),
        (lambda: mb.Model("y ~ x1", shocked(1), WEATHER), "robust", "dependence"),
        (lambda: mb.Model("y ~ x1", TABLE, mb.Environment(WEATHER.rates * 300)), "robust", "1,200"),
    ],
)
def test_auto_says_which_and_why(make, choice, reason):
    chosen, (finding,) = fitter_of(make()).decide("auto", True, 45_000)
    assert chosen.name == choice
    assert f"{choice} likelihood was chosen" in finding.message
    assert reason in finding.message


@statistical
def test_auto_keeps_the_exact_likelihood_for_sound_rows():
    def choice(seed):
        chosen, (finding,) = fitter_of(paper_model(600, seed)).decide("auto", True, 45_000)
        return chosen.name, "exact likelihood was chosen, because it passed its" in finding.message

    assert_usually(choice, ("exact", True))
