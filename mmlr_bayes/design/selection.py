"""Choose the columns and the rows that a model reads, before anything is estimated."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.types import Ints, Mask, State
from mmlr_bayes.chain.environment import Environment, generator_of
from mmlr_bayes.chain.periods import check_periods
from mmlr_bayes.chain.validation import check_durations
from mmlr_bayes.design.units import require_units
from mmlr_bayes.errors import InputError, listing
from mmlr_bayes.families import choose_family
from mmlr_bayes.families.family import Family
from mmlr_bayes.formulas.terms import Terms
from mmlr_bayes.observed import Columns, read_period, select
from mmlr_bayes.options import Observation, RatesModel, Regression
from mmlr_bayes.order.linking import Linking
from mmlr_bayes.order.links import Order
from mmlr_bayes.rates.formulas import Formulas
from mmlr_bayes.rates.rates_fit import RatesFit, estimate_of
from mmlr_bayes.tables.columns import gather, group_codes, lengths_of_time, require_complete
from mmlr_bayes.tables.ids import warn_of_twins
from mmlr_bayes.tables.plain import plain_column


class Gaps(NamedTuple):
    """For each row that is left: its series, and the dropped rows above it, in all and in that."""

    series: Ints
    above: Ints
    above_in_series: Ints

    @classmethod
    def of(cls, series: pd.DataFrame, kept: Mask) -> "Gaps":
        """Count them, given the columns that name a row's series."""
        codes = group_codes(series, series.columns)
        dropped = pd.Series(~kept)
        counts = codes, dropped.cumsum(), dropped.groupby(codes).cumsum()
        return cls(*(np.asarray(count)[kept] for count in counts))


class Selection(NamedTuple):
    """`frame` has the user's rows whose chain is read, and `table` the columns read from them.

    Those that are `wanted` are fitted. `present` is the `columns` that these rows have.
    """

    family: Family
    formulas: tuple[Terms, Terms, Terms | None]
    columns: Columns
    present: Columns
    linking: Linking
    frame: pd.DataFrame
    table: pd.DataFrame
    wanted: Mask
    dropped: int
    lacks_rates: bool
    period: float | None
    gaps: Gaps | None


def select_rows(
    frame: pd.DataFrame,
    seen: Observation,
    regression: Regression,
    rates: Environment | RatesFit | RatesModel | None,
) -> Selection:
    """`rates` is a `RatesModel` if they are still to be estimated, and None if none are needed."""
    family = choose_family(regression.family, regression.power)
    noise = regression.noise
    _check_noise_options(family, noise, regression.noise_by_state)
    response = Terms.parse(regression.formula, "lhs", frame)
    regressors = Terms.parse(regression.formula, "rhs", frame)
    formulas = response, regressors, None if noise is None else Terms.parse(noise, "noise", frame)
    env = None
    of_rates = None
    phases = None
    inherited = None
    if isinstance(rates, RatesModel):
        parsed = Formulas.parse(rates.covariates, frame)
        of_rates = parsed and parsed.terms
        phases = rates.phases
    elif isinstance(rates, RatesFit):
        env = rates.environment
        estimate = estimate_of(rates)
        inherited = estimate.order
        of_rates = estimate.varying.covariates.terms if estimate.varying else None
    else:
        env = rates
    sojourns = regression.sojourns
    columns = with_sojourns(Columns.of(seen), env, sojourns)
    single = env is not None and len(generator_of(env)) == 1
    if single or rates is None:
        # Without rates, only the count of a lump at an exact entry needs the end.
        needs_end = regression.lumps is not None and not single
        columns = columns._replace(start=None, end=columns.end if needs_end else None)
    columns = columns._replace(varying=regressors.varying)
    # With measured sojourns the ends are optional here, but new rows may still have them.
    present = columns.present_in(frame) if sojourns else columns
    table, required = select(frame, present, [*formulas, of_rates])
    linking = Linking.of(frame, seen, phases, inherited)
    wanted, known = np.ones((2, len(frame)), dtype=bool)
    units = Order(linking.order.unit).read(frame)
    others = [*filter(None, [columns.varying]), *columns.groups]
    warn_of_twins([*(values for _, values in units.items()), *(table[name] for name in others)])
    gaps = None
    if regression.dropna:
        wanted = table[required].notna().all(axis=1).to_numpy()
        known = wanted
        if linking.asked:  # A row without a response still has its ends for its neighbours.
            read = of_rates.columns if of_rates else ()
            needed = table[list(dict.fromkeys([columns.duration, *columns.groups, *read]))]
            parts = (part.notna().all(axis=1) for part in (needed, linking.order.read(frame)))
            known = np.logical_and(*map(np.asarray, parts))
        if not known.all():
            series = [columns.varying] if columns.varying else list(columns.groups)
            gaps = Gaps.of(units if linking.order.unit else table[series], known)
        frame = frame[known]
        table = keep(table, known)
        wanted = wanted[known]
    else:
        remedy = "Fill them in, or pass ⟦dropna=True⟧ to leave those rows out."
        require_complete(table[required], remedy)
    if not wanted.any():
        raise InputError("The data have no complete rows to fit.")
    if columns.varying:
        require_units(table[columns.varying][wanted])
    lacks_rates = isinstance(rates, RatesModel)
    period = read_period(seen.period, seen.time_unit, seen.exact_entry, env)
    if period:  # This is known before the rates are estimated, which may take a while.
        lengths = lengths_of_time(table[columns.duration], columns.time_unit)
        check_durations(f"Column {columns.duration!r}", lengths, table.index)
        check_periods(lengths, period, table.index)
    return Selection(
        family=family,
        formulas=formulas,
        columns=columns,
        present=present,
        linking=linking,
        frame=frame,
        table=table,
        wanted=wanted,
        dropped=len(known) - int(wanted.sum()),
        lacks_rates=lacks_rates,
        period=period,
        gaps=gaps,
    )


def keep(used: pd.DataFrame, rows: Mask) -> pd.DataFrame:
    """Select rows. Without its gaps, a column may take a plainer type."""
    if rows.all():
        return used
    kept = used[rows]
    return gather(kept, (plain_column(values) for _, values in kept.items()))


def _check_noise_options(family: Family, noise: str | None, by_state: bool) -> None:
    if not family.has_sigma and (noise is not None or by_state):
        raise InputError(
            f"⟦family={family.name!r}⟧ has no σ for a noise option to act on. Use "
            "⟦family='negative_binomial'⟧ with ⟦noise=⟧."
        )
    if by_state and not family.normal:
        raise InputError(
            f"⟦noise_by_state=True⟧ is not built for ⟦family={family.name!r}⟧, whose noise grows "
            "with the drift already. Use ⟦noise=⟧."
        )


def with_sojourns(
    columns: Columns,
    env: Environment | None,
    sojourns: Mapping[State, Hashable] | None,
) -> Columns:
    """Name the columns of any measured sojourns, in the order of the states."""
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
    return columns
