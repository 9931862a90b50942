"""Divide a design's rows into folds, and join those that follow each other into stretches.

A *stretch* is what is predicted as a whole: some rows in a run, or without a horizon a single row.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.arguments import check_choice, check_count
from mmlr_bayes._helpers.display import number
from mmlr_bayes._helpers.types import Floats, Ints, Mask
from mmlr_bayes.chain.labels import UNSEEN
from mmlr_bayes.design.design import Design
from mmlr_bayes.errors import InputError, explain, listing
from mmlr_bayes.order.links import NAME_THEM
from mmlr_bayes.order.turns import in_turn, latest
from mmlr_bayes.tables.columns import require_complete, sorted_codes

NEVER = -1
"""The fold of a row that every refit keeps."""


class Stretches(NamedTuple):
    """Stretch k has the `rows` from ``bounds[k]`` to ``bounds[k + 1]``, each for its `length`."""

    rows: Ints
    bounds: Ints
    length: Floats

    @property
    def first(self) -> Ints:
        """Each stretch's first row."""
        return self.rows[self.bounds[:-1]]

    @property
    def last(self) -> Ints:
        """Each stretch's last row."""
        return self.rows[self.bounds[1:] - 1]

    def total(self, values: np.ndarray) -> np.ndarray:
        """Add up, along the last axis, values that are in the order of `rows`."""
        return np.add.reduceat(values, self.bounds[:-1], axis=-1)

    def take(self, kept: Mask) -> Stretches:
        """Select stretches."""
        sizes = np.diff(self.bounds)
        inside = kept.repeat(sizes)
        return Stretches(self.rows[inside], np.append(0, sizes[kept].cumsum()), self.length[inside])


class Split(NamedTuple):
    """Each row's `fold`, and the `stretches`. `what` says in words what the folds hold.

    The rows of one `unit` share a pace of their own. Those of one `block` may be dependent. `order`
    puts the rows in turn, as far as that is known.
    """

    by: str
    horizon: float | None
    what: str
    fold: Ints
    stretches: Stretches
    unit: Ints
    block: Ints | None
    order: Ints


class Panel(NamedTuple):
    """What is known of some rows, by any of the designs that share them.

    A row was `entered` if an entry cut it short, and `died` if no more can follow it. It is `known`
    if every design can predict it from its start. `names` are the columns of the units.
    """

    duration: Floats
    group: Ints | None
    unit: Ints | None
    level: Ints | None
    names: tuple[Hashable, ...]
    turn: Ints | None
    linked: bool
    timed: bool
    entered: Mask
    died: Mask
    known: Mask

    @property
    def order(self) -> Ints:
        """The rows in turn, or else as they are in the table."""
        return np.arange(len(self.duration)) if self.turn is None else in_turn(self.turn)[0]

    @classmethod
    def of(cls, designs: Sequence[Design]) -> Panel:
        """Take each fact from the design that knows it best, whatever their order."""
        grouped = max(designs, key=lambda d: (*_breadth(d.rows.group), str(d.columns.groups)))
        levelled = max(designs, key=lambda d: (*_breadth(d.rows.level), str(d.layout.varying)))
        ordered = max(designs, key=_knowledge_of_order)
        links = ordered.links
        return cls(
            duration=ordered.rows.duration,
            group=grouped.rows.group,
            unit=ordered.unit,
            level=levelled.rows.level,
            names=ordered.unit_names or grouped.columns.groups,
            turn=links.turn if links else ordered.turn,
            linked=ordered.turn is not None,
            timed=bool(links and links.time is not None),
            entered=np.any([d.rows.spans.entered & (d.rates != "none") for d in designs], axis=0),
            died=np.any(list(map(_deaths, designs)), axis=0),
            known=np.all(list(map(_known_starts, designs)), axis=0),
        )


def _breadth(codes: Ints | None) -> tuple[bool, int]:
    """Rank groupings. Fewer groups allow for more dependence."""
    return (False, 0) if codes is None else (True, -int(codes.max()))


def _knowledge_of_order(design: Design) -> tuple[bool, bool, int, str]:
    links = design.links
    turn = design.turn
    timed = bool(links and links.time is not None)
    pairs = 0 if turn is None else int(in_turn(turn)[1].sum())
    return design.unit is not None, timed, pairs, str(design.unit_names)


