"""MMLR_SEED_SHIFT leads every seed to another stream, which shows whether a test passes by luck."""

import os

import numpy as np
import pytest

SHIFT = int(os.environ.get("MMLR_SEED_SHIFT") or 0)
_default_rng = np.random.default_rng


def _shifted_rng(seed=None):
    """Data, samplers and PyMC's draws all start here."""
    if isinstance(seed, np.random.SeedSequence):
        seed = np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, SHIFT))
    elif isinstance(seed, int | np.integer | list | tuple | np.ndarray):
        seed = np.random.SeedSequence(seed, spawn_key=(SHIFT,))
    return _default_rng(seed)


if SHIFT:
    np.random.default_rng = _shifted_rng


@pytest.fixture(autouse=True)
def _unshifted_tests_keep_their_seeds(request, monkeypatch):
    if SHIFT and request.node.get_closest_marker("unshifted"):
        from mmlr_bayes.checks import replicates

        monkeypatch.setattr(np.random, "default_rng", _default_rng)
        # This cache holds simulations, which must not pass between the two kinds of test.
        monkeypatch.setattr(replicates, "_p_values", replicates._p_values.__wrapped__)
