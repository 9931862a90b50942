"""What the tests and the docstrings' examples share. Pytest loads it before tests/conftest.py."""

import pytest

pytest_plugins = [
    "pytester",
    "tests.support.seeds",
    "tests.support.chance",
    "tests.support.marks",
    "tests.support.repeats",
]
pytest.register_assert_rewrite("tests.support.assertions", "tests.support.storage")


@pytest.fixture(autouse=True)
def _a_check_that_crashes_fails_the_test(request, monkeypatch):
    """For users it is a warning, which many tests would not see."""

    def fail(name, error):
        raise error

    if not request.node.get_closest_marker("crashing"):
        monkeypatch.setattr("mmlr_bayes.checks.registry.crashed", fail)


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    """Commands and examples write their files where they run."""
    monkeypatch.chdir(tmp_path)
