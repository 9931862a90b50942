"""The marks that say which suite a test is in, and which worker runs it."""

from functools import wraps

import pytest

statistical = pytest.mark.statistical
slow = pytest.mark.slow
# Tests that sample share a worker, and so its compiled models and its fits.
nuts = pytest.mark.xdist_group("nuts")
# So do those that forecast, whose kernels and fitted trial take long to make.
forecasts = pytest.mark.xdist_group("forecasts")
# For fixed rows, or for a statistical test that no warning is due.
strict = pytest.mark.filterwarnings("error::mmlr_bayes.MMLRWarning")

_running = []


def stops_at(words):
    """Make one warning an error, to show that it comes before the work that it warns of."""
    return pytest.mark.filterwarnings(f"error:(?s).*{words}:mmlr_bayes.MMLRWarning")


def only_if_statistical(assertion):
    """Keep an assertion that chance can fail out of `make test`."""

    @wraps(assertion)
    def guarded(*args, **options):
        if not _running[-1].get_closest_marker("statistical"):
            pytest.fail(f"Chance can fail {assertion.__name__}, so mark this test statistical.")
        return assertion(*args, **options)

    return guarded


@pytest.fixture(autouse=True)
def _note_the_running_test(request):
    _running.append(request.node)
    yield
    _running.pop()


@pytest.hookimpl(tryfirst=True)  # Before -m selects the tests, and before xdist reads the groups.
def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("statistical"):
            item.add_marker(slow)
        if not item.get_closest_marker("xdist_group"):  # The tests of one file share their fits.
            item.add_marker(pytest.mark.xdist_group(f"{item.path.parent.name}.{item.path.stem}"))
