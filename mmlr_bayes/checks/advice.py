"""Put a fit's findings into words: a verdict for each use, the next step, and each warning."""

import textwrap
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from html import escape
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from mmlr_bayes._helpers.display import WIDTH, as_text, fill, titled
from mmlr_bayes.errors import printable, typed_out, worded
from mmlr_bayes.findings import FIRST, USES, Finding, in_full, parts_of

# While one of these stands, no other finding means much.
_RECORDING = ("units", "offset", "entries")
_INPUT = [*_RECORDING, "categories", "lumps", "silent"]
# The order among faults of one size. An earlier one can cause a later warning.
ORDER = [
    *_INPUT, "discrete", "outliers", "dependence", "levels", "memory", "rates", "stays", "speed",
    "mean", "groups", "agreement", "auto", "deaths", "maximum", "sampler", "convergence",
    "calibration", "autocorrelation", "balance", "priors", "influence",
]  # fmt: skip
# So many lines are seen at once below a notebook's cell.
_LINES = 18
_LIMITS = "Limits, which have no remedy of their own:"
_NOTICES = "The command also gave these warnings, which the verdicts do not count:"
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


class _Entry(NamedTuple):
    """A check's `lines` in a list of warnings, and what may follow them if there is room."""

    check: str
    lines: list[str]
    hint: str
    more: list[str]


def by_status(findings: Iterable[Finding]) -> list[Finding]:
    """Put the warnings first, and then the notes."""
    return sorted(findings, key=lambda found: ("warning", "note", "ok").index(found.status))


def in_order(findings: Iterable[Finding]) -> list[Finding]:
    """List the warnings as they are to be mended.

    How the rows were recorded comes first. Then come the faults of the effects, the largest first,
    then those of the predictions, and those of the forecasts last.
    """
    warnings = [finding for finding in findings if finding.status == "warning"]
    sizes = {found: FIRST if found.check in _INPUT else parts_of(found).size for found in warnings}
    lumps = [found for found in warnings if found.check == "mean" and "lumps" in found.remedy]
    for lump, other in product(lumps, warnings):
        # A fault of the chain can pass for a lump.
        if other.check in {"memory", "rates"} and other.remedy and "effects" in other.affects:
            sizes[lump] = min(sizes[lump], sizes[other])
        elif other.check == "levels":  # A lump at a death can pass for a trend within units.
            sizes[other] = min(sizes[other], np.nextafter(sizes[lump], -1))

    def rank(found: Finding) -> tuple[int, float, int]:
        use = 0 if sizes[found] == FIRST else USES.index(found.affects[0])
        return use, -sizes[found], [*ORDER, found.check].index(found.check)

    return sorted(warnings, key=rank)


def next_step(findings: Iterable[Finding]) -> Finding | None:
    """Choose the first warning that options can mend, unless the input must be mended by hand."""
    has_wild_rows = False
    for found in in_order(findings):
        # Wild rows upset the checks of the predictions, so they are looked at before those.
        if has_wild_rows and "effects" not in found.affects:
            return None
        has_wild_rows |= found.check == "outliers"
        if found.remedy or found.refit:
            return found
        if found.check in _RECORDING:
            return None
    return None


def verdicts(findings: Sequence[Finding]) -> list[str]:
    """Give a line for each use, which names the checks that warn of it."""
    warnings = in_order(findings)
    lines = []
    subjects = "Diagnosis: the effects", "Predictions", "Forecasts"
    for use, subject in zip(USES, subjects, strict=True):
        checks = dict.fromkeys(found.check for found in warnings if use in found.affects)
        verdict = f"may mislead ({', '.join(checks)})" if checks else "are sound"
        lines.append(f"{subject} {verdict}.")
    if not any("effects" in found.affects for found in warnings):
        lines[0] = f"{lines[0][:-1]}, as far as the checks can tell."
    return lines


def in_detail(findings: Sequence[Finding], voice: Voice) -> str:
    """Give every finding in full."""
    title, *lines = verdicts(findings)
    lines += [f"[{found.status}] {found.check}: {voice(in_full(found))}" for found in findings]
    return as_text(title, lines)


def in_brief(findings: Sequence[Finding], voice: Voice, shown: Collection[str] = ()) -> str:
    """Sum up in a few lines. The warnings that were `shown` in full already are only pointed to."""
    opening = list(map(fill, verdicts(findings)))
    instruction, code = _next(findings, voice)
    if instruction:
        opening.append(fill(instruction))
    if code:
        opening.append(f"    {code}")
    closing = [*_named_only(findings), voice.more]
    room = _LINES - _height(opening + closing)
    return printable("\n".join([*opening, *_listed(findings, voice, shown, room), *closing]))


def as_page(findings: Sequence[Finding], voice: Voice, notices: Sequence[Finding] = ()) -> str:
    """Give every finding as HTML, with its evidence and advice folded away.

    `notices` are warnings that no check gave, so they are shown but do not count in the verdicts.
    """
    title, *others = verdicts(findings)
    parts = [f"<p><strong>{escape(line)}</strong></p>" for line in others]
    instruction, code = map(escape, _next(findings, voice))
    if instruction:
        parts.append(f"<p>{instruction}{code and f' <code>{code}</code>'}</p>")
    mendable, limits = _divided(findings)
    parts += [_folded(found, voice) for found in mendable]
    if limits:
        parts += [f"<p>{_LIMITS}</p>", *(_folded(found, voice) for found in limits)]
    if notices:
        parts += [f"<p>{_NOTICES}</p>", *(_folded(found, voice) for found in notices)]
    rest = [
        _folded(found, voice) for found in _worth_showing(findings) if found.status != "warning"
    ]
    if rest and (mendable or limits or notices):
        parts.append("<p>The other findings:</p>")
    return titled(title, "".join(parts + rest))


