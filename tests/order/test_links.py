"""Which row follows which, and visits whose state is missing or censored."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, optimize

import mmlr_bayes as mb
from mmlr_bayes.errors import collect_warnings
from mmlr_bayes.order.turns import previous_rows
from tests.support.helpers import design_of, quietly
from tests.support.stays import JUMPS, LINKS, MEANS, MORTAL, STATES, hide, series

CHAIN = mb.Environment(JUMPS / MEANS[:, None], STATES)
ROWS = series(1, 12, 20)
TRUE = np.where(ROWS.index % 20, ROWS.index - 1, -1)


def before(rows, **options):
    """Return the label of the row that each one follows, in the order of the labels."""
    design = design_of(mb.Model("y ~ 1", rows, CHAIN, **options))
    previous = previous_rows(design.links.turn)
    found = np.where(previous < 0, -1, design.data.index[previous])
    return pd.Series(found, design.data.index).sort_index().to_numpy()


DATES = pd.Timestamp("2024-03-01") + pd.to_timedelta(ROWS["time"], "h")
TIMES = {
    "numbers": (ROWS["time"], None),
    "rounded numbers": (ROWS["time"].round(1), None),
    "visit numbers": (ROWS.index % 20, None),
    "dates": (DATES, None),
    "dates with their unit": (DATES, "hours"),
    "dates as text": (DATES.dt.strftime("%Y-%m-%dT%H:%M"), None),
    "spans": (DATES - DATES.min(), None),
}


@pytest.mark.parametrize("kind", TIMES)
def test_rows_are_linked_in_any_order_of_the_table(kind):
    times, time_unit = TIMES[kind]
    rows = ROWS.assign(time=times).sample(frac=1, random_state=1)
    assert_array_equal(before(rows, time_unit=time_unit, **LINKS), TRUE)
    if kind != "visit numbers":  # A row that is left out leaves a gap, whatever the states are.
        kept = rows[rows.index % 7 != 3]
        expected = np.where(TRUE % 7 == 3, -1, TRUE)[np.sort(kept.index)]
        assert_array_equal(before(kept, time_unit=time_unit, **LINKS), expected)


def test_a_row_must_start_in_the_state_in_which_the_last_one_ended():
    rows = ROWS.copy()
    rows.loc[5, "start"] = next(state for state in STATES if state != rows.loc[5, "start"])
    assert_array_equal(before(rows, **LINKS), np.where(ROWS.index == 5, -1, TRUE))


def log_of(rows):
    last = rows.groupby("unit").tail(1)
    last = last.assign(time=last["time"] + last["duration"], start=last["end"])
    return pd.concat([rows, last]).rename(columns={"start": "state", "time": "day"})


def cut(rows):
    return mb.intervals(log_of(rows), unit="unit", time="day", amount="y", amount_covers="next")


def test_rows_from_intervals_and_ordered_units_need_no_time():
    assert_array_equal(before(cut(ROWS).sample(frac=1, random_state=1)), TRUE)
    assert_array_equal(before(ROWS.sort_values("time"), unit="unit"), TRUE)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (
            ROWS.assign(duration=ROWS["duration"] * (1 + 0.2 * (ROWS.index == 4))),
            LINKS,
            "overlap.*rows 4, 5,",
        ),
        (
            ROWS.assign(time=ROWS["time"].mask(ROWS.index == 5, ROWS["time"][4])),
            LINKS,
            "repeated time.*rows 4, 5",
        ),
        (ROWS, {"time": "time"}, "repeated time.*unit="),
        (ROWS.iloc[::2].assign(duration=9.0, time=np.arange(120) % 10), LINKS, "overlap"),
        (
            ROWS.assign(time=ROWS["time"].mask(ROWS.index == 5)),
            LINKS,
            "missing in column 'time' at row 5",
        ),
        (ROWS.iloc[::2], LINKS, "No row follows another"),
        (ROWS.assign(unit=ROWS.index), LINKS, "No row follows another"),
        (ROWS.sample(frac=1, random_state=1), {}, "not in order.*unit= and time="),
        (ROWS.sort_values("start"), {"unit": "unit"}, "not in order"),
        (ROWS, {"unit": "unti"}, "Did you mean 'unit'"),
        (ROWS, {"unit": ROWS["unit"]}, "names of columns"),
    ],
)
def test_rows_that_cannot_be_linked_are_refused(rows, options, message):
    with pytest.raises(mb.InputError, match=message):
        mb.estimate_rates(rows, phases=2, **options)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (ROWS.iloc[::2], "No row follows another"),
        (ROWS.assign(duration=2 * ROWS["duration"]), "another unit of time.*overlap"),
    ],
)
@pytest.mark.parametrize("env", [None, CHAIN], ids=["estimated", "given"])
def test_doubtful_links_get_one_warning(rows, message, env):
    with collect_warnings() as said:
        mb.Model("y ~ 1", rows, env, **LINKS)
    assert len([text for text in said if re.search(message, text)]) == 1


def test_links_that_nobody_asked_for_raise_no_error():
    twice = pd.concat([cut(ROWS)] * 2)
    assert design_of(mb.Model("y ~ 1", twice, CHAIN)).links is None


def merged(rows):
    """Join the rows on each side of a missing visit, as a user had to."""
    whole = rows.groupby(rows["start"].notna().cumsum())
    return whole.agg({"y": "sum", "duration": "sum", "start": "first", "end": "last"})


@pytest.mark.parametrize("jumps", [JUMPS, MORTAL], ids=["no deaths", "deaths"])
def test_a_missing_visit_is_as_good_as_one_that_was_left_out(jumps):
    rows = hide(series(2, 150, 8, jumps=jumps), 0.25, seed=1)
    options = {"exact_entry": ["dead"]} if jumps is MORTAL else {}
    ours = mb.estimate_rates(rows.iloc[::-1], **options, **LINKS)
    theirs = mb.estimate_rates(merged(rows), **options)
    assert_allclose(ours.log_likelihood, theirs.log_likelihood, atol=1e-4)
    assert_allclose(ours.summary()["estimate"], theirs.summary()["estimate"], atol=1e-4)
    parts = design_of(mb.Model("y ~ 1", rows, ours)).rows.sojourn_mean
    wholes = design_of(mb.Model("y ~ 1", merged(rows), ours)).rows.sojourn_mean
    summed = pd.DataFrame(parts).groupby(rows["start"].notna().cumsum()).sum()
    assert_allclose(summed, wholes, atol=1e-8)


def test_a_censored_visit_in_mid_series_has_its_exact_likelihood():
    rows = hide(series(3, 80, 8, lengths=(0.5, 2)), 0.5, 1, "unwell", STATES[1:])
    censored, allowed = (
        {"unwell": ["mid", "high"]},
        [("low", "mid"), ("mid", "low"), ("mid", "high"), ("high", "mid")],
    )
    options = {"censored": censored, "allowed": allowed, "states": STATES}
    fitted = mb.estimate_rates(rows, **options, **LINKS)
    marks = dict(zip(STATES, np.eye(3), strict=True)) | {"unwell": np.array([0, 1, 1])}

    def log_likelihood(logs):
        q = np.zeros((3, 3))
        q[[0, 1, 1, 2], [1, 0, 2, 1]] = np.exp(logs)
        steps = linalg.expm(
            (q - np.diag(q.sum(axis=1))) * rows["duration"].to_numpy()[:, None, None]
        )
        steps *= np.array([marks[end] for end in rows["end"]])[:, None]
        runs = zip(rows["start"][::8], steps.reshape(80, 8, 3, 3), strict=True)
        return sum(
            np.log(marks[start] @ np.linalg.multi_dot(run).sum(axis=1)) for start, run in runs
        )

    logs = np.log(fitted.summary()["estimate"].to_numpy())
    assert_allclose(fitted.log_likelihood, log_likelihood(logs))
    assert_allclose(optimize.approx_fprime(logs, log_likelihood), 0, atol=1e-3)
    assert_allclose(mb.estimate_rates(cut(rows), **options).log_likelihood, fitted.log_likelihood)
    with pytest.raises(mb.InputError, match=r"start is censored.*unit= and time="):
        mb.estimate_rates(rows, **options)


MORTALS = mb.Environment(np.vstack([MORTAL / MEANS[:, None], np.zeros(4)]), [*STATES, "dead"])


def test_a_row_without_a_response_still_informs_its_neighbours():
    rows = hide(series(4, 40, 8, jumps=MORTAL), 0.3, seed=1)
    lost = rows["end"].isna()
    whole, part = (
        mb.Model("y ~ 1", table, MORTALS, exact_entry=["dead"], dropna=True, **LINKS)
        for table in (rows, rows.assign(y=rows["y"].mask(lost)))
    )
    assert part.n_dropped == lost.sum()
    assert_allclose(design_of(part).rows.sojourn_mean, design_of(whole).rows.sojourn_mean[~lost])


def test_a_log_may_be_empty_at_its_first_visit_and_after_a_death():
    rows = series(4, 40, 8, jumps=MORTAL)
    last = rows[rows["end"] == "dead"].iloc[[0, 0]]
    after = last.assign(y=0.0, start=["dead", None], end=None, duration=1.0)
    after["time"] += last["duration"] + np.array([0, 1])
    table = pd.concat([rows, after], ignore_index=True)
    table.loc[0, "start"] = None
    with collect_warnings() as said:
        model = mb.Model("y ~ 1", table, exact_entry=["dead"], **LINKS)
    assert len(design_of(model).rows) == len(rows)
    assert any("uncertain at row 0, and no earlier row" in message for message in said)
    spans = design_of(model).rows.spans
    assert spans.setups.first[spans.kind[0], model.environment.states.index("low")] > 0.9
    plain = quietly(mb.estimate_rates, rows[1:], exact_entry=["dead"])
    assert_allclose(model.rates_fit.log_likelihood, plain.log_likelihood, atol=1e-5)


def test_visits_that_no_path_can_join_are_named():
    rows = pd.DataFrame({"y": 1.0, "duration": 1.0, "time": range(4)})
    rows = rows.assign(start=["a", "b", None, "a"], end=["b", None, "a", "b"])
    with pytest.raises(mb.InputError, match="no path through row 2"):
        mb.Model("y ~ 1", rows, mb.Environment({("a", "b"): 1, ("b", "c"): 1}), time="time")
