"""Scores on held-out rows, as the user sees them."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.display import Displayed, Part, number, readable, roughly
from mmlr_bayes._helpers.types import Floats, Ints
from mmlr_bayes.errors import worded
from mmlr_bayes.held_out.scores import is_sure, judge_intervals, mean_error

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NO_STATES = "no states"
_RIVALS = {
    "overall pace": "the overall pace",
    "own pace": "each unit's own pace",
    "last pace": "the last pace",
    NO_STATES: "the same model with no states",
}
# A gain that may be chance is called nothing if it is below this share of the error.
_NOTHING = 0.05

_KEY = (
    "Lower is better for rmse, the error of the mean, and for crps, which scores the whole "
    "prediction. ratio is the predicted total over the real one. A pace predicts by some earlier "
    "rows' total over their time alone."
)


class Scored(NamedTuple):
    """The same `stretches` under each of some `fits` and `rivals`, and each fit's `shares`.

    `block` numbers the stretches that may be dependent, and `what` says what was held out.
    `if_narrow` is the advice for intervals that prove too narrow.
    """

    stretches: pd.DataFrame
    fits: dict[str, pd.DataFrame]
    rivals: dict[str, pd.DataFrame]
    shares: dict[str, pd.DataFrame]
    block: Ints
    what: str
    notes: list[str]
    if_narrow: str


class Validation(Displayed):
    """The result of `Fit.validate` or `Comparison.validate`. Print it for the verdict.

    Examples
    --------
    >>> import mmlr_bayes as mb
    >>> model = mb.Model("y ~ x1 + x2", mb.datasets.simulate_paper(600, seed=1))
    >>> held = model.fit_gls().validate()
    >>> held.table["rmse"].idxmin()
    'model'
    >>> list(held.rows)
    ['unit', 'start', 'duration', 'y', 'mean', 'lower', 'upper']
    """

    def __init__(self, scored: Scored, response: str, prob: float, compared: bool) -> None:
        self._scored = scored
        self._response = response
        self._prob = prob
        self._compared = compared
        self._lines = scored.fits | scored.rivals
        self._y = scored.stretches["y"].to_numpy()

    @property
    @readable
    def table(self) -> pd.DataFrame:
        """A line for the model or for each fit, and one for each simpler rival.

        ``rmse`` and ``crps`` are in the response's unit, and lower is better. ``coverage`` is the
        share inside the intervals, ``ratio`` the predicted total over the real one, and ``n`` the
        number of totals. A comparison adds ``crps_diff``, from its best fit, and that
        difference's standard error ``dse``, which allows for the groups.
        """
        y = self._y
        lines = {}
        best = self._values(self._best, "crps")
        for name, line in self._lines.items():
            lines[name] = {
                "rmse": np.sqrt(self._squares(name).mean()),
                "crps": line["crps"].mean(),
                "coverage": np.mean((line["lower"] <= y) & (y <= line["upper"])),
                "ratio": line["mean"].sum() / y.sum() if y.sum() else np.nan,
                "n": len(y),
            }
            if self._compared:
                gaps = self._values(name, "crps") - best
                lines[name] |= {"crps_diff": gaps.mean(), "dse": mean_error(gaps, self._block)}
        return pd.DataFrame.from_dict(lines, orient="index")

    @property
    @readable
    def rows(self) -> pd.DataFrame:
        """Each held-out row or stretch, under the label of its first row.

        It has the ``unit``, ``start``, ``duration`` and real total ``y``, and the prediction's
        ``mean``, ``lower`` and ``upper``. In a comparison, the index begins with the fit.
        """
        return self._joined({name: self._rows(name) for name in self._scored.fits})

    @property
    @readable
    def shares(self) -> pd.DataFrame:
        """By (start, state): the share that ended there, ``seen`` and ``expected``, out of ``n``.

        In a comparison, the index begins with the fit.
        """
        return self._joined(self._scored.shares)

    def plot(self) -> Figure:
        """Plot the real totals against the predicted ones, and the shares in each state.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import mmlr_bayes as mb
        >>> model = mb.Model("y ~ x1 + x2", mb.datasets.simulate_paper(600, seed=1))
        >>> model.fit_gls().validate().plot().savefig("held-out.png")
        """
        from mmlr_bayes.plots.held_out import plot_held_out

        fits = {name: (self._rows(name), shares) for name, shares in self._scored.shares.items()}
        return plot_held_out(fits, self._response, self._prob)

    def _worded(self, say: Callable[[str], str]) -> Validation:
        scored = self._scored
        scored = scored._replace(
            notes=list(map(say, scored.notes)), if_narrow=say(scored.if_narrow)
        )
        return Validation(scored, self._response, self._prob, self._compared)

    def _rows(self, name: str) -> pd.DataFrame:
        columns = {key: self._values(name, key) for key in ("mean", "lower", "upper")}
        return self._scored.stretches.assign(**columns)

    def _joined(self, tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
        return pd.concat(tables, names=["fit"]) if self._compared else tables[self._best].copy()

    def _values(self, name: str, column: str) -> Floats:
        return np.asarray(self._lines[name][column], dtype=float)

    def _squares(self, name: str) -> Floats:
        return (self._values(name, "mean") - self._y) ** 2

    @property
    def _block(self) -> Ints:
        return self._scored.block

    @property
    def _best(self) -> str:
        return min(self._scored.fits, key=lambda name: self._values(name, "crps").mean())

    def _against(self, rival: str) -> tuple[float, bool]:
        """Return the share by which the best fit's error exceeds a rival's, and if that is sure."""
        ours = self._squares(self._best)
        theirs = self._squares(rival)
        change = np.sqrt(ours.mean() / max(theirs.mean(), 1e-300)) - 1
        return change, is_sure(ours - theirs, self._block)

    def _against_rivals(self, subject: str) -> list[str]:
        """Name the rival with the least error, and say if the states gain nothing."""
        rivals = self._scored.rivals
        best = min(rivals, key=lambda name: self._squares(name).mean())
        change, sure = self._against(best)
        size = f"its error is {abs(change):.0%} {'smaller' if change < 0 else 'larger'}"
        size = size if abs(change) >= 0.005 else "its error differs by under 1%"
        verb = "beats" if change < 0 else "loses to"
        if not sure:
            verb = "does not clearly beat"
            size += ", which may be chance"
        said = [f"{subject} {verb} {_RIVALS[best]}, which is its best rival ({size})."]
        return said + self._on_states() if NO_STATES in rivals else said

    def _on_states(self) -> list[str]:
        """Speak unless they surely gain. They may sharpen the mean, or only the spread."""
        change, sure = self._against(NO_STATES)
        theirs = self._values(NO_STATES, "crps")
        gaps = self._values(self._best, "crps") - theirs
        if (sure and change < 0) or (gaps.mean() < 0 and is_sure(gaps, self._block)):
            return []
        if change < -_NOTHING or gaps.mean() < -_NOTHING * theirs.mean():
            return ["The held-out rows cannot tell whether the states add to prediction."]
        return [
            "The states add nothing to prediction here, since the same model with no states does "
            "about as well or better."
        ]

    def _on_intervals(self) -> str:
        verdict = judge_intervals(self._values(self._best, "miss"), self._block, self._prob)
        intervals = f"{100 * self._prob:g}% intervals"
        table = self.table
        share = f"{table.loc[self._best, 'coverage']:.0%} of the totals lie inside"
        if not verdict:
            return f"The held-out rows cannot tell whether its {intervals} are right: {share}."
        if verdict == "right":
            return f"Its {intervals} hold what they claim: {share}."
        advice = worded(self._scored.if_narrow) if verdict == "too narrow" else ""
        return f"Its {intervals} are {verdict}: {share}. {advice}".strip()

    def _ranking(self) -> str:
        best = self._best
        values = self._values(best, "crps")
        others = [name for name in self._scored.fits if name != best]
        close = [n for n in others if not is_sure(self._values(n, "crps") - values, self._block)]
        if close:
            rivals = " or ".join(f"[{name}]" for name in close)
            return f"[{best}] has the lowest CRPS, but its lead over {rivals} may be chance."
        return f"[{best}] predicts best, by more than chance."

    def _parts(self) -> tuple[str, list[Part]]:
        scored = self._scored
        several = len(scored.fits) > 1
        verdict = [*self._against_rivals("It" if several else "The model"), self._on_intervals()]
        first, *rest = [self._ranking(), *verdict] if several else verdict
        length = scored.stretches["duration"].mean()
        length = roughly(length) if scored.stretches["duration"].nunique() > 1 else number(length)
        about = f"Held out: {scored.what}. The totals span a time of {length} on average."
        return first, [*rest, self.table, about, *map(worded, scored.notes), _KEY]


def reworded(held: Validation, say: Callable[[str], str]) -> Validation:
    """Copy a result, with its notes in other words than Python's."""
    return held._worded(say)  # noqa: SLF001
