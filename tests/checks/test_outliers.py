import pytest

from tests.support.assertions import assert_usually
from tests.support.findings import found
from tests.support.marks import statistical
from tests.support.rooms import rooms


def test_wild_rows_are_named_by_their_labels():
    rows = rooms(1, units=5).rename(index="r{}".format)
    rows.loc[["r7", "r300"], "y"] = 1e5
    (finding,) = found("outliers", rows, "y ~ 1")
    assert (finding.status, "effects" in finding.affects) == ("warning", True)
    assert "'r7', 'r300'" in finding.headline


@statistical
def test_wild_rows_that_move_nothing_are_left_alone():
    rows = rooms(1, units=200)
    rows.loc[7, "y"] += 300
    assert not found("outliers", rows, "y ~ 1")


@statistical
@pytest.mark.parametrize(
    "noise",
    [lambda rng, n: rng.standard_t(2.5, n), lambda rng, n: rng.lognormal(1, 1.2, n)],
    ids=["heavy", "skewed"],
)
def test_a_long_tail_is_no_fault(noise):
    assert_usually(lambda seed: not found("outliers", rooms(seed, units=10, noise=noise), "y ~ 1"))
