"""Whether the rows can tell each lump from the drifts and from the other lumps."""

from mmlr_bayes.chain.jumps import jump_label, jump_option
from mmlr_bayes.checks.case import Case, Check, Stage
from mmlr_bayes.design.lumps import tied_lumps
from mmlr_bayes.findings import Finding, warning

# Such a factor on a lump's standard error would take 400 times the rows to make up.
HARDLY = 20


def when(case: Case) -> Stage | None:
    """It needs lumps."""
    return Stage.BEFORE_FIT if case.rows.layout.lumps else None


def check(case: Case) -> list[Finding]:
    """Name those that they hardly can."""
    rows = case.rows
    layout = rows.layout
    findings = []
    for label, partner, factor in tied_lumps(rows, HARDLY**-2):
        headline = f"The rows can hardly tell the lump {label!r} from {partner}."
        evidence = (
            f"So the intervals of both are wide. The lump's standard error is {factor:,.0f} times "
            "what it would be alone."
        )
        advice = (
            "Remove it from ⟦lumps=⟧, or use shorter rows, whose ends say more about the jumps."
        )
        others = [jump for jump in layout.lumps if jump_label(jump, layout.states) != label]
        remedy = {"lumps": [jump_option(jump, layout.states) for jump in others]}
        findings.append(warning("lumps", headline, evidence, advice, remedy))
    return findings


CHECK = Check("lumps", when, check, affects=("effects", "forecasts"))