def _known_starts(design: Design) -> Mask:
    """The long run can stand in for a missing start, unless it ends in an absorbing state."""
    spans = design.rows.spans
    if design.rates == "none" or spans.n_states == 1:
        return np.ones(len(spans), dtype=bool)
    return spans.start_seen | ((spans.start == UNSEEN) & (not spans.scheme.absorbing))


def split_rows(
    panel: Panel, by: str, horizon: float | None, folds: int | pd.Series, rng: np.random.Generator
) -> Split:
    """Check the options against the rows, and apply them. `folds` may be each row's own."""
    try:
        check_choice("by", by, ("groups", "time", "next"))
    except InputError as error:
        hint = "To hold out each value of a column, name it in ⟦folds=⟧."
        raise InputError(f"{explain(error)} {hint}") from None
    unit = _series(panel)
    group = panel.group
    block = group if group is not None else panel.unit
    block = block if block is not None and block.any() else None
    split = partial(Split, by=by, horizon=horizon, unit=unit, block=block, order=panel.order)
    everything = np.ones(len(unit), dtype=bool)
    if isinstance(folds, pd.Series):
        fold = _named_folds(folds, by)
        stretches = _stretches(panel, fold, everything, horizon, rng)
        what = f"{fold.max() + 1} folds, one for each {folds.name!r}"
        return split(what=what, fold=fold, stretches=stretches)

    check_count("folds", folds, 2)
    if by != "groups":
        fold = _later_halves(panel, unit, rng)
        whose = "each unit's" if unit is not group else "each group's"
        what = f"the later half of {whose if unit.any() else 'the'} rows"
        if by == "next":
            what += ", each predicted once those before it are seen"
        stretches = _stretches(panel, 2 * unit + fold, fold != NEVER, horizon, rng)
        return split(what=what, fold=fold, stretches=stretches)

    cell = np.zeros(len(unit), dtype=np.int64) if block is None else block
    stretches = _stretches(panel, cell, everything, horizon, rng)
    if block is not None:
        codes = pd.factorize(block)[0]
        kind = "groups" if group is not None else "units"
    else:
        codes = np.full(len(unit), NEVER)
        kind = "stretches" if horizon else "rows"
        codes[stretches.rows] = np.arange(len(stretches.first)).repeat(np.diff(stretches.bounds))
    count = codes.max() + 1
    if count < folds:
        raise InputError(
            f"There are only {count} {kind}, which are too few for {folds} folds. Use fewer with "
            "⟦folds=⟧, or hold out the later rows with ⟦by='time'¦--validate time⟧."
        )
    # Neighbours in a series resemble each other, so they are held out together.
    serial = block is None and panel.linked
    places = np.arange(count) if serial else rng.permutation(count)
    fold = np.where(codes == NEVER, NEVER, places[codes] * folds // count)
    return split(what=f"{folds} folds of {kind}", fold=fold, stretches=stretches)


def _named_folds(values: pd.Series, by: str) -> Ints:
    if by != "groups":
        raise InputError(
            f"⟦folds={values.name!r}⟧ says which rows are held out, and so does ⟦by={by!r}¦"
            f"--validate {by}⟧. Give only one of them."
        )
    require_complete(values.to_frame(), "Each row needs a fold. Fill them in.")
    fold, labels = sorted_codes(values)
    if len(labels) < 2:
        raise InputError(
            f"⟦folds={values.name!r}⟧ needs a column with several values, but every row has "
            f"{listing(labels)}."
        )
    return fold


def _series(panel: Panel) -> Ints:
    """Number the series. Levels or groups stand in, unless the times put all rows in one order."""
    whole = np.zeros(len(panel.duration), dtype=np.int64)
    if panel.level is not None and not panel.timed:
        unit = whole if panel.unit is None else panel.unit
        return pd.factorize(unit * (panel.level.max() + 1) + panel.level)[0]
    if panel.unit is not None:
        return panel.unit
    return whole if panel.group is None or panel.timed else panel.group


def _deaths(design: Design) -> Mask:
    """Mark the rows after which nothing can accumulate, and so no more are recorded."""
    spans = design.rows.spans
    dead = [j for j in spans.scheme.absorbing if not design.layout.live[j]]
    return np.isin(spans.end, dead) & (design.rates != "none")


def _later_halves(panel: Panel, unit: Ints, rng: np.random.Generator) -> Ints:
    turn = panel.turn
    if turn is None:
        raise InputError(
            f"The later rows cannot be held out, as the rows' order is not known. {NAME_THEM}"
        )
    unit = pd.factorize(unit)[0]
    place = pd.Series(turn).groupby(unit).rank().to_numpy()
    # Half of the rows that were planned, or every death would be held out and none fitted.
    counts = planned(np.bincount(unit).astype(float), np.bincount(unit, panel.died) > 0, rng)
    later = place > np.ceil(counts / 2)[unit]
    if not later.any():
        raise InputError(
            f"No {listing(panel.names) or 'unit'} has two rows, so there are no later ones to "
            "hold out. Use ⟦by='groups'¦--validate groups⟧."
        )
    return np.where(later, 0, NEVER)


def _stretches(
    panel: Panel, cell: Ints, held: Mask, horizon: float | None, rng: np.random.Generator
) -> Stretches:
    """Cut the runs, within each `cell`. The horizon must fit in one of those that are `held`."""
    length = planned(panel.duration, panel.entered, rng)
    if horizon is not None:
        found = _joined(panel, cell, held, horizon, length, rng)
    else:
        order = panel.order
        found = Stretches(order, np.arange(len(order) + 1), length[order])
    return found.take(panel.known[found.first])


def _joined(
    panel: Panel, cell: Ints, held: Mask, horizon: float, intended: Floats, rng: np.random.Generator
) -> Stretches:
    """`intended` is how long each row would have lasted, had no entry cut it short."""
    if panel.turn is None or not panel.linked:
        raise InputError(
            f"⟦horizon=⟧ joins rows that follow each other, but none are known to. {NAME_THEM}"
        )
    order, follows = in_turn(panel.turn)
    follows[1:] &= np.diff(cell[order]) == 0
    duration = panel.duration[order]
    died = panel.died[order]
    run = np.cumsum(~follows) - 1
    begin = np.cumsum(duration) - duration
    begin -= begin[latest(~follows, follows)]
    lengths = np.bincount(run, duration).astype(float)
    slack = np.median(duration) / 2
    longest = lengths[run[held[order]]].max()
    if longest + slack < horizon:
        raise InputError(
            f"⟦horizon={horizon:g}⟧ is longer than any run of held-out rows. The longest lasts "
            f"{number(longest)}, as a run ends with its unit or its group, or at a gap. Use a "
            "shorter horizon."
        )
    # A row goes with the stretch in which its middle was to fall, since a death decides its end.
    horizon = max(horizon, 2 * float(slack))
    middle = pd.Series(begin + intended[order] / 2).groupby(run).cummax().to_numpy()
    piece = middle // horizon
    heads = np.flatnonzero(~follows | (np.diff(piece, prepend=-1) != 0))
    found = Stretches(order, np.append(heads, len(order)), duration)
    ends = found.bounds[1:] - 1
    duration[ends] += died[ends] * np.maximum(horizon - found.total(duration), 0)
    # A death counts only if its unit would have been followed for the whole stretch otherwise.
    followed = planned(lengths, np.bincount(run, died) > 0, rng)[run[heads]]
    return found.take(followed + slack >= (piece[heads] + 1) * horizon)


def planned(lengths: Floats, cut: Mask, rng: np.random.Generator) -> Floats:
    """Draw how long each length that was `cut` short would have been, since it tells the outcome.

    The distribution is Kaplan and Meier's, with the roles of death and of censoring exchanged.
    """
    if not cut.any():
        return lengths
    order = np.lexsort((~cut, lengths))
    beyond = np.cumprod(1 - ~cut[order] / np.arange(len(order), 0, -1))
    drawn = np.searchsorted(-beyond, -beyond * rng.random(len(order)), side="right")
    result = np.empty(len(order))
    result[order] = lengths[order][drawn.clip(max=len(order) - 1)]
    return np.where(cut, result, lengths)
