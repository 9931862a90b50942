"""Assertions that chance can fail. Each refuses to run in a test that is not `statistical`."""

import numpy as np

from tests.support.marks import only_if_statistical


@only_if_statistical
def assert_same_posterior(first, second):
    first, second = first.summary(), second.summary()
    error = np.sqrt(first["sd"] ** 2 / first["ess"] + second["sd"] ** 2 / second["ess"])
    assert (np.abs(first["estimate"] - second["estimate"]) < 4 * error).all()
    assert (np.abs(first["sd"] - second["sd"]) < 5 * error).all()


@only_if_statistical
def assert_mean(samples, expected, sds=4.5):
    """Hold the mean of independent samples (axis 0) to its Monte Carlo error."""
    error = samples.std(axis=0) / np.sqrt(len(samples))
    gap = np.abs(samples.mean(axis=0) - expected)
    assert (gap <= sds * error + 1e-9 * np.abs(samples).max() + 1e-30).all(), (gap, error)


@only_if_statistical
def assert_recovers(fit, truth, sds=4.0):
    summary = fit.summary()
    z = (summary["estimate"] - truth) / summary["sd"]
    assert (z.abs() < sds).all(), z


@only_if_statistical
def assert_usually(verdict, expected=True, seed=1):
    """Hold `verdict(seed)`, which chance overturns on a few data sets in 100, on most of them.

    Data sets are drawn until the hits outnumber the misses, and a third miss fails. Misses at a
    rate r do that at a rate under 5r³, which is 0.0006 for r = 0.05.
    """
    found, hits = [], 0
    while 2 * hits <= len(found):
        found.append(verdict(seed + 100 * len(found)))
        hits = found.count(expected)
        assert len(found) - hits < 3, found


@only_if_statistical
def assert_intervals_hold(rows, unit, share=0.9):
    """Hold the share of held-out `rows` inside their intervals to its error, unit by unit."""
    inside = rows["y"].between(rows["lower"], rows["upper"])
    error = inside.groupby(rows[unit]).mean().sem()
    assert abs(inside.mean() - share) < 4 * error, (inside.mean(), error)
    assert share + 4 * error < 1, "With so few units, intervals that always hold would pass."
