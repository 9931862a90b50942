"""Run a statistical test that fails once more, on other seeds. It fails if both runs do.

The second run has a process of its own, so that shared rows and fits are made afresh too.
"""

import os
import subprocess
import sys

import pytest

# The name of the test that a second run is for.
_ONLY = "MMLR_REPEAT_OF"
# Far from the shifts that people try by hand.
_FURTHER_SHIFT = 1000


def _run_again(item, shift):
    command = [sys.executable, "-m", "pytest", "-q", "-m", "statistical", str(item.path)]
    command += ["-p", "no:cacheprovider"]
    env = os.environ | {_ONLY: item.name, "MMLR_SEED_SHIFT": str(shift)}
    return subprocess.run(
        command, cwd=item.config.rootpath, env=env, capture_output=True, text=True, check=False
    )


def pytest_collection_modifyitems(items):
    if name := os.environ.get(_ONLY):
        items[:] = [item for item in items if item.name == name]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    first_failure = call.when == "call" and report.failed and _ONLY not in os.environ
    if first_failure and item.get_closest_marker("statistical"):
        shift = int(os.environ.get("MMLR_SEED_SHIFT") or 0) + _FURTHER_SHIFT
        again = _run_again(item, shift)
        cause = " ".join(call.excinfo.exconly().split())
        report.repeated = f"under MMLR_SEED_SHIFT={shift}, after {cause:.200}"
        if again.returncode:
            report.sections.append(("The second run", again.stdout + again.stderr))
        else:
            report.outcome = "passed"
            report.longrepr = None
    return report


def pytest_terminal_summary(terminalreporter):
    reports = terminalreporter.getreports("passed") + terminalreporter.getreports("failed")
    repeated = [report for report in reports if hasattr(report, "repeated")]
    if repeated:
        terminalreporter.section("statistical tests that failed, and were run once more")
    for report in repeated:
        terminalreporter.line(f"{report.nodeid}\n    {report.outcome} {report.repeated}")
