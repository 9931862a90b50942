"""Divide a design's rows into folds, and join those that follow each other into stretches.

A *stretch* is what is predicted as a whole: some rows in a run, or without a horizon a single row.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from mmlr_bayes._arguments import check_choice, check_count
from mmlr_bayes._display import number
from mmlr_bayes._types import Floats, Ints, Mask
from mmlr_bayes.chain.labels import UNSEEN
from mmlr_bayes.design.design import Design
from mmlr_bayes.errors import InputError, listing
from mmlr_bayes.order.links import NAME_THEM
from mmlr_bayes.order.turns import in_turn, latest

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

    The rows of one `unit` share a pace of their own. Those of one `block` may be dependent.
    """

    by: str
    horizon: float | None
    what: str
    fold: Ints
    stretches: Stretches
    unit: Ints
    block: Ints | None


def split_rows(
    design: Design, by: str, horizon: float | None, folds: int, rng: np.random.Generator
) -> Split:
    """Check the options against the rows, and apply them."""
    check_choice("by", by, ("groups", "time"))
    check_count("folds", folds, 2)
    unit, group = _units(design), design.rows.group
    block = group if group is not None else design.unit
    block = block if block is not None and block.any() else None
    if by == "time":
        fold = _later_halves(design, unit, rng)
        whose = "each unit's" if design.unit is not None else "each group's"
        whose = whose if unit.any() else "the"
        stretches = _stretches(design, 2 * unit + fold, fold != NEVER, horizon, rng)
        return Split(by, horizon, f"the later half of {whose} rows", fold, stretches, unit, block)
    whole = np.zeros(len(unit), dtype=np.int64)
    stretches = _stretches(design, whole if block is None else block, whole == 0, horizon, rng)
    if block is not None:
        codes, kind = pd.factorize(block)[0], "groups" if group is not None else "units"
    else:
        codes, kind = whole + NEVER, "stretches" if horizon else "rows"
        codes[stretches.rows] = np.arange(len(stretches.first)).repeat(np.diff(stretches.bounds))
    if (count := codes.max() + 1) < folds:
        raise InputError(
            f"There are only {count} {kind}, which are too few for {folds} folds. Use fewer with "
            "⟦folds=⟧, or hold out the later rows with ⟦by='time'¦--validate time⟧."
        )
    # Neighbours in a series resemble each other, so they are held out together.
    serial = block is None and design.turn is not None
    places = np.arange(count) if serial else rng.permutation(count)
    fold = np.where(codes == NEVER, NEVER, places[codes] * folds // count)
    return Split(by, horizon, f"{folds} folds of {kind}", fold, stretches, unit, block)


def _units(design: Design) -> Ints:
    """Number the series. Groups stand in for units, unless the times put all rows in one order."""
    if design.unit is not None:
        return design.unit
    if design.rows.group is None or (design.links and design.links.time is not None):
        return np.zeros(len(design.rows), dtype=np.int64)
    return design.rows.group


def _deaths(design: Design) -> Mask:
    """Mark the rows after which nothing can accumulate, and so no more are recorded."""
    spans = design.rows.spans
    dead = [j for j in spans.scheme.absorbing if not design.layout.live[j]]
    return np.isin(spans.end, dead) & (design.rates != "none")


def _later_halves(design: Design, unit: Ints, rng: np.random.Generator) -> Ints:
    turn = design.links.turn if design.links else design.turn
    if turn is None:
        raise InputError(
            "⟦by='time'¦--validate time⟧ holds out the later rows, but the rows' order is not "
            f"known. {NAME_THEM}"
        )
    unit = pd.factorize(unit)[0]
    place = pd.Series(turn).groupby(unit).rank().to_numpy()
    # Half of the rows that were planned, or every death would be held out and none fitted.
    counts = planned(np.bincount(unit).astype(float), np.bincount(unit, _deaths(design)) > 0, rng)
    later = place > np.ceil(counts / 2)[unit]
    if not later.any():
        names = design.unit_names or design.columns.groups
        raise InputError(
            f"No {listing(names) or 'unit'} has two rows, so there are no later ones to hold out. "
            "Use ⟦by='groups'¦--validate groups⟧."
        )
    return np.where(later, 0, NEVER)


def _stretches(
    design: Design, cell: Ints, held: Mask, horizon: float | None, rng: np.random.Generator
) -> Stretches:
    """Cut the runs, within each `cell`. The horizon must fit in one of those that are `held`."""
    spans = design.rows.spans
    if horizon is not None:
        found = _joined(design, cell, held, horizon, rng)
    else:
        order = np.arange(len(spans)) if design.turn is None else in_turn(design.turn)[0]
        length = planned(spans.duration, spans.entered & (design.rates != "none"), rng)
        found = Stretches(order, np.arange(len(order) + 1), length[order])
    # The long run can stand in for a missing start, unless it ends in an absorbing state.
    known = spans.start_seen | ((spans.start == UNSEEN) & (not spans.scheme.absorbing))
    return (
        found.take(known[found.first]) if design.rates != "none" and spans.n_states > 1 else found
    )


def _joined(
    design: Design, cell: Ints, held: Mask, horizon: float, rng: np.random.Generator
) -> Stretches:
    if design.turn is None:
        raise InputError(
            f"⟦horizon=⟧ joins rows that follow each other, but none are known to. {NAME_THEM}"
        )
    order, follows = in_turn(design.turn)
    follows[1:] &= np.diff(cell[order]) == 0
    duration, died = design.rows.duration[order], _deaths(design)[order]
    run, begin = np.cumsum(~follows) - 1, np.cumsum(duration) - duration
    begin -= begin[latest(~follows, follows)]
    lengths, slack = np.bincount(run, duration).astype(float), np.median(duration) / 2
    if (longest := lengths[run[held[order]]].max()) + slack < horizon:
        raise InputError(
            f"⟦horizon={horizon:g}⟧ is longer than any run of held-out rows. The longest lasts "
            f"{number(longest)}, as a run ends with its unit or its group, or at a gap. Use a "
            "shorter horizon."
        )
    # Only a row's start decides its stretch, since a death decides its end.
    horizon = max(horizon, 2 * float(slack))
    piece = (begin + slack) // horizon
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
