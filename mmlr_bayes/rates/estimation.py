"""Estimate an environment's rates from a table."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.types import Ints, Mask, State
from mmlr_bayes.chain.generator import with_diagonal
from mmlr_bayes.chain.labels import UNSEEN, check_states, find_states
from mmlr_bayes.chain.periods import check_periods
from mmlr_bayes.chain.scheme import Ends, Scheme, censored_sets
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.chain.validation import check_possible
from mmlr_bayes.errors import InputError, listing, name_rows, warn
from mmlr_bayes.findings import in_full
from mmlr_bayes.observed import Columns, read_groups, read_period, read_spans, select
from mmlr_bayes.options import Observation, RatesModel, names_of
from mmlr_bayes.order.blocks import read_blocks, renumbered
from mmlr_bayes.order.gaps import bridged, fill_absorbed, origins
from mmlr_bayes.order.linking import NO_LINKS, NO_UNITS, Linking
from mmlr_bayes.order.links import NAME_THEM, Order, links_by_position
from mmlr_bayes.order.turns import link
from mmlr_bayes.prior import Prior
from mmlr_bayes.rates.doubts import all_doubts
from mmlr_bayes.rates.estimated import EstimatedRates, Varying, informative
from mmlr_bayes.rates.formulas import Formulas
from mmlr_bayes.rates.free_steps import ADVICE, better_steps
from mmlr_bayes.rates.priors import named_pairs, resolve_rate_priors
from mmlr_bayes.rates.rates_fit import RatesFit, estimate_of
from mmlr_bayes.rates.returns import doubtful_returns
from mmlr_bayes.rates.solving import Problem, add_phases
from mmlr_bayes.rates.states import infer_states
from mmlr_bayes.rates.status import unseen_exits
from mmlr_bayes.rates.step_solving import StepProblem
from mmlr_bayes.tables.columns import as_frame, column, require_complete
from mmlr_bayes.tables.ids import warn_of_twins

# Fewer first rows can neither show how their stays begin, nor do much harm.
_FIRST_ROWS = 20


def estimate_rates(
    data: Any,
    *,
    duration: Hashable = "duration",
    start: Hashable = "start",
    end: Hashable = "end",
    allowed: Iterable[tuple[State, State]] | None = None,
    states: Iterable[State] | None = None,
    paths: bool = False,
    time_unit: str | None = None,
    exact_entry: Iterable[State] | None = None,
    censored: Mapping[State, Iterable[State]] | None = None,
    covariates: str | Mapping[tuple[State, State], str] | None = None,
    groups: Hashable | list[Hashable] | None = None,
    priors: str | Mapping[Any, Prior] | None = None,
    phases: int = 1,
    unit: Hashable | list[Hashable] | None = None,
    time: Hashable | None = None,
    fresh_start: bool = False,
    period: float | None = None,
    discrete: bool = False,
) -> RatesFit:
    """Estimate the rates from (duration, start, end) rows, by default by maximum likelihood.

    Parameters
    ----------
    data : DataFrame
        Rows without a start or an end are left out, and counted, unless `unit` and `time` put
        them between two visits that were recorded. So are those that stay in an absorbing state.
    duration, start, end : column names
    allowed : list of (from, to), optional
        The transitions that can happen directly. By default all can, except out of a state that
        no row is seen to leave: that is taken as absorbing, with a warning.
    states : sequence, optional
        The labels, in order. By default those in the data and in `allowed`, sorted, or in the
        order of an ordered categorical. Listing them confirms that one which no row has is
        not misspelt.
    paths : bool
        True if the paths were fully observed: each row is one stay in `start`, which ends in a
        jump to `end` or, if `end` is the same or missing, is cut off. The rates are then the
        jumps over the time spent.
    time_unit : str, optional
        The unit of the rates, such as ``"hours"``, when `duration` holds timedeltas.
    exact_entry : list of states, optional
        A row that ends in one of these ends at the moment that it is entered, as at a death. If a
        visit can find a row still in such a state, give that end a label in `censored`.
    censored : dict, optional
        ``{label: [state, ...]}`` for end labels that stand for any of several states.
        ``{"still": ["down"]}`` is for rows that are found in "down" without a new entry.
    covariates : str or dict, optional
        A formula such as ``"~ age"``. Each log rate is linear in its terms, which are constant
        within a row. ``{("well", "ill"): "~ age"}`` gives a formula to some transitions alone.
    groups : column name or list of them, optional
        Rows that share a value may be dependent, as when they share a path. The intervals then
        allow for that.
    priors : "weak" or dict of Prior, optional
        With "weak", every allowed rate and slope gets a finite estimate and interval, however few
        the rows are. A dict replaces some of those priors. Its keys are ``(from, to)``, for a
        prior on that rate, and ``"slopes"``. The estimate is then the posterior's mode.
    phases : {1, 2}
        With 1, a stay in a state lasts an exponential time, so it has no memory. With 2, the
        chance of leaving may fall or rise as a stay goes on. That is learnt from rows that follow
        each other, and always uses priors: the weak ones, unless `priors` replaces them.
    unit : column name or list of them, optional
        The patient, machine or site that a row belongs to.
    time : column name, optional
        The time at which a row starts, as a number or a date. With `unit`, it says which row
        follows which; without it the table must be in order. Linked rows may share a visit whose
        state is missing or censored. Rows from `intervals` need neither option for `phases`.
    fresh_start : bool
        True if each unit is first seen as a stay begins, as a new machine is. By default it is
        first seen at no special moment of one. This matters only with two phases. Predictions of
        a unit's first row, and forecasts, inherit it.
    period : float, optional
        The length of a period for which a state holds, as for `Model`, which inherits it.
    discrete : bool
        With `period`, estimate one period's probabilities freely, and not through rates. A state
        may then be one that is always left. Staying is always allowed, unless `allowed` has pairs
        such as ``("well", "well")``, and then only in those states. `covariates` act on each move's
        odds against staying, and `priors` are on the probabilities.

    Returns
    -------
    RatesFit

    Warns
    -----
    MMLRWarning
        If a rate or a slope is not identified, a rate has no upper bound, or rows that are read
        as exact entries may be visits, or the other choice of `fresh_start` fits clearly better.

    Examples
    --------
    >>> import mmlr_bayes as mb
    >>> rows = {"duration": [1, 2, 1], "start": ["on", "on", "off"], "end": ["on", "off", "off"]}
    >>> pairs = [("on", "off"), ("off", "on")]
    >>> mb.estimate_rates(rows, allowed=pairs, priors="weak").summary()["status"].tolist()
    ['prior', 'prior']
    """
    given = locals()
    table = as_frame(data)
    seen = Observation.among(given)
    fit = estimate(table, seen, RatesModel.among(given))
    _warn_of_free_steps(estimate_of(fit), read_period(period, time_unit, exact_entry))
    warn_of_twins(column(table, name, "ids") for name in (*names_of(unit), *names_of(groups)))
    return fit


def complete_rows(table: pd.DataFrame, seen: Observation, model: RatesModel) -> pd.DataFrame:
    """Leave out the rows with a gap that `estimate` would refuse."""
    formulas = Formulas.parse(model.covariates, table)
    frame, required = select(table, Columns.of(seen), [formulas and formulas.terms])
    parts = frame[required], Order(names_of(seen.unit), seen.time).read(table)
    return table[np.logical_and(*(part.notna().all(axis=1).to_numpy() for part in parts))]


def estimate(table: pd.DataFrame, observation: Observation, model: RatesModel) -> RatesFit:
    """Do the work of `estimate_rates`."""
    columns = Columns.of(observation)
    paths = model.paths
    phases = model.phases
    priors = model.priors
    if columns.start is None or columns.end is None:
        raise InputError("Rates can be estimated only from start and end states. Give the rates.")
    if paths and (observation.censored or model.covariates is not None or phases == 2):
        raise InputError(
            "paths=True is not built for censored ends, covariates or phases. Leave it out, and "
            "pass ⟦exact_entry=[...]⟧ for the states whose entries end the rows."
        )
    period = read_period(observation.period, observation.time_unit, observation.exact_entry)
    model.check_discrete(period)
    formulas = Formulas.parse(model.covariates, table)
    states = model.states
    frame, required = select(table, columns, [formulas and formulas.terms])
    require_complete(frame[required], "Fill them in or remove those rows.")
    pairs = None if model.allowed is None else _check_pairs(model.allowed, bool(model.discrete))
    sets = censored_sets(observation.censored)
    labels = infer_states(frame, columns, pairs, sets) if states is None else check_states(states)
    scheme = Scheme(np.zeros((len(labels),) * 2), Ends.parse(labels, observation.exact_entry, sets))
    if model.discrete:
        scheme = replace(scheme, period=period, discrete=True)
    spans = read_spans(frame, columns, labels, scheme)
    if period:
        check_periods(spans.duration, period, frame.index)
    if paths:
        cut_off = np.where(spans.end == UNSEEN, spans.start, spans.end)
        spans = Spans.on_chain(scheme.generator, spans.duration, spans.start, cut_off)
    mask = _allowed_mask(pairs, labels, spans.start, spans)
    linking = Linking.of(table, observation, phases, None)
    links, order = linking.find(table, spans, columns, _absorbing(mask))
    block = None
    if columns.blocks is not None:
        block = read_blocks(read_groups(frame, columns), links, len(frame), columns.blocks)
    follow = order is not None and not paths
    seen = spans.both_seen
    if links and follow:
        turn = links.turn
        mask = _allowed_mask(pairs, labels, origins(spans, turn), spans)
        seen = bridged(spans, turn)
        spans = fill_absorbed(spans, turn, _absorbing(mask))
    if not seen.any():
        raise InputError(
            "No row has both a start and an end state, so the rates cannot be estimated."
        )
    every = spans.take(seen)
    place = np.flatnonzero(seen)
    kept = informative(every, mask)
    spans = every.take(kept)
    used = frame.iloc[place[kept]]
    first = linking.first_rows(table, links, columns) if links and phases == 2 else None
    first = None if first is None else first[place[kept]]
    links = links and links.take(place[kept])
    if phases == 2 and not (links and links.pairs and mask.any()):
        cause = NO_LINKS if mask.any() else "No row leaves its state."
        raise InputError(f"⟦phases=2⟧ learns from rows that follow each other. {cause} {NAME_THEM}")
    if phases == 2 and model.fresh_start and first is None:
        raise InputError(NO_UNITS)
    if links and links.doubt:
        warn(links.doubt)

    def linked(rows: Spans) -> Spans:
        return link(rows, links.turn) if links and follow else rows

    possible = spans.with_rates(with_diagonal(1.0 * mask))
    destinations = mask | np.diag(_staying(pairs, labels, mask))
    if model.discrete:
        possible = spans.on(scheme.stepping(1.0 * destinations))
    check_possible(linked(possible), labels, used.index)
    if paths:
        _check_jumps(spans, mask, used.index)
    _warn_of_absorbing(every, kept, mask, labels, scheme.ends.exact, inferred=pairs is None)
    # Such rows can drive a rate to infinity, which makes the search slow, so this comes first.
    for finding in doubtful_returns(possible, labels, used.index):
        warn(in_full(finding))

    varying = None
    sloped = np.zeros((0, mask.sum()), dtype=bool)
    if formulas and mask.any():
        learned, w, sloped = formulas.learn(used, labels, mask, full_rank=priors is None)
        scheme = replace(scheme, slopes=np.zeros((w.shape[1], *mask.shape)))
        spans = Spans.under(scheme, spans.duration, spans.start, spans.end, w)
        varying = Varying(learned, sloped, frame[list(formulas.terms.columns)].drop_duplicates())
    problem: Problem
    if model.discrete and mask.any():
        problem = StepProblem.of(linked(spans), destinations, sloped, named_pairs(priors, labels))
        varying = varying and varying._replace(sloped=problem.sloped)
    else:
        problem = Problem(linked(spans), mask, sloped, paths)
    group = read_groups(used, columns)
    if block is not None and np.ptp(block[place[kept]]):
        group = renumbered(block[place[kept]])
    priors_for = partial(resolve_rate_priors, priors, spans, labels)
    gain = 0.0
    if links and phases == 2:
        own, other = (first, None) if model.fresh_start else (None, first)
        plain = problem
        problem, resolved, mode = add_phases(plain, links.turn, priors_for, own)
        solved = problem.mode(resolved, mode)
        if first is not None and first.sum() >= _FIRST_ROWS:
            rival, _, theirs = add_phases(plain, links.turn, priors_for, other)
            gain = rival.evaluate(theirs)[0] - problem.evaluate(mode)[0]
    else:
        solved = (problem.maximum if priors is None else problem.mode)(priors_for(problem.cells))
    spans = problem.spans
    if group is not None and len(problem.cells):
        solved = problem.allow_for(solved, spans, group)
        links = links or links_by_position(spans, read_groups(used, columns))
    left_out = int((~seen).sum()), int((~kept).sum())
    found = EstimatedRates(
        states=labels,
        allowed=mask,
        solved=solved,
        spans=spans,
        paths=paths,
        left_out=left_out,
        ends=scheme.ends,
        varying=varying,
        groups=columns.groups,
        turn=links.turn if links else None,
        order=order,
        options=(observation, model),
        gain_by_other_start=gain,
    )
    if pairs is None and solved.decided is None and not model.discrete:
        # An exact entry to a state that is never left is a death, which needs no upper limit.
        closed = ~mask.any(axis=1) & ~np.isin(np.arange(len(labels)), scheme.ends.exact)
        rates = found.environment.rates.to_numpy()
        found = replace(found, unseen_exits=unseen_exits(every, rates, closed, paths=paths))
    for doubt in all_doubts(found):
        warn(str(doubt))
    return RatesFit(found)


def _check_pairs(allowed: Iterable[Any], discrete: bool) -> list[tuple[State, State]]:
    pairs = list(allowed)
    bad = [p for p in pairs if not isinstance(p, tuple | list) or len(p) != 2]
    bad = bad or [p for p in pairs if p[0] == p[1] and not discrete]
    if bad:
        raise InputError(f"⟦allowed⟧ must list (from, to) pairs of two states; got {listing(bad)}.")
    return [(source, target) for source, target in pairs]


def _check_jumps(stays: Spans, allowed: Mask, index: pd.Index) -> None:
    bad = (stays.start != stays.end) & ~allowed[stays.start, stays.end]
    if bad.any():
        raise InputError(f"The jump at {name_rows(bad, index)} is not in allowed. Add it.")


def _allowed_mask(
    pairs: list[tuple[State, State]] | None, labels: tuple[State, ...], origin: Ints, spans: Spans
) -> Mask:
    """Mark the allowed rates. `origin` is the state in which each row was last known to be."""
    m = len(labels)
    if pairs is None:
        # A censored end may hide a jump, so it counts as one.
        moved = (spans.end != UNSEEN) & (spans.end != origin)
        return np.isin(np.arange(m), origin[moved])[:, None] & ~np.eye(m, dtype=bool)
    mask = np.zeros((m, m), dtype=bool)
    for pair in pairs:
        mask[tuple(find_states("allowed", [state], labels)[0] for state in pair)] = True
    return mask & ~np.eye(m, dtype=bool)


def _staying(
    pairs: list[tuple[State, State]] | None, labels: tuple[State, ...], allowed: Mask
) -> Mask:
    """Mark the states in which a discrete chain may stay. Pairs such as (a, a) list them all."""
    left = allowed.any(axis=1)
    named = find_states("allowed", [a for a, b in pairs or () if a == b], labels)
    listed = np.isin(np.arange(len(labels)), named) & left
    return listed | ~left if listed.any() else np.ones(len(labels), dtype=bool)


def _warn_of_free_steps(found: EstimatedRates, period: float | None) -> None:
    spans = found.fitted
    if not period or spans.scheme.discrete or found.shapes is not None or found.paths:
        return
    spans = spans.on(replace(spans.scheme, period=period))
    better = spans.generator.any() and better_steps(spans, found.solved.law.inflation)
    if better:
        warn(f"{better.evidence} {ADVICE}")


def _absorbing(mask: Mask) -> list[int]:
    return list(map(int, np.flatnonzero(~mask.any(axis=1))))


def _warn_of_absorbing(
    spans: Spans,
    kept: Mask,
    mask: Mask,
    labels: tuple[State, ...],
    exact: tuple[int, ...],
    *,
    inferred: bool,
) -> None:
    """Say which states were taken as absorbing, and what became of the rows that start there."""
    absorbing = _absorbing(mask) if len(labels) > 1 else []
    started = [j for j in absorbing if (spans.start == j).any()]
    unused = [j for j in absorbing if j not in (*exact, *started)]
    never = listing(labels[j] for j in unused)
    if inferred and never:
        warn(f"No row starts in {never}, so it is taken as absorbing. ⟦allowed=⟧ overrides that.")
    names = listing(labels[j] for j in started)
    if names:
        cause = (
            f"No row is seen to leave {names}, so it is taken as absorbing. "
            "⟦allowed=⟧ overrides that."
            if inferred
            else f"No allowed transition leaves {names}."
        )
        outcome = (
            f" The rows that start there ({(~kept).sum():,} of {len(kept):,}) say nothing about "
            "the rates, and are left out of their estimate."
        )
        warn(cause if kept.all() else cause + outcome)
