"""What the checks of dependence, groups and levels share: tests of rows that lie together."""

import numpy as np
from scipy import special

from mmlr_bayes._helpers.types import Floats, Ints

MATTERS = 1.15
"""The factor on a standard error that is worth a warning: 95% intervals then hold 91%."""

FEW_GROUPS = 20
"""With fewer groups, a standard error is itself uncertain by a sixth or more."""


def mostly_alone(group: Ints) -> bool:
    """Tell whether nearly every row is a group by itself."""
    return bool(np.sum(np.bincount(group) == 1) > 0.9 * len(group))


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


def within_groups(unit: Ints, group: Ints | None) -> bool:
    """Tell whether each unit lies wholly within one group."""
    if group is None:
        return False
    return len(np.unique(unit * (group.max() + 1) + group)) == len(np.unique(unit))
