"""Whether the rows can tell each lump from the drifts and from the other lumps."""

from __future__ import annotations

from mmlr_bayes.checks.case import Case
from mmlr_bayes.design.lumps import tied_lumps
from mmlr_bayes.findings import Finding

# The factor on a lump's standard error that is worth a warning.
_MATTERS = 20


def check(case: Case) -> list[Finding]:
    """Name those that they hardly can."""
    return [
        Finding(
            "lumps",
            "warning",
            f"The rows can hardly tell the lump {label!r} from {partner}, so the intervals of "
            f"both are wide. The lump's standard error is {factor:,.0f} times what it would be "
            "alone.",
            "Remove it from lumps=, or use shorter rows, whose ends say more about the jumps.",
        )
        for label, partner, factor in tied_lumps(case.rows, _MATTERS**-2)
    ]
