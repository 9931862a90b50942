"""Predict stretches from their first starts alone, by a fit that has not seen them."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.threads import thread_map
from mmlr_bayes._helpers.types import Floats, Mask
from mmlr_bayes.chain.ahead import ChainDraws
from mmlr_bayes.chain.paths import check_path_length
from mmlr_bayes.design.design import Design
from mmlr_bayes.design.draws import Draws
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.errors import InputError, listing
from mmlr_bayes.estimators.level_draws import LevelSource
from mmlr_bayes.held_out.scores import score_draws
from mmlr_bayes.held_out.split import Stretches
from mmlr_bayes.likelihood.sojourns import BLOCK_DRAWS, simulate_response


class Refit(NamedTuple):
    """A fit without some rows, as flat draws with their levels and their chains."""

    design: Design
    draws: Draws
    levels: LevelSource
    chains: ChainDraws


def predictable(design: Design, data: pd.DataFrame, held: Stretches) -> tuple[Mask, str]:
    """Mark the stretches that a fit can predict, and name what it lacks for the others."""
    formulas = design.regressors, design.noise, design.covariates and design.covariates.terms
    names = dict.fromkeys(name for terms in formulas if terms for name in terms.columns)
    labels = {name for terms in formulas if terms for name in terms.labels}
    kept = np.ones(len(held.first), dtype=bool)
    lacking = []

    def leave_out(strange: Mask, what: str) -> None:
        strange = held.total(strange) > 0
        if strange.any():
            kept[strange] = False
            lacking.append(what)

    def refused() -> bool:
        try:
            if kept.any():
                _read(design, data, held.take(kept))
        except InputError:
            return True
        return False

    start = design.columns.start
    if start in data and refused():
        values = data[start].iloc[held.first.repeat(np.diff(held.bounds))]
        known = pd.concat([design.data[n] for n in design.columns[1:3] if n in design.data])
        new = values.notna() & ~values.isin(known)
        leave_out(new.to_numpy(), f"the state {listing(values[new].unique())}")
    # Numbers come last, as only some terms, such as splines, refuse one beyond their range.
    for name in sorted(names, key=lambda name: name not in labels):
        if not refused():
            break
        values = data[name].iloc[held.rows]
        known = design.data[name]
        if name in labels or known.dtype.kind not in "ifmM":
            new = ~values.isin(known)
        else:
            new = ~values.between(known.min(), known.max())
        leave_out(new.to_numpy(), f"{name!r} at {listing(values[new].unique(), 3)}")
    return kept, " and ".join(lacking)


def _read(design: Design, data: pd.DataFrame, held: Stretches) -> Rows:
    """Validate the rows. Each takes its stretch's start, and forgets the rest of its path."""
    frame = data.iloc[held.rows]
    columns = design.columns
    if design.rates != "none":
        read = {*design.regressors.columns, *(design.noise.columns if design.noise else ())}
        hidden = [name for name in (columns.end, *columns.sojourns) if name not in read]
        frame = frame.drop(columns=hidden, errors="ignore")
        if columns.start in frame and columns.start not in read:
            firsts = held.first.repeat(np.diff(held.bounds))
            frame[columns.start] = data[columns.start].iloc[firsts].array
    return design.new_rows(frame)[0]


def predict_stretches(
    refit: Refit,
    data: pd.DataFrame,
    held: Stretches,
    y: Floats,
    rng: np.random.Generator,
    *,
    fresh: Mask,
    single: bool,
    prob: float,
) -> tuple[pd.DataFrame, Floats]:
    """Score each stretch's total `y`, and give its chance of ending in each state.

    Those that are `fresh` begin as a stay does. With `single`, each stretch is one row.
    """
    design = refit.design
    rows = _read(design, data, held)
    if rows.latent:
        check_path_length(rows.spans, len(refit.draws))
    block = held.bounds[:-1] // max(BLOCK_DRAWS // len(refit.draws), 1)
    heads = np.flatnonzero(np.diff(block, prepend=-1)).tolist()

    def work(job: tuple[int, int, np.random.Generator]) -> tuple[pd.DataFrame, Floats]:
        begin, end, rng = job
        inside = slice(held.bounds[begin], held.bounds[end])
        bounds = held.bounds[begin : end + 1] - inside.start
        some = Stretches(held.rows[inside], bounds, held.length[inside])
        part = rows.take(inside)
        draws = refit.levels.for_rows(part, refit.draws, rng)
        if design.rates == "none":
            mean = draws.mean(part)
            values = simulate_response(part, draws, rng)
            ends = np.full((end - begin, part.spans.n_states), np.nan)
        else:
            mean, values, ends = _simulate(
                part, some, draws, refit.chains, single, fresh[begin:end], rng
            )
        table = score_draws(y[begin:end], some.total(values), prob, rng)
        return table.assign(mean=some.total(mean.mean(axis=0))), ends

    jobs = zip(heads, [*heads[1:], len(block)], rng.spawn(len(heads)), strict=True)
    tables, ends = zip(*thread_map(work, jobs), strict=True)
    return pd.concat(tables, ignore_index=True), np.concatenate(ends)


def _simulate(
    rows: Rows,
    held: Stretches,
    draws: Draws,
    chains: ChainDraws,
    single: bool,
    fresh: Mask,
    rng: np.random.Generator,
) -> tuple[Floats, Floats, Floats]:
    """Return each row's mean given its path and its response, by draw, and the ends' chances."""
    layout = rows.layout
    spans = rows.spans
    m = spans.n_states
    # A single row ends at any exact entry, but a stretch goes on into its next row.
    stops = [j for j in spans.scheme.ends.exact if single or j in spans.scheme.absorbing]
    w = np.empty((len(rows), 0)) if spans.w is None else spans.w
    heads = held.bounds[:-1]
    time, paid, last = chains.walk(
        chances=chains.first(spans.start[heads], w[heads], fresh),
        w=w,
        bounds=held.bounds,
        lengths=held.length,
        stops=np.isin(np.arange(m), stops),
        lumps=np.tensordot(rows.lumps(draws.theta), layout.marks, 1),
        rng=rng,
    )
    mean = np.einsum("dnm,dnm->dn", draws.drift(rows), time) + paid
    noisy = time[..., rows.noisy]
    noisy = noisy if layout.noise_by_state else noisy.sum(axis=2, keepdims=True)
    values = layout.family.draw(rng, mean, rows.sigma(draws.theta), noisy)
    return mean, values, (last[..., None] == np.arange(m)).mean(axis=0)
