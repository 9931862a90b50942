"""The outcome of one check on a fit."""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any, Literal, NamedTuple, TypeAlias

from mmlr_bayes.errors import worded

ALPHA = 0.01
"""The p-value below which a test can raise a warning."""

RARE = ALPHA / 10
"""The same for a test that runs with every fit, whose false alarms must be rarer."""

GROSS = 1.5
"""A check says "ok" only if it could have found a variance or a rate off by this factor."""

SLIGHT = 0.1
"""A count, a rate or a variance that is off by a smaller share earns no warning, however surely."""

BOUND = 1.645
"""The standard errors from an estimate to the limit that it rules out, at 5%."""

ROWS_A_PARAMETER = 10
"""The usual rule for the rows that a large-sample test needs."""

USES = ("effects", "predictions", "forecasts")
"""What people come for. The diagnosis has a verdict on each."""

FIRST = float("inf")
"""The `size` of a fault in how the rows were recorded, which is mended before any other."""

ROBUST = {"likelihood": "robust"}
Status: TypeAlias = Literal["ok", "note", "warning"]


class Parts(NamedTuple):
    """What a finding is made of. Its texts keep their marks, as in `errors`.

    A note that is `for_forecasts` matters more to those than to the fit. `test` has any statistics
    that the fit makes public. `affects` has some of the `USES`; without it they are the check's. A
    `size` is how far the fault moves an effect, in standard errors, or a move as harmful as it. A
    `limit` is a fault for which the package has no remedy. A `routine` note says nothing of these
    rows, so summaries leave it out; programs may still look for it.
    """

    headline: str
    evidence: str = ""
    advice: str = ""
    remedy: Mapping[str, Any] | None = None
    refit: Mapping[str, Any] | None = None
    for_forecasts: bool = False
    test: Any = None
    affects: tuple[str, ...] | None = None
    size: float = 0.0
    limit: bool = False
    routine: bool = False

    @property
    def texts(self) -> tuple[str, str, str]:
        """The headline, the evidence and the advice."""
        return self.headline, self.evidence, self.advice


class _Fields(NamedTuple):
    check: str
    status: Status
    message: str
    advice: str = ""


class Finding(_Fields):
    """What a check found and what to do about it. It unpacks as (check, status, message, advice).

    Examples
    --------
    >>> import mmlr_bayes as mb
    >>> env = mb.Environment({("dry", "wet"): 0.3, ("wet", "dry"): 0.5})
    >>> model = mb.Model("y ~ 1", mb.simulate(env, [[1, 6]], 1, n=2000, lumps={"wet": 8}, seed=1))
    >>> finding = next(found for found in model.fit_gls().diagnose() if found.check == "mean")
    >>> finding.remedy
    {'lumps': [('dry', 'wet')]}
    >>> finding.affects
    ('effects', 'predictions', 'forecasts')
    >>> better = model.update(**finding.remedy)
    """

    @cached_property
    def _parts(self) -> Parts:
        """A finding from an older file has only its four fields."""
        first, stop, evidence = self.message.partition(". ")
        return Parts(first + stop.strip(), evidence, self.advice)

    @property
    def headline(self) -> str:
        """What it means for the fit, in one line. The `message` begins with this."""
        return worded(self._parts.headline)

    @property
    def evidence(self) -> str:
        """The rest of the `message`."""
        return worded(self._parts.evidence)

    @property
    def affects(self) -> tuple[str, ...]:
        """The uses that it bears on: some of "effects", "predictions" and "forecasts"."""
        return self._parts.affects or USES

    @property
    def remedy(self) -> dict[str, Any]:
        """The options to give `Model.update`. It is empty if no option mends the fault."""
        return dict(self._parts.remedy or {})

    @property
    def refit(self) -> dict[str, Any]:
        """The options to give `Model.fit`. It is empty if the same way of fitting will do."""
        return dict(self._parts.refit or {})

    def __str__(self) -> str:
        return f"{self.message} {self.advice}".strip()


def parts_of(finding: Finding) -> Parts:
    """Return what a finding is made of. Users see only its worded texts."""
    return finding._parts  # noqa: SLF001


def with_parts(finding: Finding, parts: Parts) -> Finding:
    """Give a new finding its parts."""
    finding._parts = parts  # noqa: SLF001
    return finding


def amended(finding: Finding, **changes: Any) -> Finding:
    """Copy a finding, with some of its parts changed."""
    return found(finding.status, finding.check, *parts_of(finding)._replace(**changes))


def found(status: Status, check: str, *parts: Any, **named: Any) -> Finding:
    """Make a finding from its `Parts`."""
    own = Parts(*parts, **named)
    message = worded(f"{own.headline} {own.evidence}".strip())
    return with_parts(
        Finding(check=check, status=status, message=message, advice=worded(own.advice)), own
    )


ok = partial(found, "ok")
note = partial(found, "note")
warning = partial(found, "warning")


def in_full(finding: Finding) -> str:
    """Return all that a finding says, with its marks."""
    return " ".join(filter(None, parts_of(finding).texts))


def p_text(p_value: float, least: float = 1e-10) -> str:
    """Format a p-value without false precision in the far tail."""
    return f"p = {p_value:.2g}" if p_value > least else f"p < {least:g}"
