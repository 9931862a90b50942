"""Build a `Design` from a user's formula and table."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mmlr_bayes._types import Floats, Ints, Mask, State
from mmlr_bayes.chain.environment import Environment, generator_of
from mmlr_bayes.chain.jumps import parse_jumps
from mmlr_bayes.chain.labels import find_states
from mmlr_bayes.chain.scheme import Ends, Scheme
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.data.absorbed import absorbed, rows_to_set_aside
from mmlr_bayes.data.columns import as_frame, gather, group_codes, require_complete
from mmlr_bayes.data.design import (
    Columns,
    Design,
    check_covariates,
    check_ends,
    read_groups,
    read_sojourns,
    read_spans,
    select,
)
from mmlr_bayes.data.formula.terms import Terms
from mmlr_bayes.data.gaps import fill_absorbed, opening_law
from mmlr_bayes.data.layout import Layout
from mmlr_bayes.data.linking import Linking
from mmlr_bayes.data.links import Links, Order
from mmlr_bayes.data.lumps import check_lumps
from mmlr_bayes.data.observation import Observation
from mmlr_bayes.data.plain import plain_column
from mmlr_bayes.data.rank import check_rank
from mmlr_bayes.data.rows import Rows
from mmlr_bayes.errors import InputError, listing, name_rows, warn
from mmlr_bayes.families import check_response
from mmlr_bayes.families.family import Family


def prepare(
    formula: str,
    data: Any,
    env: Environment | None,
    columns: Columns,
    *,
    sojourns: Mapping[State, Hashable] | None,
    shared: Iterable[str] | str | None,
    noise: str | None,
    noise_by_state: bool,
    family: Family,
    lumps: Any,
    seen: Observation,
    dropna: bool,
    order: Order | None,
    estimate: Callable[[pd.DataFrame], tuple[Environment, Floats | None]],
) -> Design:
    """Validate a model's input.

    `estimate` supplies the rates and any shapes when `env` is None. With an `order`, the user has
    asked for the rows to be linked.
    """
    _check_noise_options(family, noise, noise_by_state)
    frame = as_frame(data)
    response, regressors = (Terms.parse(formula, side, frame) for side in ("lhs", "rhs"))
    noise_terms = None if noise is None else Terms.parse(noise, "noise", frame)
    columns = _settle_columns(columns, env, sojourns, lumps is not None)
    # With measured sojourns the ends are optional here, but new rows may still have them.
    present = columns.present_in(frame) if sojourns else columns
    sides = [response, regressors, noise_terms, seen.covariates and seen.covariates.terms]
    table, required = select(frame, present, sides)
    linking = Linking.of(frame, order, seen.order)
    wanted, known = np.ones((2, len(frame)), dtype=bool)
    if dropna:
        wanted = known = table[required].notna().all(axis=1).to_numpy()
        if linking.asked:  # A row without a response still has its ends for its neighbours.
            read = seen.covariates.terms.columns if seen.covariates else ()
            needed = table[list(dict.fromkeys([columns.duration, *columns.groups, *read]))]
            parts = (part.notna().all(axis=1) for part in (needed, linking.order.read(frame)))
            known = np.logical_and(*map(np.asarray, parts))
            wanted = wanted & known
        frame, table, wanted = frame[known], _keep(table, known), wanted[known]
    used = _keep(table, wanted)
    require_complete(used[required], "Fill them in, or pass dropna=True to leave those rows out.")
    if not len(used):
        raise InputError("The data have no complete rows to fit.")
    dropped = len(known) - len(used)

    # The chain comes first, as it decides which rows the formulas learn from.
    rates, shapes = "given", seen.shapes
    if env is None and sojourns:
        env, rates = Environment({}, states=list(sojourns)), "none"
    elif env is None:
        (env, shapes), rates = estimate(frame), "estimated"
    ends = Ends.parse(env.states, seen.exact_entry, seen.censored)
    inactive = find_states("inactive", seen.inactive, env.states)
    spans = read_spans(table, present, env.states, Scheme(generator_of(env), ends, None, shapes))
    links, order = linking.find(frame, spans, columns, spans.scheme.absorbing)
    if links and links.doubt and rates != "estimated":  # Or else the estimate has said so.
        warn(links.doubt)
    if links and order is not None:
        spans = fill_absorbed(spans, links.turn, spans.scheme.absorbing)
    measured, place = read_sojourns(used, present, spans.duration[wanted]), np.flatnonzero(wanted)
    own = spans if wanted.all() else spans.take(wanted)
    if aside := rows_to_set_aside(own, measured, env.states, inactive, response, used):
        fitted = aside.fitted.to_numpy()
        used, place = _keep(used, fitted), place[fitted]
        measured = None if measured is None else measured[fitted]
    spans = _chain_of(place, spans, table, seen, links if order is not None else None)
    units = linking.order.unit
    unit = group_codes(linking.order.read(frame), units)[place] if units else None

    response, y = response.learn(used)
    if y.shape[1] != 1 or any((response.levels or {}).values()):
        raise InputError(f"The response must be one numeric column; got {listing(response.names)}.")
    check_response(family, y[:, 0], used.index)
    regressors, x = regressors.learn(used)
    check_rank(x, regressors, used)
    noise_terms, z = _learn_noise(noise_terms, used)
    layout = Layout(
        regressors.names,
        env.states,
        _shared_columns(shared, regressors),
        noise_terms.names[1:] if noise_terms else (),
        bool(noise_by_state),
        family,
        _inactive(inactive, env.states, spans, measured),
        parse_jumps(lumps, env.states),
    )
    centre = z.mean(axis=0)
    rows = Rows(layout, y[:, 0], x, z - centre, spans, measured, read_groups(used, columns))
    rows = replace(rows, offset=_offset(regressors, used, family))
    if measured is None:
        check_ends(spans, layout, used.index)
    _check_visited(rows, used.index)
    if layout.lumps:
        check_lumps(rows)
    return Design(
        env,
        rates,
        columns,
        response,
        regressors,
        noise_terms,
        centre,
        used,
        dropped,
        rows,
        unit,
        seen.covariates,
        links=links and links.take(place),
        order=order,
        aside=aside,
    )


def _chain_of(
    place: Ints, spans: Spans, table: pd.DataFrame, seen: Observation, links: Links | None
) -> Spans:
    """Give the rows at `place` their covariates and, with `links`, their neighbours."""
    needed = np.zeros(len(spans), dtype=bool) if links is None else ~absorbed(spans, None)
    needed[place] = True
    if not needed.all():
        spans, table = spans.take(needed), _keep(table, needed)
    if seen.covariates:
        w = seen.covariates.on(table, table if seen.like is None else seen.like)
        check_covariates(w, seen.slopes, table.index)
        scheme = replace(spans.scheme, slopes=seen.slopes)
        spans = Spans.under(scheme, spans.duration, spans.start, spans.end, w)
    if links is not None:
        spans = spans.linked(turn := links.turn[needed], opening_law(spans, turn))
    return spans if len(place) == len(spans) else spans.take(np.cumsum(needed)[place] - 1)


def _keep(used: pd.DataFrame, rows: Mask) -> pd.DataFrame:
    """Select rows. Without its gaps, a column may take a plainer type."""
    if rows.all():
        return used
    kept = used[rows]
    return gather(kept, (plain_column(values) for _, values in kept.items()))


def _offset(terms: Terms, frame: pd.DataFrame, family: Family) -> Floats | None:
    """Evaluate any offset, and notice one that is on the wrong scale for the link."""
    offset = terms.offset(frame)
    if offset is not None and not family.linear and np.abs(offset).max() > 50:
        raise InputError(
            f"With family={family.name!r} an offset is the logarithm of an exposure, but "
            f"{listing(terms.offsets)} reaches {np.abs(offset).max():g}. Write it as in "
            "offset(np.log(beds))."
        )
    if family.linear and (logged := [name for name in terms.offsets if "log(" in name]):
        warn(
            f"In the Gaussian family, {listing(logged)} is added to the drift, and does not "
            "multiply it. For an exposure, use a family with a log link, such as 'gamma', or let "
            "the terms multiply it, as in 'y ~ 0 + beds + beds:x'."
        )
    return offset


def _check_noise_options(family: Family, noise: str | None, by_state: bool) -> None:
    if not family.has_sigma and (noise is not None or by_state):
        raise InputError(
            f"family={family.name!r} has no σ for a noise option to act on. Use "
            "family='negative_binomial' with noise=."
        )
    if by_state and not family.linear:
        raise InputError(
            f"noise_by_state=True is not built for family={family.name!r}, whose noise grows with "
            "the drift already. Use noise=."
        )


def _settle_columns(
    columns: Columns,
    env: Environment | None,
    sojourns: Mapping[State, Hashable] | None,
    lumps: bool,
) -> Columns:
    single = env is not None and len(generator_of(env)) == 1
    if sojourns is not None:
        if not isinstance(sojourns, Mapping) or not sojourns:
            raise InputError("sojourns must map each state to its column: {state: column, ...}.")
        states = tuple(sojourns) if env is None else env.states
        if set(sojourns) != set(states):
            raise InputError(
                f"sojourns names the states {listing(sojourns, 20)}, but the environment has "
                f"{listing(states, 20)}. Give a column for each."
            )
        columns = columns._replace(sojourns=tuple(sojourns[state] for state in states))
    if single or (sojourns and env is None):
        # Without rates, only the count of a lump at an exact entry needs the end.
        return columns._replace(start=None, end=columns.end if lumps and not single else None)
    return columns


def _learn_noise(terms: Terms | None, frame: pd.DataFrame) -> tuple[Terms | None, Floats]:
    if terms is not None:
        terms, matrix = terms.learn(frame)
        if terms.names[0] != "Intercept":
            raise InputError(
                "The noise formula needs its intercept, which is σ. Remove the 0 or -1."
            )
        check_rank(matrix, terms, frame)
        if len(terms.names) > 1:
            return terms, matrix[:, 1:]
    return None, np.empty((len(frame), 0))


def _shared_columns(shared: Iterable[str] | str | None, terms: Terms) -> tuple[str, ...]:
    wanted = [shared] if isinstance(shared, str) else [] if shared is None else list(shared)
    if unknown := [name for name in wanted if name not in terms.names + terms.origins]:
        raise InputError(
            f"shared names {listing(unknown)}, which the formula lacks. "
            f"Its terms are {listing(terms.names, 20)}."
        )
    pairs = zip(terms.names, terms.origins, strict=True)
    return tuple(name for name, origin in pairs if name in wanted or origin in wanted)


def _inactive(
    named: tuple[int, ...], states: tuple[State, ...], spans: Spans, measured: Floats | None
) -> tuple[State, ...]:
    """Add the states that hold no time, because they absorb and end a row on entry."""
    held = (-np.diag(spans.generator) if measured is None else measured.sum(axis=0)) > 0
    codes = {*named, *(j for j in spans.scheme.ends.exact if not held[j])}
    if len(codes) == len(states):
        raise InputError("Every state is inactive, which leaves nothing to estimate.")
    return tuple(states[code] for code in sorted(codes))


def _check_visited(rows: Rows, index: pd.Index) -> None:
    layout = rows.layout
    visits = (rows.spans.visitable if rows.measured is None else rows.measured > 0)[:, layout.live]
    if never := [layout.active[j] for j in np.flatnonzero(~visits.any(axis=0))]:
        raise InputError(
            f"No row can visit the state {listing(never)}, so nothing informs its coefficients "
            f"of {listing(layout.terms)}. Remove the state, or check the rates that lead to it."
        )
    if (layout.noise_by_state or not layout.family.linear) and (idle := ~visits.any(axis=1)).any():
        raise InputError(
            f"All the time is in inactive states at {name_rows(idle, index)}, so this model gives "
            "the response no mean and no noise there. Remove those rows."
        )
