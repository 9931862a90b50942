"""Whether the mean is right: an omitted lump, a fixed amount in each row, or another form."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.display import roughly
from mmlr_bayes._helpers.types import Floats
from mmlr_bayes.chain.jumps import ANY, Jump, jump_marks, jump_option
from mmlr_bayes.chain.tallies import count_mean
from mmlr_bayes.checks.case import Case, Check, Stage
from mmlr_bayes.checks.lumps import HARDLY
from mmlr_bayes.checks.moves import HARMFUL, SHOWN, Moves
from mmlr_bayes.checks.periods import Periodic, likelier_period, possible_period
from mmlr_bayes.checks.survey import Survey
from mmlr_bayes.design.design import Design
from mmlr_bayes.design.lumps import tied_lumps
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.errors import name_rows, typed_out
from mmlr_bayes.estimators.omitted import MeanTests, Omitted
from mmlr_bayes.findings import (
    ALPHA,
    BOUND,
    FIRST,
    ROBUST,
    ROWS_A_PARAMETER,
    Finding,
    amended,
    note,
    ok,
    p_text,
    warning,
)
from mmlr_bayes.formulas.grammar import quoted

# All the jumps among six states, and as many causes as one sentence can name.
_MOST_JUMPS = 30
_MOST_CAUSES = 3
# An entry is the plainer explanation, so a single jump must explain so many rows' variance more.
_PLAINER = 2.0
# Lengths within this factor are alike, as months are. Rows that differ are few up to this share.
_ALIKE = 1.15
_FEW = 0.1
_SLIGHT = "The mean seems to be slightly off, by too little to matter."


def when(case: Case) -> Stage | None:
    """A posterior is checked before the wait for its draws, and GLS is kept quick."""
    return Stage.BEFORE_FIT if case.bayesian else Stage.IN_DIAGNOSE


def check(case: Case) -> list[Finding]:
    """Name the likeliest cause of a wrong mean, its remedy, and how far the effects would move."""
    survey = case.survey
    by_row = case.by_row
    rows = survey.chain_rows
    if survey.gls is None or len(rows) < ROWS_A_PARAMETER * (rows.layout.beta.stop + 1):
        return [note("mean", "The rows are too few to tell whether the mean is right.")]
    warned = {finding.check for finding in case.findings if finding.status == "warning"}
    if "offset" in warned:
        return [note("mean", "The mean cannot be tested until the offset is mended.")]
    pilot = survey.gls.coefficients, survey.gls.pooling
    tests = MeanTests(replace(rows, rate_error=survey.rows.rate_error), *pilot)
    jumps, columns = _candidates(rows)
    first = tests.omitted(columns, columns[:, :0])
    alpha = ALPHA / 2 / max(np.isfinite(first.error).sum(), 1)
    # A wrong period looks like lumps, so it is sought only if there is some sign of those.
    suspect = first.p_value.min() < ALPHA
    periodic = likelier_period(rows, pilot[0], tests, columns, alpha) if suspect else None
    if periodic:
        return [_of_period(survey, periodic, by_row)]
    chosen = _select(tests, jumps, columns, first, alpha)
    odd = _odd_rows(survey, tests, alpha) if len(jumps) - 1 in chosen else None
    if odd:
        columns[:, -1] = 0
        first = tests.omitted(columns, columns[:, :0])
        chosen = _select(tests, jumps, columns, first, alpha)
    if chosen:
        causes = [jumps[k] for k in chosen]
        omission = _omission(survey, tests, causes, columns[:, chosen], "memory" in warned, by_row)
        bend = _bend(survey, tests, columns, first, alpha) if omission.status == "warning" else None
        return [bend or omission]
    finding = odd or _disagreement(survey, tests)
    if finding:
        return [finding]
    unseen = (np.abs(first.amount) + BOUND * first.error) * columns.mean(axis=0).clip(1e-300)
    unseen = unseen[np.isfinite(unseen)]
    if not len(unseen) or np.median(unseen) > SHOWN * np.abs(rows.y).mean():
        evidence = "They show no misfit, but a large lump or fixed amount could go unseen."
        return [note("mean", "The rows cannot tell whether the mean is right.", evidence)]
    lumps = "an omitted lump or of " if rows.latent else ""
    headline = f"The mean shows no sign of {lumps}a fixed amount in each row."
    return [ok("mean", headline, "Two weightings of the rows agree on the effects.")]


CHECK = Check("mean", when, check, catches_up=True)


def _lacking(moves: Moves, *parts: Any) -> Finding:
    """Warn of a mean that lacks something. `parts` are the finding's, after its headline."""
    if moves.matter:
        headline = f"{moves.claim}, because the model's mean lacks something."
        return warning("mean", headline, *parts, size=moves.size)
    headline = "The model's mean lacks something, which hardly moves the effects."
    return warning("mean", headline, *parts, affects=("predictions", "forecasts"))


