"""Whether the rows can tell each lump from the drifts and from the other lumps."""

from __future__ import annotations

from mmlr_bayes.checks.case import Case
from mmlr_bayes.data.lumps import tied_lumps
from mmlr_bayes.findings import Finding

# The factor on a lump's standard error that is worth a warning.
_MATTERS = 20


def check(case: Case) -> list[Finding]:
    """Name those that they hardly can."""
    return [
        Finding(
            "lumps",
            "warning",
            f"The rows can hardly tell the lump {label!r} from {partner}. That makes its standard "
            f"error {factor:,.0f} times as large, and widens theirs too.",
            "Remove it from lumps=, or use shorter rows, whose ends say more about the jumps.",
        )
        for label, partner, factor in tied_lumps(case.rows, _MATTERS**-2)
    ]
