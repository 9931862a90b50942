"""MMLR_SEED_SHIFT, which shows whether a statistical test passes by luck."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import mmlr_bayes as mb

from helpers import WEATHER


def draws():
    seeds = [1, 2], np.random.SeedSequence(1)
    rows = mb.simulate(WEATHER, [[1, 6]], 1, n=1, seed=1)
    return [rows["y"].item(), *(np.random.default_rng(seed).random() for seed in seeds)]


@pytest.mark.unshifted
def test_a_shift_moves_the_draws_and_equal_seeds_stay_equal(monkeypatch):
    def under(shift):
        with monkeypatch.context() as patch:
            patch.setenv("MMLR_SEED_SHIFT", shift)
            patch.setattr(np.random, "default_rng", np.random.default_rng)
            runpy.run_path(str(Path(__file__).parents[1] / "conftest.py"))
            return draws()

    assert under("0") == under("") == draws()
    assert under("1") == under("1")
    assert len({*draws(), *under("1"), *under("2")}) == 9