def _of_period(survey: Survey, found: Periodic, by_row: bool) -> Finding:
    moves = Moves.to(survey, found.rows)
    cause = "the states change within the periods"
    advice = "Leave out ⟦period=⟧."
    if found.period:
        cause = f"a state holds for a whole period of {found.period:g}, as in monthly accounts"
        advice = (
            f"If the states were recorded in that way, pass ⟦period={found.period:g}⟧. If they "
            "were not, the cause is probably a lump."
        )
    facts = (
        f"The likeliest cause is that {cause}. Allowing for that moves the effects: {moves.text}. "
        f"The misfit is beyond chance ({p_text(found.p_value)})."
    )
    mending = advice, {"period": found.period}, ROBUST if by_row and found.period else None
    if np.abs(found.change).sum() < HARMFUL * np.abs(found.rows.y).sum() and not moves.matter:
        return note("mean", _SLIGHT, facts, *mending)
    return amended(_lacking(moves, facts, *mending), size=FIRST)


def _candidates(rows: Rows) -> tuple[list[Jump | None], Floats]:
    """List the lumps that the model lacks, then None for a fixed amount, and their counts."""
    spans = rows.spans
    jumps = []
    if rows.latent:
        allowed = spans.generator > 0
        single = (allowed.sum(axis=0) == 1) & allowed.any(axis=1)
        flows = rows.sojourn_mean.sum(axis=0)[:, None] * spans.generator
        jumps = [(ANY, k) for k in np.flatnonzero(allowed.any(axis=0) & ~single).tolist()]
        pairs = np.argwhere(allowed & (single | (allowed.sum(axis=0) > 1))).tolist()
        jumps += sorted(((j, k) for j, k in pairs), key=lambda pair: -flows[pair])[:_MOST_JUMPS]
        counts = count_mean(spans, jump_marks(jumps, spans.n_states))
    else:
        jumps = [(ANY, k) for k in spans.scheme.ends.exact]
        counts = 1.0 * (spans.end[:, None] == np.array(spans.scheme.ends.exact, dtype=int))
    return [*jumps, None], np.column_stack([counts, np.ones(len(rows))])


def _select(
    tests: MeanTests, jumps: list[Jump | None], columns: Floats, first: Omitted, alpha: float
) -> list[int]:
    """Add the column that explains most while any is significant, and reconsider earlier ones."""
    entries = np.array([bool(jump and jump[0] == ANY) for jump in jumps])
    favour = entries * _PLAINER * np.mean(tests.by_variance.residual**2)

    def best(given: list[int]) -> list[int]:
        found = tests.omitted(columns, columns[:, given]) if given else first
        sure = found.p_value < alpha
        return [int(np.argmax((found.gain + favour) * sure))] if sure.any() else []

    chosen: list[int] = []
    for _ in range(_MOST_CAUSES):
        new = best(chosen)
        if not new:
            break
        chosen = chosen + new
        for _earlier in range(len(chosen) - 1):
            chosen = chosen[1:] + best(chosen[1:])
    return chosen


