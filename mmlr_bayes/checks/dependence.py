"""Whether rows that were taken as independent move together."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from mmlr_bayes._helpers.display import number
from mmlr_bayes._helpers.types import Floats, Ints
from mmlr_bayes.checks.case import Case, Check, FittedCase, Stage
from mmlr_bayes.checks.grouped import (
    FEW_GROUPS,
    MATTERS,
    mostly_alone,
    tamed,
    within_groups,
    within_p_value,
)
from mmlr_bayes.checks.levels import adding_levels
from mmlr_bayes.checks.moves import widening_size
from mmlr_bayes.checks.survey import Survey
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.estimators.grouping import group_sums
from mmlr_bayes.findings import GROSS, RARE, ROBUST, Finding, note, ok, warning
from mmlr_bayes.order.blocks import in_time, join_neighbours
from mmlr_bayes.order.turns import previous_rows
from mmlr_bayes.predicting.plan import FAR_LONGER
from mmlr_bayes.tables.columns import group_codes

# The rows over which a weak dependence is added up: half of the fewest that are tested.
_REACH = 15
# With this many rows in a series, a dependence that widens a mean's error by half would be found.
_ENOUGH = 100
_HANDFUL = 10  # So few units can be neither groups nor levels.
# So many blocks measure a standard error to an eighth. Fewer and longer ones would hold more.
_BLOCKS = 30


class _Sign(NamedTuple):
    """Evidence of dependence within `wider` groups. That may be a `unit`, which `columns` name."""

    text: str
    wider: Ints
    unit: Ints | None = None
    columns: tuple[Hashable, ...] = ()

    @property
    def handful(self) -> bool:
        return self.unit is not None and self.unit.max() < _HANDFUL


def when(case: Case) -> Stage | None:
    """It needs any fit's residuals."""
    return Stage.WITH_FIT


def check(case: FittedCase) -> list[Finding]:
    """Look at neighbouring rows, and within the log's units. With groups, look between them."""
    survey = case.survey
    group = _groups_in_time(survey)
    what = "row" if group is None or mostly_alone(group) else "group"
    by_row = _residuals(survey, case.point)
    residual = _pooled(by_row, group)
    products = residual[1:] * residual[:-1]
    if len(residual) < 2 * _REACH or not products.any():
        return []

    signs = []
    correlation = products.sum() / (residual @ residual)
    runs = (np.arange(len(by_row)) if group is None else group) // int(np.sqrt(len(residual)))
    # A weak dependence over many rows shows best against the sum of those before.
    before = np.convolve(residual, np.arange(_REACH, 0, -1))[: len(residual) - 1]
    z = max(part.sum() / np.linalg.norm(part) for part in (products, residual[1:] * before))
    serial = 2 * special.ndtr(-z) < RARE
    if serial:
        text = f"Neighbouring {what}s' residuals correlate at {correlation:.2f}"
        signs.append(_Sign(text=text, wider=runs))
    for name, (columns, unit) in _units(survey).items():
        cell, owner = _cells(unit, group)
        if within_p_value(_pooled(by_row, cell), owner) < RARE:
            # A handful of units gives too rough a factor to set beside that of the runs.
            wider = runs if serial and unit.max() < _HANDFUL else unit
            text = f"Rows of one {name} have like residuals"
            signs.append(_Sign(text=text, wider=wider, unit=unit, columns=columns))
    if not signs and what == "row":
        return [_nothing_seen(len(residual))]
    if not signs or survey.gls is None:
        return []

    factor = max(_widening(survey.influence, sign.wider, group) for sign in signs)
    # That figure is noisy, and the next row alone widens a plain mean by this much.
    factor = max(factor, np.sqrt(1 + 2 * max(correlation, 0)))
    headline = (
        f"Intervals are up to about {factor:.1f} times too narrow, because rows move together."
    )
    evidence = (
        f"{'. '.join(sign.text for sign in reversed(signs))}. The fit takes them as independent."
    )
    # Against groups that the user chose, neighbours or a handful of units need a gross factor.
    sure = what == "row" or any(sign.unit is not None and not sign.handful for sign in signs)
    say = warning if factor > (MATTERS if sure else GROSS) else note
    advice, remedy, refit = _mending(case, signs, group)
    limit = group is not None and not remedy and not any(sign.handful for sign in signs)
    return [
        say(
            "dependence",
            headline,
            evidence,
            advice,
            remedy,
            refit,
            size=widening_size(factor),
            limit=limit,
        )
    ]


CHECK = Check("dependence", when, check, affects=("effects", "forecasts"))


def _groups_in_time(survey: Survey) -> Ints | None:
    """Number any groups in the order in which blocks would join them."""
    group = survey.rows.group
    return None if group is None else in_time(group, _time(survey), len(group))


def _time(survey: Survey) -> Floats | None:
    return survey.design.links.time if survey.design.links else None


