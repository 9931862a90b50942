"""The findings on one fit, as the user sees them."""

from collections.abc import Iterable, Iterator

import pandas as pd

from mmlr_bayes.chain.spelling import did_you_mean
from mmlr_bayes.checks.advice import PYTHON, as_page, by_status, in_brief, in_detail, next_step
from mmlr_bayes.errors import InputError, listing
from mmlr_bayes.findings import USES, Finding


class _Details(str):
    """Text that a notebook shows as it would be printed."""

    __repr__ = str.__str__


class Diagnosis:
    """The findings on one fit. It prints a verdict for each use, the next step and each warning.

    Iterate over it for the findings, which unpack as (check, status, message, advice).

    Examples
    --------
    >>> import mmlr_bayes as mb
    >>> env = mb.Environment({("dry", "wet"): 0.3, ("wet", "dry"): 0.5})
    >>> rows = mb.simulate(env, [[1, 6]], 1, n=2000, lumps={"wet": 8}, seed=1)
    >>> diagnosis = mb.Model("y ~ 1", rows, env).fit_gls().diagnose()  # The model omits the lump.
    >>> diagnosis.ok
    False
    >>> diagnosis.next_step.remedy
    {'lumps': [('dry', 'wet')]}
    >>> [status for check, status, *_ in diagnosis if check == "mean"]
    ['warning']
    """

    def __init__(self, findings: Iterable[Finding]) -> None:
        self._findings = by_status(findings)

    def __iter__(self) -> Iterator[Finding]:
        return iter(self._findings)

    @property
    def ok(self) -> bool:
        """Whether no check gave a warning."""
        return all(finding.status != "warning" for finding in self)

    def ok_for(self, use: str) -> bool:
        """Tell whether no warning affects one use of the fit.

        Parameters
        ----------
        use : {"effects", "predictions", "forecasts"}
            The effects are the coefficients and the states' average drifts, with their intervals.

        Examples
        --------
        Noise of the wrong shape spoils the intervals of predictions, but not the effects of GLS.

        >>> import mmlr_bayes as mb
        >>> env = mb.Environment({("dry", "wet"): 0.3, ("wet", "dry"): 0.5})
        >>> rows = mb.simulate(env, [[0, 1]], 2, n=2000, family="gamma", duration=1, seed=1)
        >>> diagnosis = mb.Model("y ~ 1", rows, env).fit_gls().diagnose()
        >>> diagnosis.ok_for("predictions")
        False
        """
        if use not in USES:
            raise InputError(
                f"ok_for takes one of {listing(USES)}; got {use!r}.{did_you_mean(use, USES)}"
            )
        return not any(found.status == "warning" and use in found.affects for found in self)

    @property
    def next_step(self) -> Finding | None:
        """The finding whose `remedy` or `refit` is printed as the next step.

        It is None if no option mends any warning, or if the input must first be corrected by hand.
        """
        return next_step(self._findings)

    @property
    def table(self) -> pd.DataFrame:
        """A row for each finding: check, status, message and advice."""
        return pd.DataFrame(self._findings, columns=list(Finding._fields))

    def details(self) -> str:
        """Return every finding in full, with its evidence and its advice.

        Examples
        --------
        >>> import mmlr_bayes as mb
        >>> env = mb.Environment({("dry", "wet"): 0.3, ("wet", "dry"): 0.5})
        >>> rows = mb.simulate(env, [[1, 6]], 1, n=2000, lumps={"wet": 8}, seed=1)
        >>> diagnosis = mb.Model("y ~ 1", rows, env).fit_gls().diagnose()
        >>> "[warning] mean:" in diagnosis.details()
        True
        """
        return _Details(in_detail(self._findings, PYTHON))

    def __repr__(self) -> str:
        return in_brief(self._findings, PYTHON)

    def _repr_html_(self) -> str:
        return as_page(self._findings, PYTHON)
