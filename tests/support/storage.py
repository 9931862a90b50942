import pandas as pd

import mmlr_bayes as mb


def assert_same_fit(fit, path, new):
    fit.save(path)
    again = mb.load(path)
    assert type(again) is type(fit)
    assert again.environment.states == fit.environment.states
    assert repr(again) == repr(fit)
    assert list(again.diagnose()) == list(fit.diagnose())
    pd.testing.assert_frame_equal(again.summary(), fit.summary(), check_exact=True)
    pd.testing.assert_frame_equal(again.predict(new), fit.predict(new), check_exact=True)
    pd.testing.assert_frame_equal(again.data, fit.data)
    assert again.to_datatree().identical(fit.to_datatree())
    return again