def _mending(
    case: Case, signs: list[_Sign], group: Ints | None
) -> tuple[str, dict[str, Any], dict[str, Any] | None]:
    """Return the advice, the remedy and the way of fitting. Groups only ever grow."""
    survey = case.survey
    refit = ROBUST if case.ignores_groups else None
    others = "Sorted rows and a missing term can do this too."
    if any(sign.handful for sign in signs):
        others = (
            f"Units that are too few to be groups can be a term of the formula instead. {others}"
        )

    for sign in signs:
        if sign.unit is None or sign.handful or not sign.columns:
            continue
        named = sign.columns[0] if len(sign.columns) == 1 else list(sign.columns)
        if group is None or (within_groups(group, sign.unit) and sign.unit.max() + 1 >= FEW_GROUPS):
            advice = (
                f"Use larger groups, which hold the rows that move together: ⟦groups={named!r}⟧."
            )
            return f"{advice} {others}", {"groups": named}, refit
        if survey.rows.level is None:  # The user's groups cut across the units, and must stay.
            return adding_levels(survey, sign.columns, case.likelihood)

    advice = "Name the rows that may move together with ⟦groups=⟧, such as a day or a patient."
    count = _block_count(survey, group) if signs[0].unit is None else None
    if count:
        joining = f"join neighbours into larger groups with ⟦blocks={count}⟧."
        advice = (
            f"{advice[:-1]}, or {joining}"
            if group is None
            else f"{joining[0].upper()}{joining[1:]}"
        )
        return f"{advice} {others}", {"blocks": count}, refit
    if group is not None:
        advice = "Larger groups would hold the rows that move together, but would be too few."
    return f"{advice} {others}", {}, None


def _block_count(survey: Survey, group: Ints | None) -> int | None:
    """Choose a number of blocks, if there is one that would widen the intervals as they need.

    It is the larger of two, unless the dependence reaches across those blocks too.
    """
    # The table may be in another order than the times.
    place = in_time(None, _time(survey), len(survey.rows)) if group is None else group
    chosen = None
    for count in (_BLOCKS, FEW_GROUPS):
        blocks = join_neighbours(place, count)
        if place.max() + 1 > count and _widening(survey.influence, blocks, group) > MATTERS:
            chosen = count
            group = blocks
    return chosen


def check_long_rows(survey: Survey, point: Floats, new: Rows) -> list[Finding]:
    """Warn of rows to be predicted that are far longer than fitted ones, which were dependent."""
    rows = survey.rows
    design = survey.design
    count = np.sum(new.duration > FAR_LONGER * rows.duration.max())
    if not count or (design.autocorrelated and new.measured is None):
        return []
    residual = _residuals(survey, point)
    p_values = [
        within_p_value(residual, at) for at in (design.named_groups, design.unit) if at is not None
    ]
    before = np.arange(len(rows)) - 1 if design.turn is None else previous_rows(design.turn)
    products = (residual * residual[before])[before >= 0]
    if products.any():
        p_values.append(special.ndtr(-products.sum() / np.linalg.norm(products)))
    if min(p_values, default=1) >= RARE:
        return []
    headline = "The intervals of long rows are probably too narrow."
    evidence = (
        f"{count:,} of these rows {'lasts' if count == 1 else 'last'} far longer than the longest "
        f"fitted one, which lasts {number(rows.duration.max())}. The fitted rows move together, "
        "and the model leaves out what that adds over a long time."
    )
    horizon = f"{new.duration.max():.3g}"
    advice = (
        f"To see how well such intervals hold, use ⟦validate(horizon={horizon})¦'fit --validate "
        f"--horizon {horizon}'⟧, or the longest horizon that the rows allow."
    )
    remedy = {}
    if design.timeline is not None and new.measured is None:
        advice = f"Fit the model with ⟦autocorrelation=True⟧, which allows for that. {advice}"
        remedy["autocorrelation"] = True
    return [warning("dependence", headline, evidence, advice, remedy, affects=("predictions",))]


def _residuals(survey: Survey, point: Floats) -> Floats:
    """With levels, take those of a fit whose pooling should have left them independent."""
    rows = survey.rows
    if rows.level is not None and survey.gls:
        return tamed(survey.gls.residual)
    return tamed((rows.y - rows.mean(point)) / np.sqrt(rows.duration))


def _nothing_seen(count: int) -> Finding:
    if count < _ENOUGH:
        return note("dependence", "The rows are too few to tell if they are dependent.")
    return ok("dependence", "Rows that stand next to each other in the table show no dependence.")


def _units(survey: Survey) -> dict[str, tuple[tuple[Hashable, ...], Ints]]:
    """Gather what else may join rows: the log's units, and each column of compound groups."""
    design = survey.design
    names = design.columns.groups
    units = {} if design.unit is None else {"unit": (design.unit_names, design.unit)}
    if len(names) > 1:
        units |= {repr(name): ((name,), group_codes(design.data, [name])) for name in names}
    return units


def _cells(unit: Ints, group: Ints | None) -> tuple[Ints | None, Ints]:
    """Number the rows that share a unit and a group, and give each such cell's unit."""
    if group is None:
        return None, unit
    cell, pairs = pd.factorize(group * (unit.max() + 1) + unit)
    return cell, pairs % (unit.max() + 1)


def _pooled(residual: Floats, group: Ints | None) -> Floats:
    """Add the residuals in each group, over the root of its size, which keeps their variance."""
    return residual if group is None else np.bincount(group, residual) / np.bincount(group) ** 0.5


def _widening(influence: Floats, wider: Ints, group: Ints | None) -> float:
    """Return the most that dependence within `wider` adds to an error that allows for `group`.

    The variance under both groupings is V_group + V_wider - V_both, as in the two-way clustering of
    Cameron, Gelbach and Miller (2011).
    """
    centred = influence - influence.mean(axis=0)
    own = np.sum(group_sums(centred, group) ** 2, axis=0)
    joined = np.sum(group_sums(centred, wider) ** 2, axis=0)
    both = np.sum(group_sums(centred, _cells(wider, group)[0]) ** 2, axis=0)
    return float(np.sqrt(1 + np.max((joined - both) / np.where(own > 0, own, np.inf), initial=0)))
