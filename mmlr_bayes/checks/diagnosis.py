"""The findings on one fit, as the user sees them."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from html import escape
from typing import Any

import pandas as pd

from mmlr_bayes._helpers.display import WIDTH, as_text, fill, titled
from mmlr_bayes.errors import printable, typed_out, worded
from mmlr_bayes.findings import Finding, in_full

# The order in which to mend things, since an earlier fault can cause a later warning.
_INPUT = ["units", "offset", "entries", "categories", "lumps", "silent"]
ORDER = [
    *_INPUT, "dependence", "levels", "memory", "rates", "speed", "mean", "groups", "agreement",
    "auto", "deaths", "maximum", "sampler", "convergence", "calibration", "balance", "priors",
    "influence",
]  # fmt: skip
# So many lines are seen at once below a notebook's cell.
_LINES = 16
# White text is legible on each, whatever the page's own colours are.
_COLOURS = {"warning": "#b34700", "note": "#5b6773", "ok": "#007a59"}


class Voice:
    """Puts messages and remedies into Python's words. The command line has its own."""

    more = "details() gives the evidence and the full advice."

    def __call__(self, message: str) -> str:
        """Word a message that has marks."""
        return worded(message)

    def options(self, options: Mapping[str, Any]) -> str:
        """Word some options of a model."""
        return ", ".join(f"{name}={typed_out(value)!r}" for name, value in options.items())

    def step(self, remedy: Mapping[str, Any], refit: str) -> tuple[str, str]:
        """Return an instruction and its code. `refit` is a way of fitting, in words, or empty."""
        if not remedy:
            return "fit the model this way:", f"model.{refit}"
        how = f" with {refit}" if refit else ""
        return f"fit this model{how}:", f"model.update({self.options(remedy)})"


PYTHON = Voice()


class _Details(str):
    """Text that a notebook shows as it would be printed."""

    __repr__ = str.__str__


