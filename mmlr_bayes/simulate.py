"""Simulate data from the model."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mmlr_bayes._helpers.arguments import as_floats, check_count, finite_array, make_rng
from mmlr_bayes._helpers.types import Floats, Ints, Mask, Seed, State
from mmlr_bayes.chain.environment import Environment, generator_of, scheme_of, spans_of, state_index
from mmlr_bayes.chain.jumps import jump_marks, parse_jumps
from mmlr_bayes.chain.labels import UNSEEN, find_states
from mmlr_bayes.chain.paths import sample_paths
from mmlr_bayes.chain.periods import check_periods
from mmlr_bayes.chain.scheme import Ends, Scheme
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.chain.tallies import sample_tallies
from mmlr_bayes.design.layout import active_table
from mmlr_bayes.design.timeline import Timeline
from mmlr_bayes.errors import InputError, listing, name_rows, warn
from mmlr_bayes.families import choose_family
from mmlr_bayes.families.links import Link
from mmlr_bayes.formulas.terms import Terms
from mmlr_bayes.observed import read_period
from mmlr_bayes.panels import (
    as_panel,
    at_ranks,
    chained,
    lingering_scores,
    read_process,
    read_series,
)
from mmlr_bayes.tables.columns import (
    as_frame,
    column,
    gather,
    group_codes,
    has_column,
    numbers,
    quantity,
    require_complete,
)


def simulate(
    env: Environment,
    beta: ArrayLike | pd.DataFrame,
    sigma: Any,
    data: Any = None,
    *,
    n: int | None = None,
    formula: str | None = None,
    duration: ArrayLike | None = None,
    start: Any = None,
    seed: Seed = None,
    family: str = "gaussian",
    exact_entry: Iterable[State] | None = None,
    inactive: Iterable[State] | None = None,
    lumps: Mapping[Any, float] | None = None,
    power: float | None = None,
    spread: float | None = None,
    period: float | None = None,
    unit: Hashable | None = None,
    autocorrelation: tuple[float, float] | None = None,
) -> pd.DataFrame:
    """Simulate rows, with their true sojourns.

    Parameters
    ----------
    env : Environment
    beta : array or DataFrame of shape (terms, states)
        A DataFrame is matched to the terms and states by its labels.
    sigma : float, array or mapping
        The noise over one unit of time: one number, one for each row, ``{state: number}``,
        or an array of shape (rows, states).
    data : DataFrame, optional
        The regressors, and optionally ``duration`` and ``start`` columns. Without it there are
        `n` rows of standard normal regressors ``x1``, ``x2``, ...
    n : int, optional
        The number of rows when there is no `data`; 100 by default.
    formula : str, optional
        As for `Model`. By default the response is ``y``, and the terms are an intercept and the
        other columns of `data`.
    duration : float or array, optional
        By default the ``duration`` column, or else exponential with a mean of two stays.
    start : state or sequence of states, optional
        By default the ``start`` column. A missing start is drawn from the stationary distribution.
    seed : int or numpy.random.Generator, optional
    family : str
        As for `Model`. Under a log link `beta` is on the log scale, and Poisson counts
        ignore `sigma`.
    exact_entry : list of states, optional
        A row stops when it enters one of these, and so is shorter than its `duration`.
    inactive : list of states, optional
        As for `Model`. `beta`, and a `sigma` by state, may leave them out. In one that is never
        left, the noise stops too.
    lumps : dict, optional
        The amount at each jump ``(from, to)`` or entry to a state, such as ``{"dead": 15}``. It is
        in the units of the response, whatever the family.
    power : float, optional
        The Tweedie family's power; 1.5 by default.
    spread : float, optional
        The standard deviation of the levels, for a `formula` that has ``(1 | id)``.
    period : float, optional
        As for `Model`. Default durations are rounded up to whole periods. A chain of
        probabilities has its own.
    unit : column name, optional
        Each unit's rows follow each other along one path, in the order of `data`. Only the start of
        its first row is read, and any rows after an exact entry that ends everything are left out.
    autocorrelation : (share, time_scale), optional
        With `unit`, let what a row leaves unexplained linger, as in `Fit.autocorrelation`.

    Returns
    -------
    DataFrame
        The response, the regressors, ``duration``, ``start``, ``end``, and ``sojourn_<state>``
        for each state. With a `spread`, ``level_<id>`` has each row's true level. With a `unit`,
        ``time`` has the time at which each row starts, unless `data` has that column.

    Examples
    --------
    >>> import mmlr_bayes as mb
    >>> env = mb.Environment({("dry", "wet"): 0.3, ("wet", "dry"): 0.5})
    >>> rows = mb.simulate(env, [[1, 6]], 0.5, n=2, duration=4, start="dry", seed=1)
    >>> list(rows)
    ['y', 'duration', 'start', 'end', 'sojourn_dry', 'sojourn_wet']
    >>> panel = mb.simulate(env, [[1, 6]], 0.5, {"id": [1, 1, 2, 2]}, duration=3, unit="id")
    >>> panel["time"].tolist(), panel["start"][1] == panel["end"][0]
    ([0.0, 3.0, 0.0, 3.0], True)
    """
    generator = generator_of(env)
    rng = make_rng(seed)
    chosen = choose_family(family, power)
    marks, amounts = _lumps(lumps, env, chosen.link)
    period = read_period(period, None, exact_entry, env)
    scheme = replace(scheme_of(env), period=period)
    frame = _regressors(data, n, beta, rng)
    outputs = _outputs(env)
    series = read_series(frame, unit)
    process = read_process(autocorrelation, unit)
    if formula is None:
        unread = [] if unit is None else [unit, "time"]
        formula = default_formula(frame.drop(columns=unread, errors="ignore"), env)
    response = Terms.parse(formula, "lhs", frame).columns
    if len(response) != 1 or formula.partition("~")[0].strip(" `") != response[0]:
        raise InputError("To simulate, the formula's response must be a plain name, such as y.")
    terms = Terms.parse(formula, "rhs", frame)
    used = gather(frame, terms.read(frame))
    require_complete(used, "Fill them in.")
    terms, x = terms.learn(used)
    known = terms.offset(used)
    offset = 0 if known is None else known[:, None]
    levels = _levels(frame, terms.varying, spread, rng)
    offset = sum((level[:, None] for level in levels.values()), offset)
    exact = np.array(find_states("exact_entry", exact_entry, env.states), dtype=int)
    live = np.ones(len(generator), dtype=bool)
    drift = np.zeros((len(frame), len(generator)))
    live[list(find_states("inactive", inactive, env.states))] = False
    live[exact[generator[exact, exact] == 0]] = False
    with np.errstate(over="ignore"):
        table = active_table(beta, terms.names, env.states, live)
        drift[:, live] = chosen.link.inverse(x @ table + offset)
    huge = (drift > 1e15).any(axis=1)
    if chosen.link.is_log and huge.any():
        raise InputError(
            f"The drift passes 1e15 at {name_rows(huge, frame.index)}. With ⟦family={family!r}⟧, "
            "beta is on the log scale."
        )

    if duration is None and has_column(frame, "duration"):
        duration = numbers(quantity(frame, "duration", "the duration"))
    elif duration is None:
        duration = rng.exponential(2 / (-np.diag(generator).mean() or 1), len(frame))
        duration = np.ceil(duration / period) * period if period else duration
    if start is None and has_column(frame, "start"):
        start = column(frame, "start", "the start state")
    spans = spans_of(env, duration, start, None, len(frame))
    if len(spans) != len(frame):
        raise InputError(f"duration and start describe {len(spans)} rows, but data has one.")
    if period:
        check_periods(spans.duration, period, frame.index)
    first = spans.start.copy()
    unseen = first == UNSEEN
    if unseen.any():
        shares = env.stationary.to_numpy().copy()
        if shares[exact].sum() < 1 - 1e-9 and len(exact):  # Rows begin in the other states.
            shares[exact] = 0
        first[unseen] = rng.choice(len(generator), unseen.sum(), p=shares / shares.sum())
    ended = np.isin(np.arange(len(generator)), exact) & (np.diag(generator) == 0)
    over = ended[first] & ~pd.Series(series).duplicated().to_numpy()
    if over.any():
        raise InputError(
            f"The start is an absorbing state of ⟦exact_entry⟧ at {name_rows(over, frame.index)}. "
            "Give ⟦start=⟧ the states in which rows can begin."
        )
    walk = partial(_walk, scheme, spans.duration, exact=exact, marks=marks, rng=rng)
    if unit is None:
        sojourns, counts, last = walk(first)
    else:
        first, sojourns, counts, last = chained(walk, first, series, len(generator))
    kept = ~ended[first]
    duration = np.where(np.isin(last, exact), sojourns.sum(axis=1), spans.duration)
    stayed = kept & np.isin(last, exact) & (duration >= spans.duration * (1 - 1e-12))
    if stayed.any():
        warn(
            f"The chain never left its ⟦exact_entry⟧ start at {name_rows(stayed, frame.index)}. A "
            "model would take that end for a new entry. Make those rows longer, or give their ends "
            "a label of their own and name it in ⟦censored=⟧."
        )
    noise = _noise(sigma if chosen.has_sigma else 0, env, len(frame), live)
    if not chosen.normal and np.ptp(noise, axis=1).any():
        raise InputError(f"⟦family={family!r}⟧ has one sigma for all states.")

    def respond(rows: Any, tallies: Floats) -> Floats:
        time = tallies[..., : len(generator)]
        mean = (drift[rows] * time).sum(axis=-1) + tallies[..., len(generator) :] @ amounts
        noisy = time * (live | (np.diag(generator) < 0)) if chosen.normal else duration[rows, None]
        return chosen.draw(rng, mean, noise[rows], noisy)

    tallies = np.hstack([sojourns, counts])
    y = respond(slice(None), tallies)
    timeline = Timeline.in_table_order(series, duration)
    if process.share:
        scheme = replace(scheme, ends=Ends(exact=tuple(exact.tolist())))
        scores = lingering_scores(timeline, process, rng)
        for rows in np.array_split(np.flatnonzero(kept & ~stayed), 1 + len(frame) // 1000):
            part = Spans.under(scheme, duration[rows], first[rows], last[rows])
            y[rows], tallies[rows] = at_ranks(
                part, marks, partial(respond, rows), scores[rows], rng
            )
    y = y.astype(np.int64) if chosen.discrete else y

    labels = state_index(env.states)
    values = [duration, labels[first].array, labels[last].array, *tallies.T[: len(generator)]]
    result = frame.drop(columns=[response[0], *outputs], errors="ignore")
    result.insert(0, response[0], y)
    result = result.assign(**dict(zip(outputs, values, strict=True)), **levels)
    return result if unit is None else as_panel(result, unit, timeline.begin)[kept]


def _levels(
    frame: pd.DataFrame, name: str | None, spread: float | None, rng: np.random.Generator
) -> dict[str, Floats]:
    if name is None and spread is None:
        return {}
    if name is None or spread is None:
        raise InputError(
            "To simulate levels, give both ⟦spread=⟧ and a ⟦formula=⟧ such as 'y ~ x + (1 | id)', "
            "with data that have that column."
        )
    sd = finite_array("spread", spread, ())
    if sd < 0:
        raise InputError("⟦spread⟧ must not be negative.")
    used = gather(frame, [column(frame, name, "the levels")])
    require_complete(used, "Fill them in.")
    codes = group_codes(used, [name])
    return {f"level_{name}": sd * rng.standard_normal(codes.max(initial=0) + 1)[codes]}


def _walk(
    scheme: Scheme,
    duration: Floats,
    first: Ints,
    exact: Ints,
    marks: Floats,
    rng: np.random.Generator,
) -> tuple[Floats, Floats, Ints]:
    """Draw sojourns, counts and ends. An exact entry leads to a copy of its state."""
    generator = scheme.generator
    m = len(generator)
    stopped = np.pad(generator, (0, len(exact)))
    stopped[:m, m:] = np.maximum(generator[:, exact], 0)
    stopped[:m, exact] = np.minimum(generator[:, exact], 0)
    spans = Spans.under(
        replace(scheme, generator=stopped), duration, first, np.full(len(first), UNSEEN)
    )
    states = np.append(np.arange(m), exact)
    if len(marks) or scheme.period:
        tallies, last = sample_tallies(spans, marks[:, states][:, :, states], rng)
    else:
        tallies, last = sample_paths(spans, rng)
    return tallies[0, :, :m], tallies[0, :, len(states) :], states[last[0]]


def _lumps(lumps: Any, env: Environment, link: Link) -> tuple[Floats, Floats]:
    lumps = {} if lumps is None else lumps
    if not isinstance(lumps, Mapping):
        raise InputError("To simulate, lumps gives each amount: {('well', 'ill'): 5, 'dead': 15}.")
    amounts = finite_array("lumps", list(lumps.values()), (len(lumps),))
    if (amounts < link.least_drift).any():
        raise InputError("Only the Gaussian family can have a negative lump.")
    return jump_marks(parse_jumps(list(lumps), env.states), len(env.states)), amounts


def _outputs(env: Environment) -> list[str]:
    return ["duration", "start", "end", *(f"sojourn_{state}" for state in env.states)]


def default_formula(frame: pd.DataFrame, env: Environment) -> str:
    """Regress `y` on an intercept and every column that simulation does not write."""
    names = [f"`{name}`" for name in frame.columns if name not in ["y", *_outputs(env)]]
    return " + ".join(["y ~ 1", *names])


def _regressors(data: Any, n: int | None, beta: Any, rng: np.random.Generator) -> pd.DataFrame:
    if data is not None:
        if n is not None:
            raise InputError("Give data or n, not both: the data set the number of rows.")
        return as_frame(data)
    n = 100 if n is None else n
    check_count("n", n)
    if isinstance(beta, pd.DataFrame) and beta.index.inferred_type == "string":
        names = [name for name in beta.index if name != "Intercept"]
    else:
        names = [f"x{k}" for k in range(1, len(np.atleast_2d(as_floats("beta", beta))))]
    return pd.DataFrame(rng.standard_normal((n, len(names))), columns=names)


def _noise(sigma: Any, env: Environment, n: int, live: Mask) -> Floats:
    # A fit's σ by state is a Series whose index is named "state".
    if isinstance(sigma, pd.Series) and sigma.index.name == "state":
        sigma = sigma.to_dict()
    if isinstance(sigma, dict):
        sigma = sigma | {env.states[j]: 0 for j in np.flatnonzero(~live)}
        if set(sigma) != set(env.states):
            raise InputError(f"sigma must have a value for each state: {listing(env.states, 20)}.")
        sigma = [[sigma[state] for state in env.states]]
    values = as_floats("sigma", sigma)
    if values.ndim == 1 and len(values) not in (1, n):
        raise InputError(
            f"sigma has {len(values)} values for {n} rows. For one a state, give {{state: value}}."
        )
    values = finite_array(
        "sigma", values[:, None] if values.ndim == 1 else values, (n, len(env.states))
    )
    if (values < 0).any():
        raise InputError("⟦sigma⟧ must not be negative.")
    return values
