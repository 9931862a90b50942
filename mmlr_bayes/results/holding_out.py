"""Refit some fits without each fold in turn, and gather their scores."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.arguments import check_probability, resolve_seed, tails
from mmlr_bayes._helpers.progress import progress, showing_progress
from mmlr_bayes._helpers.threads import completed
from mmlr_bayes._helpers.types import Floats, Ints, Mask, Seed
from mmlr_bayes.chain.environment import state_index
from mmlr_bayes.chain.labels import UNSEEN
from mmlr_bayes.chain.periods import check_horizon
from mmlr_bayes.design.design import Design
from mmlr_bayes.design.timeline import Timeline
from mmlr_bayes.errors import InputError, collect_warnings, explain, warn
from mmlr_bayes.forecasting.options import read_horizon
from mmlr_bayes.held_out.paces import pace_scores
from mmlr_bayes.held_out.predicting import Refit, history_of, predict_stretches, predictable
from mmlr_bayes.held_out.scores import blocks_of
from mmlr_bayes.held_out.split import NEVER, Panel, Split, split_rows
from mmlr_bayes.results.validation import NO_STATES, Scored, Validation

NO_ORIGIN = (
    "This fit cannot be validated, because its file lacks the options that the model was made "
    "with. Older versions did not save them. Fit the model again."
)
_LINGERING = (
    "What a row leaves unexplained probably lingers into the next ones, which "
    "⟦autocorrelation=True⟧ allows for."
)


class Refittable(Protocol):
    """What a fit knows of how it was made. `refitting.Origin` has the details."""

    @property
    def design(self) -> Design:
        """The rows that were fitted."""

    @property
    def traits(self) -> dict[str, Any]:
        """The options that were set."""

    @property
    def unit_labels(self) -> pd.Series | None:
        """Each row's unit."""

    def stored(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Flatten it for a file."""

    def column(self, name: Hashable, role: str) -> pd.Series:
        """Read any column of the user's table, on the design's rows."""

    def stateless(self) -> Refittable:
        """Make the same model with one state."""

    def refit(self, held: Mask, draws: int, rng: np.random.Generator) -> Refit:
        """Fit without the `held` rows."""


class Holding(NamedTuple):
    """The options of `Fit.validate` that say which rows are held out, and in what stretches."""

    by: str
    horizon: Any
    folds: int | str


class _Outcome(NamedTuple):
    """A fold's scores and its chances of each end, by stretch, and what it had to leave out."""

    scores: pd.DataFrame
    ends: pd.DataFrame
    problem: str = ""


@dataclass(frozen=True, eq=False)
class _Job:
    """All that a worker needs. It has the rows' `timeline` if they are autocorrelated."""

    origin: Refittable
    timeline: Timeline | None
    split: Split
    fold: int
    prob: float
    seed: int

    def __call__(self) -> _Outcome:
        try:
            with collect_warnings(), showing_progress(False):  # The whole fit has had its say.
                return self._run()
        except (InputError, np.linalg.LinAlgError) as error:
            return _Outcome(pd.DataFrame(), pd.DataFrame(), f"is left out. {explain(error)}")

    def _run(self) -> _Outcome:
        split = self.split
        design = self.origin.design
        rng = np.random.default_rng([self.seed, self.fold])
        draws = int(np.clip(25 / tails(self.prob)[0], 1000, 2e4))  # 25 lie beyond each limit.
        refit = self.origin.refit(split.fold == self.fold, draws, rng)
        own = split.fold[split.stretches.first] == self.fold
        kept, lacking = predictable(refit.design, design.data, split.stretches.take(own))
        if not kept.any():
            raise InputError(f"The other rows lack {lacking}.")
        own[own] = kept
        held = split.stretches.take(own)
        places = np.flatnonzero(own)
        history = None
        if self.timeline is not None:
            fitted = split.fold != self.fold
            seen = fitted.copy()
            seen[held.rows] = split.by == "next"
            history = history_of(refit, design, self.timeline, fitted, seen, rng)
        single = split.horizon is None
        scores, ends = predict_stretches(
            refit, design, held, history, rng, single=single, prob=self.prob
        )
        problem = (
            f"leaves out {np.sum(~kept):,} of its {len(kept):,} totals, as the other rows lack"
        )
        ends = pd.DataFrame(ends, places, state_index(refit.design.layout.states))
        return _Outcome(scores.set_axis(places), ends, lacking and f"{problem} {lacking}.")


def choose_split(
    designs: list[Design],
    holding: Holding,
    seed: int,
    column: Callable[[Hashable, str], pd.Series] | None = None,
) -> Split:
    """Split by all that the designs know of the rows, or by a `column` of the user's table."""
    horizon = None
    if holding.horizon is not None:
        time_unit = max((design.columns.time_unit for design in designs), key=bool)
        horizon = read_horizon(holding.horizon, time_unit)
        if not horizon:
            raise InputError("⟦horizon⟧ must be above 0. To score single rows, leave it out.")
    for each in designs:
        check_horizon(horizon or 0, each.rows.spans.scheme.period)
    rng = np.random.default_rng(seed)
    folds: Any = holding.folds
    if pd.api.types.is_list_like(folds):
        raise InputError("⟦folds⟧ is a number, or the name of a column that has each row's fold.")
    if column and isinstance(folds, str):
        folds = column(folds, "the folds")
    return split_rows(Panel.of(designs), holding.by, horizon, folds, rng)


def validate(
    origins: dict[str, Refittable],
    holding: Holding,
    *,
    prob: float,
    seed: Seed,
    executor: Executor | None,
    progressbar: bool,
    compared: bool = False,
    unscored: Sequence[str] = (),
) -> Validation:
    """Do the work of `Fit.validate`.

    `unscored` has a note on each further fit that is known not to be made again.
    """
    check_probability("prob", prob)
    designs = [origin.design for origin in origins.values()]
    seed = resolve_seed(seed)
    y = designs[0].rows.y
    for other in designs:
        if not np.array_equal([other.rows.y, other.rows.duration], [y, designs[0].rows.duration]):
            raise InputError(
                "Held-out scores compare fits of the same responses on the same rows, and these "
                "differ. Validate each fit by itself."
            )
    split = choose_split(designs, holding, seed, next(iter(origins.values())).column)
    folds = np.setdiff1d(split.fold[split.stretches.first], NEVER).tolist()
    if not folds:
        raise InputError("No held-out row has a start state from which it could be predicted.")

    def refitted(models: dict[str, tuple[Refittable, Design]]) -> dict[tuple[str, int], _Outcome]:
        """Each model takes its autocorrelation from the design that comes with it."""
        jobs: dict[tuple[str, int], _Job] = {}
        for name, (origin, design) in models.items():
            timeline = design.timeline if design.autocorrelated else None
            job = partial(_Job, origin=origin, timeline=timeline, split=split, prob=prob, seed=seed)
            jobs |= {(name, k): job(fold=k) for k in folds}
        return _run_all(jobs, executor, progressbar)

    done = refitted({name: (origin, origin.design) for name, origin in origins.items()})
    scores = {name: pd.concat([done[name, k].scores for k in folds]) for name in origins}
    ends = {name: pd.concat([done[name, k].ends for k in folds]) for name in origins}
    notes = list(unscored)
    if compared and not all(table.empty for table in scores.values()):
        for name in [name for name in origins if scores[name].empty]:
            notes.append(f"[{name}] {done[name, folds[0]].problem}")
            del scores[name]
        origins = {name: origins[name] for name in scores}
    notes += [
        f"Fold {k + 1}{f' of [{name}]' if compared else ''} {done[name, k].problem}"
        for name in origins
        for k in folds
        if done[name, k].problem
    ]
    # Every line is scored on the same stretches.
    kept = np.array(sorted(set.intersection(*(set(table.index) for table in scores.values()))))
    if not len(kept):
        raise InputError(f"No held-out row could be predicted. {notes[0]}")
    if notes:
        warn(f"Some held-out rows could not be scored. {notes[0]}", final=True)

    fits = {name: table.loc[kept] for name, table in scores.items()}
    best = origins[min(fits, key=lambda name: fits[name]["crps"].mean())]
    rivals = _paces(designs[0], split, folds, prob)
    if len(best.design.layout.states) > 1 and NO_STATES not in fits:
        try:
            with collect_warnings():  # The model itself has had its say.
                stateless = best.stateless()
            rivals[NO_STATES] = _complete(refitted({NO_STATES: (stateless, best.design)}), kept)
        except InputError as error:
            notes.append(f"The model without states could not be scored. {explain(error)}")
    scored = Scored(
        stretches=_describe(list(origins.values()), split, kept),
        fits=fits,
        rivals={name: table.loc[kept] for name, table in rivals.items() if name not in fits},
        shares={n: _shares(origins[n].design, split, kept, ends[n].loc[kept]) for n in origins},
        block=blocks_of(split, split.stretches.first[kept]),
        what=f"{split.what}, in stretches" if split.horizon else split.what,
        notes=[
            *notes,
            *dict.fromkeys(r for o in origins.values() for r in _remarks(o.design, split)),
        ],
        if_narrow=_LINGERING if split.horizon and not best.design.autocorrelated else "",
    )
    return Validation(scored, designs[0].response.names[0], prob, compared)


def _run_all(
    jobs: dict[tuple[str, int], _Job], executor: Executor | None, progressbar: bool
) -> dict[tuple[str, int], _Outcome]:
    done = {}
    with showing_progress(progressbar), progress("Refitting", len(jobs)) as tick:
        for key, future in completed(jobs, executor):
            done[key] = future.result()
            tick()
    return {key: done[key] for key in jobs}


def _complete(done: dict[tuple[str, int], _Outcome], kept: Ints) -> pd.DataFrame:
    """Join a rival's folds. It must not cost the fits any of their stretches."""
    scores = pd.concat([outcome.scores for outcome in done.values()])
    if not np.isin(kept, scores.index).all():
        problem = next(outcome.problem for outcome in done.values() if outcome.problem)
        raise InputError(f"One of its folds {problem}")
    return scores


def _paces(design: Design, split: Split, folds: list[int], prob: float) -> dict[str, pd.DataFrame]:
    y = design.rows.y
    duration = design.rows.duration.copy()
    if split.horizon is None:  # A row that an entry cut short counts as it does when held out.
        duration[split.stretches.rows] = split.stretches.length
    names = ["overall pace"] if split.by == "groups" else ["overall pace", "own pace", "last pace"]
    return {
        name: pd.concat([pace_scores(name, split, y, duration, fold, prob) for fold in folds])
        for name in names
    }


def _describe(origins: list[Refittable], split: Split, kept: Ints) -> pd.DataFrame:
    origins = sorted(origins, key=lambda o: (o.design.unit is None, str(o.traits)))
    design = origins[0].design
    whole = split.stretches
    first = whole.first[kept]
    spans = design.rows.spans
    labels = (origin.unit_labels for origin in origins)
    units = next((found for found in labels if found is not None), None)
    starts = state_index([*spans.scheme.ends.labels(design.layout.states), None])
    columns = {
        "unit": None if units is None else units.iloc[first].array,
        "start": starts[spans.start[first]].array,
        "duration": whole.total(whole.length)[kept],
        "y": whole.total(design.rows.y[whole.rows])[kept],
    }
    return pd.DataFrame(columns, design.data.index[first])


def _shares(design: Design, split: Split, kept: Ints, ends: pd.DataFrame) -> pd.DataFrame:
    """Count the ends that were recorded. A censored one is shared out as the fit expects."""
    spans = design.rows.spans
    states = state_index(design.layout.states)
    start = spans.start[split.stretches.first[kept]]
    end = spans.end[split.stretches.last[kept]]
    expected: Floats = ends.reindex(columns=states).fillna(0).to_numpy()
    seen = spans.scheme.ends.members(len(states))[end] * (expected + 1e-12)
    seen /= seen.sum(axis=1, keepdims=True)
    used = (start != UNSEEN) & (end != UNSEEN) & (design.rates != "none")
    codes = np.unique(start[used])
    own = (used & (start == code) for code in codes)
    lines = [
        (s, e, at.sum())
        for at in own
        for s, e in zip(seen[at].mean(0), expected[at].mean(0), strict=True)
    ]
    index = pd.MultiIndex.from_product([states[codes], states], names=["start", "state"])
    return pd.DataFrame(lines, index, ["seen", "expected", "n"])


def _remarks(design: Design, split: Split) -> Iterator[str]:
    if design.rates == "none" and len(design.layout.states) > 1:
        yield "A model without rates is given the held-out rows' measured sojourns."
    if design.rates in {"given", "external"} and len(design.layout.states) > 1:
        yield "Rates that were given to a model stay as they are in every fold."
    folds_of_groups = None if split.block is None else pd.Series(split.fold).groupby(split.block)
    divided = folds_of_groups is not None and (folds_of_groups.nunique() > 1).any()
    if split.by == "groups" and divided:
        yield "These folds divide some groups or units, so the scores may be too good for new ones."
    elif design.grouped_by_level and split.by == "groups":
        yield (
            "These units are new to each refit, so their levels are unknown. To see what levels "
            "gain for units that you already follow, use ⟦by='time'¦--validate time⟧."
        )