class Diagnosis:
    """The findings on one fit. It prints its verdict, the next step and each warning in brief.

    Iterate over it for the findings, which unpack as (check, status, message, advice).

    Examples
    --------
    >>> import mmlr_bayes as mb
    >>> env = mb.Environment({("dry", "wet"): 0.3, ("wet", "dry"): 0.5})
    >>> rows = mb.simulate(env, [[1, 6]], 1, n=2000, lumps={"wet": 8}, seed=1)
    >>> diagnosis = mb.Model("y ~ 1", rows, env).fit_gls().diagnose()  # The model omits the lump.
    >>> diagnosis.ok
    False
    >>> [status for check, status, *_ in diagnosis if check == "mean"]
    ['warning']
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
        return _Details(self._details(PYTHON))

    def _details(self, voice: Voice) -> str:
        lines = [f"[{found.status}] {found.check}: {voice(in_full(found))}" for found in self]
        return as_text(self._verdict, lines)

    @property
    def _warnings(self) -> list[Finding]:
        """The warnings in the order of mending, led by the first that there is a way to mend."""
        warnings = [finding for finding in self if finding.status == "warning"]
        order = list(ORDER)
        # A death is a unit's last row, so its lump can pass for a trend within units.
        if any("lumps" in found.remedy for found in warnings):
            order.remove("levels")
            order.insert(order.index("mean") + 1, "levels")
        warnings.sort(key=lambda found: [*order, found.check].index(found.check))
        first = [f for f in warnings if f.check in _INPUT or f.remedy or f.refit][:1]
        return first + [finding for finding in warnings if finding not in first]

    @property
    def _verdict(self) -> str:
        count = len(self._warnings)
        if not count:
            return "Diagnosis: no warnings. No check found anything to mend."
        return f"Diagnosis: {count} warning{'s' if count > 1 else ''}, so this fit may mislead."

    def _next(self, voice: Voice) -> tuple[str, str]:
        """Return the one thing to do next, and any code for it."""
        first = self._warnings[0]
        opening = f"Next, for the warning on {first.check},"
        if first.remedy or first.refit:
            instruction, code = voice.step(first.remedy, _refit(first, voice))
            return f"{opening} {instruction}", code
        # Two lines are left for the advice after that opening.
        advice = _opening(voice(first._parts.advice or first._parts.evidence), 3 * WIDTH // 2)
        return f"{opening[:-1]}: {advice}", ""

    def _brief(self, voice: Voice, shown: Collection[str] = ()) -> str:
        """The warnings that were `shown` in full already are only pointed to."""
        warnings = self._warnings
        lines = [self._verdict]
        hints = []
        if warnings:
            instruction, code = self._next(voice)
            lines += [fill(instruction), f"    {code}"] if code else [fill(instruction)]
        for number, found in enumerate(warnings, 1):
            text = "See the warning above." if in_full(found) in shown else found._parts.headline
            lines.append(fill(f"{number}. {found.check}: {voice(text)}"))
            hint = _hint(found, voice)
            if number > 1 and "\n" not in lines[-1] and 0 < len(hint) <= WIDTH - 3:
                hints.append((len(lines) - 1, hint))
        named = {found.check for found in warnings}
        for status, heading in (("note", "Notes"), ("ok", "Passed")):
            checks = [found.check for found in self if found.status == status]
            checks = [c for c in dict.fromkeys(checks) if status == "note" or c not in named]
            if checks:
                lines.append(fill(f"{heading}: {', '.join(checks)}."))
        lines.append(voice.more)
        spare = _LINES - len("\n".join(lines).splitlines())
        for place, hint in hints[: max(spare, 0)]:
            lines[place] += f"\n   {hint}"
        return printable("\n".join(lines))

    def _page(self, voice: Voice) -> str:
        parts = []
        warnings = self._warnings
        if warnings:
            instruction, code = map(escape, self._next(voice))
            parts.append(f"<p>{instruction}{code and f' <code>{code}</code>'}</p>")
        for found in [*warnings, *(found for found in self if found.status != "warning")]:
            headline, *rest = (escape(voice(text)) for text in found._parts[:3])
            parts.append(_folded(found.status, found.check, headline, " ".join(rest).strip()))
        return titled(self._verdict, "".join(parts))

    def __repr__(self) -> str:
        return self._brief(PYTHON)

    def _repr_html_(self) -> str:
        return self._page(PYTHON)


def headlines(findings: Iterable[Finding], say: Callable[[str], str] = worded) -> list[str]:
    """Give each warning's headline once, for a result that it bears on."""
    lines = {}
    for found in (found for found in findings if found.status == "warning"):
        step = f"⟦ Try model.update({PYTHON.options(found.remedy)}).¦⟧" if found.remedy else ""
        lines[found.headline] = say(f"Warning: {found._parts.headline}{step}")
    return list(lines.values())


def _refit(finding: Finding, voice: Voice) -> str:
    options = finding.refit
    words = [repr(options.pop("likelihood")), PYTHON.options(options)] if options else []
    return voice(f"⟦fit({', '.join(filter(None, words))})⟧") if words else ""


def _hint(finding: Finding, voice: Voice) -> str:
    """Say in brief what to try for a warning."""
    steps = list(filter(None, [voice.options(finding.remedy), _refit(finding, voice)]))
    if steps:
        return f"Try {' with '.join(steps)}."
    return _opening(voice(finding._parts.advice), 0)


def _opening(text: str, length: int) -> str:
    """Return the first sentence, and as many more as end within so many characters."""
    end = max(text.find(". "), text.rfind(". ", 0, length))
    return text if end < 0 or len(text) <= length else text[: end + 1]


def _folded(status: str, check: str, headline: str, rest: str) -> str:
    """Show a finding's status by colour and by word, and fold the `rest` of its HTML away."""
    style = f"background:{_COLOURS[status]};color:#fff;border-radius:3px;padding:0 .4em"
    line = f'<span style="{style}">{status}</span> <b>{escape(check)}:</b> {headline}'
    if not rest:
        return f'<div style="margin:.3em 0 .3em 1.06em">{line}</div>'
    summary = f'<summary style="cursor:pointer;display:list-item">{line}</summary>'
    body = f'<p style="margin:.3em 0 .6em 1.06em">{rest}</p>'
    return f'<details style="margin:.3em 0">{summary}{body}</details>'