def _odd_rows(survey: Survey, tests: MeanTests, alpha: float) -> Finding | None:
    """Name the few rows of another length, if a fixed amount shows in none but those."""
    assert survey.gls
    rows = survey.chain_rows
    usual = np.median(rows.duration)
    odd = np.abs(np.log(rows.duration / usual)) > np.log(_ALIKE)
    if not 0 < odd.mean() <= _FEW:
        return None
    ones = np.ones((np.sum(~odd), 1))
    others = MeanTests(rows.take(~odd), survey.gls.coefficients, survey.gls.pooling)
    if others.omitted(ones, ones[:, :0]).p_value[0] < alpha:
        return None
    miss = (tests.by_time.residual * tests.by_time.sd)[odd].mean()
    headline = "The model misses some rows of an unusual length."
    evidence = (
        f"On average the responses of the {odd.sum():,} rows whose length is unlike the others' "
        f"({name_rows(odd, survey.design.data.index[survey.chained])}) are {roughly(abs(miss))} "
        f"too {'high' if miss > 0 else 'low'} for it. The other rows do not show why."
    )
    advice = (
        "Look at what else those rows share, such as being the last of their units. If every row "
        "really includes a fee or the like, subtract it from y."
    )
    return note("mean", headline, evidence, advice)


def _omission(
    survey: Survey,
    tests: MeanTests,
    causes: list[Jump | None],
    columns: Floats,
    memory: bool,
    by_row: bool,
) -> Finding:
    rows = survey.chain_rows
    states = survey.rows.layout.states
    found = [tests.omitted(columns[:, [k]], np.delete(columns, k, 1)) for k in range(len(causes))]
    amounts = np.array([each.amount[0] for each in found])
    lumps = tuple(jump for jump in causes if jump)
    fixed = sum(amount for amount, jump in zip(amounts, causes, strict=True) if not jump)
    layout = replace(rows.layout, lumps=rows.layout.lumps + lumps)
    negative = any(amount < 0 and jump for amount, jump in zip(amounts, causes, strict=True))
    mended = replace(rows, layout=layout, y=rows.y - fixed)
    # Under a log link a lump cannot be negative, so it is taken off the response instead.
    unfit = negative and layout.link.is_log
    if unfit:
        mended = replace(rows, y=rows.y - columns @ amounts)
    moves = Moves.to(survey, mended)
    named = " and ".join(
        _describe(jump, amount, states) for jump, amount in zip(causes, amounts, strict=True)
    )
    facts = (
        f"The likeliest cause is {named}. Allowing for that moves the effects: {moves.text}. The "
        f"misfit is beyond chance ({p_text(min(each.p_value[0] for each in found))})."
    )
    share = abs(amounts @ columns.sum(axis=0)) / np.abs(rows.y).sum()
    if share < HARMFUL and not moves.matter:
        return note("mean", _SLIGHT, facts)
    advice, remedy = _without_fixed_amount(survey.design) if None in causes else ([], {})
    # The check of the lumps would only ask for one that the rows cannot tell apart to go again.
    if lumps and not unfit and not any(tied_lumps(mended, HARDLY**-2)):
        remedy["lumps"] = [jump_option(jump, states) for jump in layout.lumps]
        advice.insert(0, f"Pass ⟦lumps={typed_out(remedy['lumps'])!r}⟧.")
    others = "A term that is missing from the formula can do this too."
    if memory:
        others = "Stays with memory can do this too, so mend that first."
    elif rows.latent:
        others = "Wrong rates, stays with memory and a missing term can do this too."
    if (amounts < 0).any():  # On real data, fitting such amounts has moved the effects astray.
        seldom = f"A negative amount is seldom real, so look for another cause first. {others}"
        step = possible_period(rows) if negative else None
        if step:
            seldom += f" If each state was recorded for a whole period, pass ⟦period={step:g}⟧."
        real = f" If the amounts are real: {' '.join(advice)}" if advice else ""
        return amended(_lacking(moves, facts, seldom + real), limit=True)
    refit = ROBUST if by_row and mended.hidden.any() else None
    return _lacking(moves, facts, " ".join([*advice, others]), remedy, refit)


