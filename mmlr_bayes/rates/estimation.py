"""Estimate an environment's rates from a table."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mmlr_bayes._types import Floats, Mask, State
from mmlr_bayes.chain.generator import with_diagonal
from mmlr_bayes.chain.labels import UNSEEN, check_states, find_states
from mmlr_bayes.chain.scheme import Ends, Scheme, censored_sets
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.chain.validation import check_possible
from mmlr_bayes.data.columns import as_frame, require_complete
from mmlr_bayes.data.covariates import Covariates
from mmlr_bayes.data.design import Columns, read_spans, select
from mmlr_bayes.data.formula.terms import Terms
from mmlr_bayes.errors import InputError, listing, name_rows, warn
from mmlr_bayes.rates.panel import Panel, RateSolution, maximise_rates
from mmlr_bayes.rates.rates_fit import RatesFit, Varying
from mmlr_bayes.rates.row_panel import RowPanel, refine
from mmlr_bayes.rates.states import infer_states

# Half the 95% point of χ² on one degree of freedom.
_PROFILE_DROP = 1.92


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
    covariates: str | None = None,
) -> RatesFit:
    """Find the maximum-likelihood rates from (duration, start, end) rows.

    Parameters
    ----------
    data : DataFrame
        Rows without a start or an end are left out, and counted. So are those that stay in an
        absorbing state.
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
        A row that ends in one of these ends at the moment that it is entered, as at a death.
    censored : dict, optional
        ``{label: [state, ...]}`` for end labels that stand for any of several states.
    covariates : str, optional
        A formula such as ``"~ age"``. Each log rate is linear in its terms, which are constant
        within a row.

    Returns
    -------
    RatesFit

    Warns
    -----
    MMLRWarning
        If a rate or a slope is not identified, or a rate has no upper bound.
    """
    if start is None or end is None:
        raise InputError("Rates can be estimated only from start and end states. Give the rates.")
    if paths and (censored or covariates is not None):
        raise InputError(
            "paths=True is not built for censored ends or covariates. Leave it out, and pass "
            "exact_entry=[...] for the states whose entries end the rows."
        )
    columns, frame = Columns(duration, start, end, time_unit=time_unit), as_frame(data)
    terms = None if covariates is None else Terms.parse(covariates, "noise", frame)
    frame, required = select(frame, columns, [terms])
    require_complete(frame[required], "Fill them in or remove those rows.")
    pairs = None if allowed is None else _check_pairs(allowed)
    sets = censored_sets(censored)
    labels = infer_states(frame, columns, pairs, sets) if states is None else check_states(states)
    scheme = Scheme(np.zeros((len(labels),) * 2), Ends.parse(labels, exact_entry, sets))
    spans = read_spans(frame, columns, labels, scheme)
    if paths:
        cut_off = np.where(spans.end == UNSEEN, spans.start, spans.end)
        spans = Spans.on_chain(scheme.generator, spans.duration, spans.start, cut_off)
    seen = spans.both_seen
    if not seen.any():
        raise InputError(
            "No row has both a start and an end state, so the rates cannot be estimated."
        )
    every, place = spans.take(seen), np.flatnonzero(seen)
    mask = _allowed_mask(pairs, labels, every)
    kept = _informative(every, mask)
    spans, index = every.take(kept), frame.index[place[kept]]
    check_possible(spans.with_rates(with_diagonal(mask.astype(float))), labels, index)
    _warn_of_absorbing(every, kept, mask, labels, scheme.ends.exact, inferred=pairs is None)

    varying = None
    if paths:
        solution, status, exposure = _from_paths(spans, mask, index)
    else:
        plain = scheme.plain or not mask.any()
        panel = (
            Panel(spans.duration, spans.start, spans.end, mask)
            if scheme.plain
            else RowPanel(spans, mask)
        )
        solution = (
            maximise_rates(panel)
            if mask.any()
            else RateSolution(np.empty(0), np.empty((0, 0)), 0, True)
        )
        status, exposure = _classify(panel, solution), _zero_slopes(panel, solution)
        free = np.array(status) == "ok"
        if terms and mask.any():
            learned, w = Covariates.learn(terms, frame.iloc[place[kept]])
            sloped = replace(scheme, slopes=np.zeros((w.shape[1], *mask.shape)))
            spans = Spans.under(sloped, spans.duration, spans.start, spans.end, w)
            solution, slopes = refine(RowPanel(spans, mask), solution, free)
            varying = Varying(learned, slopes, frame[list(terms.columns)].drop_duplicates())
        elif not plain:
            solution = refine(RowPanel(spans, mask), solution, free)[0]
    left_out = int((~seen).sum()), int((~kept).sum())
    fit = RatesFit(
        labels, mask, solution, status, exposure, spans, paths, left_out, scheme.ends, varying
    )
    for problem in fit.problems:
        warn(problem)
    return fit


def _check_pairs(allowed: Iterable[Any]) -> list[tuple[State, State]]:
    pairs = list(allowed)
    bad = [p for p in pairs if not isinstance(p, tuple | list) or len(p) != 2 or p[0] == p[1]]
    if bad:
        raise InputError(f"allowed must list (from, to) pairs of two states; got {listing(bad)}.")
    return [(source, target) for source, target in pairs]


def _allowed_mask(
    pairs: list[tuple[State, State]] | None, labels: tuple[State, ...], spans: Spans
) -> Mask:
    m = len(labels)
    if pairs is None:
        # A censored end may hide a jump, so it counts as one.
        left = np.bincount(spans.start[spans.end != spans.start], minlength=m) > 0
        return left[:, None] & ~np.eye(m, dtype=bool)
    mask = np.zeros((m, m), dtype=bool)
    for pair in pairs:
        mask[tuple(find_states("allowed", [state], labels)[0] for state in pair)] = True
    return mask


def _informative(spans: Spans, mask: Mask) -> Mask:
    """Mark the rows but those that stay in an absorbing state, unless that would leave none."""
    stuck = spans.stays_in(np.flatnonzero(~mask.any(axis=1)).tolist())
    return stuck if stuck.all() else ~stuck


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
    absorbing = np.flatnonzero(~mask.any(axis=1)).tolist() if len(labels) > 1 else []
    started = [j for j in absorbing if (spans.start == j).any()]
    unused = [j for j in absorbing if j not in (*exact, *started)]
    if inferred and (never := listing(labels[j] for j in unused)):
        warn(f"No row starts in {never}, so it is taken as absorbing. allowed= overrides that.")
    if names := listing(labels[j] for j in started):
        cause = (
            f"No row is seen to leave {names}, so it is taken as absorbing. "
            "allowed= overrides that."
            if inferred
            else f"No allowed transition leaves {names}."
        )
        outcome = (
            f" The rows that start there ({(~kept).sum():,} of {len(kept):,}) say nothing about "
            "the rates, and are left out of their estimate."
        )
        warn(cause if kept.all() else cause + outcome)


def _from_paths(
    spans: Spans, mask: Mask, index: pd.Index
) -> tuple[RateSolution, list[str], Floats]:
    if (bad := (spans.start != spans.end) & ~mask[spans.start, spans.end]).any():
        raise InputError(f"The jump at {name_rows(bad, index)} is not in allowed. Add it.")
    table = np.zeros(mask.shape)
    np.add.at(table, (spans.start, spans.end), 1)
    jumps = table[mask]
    time = np.bincount(spans.start, spans.duration, len(mask))[np.nonzero(mask)[0]]
    rates = jumps / np.where(time > 0, time, 1)
    value = float(jumps @ np.log(np.where(jumps > 0, rates, 1)) - jumps.sum())
    solution = RateSolution(rates, np.diag(time**2 / np.maximum(jumps, 1)), value, True)
    status = np.where(time == 0, "not identified", np.where(jumps == 0, "at zero", "ok"))
    return solution, status.tolist(), time.astype(float)


def _zero_slopes(panel: Panel, solution: RateSolution) -> Floats:
    """For a rate at zero, the time at risk that would make the likelihood fall as it does."""
    exposure = np.zeros(len(solution.rates))
    for place in np.flatnonzero(solution.rates == 0):
        trial = solution.rates.copy()
        trial[place] = 0.1 / (panel.counts.sum(axis=1) @ panel.duration)
        for _ in range(60):
            if solution.log_likelihood - panel.evaluate(trial, slopes=False)[0] > _PROFILE_DROP:
                exposure[place] = _PROFILE_DROP / trial[place]
                break
            trial[place] *= 1.25
    return exposure


def _classify(panel: Panel, solution: RateSolution) -> list[str]:
    rates = solution.rates
    status = np.where(rates > 0, "ok", "at zero").astype(object)
    # If a much faster exchange between two states fits as well, its rates have no upper bound.
    sources, targets = np.nonzero(panel.allowed)
    together = [
        ((sources == i) & (targets == j)) | ((sources == j) & (targets == i))
        for i, j in zip(sources, targets, strict=True)
    ]
    for faster in [*together, *(sources == i for i in np.unique(sources)), rates > 0]:
        value = panel.evaluate(np.where(faster, 100 * rates, rates), slopes=False)[0]
        if value > solution.log_likelihood - _PROFILE_DROP:
            status[faster & (rates > 0)] = "unbounded"
    # A rate at zero that does not press on the boundary may be the end of a flat ridge.
    size = np.sqrt(np.diag(solution.information))
    loose = np.abs(panel.evaluate(rates)[1]) < 1e-3 * size
    free = np.flatnonzero(((status == "ok") | ((status == "at zero") & loose)) & (size > 0))
    correlation = solution.information[np.ix_(free, free)] / np.outer(size[free], size[free])
    values, vectors = np.linalg.eigh(correlation)
    status[free[np.linalg.norm(vectors[:, values < 1e-8], axis=1) > 0.01]] = "not identified"
    status[(size == 0) & (status != "unbounded")] = "not identified"
    return [str(word) for word in status]
