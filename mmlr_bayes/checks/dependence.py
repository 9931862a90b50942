"""Whether rows that were taken as independent move together."""

import numpy as np
import pandas as pd
from scipy import special

from mmlr_bayes._helpers.display import number
from mmlr_bayes._helpers.types import Floats, Ints
from mmlr_bayes.checks.case import Case, Check, FittedCase, Stage
from mmlr_bayes.checks.survey import Survey
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.estimators.grouping import group_sums
from mmlr_bayes.findings import GROSS, RARE, ROBUST, Finding, note, ok, warning
from mmlr_bayes.order.turns import previous_rows
from mmlr_bayes.tables.columns import group_codes

# The rows over which a weak dependence is added up: half of the fewest that are tested.
_REACH = 15
# With this many rows in a series, a dependence that widens a mean's error by half would be found.
_ENOUGH = 100
FAR_LONGER = 2.0
"""Over so many times a row's length, a level that lasts doubles its share of the variance."""

MATTERS = 1.15
"""The factor on a standard error that is worth a warning: 95% intervals then hold 91%."""


def when(case: Case) -> Stage | None:
    """It needs any fit's residuals."""
    return Stage.WITH_FIT


def check(case: FittedCase) -> list[Finding]:
    """Look at neighbouring rows, and within the log's units. With groups, look between them."""
    survey = case.survey
    rows = survey.rows
    group = rows.group
    what = "row" if group is None or mostly_alone(group) else "group"
    by_row = _residuals(survey, case.point)
    residual = _pooled(by_row, group)
    products = residual[1:] * residual[:-1]
    if len(residual) < 2 * _REACH or not products.any():
        return []
    tests: dict[str, Ints] = {}
    correlation = products.sum() / (residual @ residual)
    runs = (np.arange(len(rows)) if group is None else group) // int(np.sqrt(len(residual)))
    # A weak dependence over many rows shows best against the sum of those before.
    before = np.convolve(residual, np.arange(_REACH, 0, -1))[: len(residual) - 1]
    z = max(part.sum() / np.linalg.norm(part) for part in (products, residual[1:] * before))
    serial = 2 * special.ndtr(-z) < RARE
    if serial:
        tests[f"Neighbouring {what}s' residuals correlate at {correlation:.2f}"] = runs
    # Against groups that the user chose, neighbours or a handful of units need a gross factor.
    sure = what == "row"
    handful = False
    remedy = {}
    for name, unit in _units(survey).items():
        cell, owner = _cells(unit, group)
        if within_p_value(_pooled(by_row, cell), owner) < RARE:
            # A handful of units gives too rough a factor to set beside that of the runs.
            few = unit.max() < 10
            tests[f"Rows of one {name} have like residuals"] = runs if serial and few else unit
            sure = sure or not few
            handful = handful or few
            names = survey.design.unit_names
            if name == "unit" and not few and names:
                remedy = {"groups": names[0] if len(names) == 1 else list(names)}
    if not tests and what == "row":
        return [_nothing_seen(len(residual))]
    if not tests or survey.gls is None:
        return []
    factor = max(_widening(survey.influence, wider, group) for wider in tests.values())
    # That figure is noisy, and the next row alone widens a plain mean by this much.
    factor = max(factor, np.sqrt(1 + 2 * max(correlation, 0)))
    headline = (
        f"Intervals are up to about {factor:.1f} times too narrow, because rows move together."
    )
    evidence = f"{'. '.join(reversed(tests))}. The fit takes them as independent."
    advice = "Use larger groups, which hold the rows that move together."
    if group is None:
        advice = "Name the rows that may move together with ⟦groups=⟧, such as a day or a patient."
    if handful:
        advice += " Units that are too few to be groups can be a term of the formula instead."
    advice += " Sorted rows and a missing term can do this too."
    say = warning if factor > (MATTERS if sure else GROSS) else note
    refit = ROBUST if remedy and case.ignores_groups else None
    return [say("dependence", headline, evidence, advice, remedy, refit)]


CHECK = Check("dependence", when, check)


def check_long_rows(survey: Survey, point: Floats, new: Rows) -> list[Finding]:
    """Warn of rows to be predicted that are far longer than fitted ones, which were dependent."""
    rows = survey.rows
    design = survey.design
    count = np.sum(new.duration > FAR_LONGER * rows.duration.max())
    if not count:
        return []
    residual = _residuals(survey, point)
    p_values = [within_p_value(residual, at) for at in (rows.group, design.unit) if at is not None]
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
    return [warning("dependence", headline, evidence, advice)]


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


def mostly_alone(group: Ints) -> bool:
    """Tell whether nearly every row is a group by itself."""
    return bool(np.sum(np.bincount(group) == 1) > 0.9 * len(group))


def _units(survey: Survey) -> dict[str, Ints]:
    """Gather what else may join rows: the log's units, and each column of compound groups."""
    design = survey.design
    names = design.columns.groups
    units = {} if design.unit is None else {"unit": design.unit}
    return units | {repr(n): group_codes(design.data, [n]) for n in names if len(names) > 1}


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


def tamed(residual: Floats) -> Floats:
    """Clip and centre, so that a few outliers do not drown the rest."""
    limit = 3 * residual.std()
    clipped = np.clip(residual - residual.mean(), -limit, limit)
    return np.asarray(clipped - clipped.mean())


def within_p_value(residual: Floats, group: Ints) -> float:
    """Test for a level shared within groups. Each group's sum is scaled by its own spread."""
    sizes, sums, squares = (np.bincount(group, part) for part in (None, residual, residual**2))
    used = (sizes > 1) & (squares > 0)
    if used.sum() < 2:
        return 1.0
    # Under independence each term has mean 1, and a variance of at most 2 - 2 / size.
    scale = float(np.mean(1 - 1 / sizes[used]))
    statistic = np.sum(sums[used] ** 2 / squares[used])
    return float(special.chdtrc(used.sum() / scale, statistic / scale))
