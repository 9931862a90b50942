"""The findings on one fit, as the user sees them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import pandas as pd

from mmlr_bayes._display import Displayed, Part
from mmlr_bayes.findings import Finding


class Diagnosis(Displayed):
    """The findings on one fit. Iterate for (check, status, message, advice) tuples.

    Examples
    --------
    >>> import mmlr_bayes as mb
    >>> env = mb.Environment({("dry", "wet"): 0.3, ("wet", "dry"): 0.5})
    >>> rows = mb.simulate(env, [[1, 6], [0, 2]], 1, n=500, seed=1)
    >>> fit = mb.Model("y ~ x1", rows, env).fit_gls("variance")
    >>> diagnosis = fit.diagnose()
    >>> diagnosis.ok
    True
    >>> [status for check, status, *_ in diagnosis if check == "calibration"]
    ['ok']
    """

    def __init__(self, findings: Iterable[Finding]) -> None:
        self._findings = sorted(findings, key=lambda f: ("warning", "note", "ok").index(f.status))

    def __iter__(self) -> Iterator[Finding]:
        return iter(self._findings)

    @property
    def ok(self) -> bool:
        """Whether no check gave a warning."""
        return all(finding.status != "warning" for finding in self)

    @property
    def table(self) -> pd.DataFrame:
        """A row for each finding: check, status, message and advice."""
        return pd.DataFrame(self._findings, columns=list(Finding._fields))

    def _parts(self) -> tuple[str, list[Part]]:
        count = sum(finding.status == "warning" for finding in self)
        title = f"Diagnosis: {count or 'no'} warning{'' if count == 1 else 's'}"
        return title, [f"[{finding.status}] {finding.check}: {finding}" for finding in self]
