"""Put a fit's findings into words: the verdict, the next step, and each warning."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from html import escape
from typing import Any

from mmlr_bayes._helpers.display import WIDTH, as_text, fill, titled
from mmlr_bayes.errors import printable, typed_out, worded
from mmlr_bayes.findings import Finding, in_full, parts_of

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


def by_status(findings: Iterable[Finding]) -> list[Finding]:
    """Put the warnings first, and then the notes."""
    return sorted(findings, key=lambda found: ("warning", "note", "ok").index(found.status))


def to_mend(findings: Iterable[Finding]) -> list[Finding]:
    """List the warnings in the order of mending, led by the first that there is a way to mend."""
    warnings = [finding for finding in findings if finding.status == "warning"]
    order = list(ORDER)
    # A death is a unit's last row, so its lump can pass for a trend within units.
    if any("lumps" in found.remedy for found in warnings):
        order.remove("levels")
        order.insert(order.index("mean") + 1, "levels")
    warnings.sort(key=lambda found: [*order, found.check].index(found.check))
    first = [f for f in warnings if f.check in _INPUT or f.remedy or f.refit][:1]
    return first + [finding for finding in warnings if finding not in first]


def in_detail(findings: Sequence[Finding], voice: Voice) -> str:
    """Give every finding in full."""
    lines = [f"[{found.status}] {found.check}: {voice(in_full(found))}" for found in findings]
    return as_text(_verdict(to_mend(findings)), lines)


def in_brief(findings: Sequence[Finding], voice: Voice, shown: Collection[str] = ()) -> str:
    """Sum up in a few lines. The warnings that were `shown` in full already are only pointed to."""
    warnings = to_mend(findings)
    lines = [_verdict(warnings)]
    hints = []
    if warnings:
        instruction, code = _next(warnings[0], voice)
        lines += [fill(instruction), f"    {code}"] if code else [fill(instruction)]
    for number, found in enumerate(warnings, 1):
        text = "See the warning above." if in_full(found) in shown else parts_of(found).headline
        lines.append(fill(f"{number}. {found.check}: {voice(text)}"))
        hint = _hint(found, voice)
        if number > 1 and "\n" not in lines[-1] and 0 < len(hint) <= WIDTH - 3:
            hints.append((len(lines) - 1, hint))
    named = {found.check for found in warnings}
    for status, heading in (("note", "Notes"), ("ok", "Passed")):
        checks = [found.check for found in findings if found.status == status]
        checks = [c for c in dict.fromkeys(checks) if status == "note" or c not in named]
        if checks:
            lines.append(fill(f"{heading}: {', '.join(checks)}."))
    lines.append(voice.more)
    spare = _LINES - len("\n".join(lines).splitlines())
    for place, hint in hints[: max(spare, 0)]:
        lines[place] += f"\n   {hint}"
    return printable("\n".join(lines))


def as_page(findings: Sequence[Finding], voice: Voice) -> str:
    """Give every finding as HTML, with its evidence and advice folded away."""
    parts = []
    warnings = to_mend(findings)
    if warnings:
        instruction, code = map(escape, _next(warnings[0], voice))
        parts.append(f"<p>{instruction}{code and f' <code>{code}</code>'}</p>")
    for found in [*warnings, *(found for found in findings if found.status != "warning")]:
        headline, *rest = (escape(voice(text)) for text in parts_of(found).texts)
        parts.append(_folded(found.status, found.check, headline, " ".join(rest).strip()))
    return titled(_verdict(warnings), "".join(parts))


def _verdict(warnings: Sequence[Finding]) -> str:
    count = len(warnings)
    if not count:
        return "Diagnosis: no warnings. No check found anything to mend."
    return f"Diagnosis: {count} warning{'s' if count > 1 else ''}, so this fit may mislead."


def _next(first: Finding, voice: Voice) -> tuple[str, str]:
    """Return the one thing to do next, and any code for it."""
    opening = f"Next, for the warning on {first.check},"
    if first.remedy or first.refit:
        instruction, code = voice.step(first.remedy, _refit(first, voice))
        return f"{opening} {instruction}", code
    # Two lines are left for the advice after that opening.
    advice = _opening(voice(parts_of(first).advice or parts_of(first).evidence), 3 * WIDTH // 2)
    return f"{opening[:-1]}: {advice}", ""


def headlines(findings: Iterable[Finding], say: Callable[[str], str] = worded) -> list[str]:
    """Give each warning's headline once, for a result that it bears on."""
    lines = {}
    for found in (found for found in findings if found.status == "warning"):
        step = f"⟦ Try model.update({PYTHON.options(found.remedy)}).¦⟧" if found.remedy else ""
        lines[found.headline] = say(f"Warning: {parts_of(found).headline}{step}")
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
    return _opening(voice(parts_of(finding).advice), 0)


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
