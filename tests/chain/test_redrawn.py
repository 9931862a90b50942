import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import mmlr_bayes as mb
from mmlr_bayes.chain.rate_law import with_values
from mmlr_bayes.chain.redrawn import mean_tallies, redrawn_tallies
from mmlr_bayes.design.new_rows import read_new_rows
from tests.support.assertions import assert_mean
from tests.support.helpers import design_of
from tests.support.marks import statistical
from tests.support.rates import cohort


@statistical
def test_each_draw_has_the_sojourns_of_its_own_rates():
    data, rates = cohort()
    design, rng = design_of(mb.Model("y ~ 1", data, rates)), np.random.default_rng(1)
    some = data.groupby(["start", "end"], observed=True).head(1)
    some = pd.concat([some, some.assign(end=None)])
    spans, law = read_new_rows(design, some).rows.spans, design.rows.rate_law
    values = law.at(3 * rng.standard_normal((60, len(law.cells))))
    expected = np.array([with_values(spans, law.cells, line).mean for line in values])
    none = np.empty((0, *spans.generator.shape))
    assert_allclose(mean_tallies(spans, none, law, values), expected, atol=1e-8)
    paths = redrawn_tallies(spans, none, law, np.tile(values[:3], (4000, 1)), rng)
    assert_mean(paths.reshape(4000, 3, *paths.shape[1:]), expected[:3])
