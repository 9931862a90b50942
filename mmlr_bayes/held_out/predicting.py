"""Predict stretches from their first starts alone, by a fit that has not seen them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.arguments import resolve_seed
from mmlr_bayes._helpers.types import Floats, Ints, Mask
from mmlr_bayes.design.design import Design
from mmlr_bayes.design.new_rows import read_new_rows
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.design.timeline import Timeline
from mmlr_bayes.errors import InputError, listing
from mmlr_bayes.held_out.scores import SCORES, score_draws
from mmlr_bayes.held_out.split import Stretches
from mmlr_bayes.predicting.lingering import History
from mmlr_bayes.predicting.plan import Plan, stopping
from mmlr_bayes.predicting.totals import Predictor, draw_totals


class Refit(NamedTuple):
    """A fit without some rows."""

    design: Design
    predictor: Predictor


def predictable(design: Design, data: pd.DataFrame, held: Stretches) -> tuple[Mask, str]:
    """Mark the stretches that a fit can predict, and name what it lacks for the others."""
    formulas = design.regressors, design.noise, design.covariates and design.covariates.terms
    names = dict.fromkeys(name for terms in formulas if terms for name in terms.columns)
    labels = {name for terms in formulas if terms for name in terms.labels}
    kept = np.ones(len(held.first), dtype=bool)
    lacking = []

    def leave_out(strange: Mask, what: str) -> None:
        strange = held.total(strange) > 0
        if strange.any():
            kept[strange] = False
            lacking.append(what)

    def refused() -> bool:
        try:
            if kept.any():
                _read(design, data, held.take(kept))
        except InputError:
            return True
        return False

    start = design.columns.start
    if start in data and refused():
        values = data[start].iloc[held.first.repeat(np.diff(held.bounds))]
        known = pd.concat([design.data[n] for n in design.columns[1:3] if n in design.data])
        new = values.notna() & ~values.isin(known)
        leave_out(new.to_numpy(), f"the state {listing(values[new].unique())}")
    # Numbers come last, as only some terms, such as splines, refuse one beyond their range.
    for name in sorted(names, key=lambda name: name not in labels):
        if not refused():
            break
        values = data[name].iloc[held.rows]
        known = design.data[name]
        if name in labels or known.dtype.kind not in "ifmM":
            new = ~values.isin(known)
        else:
            new = ~values.between(known.min(), known.max())
        leave_out(new.to_numpy(), f"{name!r} at {listing(values[new].unique(), 3)}")
    return kept, " and ".join(lacking)


def _read(design: Design, data: pd.DataFrame, held: Stretches) -> Rows:
    """Validate the rows. Each takes its stretch's start, and forgets the rest of its path."""
    frame = data.iloc[held.rows]
    columns = design.columns
    if design.rates != "none":
        read = {*design.regressors.columns, *(design.noise.columns if design.noise else ())}
        hidden = [name for name in (columns.end, *columns.sojourns) if name not in read]
        frame = frame.drop(columns=hidden, errors="ignore")
        if columns.start in frame and columns.start not in read:
            firsts = held.first.repeat(np.diff(held.bounds))
            frame[columns.start] = data[columns.start].iloc[firsts].array
    rows = read_new_rows(design, frame).rows
    return replace(rows, spans=rows.spans.alone(rows.spans.scheme)) if rows.spans.runs else rows


def history_of(
    refit: Refit,
    whole: Design,
    timeline: Timeline,
    fitted: Mask,
    seen: Mask,
    rng: np.random.Generator,
) -> History:
    """Let a refit learn from some rows of the `whole` design, which has this `timeline`."""

    def rows_at(places: Ints) -> Rows:
        frame = whole.data.iloc[places]
        try:
            rows = read_new_rows(refit.design, frame).rows
        except InputError:  # A newer row may have an end that the refit has never seen.
            rows = read_new_rows(refit.design, frame.drop(columns=[whole.columns.end])).rows
        return replace(rows, y=whole.rows.y[places])

    return History(
        timeline=timeline,
        fitted=fitted,
        seen=seen,
        rows_at=rows_at,
        draws=refit.predictor.draws,
        levels=refit.predictor.levels,
        seed=resolve_seed(rng),
    )


def predict_stretches(
    refit: Refit,
    whole: Design,
    held: Stretches,
    history: History | None,
    rng: np.random.Generator,
    *,
    single: bool,
    prob: float,
) -> tuple[pd.DataFrame, Floats]:
    """Score each stretch of the `whole` design's rows, and give its chance of each end.

    With `single`, each stretch is one row.
    """
    rows = _read(refit.design, whole.data, held)
    total = np.arange(len(held.first)).repeat(np.diff(held.bounds))
    joined = np.diff(total, prepend=-1) == 0
    steps = None
    if history:
        steps = history.steps(
            history.timeline.take(held.rows)._replace(duration=held.length), joined
        )
    walked = np.full(len(rows), refit.design.rates != "none")
    plan = Plan(
        row=np.arange(len(rows)),
        length=held.length,
        walked=walked,
        follows=joined & walked,
        fresh=whole.rows.spans.fresh[held.rows],
        # A single row ends at any exact entry, but a stretch goes on into its next row.
        stops=stopping(rows.spans, at_any_entry=single),
        steps=steps,
    )
    y = held.total(whole.rows.y[held.rows])
    tie_rng, rng = rng.spawn(2)

    def scored(numbers: Ints, draws: Floats) -> Floats:
        return score_draws(y[numbers], draws.T, prob, tie_rng).to_numpy(float)

    drawn = draw_totals(refit.predictor, rows, plan, total, scored, rng)
    table = pd.DataFrame(drawn.kept, columns=SCORES).assign(
        mean=held.total(drawn.mean + drawn.shift)
    )
    ends = np.where(walked[:, None], drawn.ends, np.nan)
    return table, ends[held.bounds[1:] - 1]
