import pytest

import mmlr_bayes as mb
from tests.support.assertions import assert_usually
from tests.support.helpers import ENV, FORMULA, paper_model, simulated
from tests.support.marks import statistical


@statistical
def test_the_agreement_check():
    assert_usually(lambda seed: paper_model(600, seed).fit_mle().agreement.p_value > 0.01, seed=2)
    wrong = mb.Model(FORMULA, simulated(10_000, 1, sigma={0: 2, 1: 2, 2: 40}), ENV)
    with pytest.warns(mb.MMLRWarning, match="disagrees with GLS.*noise_by_state"):
        fit = wrong.fit_mle()
    assert "disagrees" in repr(mb.compare(wrong.fit_gls(), fit))
    assert ("agreement", "warning") in [finding[:2] for finding in fit.diagnose()]
