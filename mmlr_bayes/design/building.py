"""Build a `Design` from a selection of rows and their rates."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.types import Floats, Ints, Mask, State
from mmlr_bayes.chain.environment import Environment, scheme_of
from mmlr_bayes.chain.jumps import parse_jumps
from mmlr_bayes.chain.labels import find_states
from mmlr_bayes.chain.scheme import Ends
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.design.absorbed import absorbed, rows_to_set_aside
from mmlr_bayes.design.design import Design, check_ends
from mmlr_bayes.design.layout import Layout
from mmlr_bayes.design.lumps import check_lumps
from mmlr_bayes.design.placing import check_series
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.design.selection import Selection, keep, with_sojourns
from mmlr_bayes.design.units import number_units, warn_of_merged_units
from mmlr_bayes.errors import InputError, listing, name_rows, warn
from mmlr_bayes.families import check_response
from mmlr_bayes.families.family import Family
from mmlr_bayes.formulas.terms import Terms
from mmlr_bayes.observed import Columns, check_covariates, read_groups, read_sojourns, read_spans
from mmlr_bayes.options import Observation, Regression
from mmlr_bayes.order.blocks import read_blocks, renumbered
from mmlr_bayes.order.gaps import fill_absorbed, fill_from_neighbours, opening_shares
from mmlr_bayes.order.linking import NO_UNITS
from mmlr_bayes.order.links import Links, Order, adjoining, links_by_position
from mmlr_bayes.order.turns import link
from mmlr_bayes.rates.estimated import EstimatedRates
from mmlr_bayes.rates.rates_fit import RatesFit, estimate_of
from mmlr_bayes.tables.columns import gather, group_codes


def build_design(
    selection: Selection,
    seen: Observation,
    regression: Regression,
    rates: Environment | RatesFit | None,
) -> Design:
    """Validate the rows against the chain and the formulas. Measured sojourns need no `rates`."""
    family = selection.family
    linking = selection.linking
    frame = selection.frame
    table = selection.table
    wanted = selection.wanted
    response, regressors, noise_terms = selection.formulas
    used = keep(table, wanted)

    # The chain comes first, as it decides which rows the formulas learn from.
    fit = None
    estimate = None
    source = "given"
    shapes = None
    if isinstance(rates, RatesFit):
        env = rates.environment
        fit = rates
        estimate = estimate_of(rates)
        shapes = estimate.shapes
    elif rates is None:
        env = Environment({}, states=list(regression.sojourns or ()))
        source = "none"
    else:
        env = rates
    # Only now are the states of estimated rates known.
    columns = with_sojourns(selection.columns, env, regression.sojourns)
    present = with_sojourns(selection.present, env, regression.sojourns)
    ends = Ends.parse(env.states, seen.exact_entry, seen.censored)
    inactive = find_states("inactive", regression.inactive, env.states)
    scheme = replace(scheme_of(env), ends=ends, shapes=shapes, period=selection.period)
    recorded = read_spans(table, present, env.states, scheme)
    spans = recorded
    if not (spans.start_seen & spans.end_seen).all():
        pairs = adjoining(frame, linking.order, spans.duration, columns.time_unit)
        spans = fill_from_neighbours(spans, *pairs)
    links, order = linking.find(frame, spans, columns, spans.scheme.absorbing)
    links = _cut_at_dropped_rows(links, spans, selection)
    # Rates that were estimated from this selection have said so already.
    if links and links.doubt and not selection.lacks_rates:
        warn(links.doubt)
    if links and order is not None:
        spans = fill_absorbed(spans, links.turn, spans.scheme.absorbing)
        recorded = fill_absorbed(recorded, links.turn, spans.scheme.absorbing)
    measured = read_sojourns(used, present, spans.duration[wanted])
    place = np.flatnonzero(wanted)
    own = spans if wanted.all() else spans.take(wanted)
    aside = rows_to_set_aside(own, measured, env.states, inactive, response, used)
    if aside:
        fitted = aside.fitted.to_numpy()
        used = keep(used, fitted)
        place = place[fitted]
        measured = None if measured is None else measured[fitted]
    chained = links if order is not None else None
    fresh = None
    if estimate and estimate.fresh_start:
        fresh = linking.first_rows(frame, links, columns) if links else None
        if fresh is None:
            raise InputError(NO_UNITS)
        chained = links
    if fresh is not None or regression.autocorrelation:
        # Predictions need these columns, to find the fitted rows that came before a new one.
        known = [values for _, values in linking.order.read(frame).iloc[place].items()]
        used = gather(used, [*known, *(values for _, values in used.items())])
    spans = _chain_of(place, spans, table, estimate, chained, fresh)
    units = linking.order.unit
    unit = group_codes(linking.order.read(frame), units)[place] if units else None

    response, y = response.learn(used)
    if y.shape[1] != 1 or any((response.categories or {}).values()):
        raise InputError(f"The response must be one numeric column; got {listing(response.names)}.")
    check_response(family, y[:, 0], used.index)
    regressors, x = regressors.learn(used)
    regressors.check_rank(x, used)
    noise_terms, z = _learn_noise(noise_terms, used)
    layout = Layout(
        terms=regressors.names,
        states=env.states,
        shared=_shared_columns(regression.shared, regressors),
        noise_terms=noise_terms.names[1:] if noise_terms else (),
        noise_by_state=bool(regression.noise_by_state),
        family=family,
        inactive=_inactive(inactive, env.states, spans, measured),
        lumps=parse_jumps(regression.lumps, env.states),
        varying=columns.varying,
    )
    centre = z.mean(axis=0)
    group = read_groups(used, columns)
    if columns.blocks is not None:
        group = _blocks(table, columns, links, place)
    level = None
    if columns.varying:
        level = number_units(used[columns.varying], x, family)
        if len(units) > 1:
            warn_of_merged_units(used[columns.varying], Order(units).read(frame).iloc[place])
    rows = Rows(
        layout=layout,
        y=y[:, 0],
        x=x,
        z=z - centre,
        spans=spans,
        measured=measured,
        group=group,
    )
    rows = replace(rows, offset=_offset(regressors, used, family), level=level)
    if measured is None:
        check_ends(spans, layout, used.index)
    _check_visited(rows, used.index)
    if layout.lumps:
        check_lumps(rows)
    if estimate:
        error = estimate.error_for(spans, rows.group, recorded.take(place))
        rows = replace(rows, rate_error=error)
        source = "estimated" if error.own else "external"
    covariates = estimate.varying.covariates if estimate and estimate.varying else None
    design = Design(
        env=env,
        rates=source,
        columns=columns,
        response=response,
        regressors=regressors,
        noise=noise_terms,
        noise_centre=centre,
        data=used,
        dropped=selection.dropped,
        rows=rows,
        unit=unit,
        covariates=covariates,
        rates_fit=fit,
        links=links and links.take(place),
        order=order,
        aside=aside,
        unit_names=units,
        autocorrelated=bool(regression.autocorrelation),
    )
    if design.autocorrelated:
        check_series(design)
    return design


def _blocks(table: pd.DataFrame, columns: Columns, links: Links | None, place: Ints) -> Ints:
    """Number the blocks of the rows at `place`. As for the rates, the whole table is cut."""
    assert columns.blocks is not None
    of_table = read_blocks(read_groups(table, columns), links, len(table), columns.blocks)
    block = renumbered(of_table[place])
    if not block.any():
        raise InputError("All the rows that can be fitted lie in one block. Raise ⟦blocks=⟧.")
    if block.max() + 1 < columns.blocks:
        warn(
            f"⟦blocks={columns.blocks}⟧ asks for more blocks than these rows give, so there are "
            f"{block.max() + 1:,}."
        )
    return block


def _cut_at_dropped_rows(links: Links | None, spans: Spans, selection: Selection) -> Links | None:
    """Without times, the rows on either side of a dropped one could seem to follow each other."""
    if selection.gaps is None or (links and links.time is not None):
        return links
    links = links or links_by_position(spans, selection.gaps.series)
    return links and links.cut(selection.gaps.above, selection.gaps.above_in_series)


def _chain_of(
    place: Ints,
    spans: Spans,
    table: pd.DataFrame,
    estimate: EstimatedRates | None,
    links: Links | None,
    fresh: Mask | None,
) -> Spans:
    """Give the rows at `place` their covariates and, with `links`, their neighbours."""
    needed = np.zeros(len(spans), dtype=bool) if links is None else ~absorbed(spans, None)
    needed[place] = True
    if not needed.all():
        spans = spans.take(needed)
        table = keep(table, needed)
    if estimate and estimate.varying:
        w = estimate.varying.covariates.on(table, estimate.varying.columns)
        check_covariates(w, estimate.slope_table, table.index)
        scheme = replace(spans.scheme, slopes=estimate.slope_table)
        spans = Spans.under(scheme, spans.duration, spans.start, spans.end, w)
    if links is not None:
        turn = links.turn[needed]
        fresh = None if fresh is None else fresh[needed]
        spans = link(spans, turn, opening_shares(spans, turn), fresh)
    return spans if len(place) == len(spans) else spans.take(np.cumsum(needed)[place] - 1)


def _offset(terms: Terms, frame: pd.DataFrame, family: Family) -> Floats | None:
    """Evaluate any offset, and notice one that is on the wrong scale for the link."""
    offset = terms.offset(frame)
    if offset is not None and family.link.is_log and np.abs(offset).max() > 50:
        raise InputError(
            f"With ⟦family={family.name!r}⟧ an offset is the logarithm of an exposure, but "
            f"{listing(terms.offsets)} reaches {np.abs(offset).max():g}. Write it as in "
            "offset(np.log(beds))."
        )
    logged = [name for name in terms.offsets if "log(" in name]
    if logged and family.normal:
        warn(
            f"In the Gaussian family, {listing(logged)} is added to the drift, and does not "
            "multiply it. For an exposure, use a family with a log link, such as 'gamma', or let "
            "the terms multiply it, as in 'y ~ 0 + beds + beds:x'."
        )
    return offset


def _learn_noise(terms: Terms | None, frame: pd.DataFrame) -> tuple[Terms | None, Floats]:
    if terms is not None:
        terms, matrix = terms.learn(frame)
        if terms.names[0] != "Intercept":
            raise InputError(
                "The noise formula needs its intercept, which is σ. Remove the 0 or -1."
            )
        terms.check_rank(matrix, frame)
        if len(terms.names) > 1:
            return terms, matrix[:, 1:]
    return None, np.empty((len(frame), 0))


def _shared_columns(shared: Iterable[str] | str | None, terms: Terms) -> tuple[str, ...]:
    wanted = [shared] if isinstance(shared, str) else [] if shared is None else list(shared)
    unknown = [name for name in wanted if name not in terms.names + terms.origins]
    if unknown:
        raise InputError(
            f"⟦shared⟧ names {listing(unknown)}, which the formula lacks. "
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
    never = [layout.active[j] for j in np.flatnonzero(~visits.any(axis=0))]
    if never:
        raise InputError(
            f"No row can visit the state {listing(never)}, so nothing informs its coefficients "
            f"of {listing(layout.terms)}. Remove the state, or check the rates that lead to it."
        )
    if rows.spans.scheme.period and rows.latent:
        _check_idle_periods(rows, index)
    idle = ~visits.any(axis=1)
    if layout.silent_when_inactive and idle.any():
        raise InputError(
            f"All the time is in inactive states at {name_rows(idle, index)}, so this model gives "
            "the response no mean and no noise there. Remove those rows."
        )


def _check_idle_periods(rows: Rows, index: pd.Index) -> None:
    impossible = rows.idle & (rows.y != 0)
    if impossible.any():
        raise InputError(
            f"The response is not zero at {name_rows(impossible, index)}, where all the time is in "
            "inactive states. With ⟦period=⟧, a row's start is the state of its first period. "
            "Correct those rows, or leave out ⟦inactive=⟧."
        )
