"""The list of checks, and how they are run."""

from collections.abc import Collection
from dataclasses import replace
from typing import TypeVar

from mmlr_bayes.checks import (
    agreement,
    autocorrelation,
    balance,
    calibration,
    categories,
    convergence,
    deaths,
    dependence,
    discrete,
    end_states,
    entries,
    groups,
    influence,
    levels,
    lumps,
    maximum,
    mean,
    memory,
    mixing,
    noise_limit,
    offset,
    outliers,
    rate_doubts,
    row_units,
    sensitivity,
    silent,
    speed,
    stays,
    units,
)
from mmlr_bayes.checks.case import Case, Check, FittedCase, Stage
from mmlr_bayes.errors import InputError, MMLRWarning, explain, warn
from mmlr_bayes.findings import Finding, amended, in_full, note, parts_of, warning

_CaseT = TypeVar("_CaseT", bound=Case)

# Within a stage they run in this order, and a check may read the findings of those before it.
CHECKS = [
    units.CHECK,
    row_units.CHECK,
    offset.CHECK,
    discrete.CHECK,
    rate_doubts.CHECK,
    entries.CHECK,
    lumps.CHECK,
    categories.CHECK,
    silent.CHECK,
    mixing.CHECK,
    maximum.CHECK,
    convergence.CHECK,
    groups.CHECK,
    agreement.CHECK,
    deaths.CHECK,
    dependence.CHECK,
    noise_limit.CHECK,
    memory.CHECK,
    levels.CHECK,
    mean.CHECK,
    stays.CHECK,
    outliers.CHECK,
    calibration.CHECK,
    autocorrelation.CHECK,
    balance.CHECK,
    sensitivity.CHECK,
    influence.CHECK,
    end_states.CHECK,
    speed.CHECK,
]


def run_checks(case: _CaseT, stage: Stage, only: Collection[str] = ()) -> _CaseT:
    """Run one stage's checks, or `only` some, and return the case with their findings too."""
    count = len(case.findings)
    for check in CHECKS:
        if (not only or check.name in only) and _is_due(check, case, stage):
            case = replace(case, findings=(*case.findings, *_attempt(check, case)))
    if stage is not Stage.IN_DIAGNOSE:
        announce(case.findings[count:], final=stage is Stage.WITH_FIT)
    return case


def _is_due(check: Check, case: Case, stage: Stage) -> bool:
    if check.catches_up and stage is Stage.IN_DIAGNOSE:
        has_run = any(finding.check == check.name for finding in case.findings)
        return not has_run and check.when(case) is not None
    return check.when(case) is stage


def run_named(case: FittedCase, *names: str) -> list[Finding]:
    """Run some checks whatever their stage, without a warning or a record."""
    checks = [check for check in CHECKS if check.name in names and check.when(case)]
    return [finding for check in checks for finding in _attempt(check, case)]


def announce(findings: Collection[Finding], *, final: bool = False) -> None:
    """Issue the warnings among some findings."""
    for finding in findings:
        if finding.status == "warning":
            warn(in_full(finding), final=final)


def _attempt(check: Check, case: Case) -> list[Finding]:
    findings = _guarded(check, case)
    return [f if parts_of(f).affects else amended(f, affects=check.affects) for f in findings]


def _guarded(check: Check, case: Case) -> list[Finding]:
    """A check's failure is a finding, and never costs the fit that it was checking."""
    try:
        return check.run(case)
    except MMLRWarning:  # The user has asked for warnings to be errors.
        raise
    except InputError as error:  # The check has declined these rows, and says why.
        return [note(check.name, "This check could not be run.", explain(error))]
    except Exception as error:
        return [crashed(check.name, error)]


def crashed(name: str, error: Exception) -> Finding:
    """Report a fault of ours, which must not pass for a check that found nothing."""
    headline = f"A fault may have gone unseen, because the {name} check could not be run."
    return warning(name, headline, explain(error), "Please report this as a fault of the package.")