def headlines(
    findings: Iterable[Finding], use: str, say: Callable[[str], str] = worded
) -> list[str]:
    """Give the headline of each warning about one use, for a result that is read for it."""
    lines = {}
    for found in in_order(findings):
        if use in found.affects:
            step = f"⟦ Try model.update({PYTHON.options(found.remedy)}).¦⟧" if found.remedy else ""
            lines[found.headline] = say(f"Warning: {parts_of(found).headline}{step}")
    return list(lines.values())


def _divided(findings: Sequence[Finding]) -> tuple[list[Finding], list[Finding]]:
    """Return the warnings that can be mended, led by the next step's, and the limits."""
    step = next_step(findings)
    warnings = sorted(in_order(findings), key=lambda found: found is not step)
    limits = [found for found in warnings if parts_of(found).limit]
    return [found for found in warnings if not parts_of(found).limit], limits


def _next(findings: Sequence[Finding], voice: Voice) -> tuple[str, str]:
    """Return the one thing to do next, if there is any, and any code for it."""
    mendable, _ = _divided(findings)
    if not mendable:
        return "", ""
    first = mendable[0]
    opening = f"Next, for the warning on {first.check}"
    if first.remedy or first.refit:
        instruction, code = voice.step(first.remedy, _refit(first, voice))
        return f"{opening}, {instruction}", code
    # Two lines are left for the advice after that opening.
    advice = _opening(voice(parts_of(first).advice or parts_of(first).evidence), 3 * WIDTH // 2)
    return f"{opening}: {advice}", ""


def _listed(
    findings: Sequence[Finding], voice: Voice, shown: Collection[str], room: int
) -> list[str]:
    """Give each check that warns one entry in a list, and use any spare `room` to say more."""
    mendable, limits = _divided(findings)

    def headline(found: Finding) -> str:
        return (
            "See the warning above." if in_full(found) in shown else voice(parts_of(found).headline)
        )

    entries = []
    for warnings in (mendable, limits):
        checks = dict.fromkeys(found.check for found in warnings)
        for number, check in enumerate(checks, 1):
            first, *more = (found for found in warnings if found.check == check)
            mark = f"{number}." if warnings is mendable else "-"
            lines = [fill(f"{mark} {check}: {headline(first)}")]
            if warnings is limits and number == 1:
                lines.insert(0, _LIMITS)
            hint = _hint(first, voice) if warnings is mendable and number > 1 else ""
            entries.append(_Entry(check, lines, hint, [headline(found) for found in more]))

    # The last entries are only named if there is no room for them.
    named: list[str] = []
    while len(entries) > 1 and sum(_height(entry.lines) for entry in entries) + bool(named) > room:
        named.insert(0, entries.pop().check)
    closing = [f"Further warnings: {', '.join(dict.fromkeys(named))}."] if named else []

    spare = room - sum(_height(entry.lines) for entry in entries) - len(closing)
    for entry in entries:
        hints = [entry.hint] if 0 < len(entry.hint) <= WIDTH - 3 else []
        for text in [*hints, *entry.more]:
            line = textwrap.fill(text, WIDTH, initial_indent="   ", subsequent_indent="   ")
            if _height([line]) <= spare:
                entry.lines.append(line)
                spare -= _height([line])
    return [line for entry in entries for line in entry.lines] + closing


def _worth_showing(findings: Iterable[Finding]) -> list[Finding]:
    return [found for found in findings if not parts_of(found).routine]


def _named_only(findings: Sequence[Finding]) -> list[str]:
    """Name the checks that gave no warning, each under the worst that it found."""
    worst: dict[str, str] = {}
    for found in by_status(_worth_showing(findings)):
        worst.setdefault(found.check, found.status)
    lines = []
    for status, heading in (("note", "Notes"), ("ok", "Passed")):
        checks = [check for check in worst if worst[check] == status]
        if checks:
            lines.append(fill(f"{heading}: {', '.join(checks)}."))
    return lines


def _height(lines: Iterable[str]) -> int:
    return sum(line.count("\n") + 1 for line in lines)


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


def _folded(finding: Finding, voice: Voice) -> str:
    """Show a finding's status by colour and by word, and fold its evidence and advice away."""
    check, status, *_ = finding
    headline, *texts = (escape(voice(text)) for text in parts_of(finding).texts)
    rest = " ".join(texts).strip()
    style = f"background:{_COLOURS[status]};color:#fff;border-radius:3px;padding:0 .4em"
    line = f'<span style="{style}">{status}</span> <b>{escape(check)}:</b> {headline}'
    if not rest:
        return f'<div style="margin:.3em 0 .3em 1.06em">{line}</div>'
    summary = f'<summary style="cursor:pointer;display:list-item">{line}</summary>'
    body = f'<p style="margin:.3em 0 .6em 1.06em">{rest}</p>'
    return f'<details style="margin:.3em 0">{summary}{body}</details>'
