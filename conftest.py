"""What the tests and the docstrings' examples share. Pytest loads it before tests/conftest.py."""

import doctest
import inspect
import os
import re
import warnings

import numpy as np
import pytest

SHIFT = int(os.environ.get("MMLR_SEED_SHIFT") or 0)
_default_rng = np.random.default_rng


def _shifted_rng(seed=None):
    """Lead each seed to another stream. Data, samplers and PyMC's draws all start here."""
    if isinstance(seed, np.random.SeedSequence):
        seed = np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, SHIFT))
    elif isinstance(seed, int | np.integer | list | tuple | np.ndarray):
        seed = np.random.SeedSequence(seed, spawn_key=(SHIFT,))
    return _default_rng(seed)


if SHIFT:
    np.random.default_rng = _shifted_rng

_from_module = doctest.DocTestFinder._from_module


def _defined_in(finder, module, item):
    """Public classes name the package as their module, which would hide their examples."""
    if inspect.isclass(item) and item.__module__ == "mmlr_bayes":
        return bool(re.search(rf"^class {item.__name__}\b", inspect.getsource(module), re.M))
    return _from_module(finder, module, item)


doctest.DocTestFinder._from_module = _defined_in


@pytest.fixture(autouse=True)
def _a_check_that_crashes_fails_the_test(request, monkeypatch):
    """For users it is a warning, which many tests would not see."""

    def fail(name, error):
        raise error

    if not request.node.get_closest_marker("crashing"):
        monkeypatch.setattr("mmlr_bayes.checks.registry.crashed", fail)


@pytest.fixture(autouse=True)
def _pinned_results_keep_their_seeds(request, monkeypatch):
    """These leave nothing to chance, so no false alarm is excused in them either."""
    node = request.node
    if isinstance(node, pytest.DoctestItem) or node.get_closest_marker("unshifted"):
        from mmlr_bayes.checks import replicates
        from mmlr_bayes.errors import MMLRWarning

        warnings.simplefilter("error", MMLRWarning)
        if SHIFT:
            monkeypatch.setattr(np.random, "default_rng", _default_rng)
            # This cache holds simulations, which must not pass between the two kinds of test.
            monkeypatch.setattr(replicates, "_p_values", replicates._p_values.__wrapped__)


@pytest.fixture(autouse=True)
def _examples_in_a_folder(request, monkeypatch):
    """The docstrings' examples write files, so each runs in a folder of its own."""
    if isinstance(request.node, pytest.DoctestItem):
        monkeypatch.chdir(request.getfixturevalue("tmp_path"))