def _bend(
    survey: Survey, tests: MeanTests, columns: Floats, first: Omitted, alpha: float
) -> Finding | None:
    """Name a regressor whose square explains more than any lump, or leaves none significant."""
    assert survey.gls
    rows = survey.chain_rows
    found = {}
    slope = rows.layout.link.slope(rows.drift(survey.gls.coefficients))
    exposure = (rows.sojourn_mean * slope)[:, rows.layout.live]
    for name in survey.design.regressors.columns:
        values = survey.design.data[name].iloc[survey.chained]
        if (
            values.dtype.kind in "if"
            and name not in survey.design.regressors.labels
            and values.std()
        ):
            squares = exposure * ((values - values.mean()) / values.std()).to_numpy()[:, None] ** 2
            bend = tests.omitted(squares, columns[:, :0])
            cures = not (tests.omitted(columns, squares).p_value < alpha).any()
            if bend.p_value.min() < alpha and (cures or bend.gain.max() > first.gain.max()):
                found[name] = bend.p_value.min()
    if not found:
        return None
    name = min(found, key=found.__getitem__)
    moves = Moves.to(survey, _with_square(rows, survey.design.data[name].iloc[survey.chained]))
    evidence = (
        f"The likeliest cause is that the drifts bend with {name!r} more than the formula allows "
        f"({p_text(found[name])}). Allowing for that moves the effects: {moves.text}."
    )
    term = f"I({quoted(name)}**2)"
    remedy = {"formula": f"{survey.design.response.formula} + {term}"}
    return _lacking(moves, evidence, f"Add {term} to the formula.", remedy)


def _with_square(rows: Rows, values: pd.Series) -> Rows:
    """Add a column's square as a term. It is freed of the others, so their slopes still compare."""
    square = (values - values.mean()).to_numpy(float) ** 2
    square -= rows.x @ np.linalg.lstsq(rows.x, square, rcond=None)[0]
    layout = replace(rows.layout, terms=(*rows.layout.terms, "the square"))
    return replace(rows, layout=layout, x=np.column_stack([rows.x, square / square.std()]))


def _describe(jump: Jump | None, amount: float, states: tuple[object, ...]) -> str:
    size = f"of about {roughly(amount)}"
    if jump is None:
        return f"a fixed amount {size} in each row"
    if jump[0] == ANY:
        return f"a lump {size} at each entry to {states[jump[1]]!r}"
    return f"a lump {size} at each jump from {states[jump[0]]!r} to {states[jump[1]]!r}"


def _without_fixed_amount(design: Design) -> tuple[list[str], dict[str, Any]]:
    """Return the advice, and the remedy if the amount can be estimated."""
    known = "If the fixed amount is known, such as a fee for each visit, subtract it from y."
    name = design.columns.duration
    layout = design.layout
    if layout.link.is_log or design.data[name].dtype.kind not in "if":
        return [known], {}
    term = f"I(1 / {quoted(name)})"
    remedy = {"formula": f"{design.response.formula} + {term}", "shared": [*layout.shared, term]}
    estimated = (
        f"To estimate it, add {term} to the formula and pass ⟦shared={remedy['shared']!r}⟧; the "
        "effects then include it, spread over the time."
    )
    return [known, estimated], remedy


def _disagreement(survey: Survey, tests: MeanTests) -> Finding | None:
    """If the mean is right, every weighting of the rows estimates the same effects."""
    assert survey.gls
    layout = survey.rows.layout
    slopes = survey.drifts.slopes(survey.gls.coefficients)
    p_value = tests.disagreement(tests.by_variance, slopes[layout.live])
    if p_value >= ALPHA / 2:
        return None
    moves = Moves.of_steps(survey, tests.by_time, tests.by_variance)
    facts = (
        f"Weighting the rows by their variance, and not by their length, moves the effects: "
        f"{moves.text}. That is beyond chance ({p_text(p_value)})."
    )
    if not moves.matter:
        return note("mean", _SLIGHT, facts)
    link = "⟦family='gaussian'⟧" if layout.link.is_log else "a family with a log link"
    advice = (
        "No lump explains it, so the likeliest cause is the formula: a term that is missing or "
        f"that should bend. To see which, look at ⟦plot_residuals()⟧. Or try {link}."
    )
    headline = f"{moves.claim}, to judge by another weighting of the rows."
    return warning("mean", headline, facts, advice, size=moves.size, limit=True)
