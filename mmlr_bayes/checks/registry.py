"""The list of checks: when each applies, and when it runs."""

import inspect
from collections.abc import Callable, Collection
from dataclasses import replace
from enum import Enum
from typing import NamedTuple

from mmlr_bayes.checks import (
    agreement,
    balance,
    calibration,
    categories,
    convergence,
    deaths,
    dependence,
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
    rate_doubts,
    sensitivity,
    silent,
    speed,
    units,
)
from mmlr_bayes.checks.case import Case
from mmlr_bayes.errors import InputError, MMLRWarning, explain, warn
from mmlr_bayes.findings import Finding, in_full, note, warning


class Stage(Enum):
    """When a check runs. The first two warn by themselves, and their findings stay in the fit."""

    BEFORE_FIT = 1
    WITH_FIT = 2
    IN_DIAGNOSE = 3


class Check(NamedTuple):
    """One line of the list. `run` is given the attributes of the `Case` that it names."""

    name: str
    run: Callable[..., list[Finding]]
    stage: Stage
    applies: Callable[[Case], object] = lambda case: True


BEFORE_FIT, WITH_FIT, IN_DIAGNOSE = Stage

CHECKS = [
    Check(
        "units", units.check, BEFORE_FIT, lambda c: c.rows.latent and c.design.rates != "estimated"
    ),
    Check("units", units.check_rows, BEFORE_FIT),
    Check("offset", offset.check, BEFORE_FIT, lambda c: c.design.regressors.offsets),
    Check("rates", rate_doubts.check, BEFORE_FIT, lambda c: c.rows.rate_law and c.design.rates_fit),
    Check("entries", entries.check, BEFORE_FIT, lambda c: c.rows.latent),
    Check("lumps", lumps.check, BEFORE_FIT, lambda c: c.rows.layout.lumps),
    Check("categories", categories.check, BEFORE_FIT, lambda c: c.likelihood and not c.priors),
    Check("silent", silent.check, BEFORE_FIT, lambda c: not c.rows.layout.family.linear),
    Check("groups", groups.check, BEFORE_FIT, lambda c: c.rows.group is not None and c.priors),
    Check("agreement", agreement.check, BEFORE_FIT, lambda c: c.trusts_shape and _at_mode(c)),
    Check("memory", memory.check, BEFORE_FIT, lambda c: c.priors and c.shows_chain),
    Check("levels", levels.check, BEFORE_FIT, lambda c: levels.is_urgent(c.survey, c.priors)),
    Check("mean", mean.check, BEFORE_FIT, lambda c: c.priors),
    Check("sampler", mixing.check, WITH_FIT, lambda c: c.draws),
    Check("maximum", maximum.check, WITH_FIT, lambda c: c.best_mode),
    Check("convergence", convergence.check, WITH_FIT),
    Check("groups", groups.check, WITH_FIT, lambda c: c.rows.group is not None and not c.priors),
    Check("agreement", agreement.check, WITH_FIT, lambda c: c.trusts_shape and not _at_mode(c)),
    Check("deaths", deaths.check, WITH_FIT, lambda c: c.trusts_shape),
    Check("dependence", dependence.check, WITH_FIT),
    Check("noise", noise_limit.check, WITH_FIT, lambda c: c.draws),
    Check("memory", memory.check, IN_DIAGNOSE, lambda c: c.shows_chain and not _ran("memory", c)),
    Check(
        "levels",
        levels.check,
        IN_DIAGNOSE,
        lambda c: levels.applies(c.survey) and not _ran("levels", c),
    ),
    Check("mean", mean.check, IN_DIAGNOSE, lambda c: not _ran("mean", c)),
    Check("calibration", calibration.check, IN_DIAGNOSE),
    Check("balance", balance.check, IN_DIAGNOSE, lambda c: c.rows.latent),
    Check("priors", sensitivity.check, IN_DIAGNOSE, lambda c: c.draws),
    Check("influence", influence.check, IN_DIAGNOSE, lambda c: c.ignores_groups and c.pooled),
    Check("rates", end_states.check, IN_DIAGNOSE),
    # Estimated rates are known to be off by their sampling error.
    Check(
        "speed",
        speed.check,
        IN_DIAGNOSE,
        lambda c: c.trusts_shape and c.design.rates == "given" and c.pooled,
    ),
]


def _at_mode(case: Case) -> bool:
    return bool(case.priors and case.search)  # Such a posterior is tested before it is sampled.


def _ran(name: str, case: Case) -> bool:
    return any(finding.check == name for finding in case.findings)


def run_named(case: Case, *names: str) -> list[Finding]:
    """Run some checks whatever their stage, without a warning or a record."""
    checks = [check for check in CHECKS if check.name in names and check.applies(case)]
    return [finding for check in checks for finding in _attempt(check, case)]


def run_checks(case: Case, stage: Stage, only: Collection[str] = ()) -> Case:
    """Run one stage's checks, or `only` some, and return the case with their findings too."""
    count = len(case.findings)
    for check in CHECKS:
        if check.stage is stage and (not only or check.name in only) and check.applies(case):
            case = replace(case, findings=(*case.findings, *_attempt(check, case)))
    if stage is not IN_DIAGNOSE:
        announce(case.findings[count:], final=stage is WITH_FIT)
    return case


def announce(findings: Collection[Finding], *, final: bool = False) -> None:
    """Issue the warnings among some findings."""
    for finding in findings:
        if finding.status == "warning":
            warn(in_full(finding), final=final)


def _attempt(check: Check, case: Case) -> list[Finding]:
    """A check's failure is a finding, and never costs the fit that it was checking."""
    try:
        return check.run(*(getattr(case, name) for name in inspect.signature(check.run).parameters))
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
