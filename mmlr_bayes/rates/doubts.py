"""What is doubtful about estimated rates."""

from typing import NamedTuple

from mmlr_bayes.errors import listing
from mmlr_bayes.rates.estimated import EstimatedRates
from mmlr_bayes.rates.summaries import slope_frame

# The wrong assumption makes the rows e^7 times as likely in about one data set of 1,000 at most.
_CLEAR_GAIN = 7.0
_TROUBLE = {
    "not identified": (
        "cannot be told apart by these rows (not identified)",
        "Rule some out with ⟦allowed=⟧",
    ),
    "unbounded": (
        "have no upper bound: the rows are too long or too few to show how fast the states mix",
        "Use shorter rows, merge the states",
    ),
}
_WEAK = "or estimate the rates with ⟦priors='weak'⟧."


class Doubt(NamedTuple):
    """A doubt and any remedy, as sentences with their marks."""

    text: str
    remedy: str

    def __str__(self) -> str:
        return f"{self.text} {self.remedy}".strip()


def all_doubts(estimate: EstimatedRates) -> list[Doubt]:
    """List them all."""
    of_start = doubt_of_start(estimate)
    return undetermined(estimate) + ([of_start] if of_start else [])


def doubt_of_start(estimate: EstimatedRates) -> Doubt | None:
    """Say so if the rows fit far better under the other value of `fresh_start`."""
    gain = estimate.gain_by_other_start
    if gain < _CLEAR_GAIN:
        return None
    seen = "as a stay begins"
    remedy = "If the units are new, or are followed from a diagnosis, pass ⟦fresh_start=True⟧."
    if estimate.fresh_start:
        seen = "in the middle of a stay"
        remedy = "Leave out ⟦fresh_start=True⟧."
    text = (
        f"The rows fit far better if each unit is first seen {seen}: their log-likelihood "
        f"gains {gain:.0f}. So the stays and forecasts may be far off."
    )
    return Doubt(text, remedy)


def undetermined(estimate: EstimatedRates) -> list[Doubt]:
    """List what the rows do not determine."""
    doubts = []
    kind = "probabilities" if estimate.spans.scheme.discrete else "rates"
    if not estimate.solved.solution.converged:
        remedy = f"Allow fewer transitions, {_WEAK}" if estimate.solved.decided is None else ""
        doubts.append(Doubt("The search for the rates did not converge.", remedy))
    for status, (text, remedy) in _TROUBLE.items():
        pairs = zip(estimate.pairs, estimate.solved.status, strict=True)
        found = [pair for pair, word in pairs if word == status]
        if found:
            doubts.append(Doubt(f"The {kind} {listing(found, 12)} {text}.", f"{remedy}, {_WEAK}"))
    unknown = slope_frame(estimate).isna() & (estimate.solved.solution.rates > 0)[:, None]
    for term, flags in unknown.items():
        if flags.any():
            doubt = (
                f"The slopes of {term!r} on the {kind} {listing(flags.index[flags], 12)} are "
                "not identified: too few rows show those transitions."
            )
            doubts.append(Doubt(doubt, f"Use fewer terms or categories, {_WEAK}"))
    return doubts
