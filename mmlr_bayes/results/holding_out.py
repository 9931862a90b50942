"""Refit some fits without each fold in turn, and gather their scores."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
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
from mmlr_bayes.errors import InputError, collect_warnings, explain, warn
from mmlr_bayes.forecasting.options import read_horizon
from mmlr_bayes.held_out.predicting import Refit, predict_stretches, predictable
from mmlr_bayes.held_out.scores import blocks_of, naive_scores
from mmlr_bayes.held_out.split import NEVER, Panel, Split, split_rows
from mmlr_bayes.results.validation import Scored, Validation

NO_ORIGIN = (
    "This fit cannot be validated, because its file lacks the options that the model was made "
    "with. Older versions did not save them. Fit the model again."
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

    def refit(self, held: Mask, draws: int, rng: np.random.Generator) -> Refit:
        """Fit without the `held` rows."""


class Holding(NamedTuple):
    """The options of `Fit.validate` that say which rows are held out, and in what stretches."""

    by: str
    horizon: Any
    folds: int


class _Outcome(NamedTuple):
    """A fold's scores and its chances of each end, by stretch, and what it had to leave out."""

    scores: pd.DataFrame
    ends: pd.DataFrame
    problem: str = ""


@dataclass(frozen=True, eq=False)
class _Job:
    """All that a worker needs."""

    origin: Refittable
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
        scores, ends = predict_stretches(
            refit,
            design.data,
            held,
            held.total(design.rows.y[held.rows]),
            rng,
            fresh=design.rows.spans.fresh[held.first],
            single=split.horizon is None,
            prob=self.prob,
        )
        problem = (
            f"leaves out {np.sum(~kept):,} of its {len(kept):,} totals, as the other rows lack"
        )
        ends = pd.DataFrame(ends, places, state_index(refit.design.layout.states))
        return _Outcome(scores.set_axis(places), ends, lacking and f"{problem} {lacking}.")


def choose_split(designs: list[Design], holding: Holding, seed: int) -> Split:
    """Split by all that the designs know of the rows' groups, order and ends."""
    horizon = None
    if holding.horizon is not None:
        time_unit = max((design.columns.time_unit for design in designs), key=bool)
        horizon = read_horizon(holding.horizon, time_unit)
        if not horizon:
            raise InputError("⟦horizon⟧ must be above 0. To score single rows, leave it out.")
    for each in designs:
        check_horizon(horizon or 0, each.rows.spans.scheme.period)
    rng = np.random.default_rng(seed)
    return split_rows(Panel.of(designs), holding.by, horizon, holding.folds, rng)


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
    split = choose_split(designs, holding, seed)
    folds = np.setdiff1d(split.fold[split.stretches.first], NEVER).tolist()
    if not folds:
        raise InputError("No held-out row has a start state from which it could be predicted.")
    jobs = {
        (n, k): _Job(origin=origins[n], split=split, fold=k, prob=prob, seed=seed)
        for n in origins
        for k in folds
    }
    done: dict[tuple[str, int], _Outcome] = {}
    with showing_progress(progressbar), progress("Refitting", len(jobs)) as tick:
        for key, future in completed(jobs, executor):
            done[key] = future.result()
            tick()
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
    first = split.stretches.first[kept]
    scored = Scored(
        stretches=_describe(list(origins.values()), split, kept),
        fits={name: table.loc[kept] for name, table in scores.items()},
        paces={
            name: table.loc[kept] for name, table in _paces(designs[0], split, folds, prob).items()
        },
        shares={n: _shares(origins[n].design, split, kept, ends[n].loc[kept]) for n in origins},
        block=blocks_of(split, first),
        what=f"{split.what}, in stretches" if split.horizon else split.what,
        notes=[
            *notes,
            *dict.fromkeys(r for o in origins.values() for r in _remarks(o.design, split)),
        ],
    )
    return Validation(scored, designs[0].response.names[0], prob, compared)


def _paces(design: Design, split: Split, folds: list[int], prob: float) -> dict[str, pd.DataFrame]:
    y = design.rows.y
    duration = design.rows.duration.copy()
    if split.horizon is None:  # A row that an entry cut short counts as it does when held out.
        duration[split.stretches.rows] = split.stretches.length
    kinds = {"overall pace": False} | ({"own pace": True} if split.by == "time" else {})
    return {
        name: pd.concat([naive_scores(split, y, duration, fold, own, prob) for fold in folds])
        for name, own in kinds.items()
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
    if design.grouped_by_level and split.by == "groups":
        yield (
            "These units are new to each refit, so their levels are unknown. To see what levels "
            "gain for units that you already follow, use ⟦by='time'¦--validate time⟧."
        )
