"""A model's specification and its training rows, validated once."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.numerics import one_of_each
from mmlr_bayes._helpers.types import Floats, Ints
from mmlr_bayes.chain.environment import Environment
from mmlr_bayes.chain.labels import UNSEEN
from mmlr_bayes.chain.rate_law import are_slopes, listed_rates
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.chain.validation import FIND_START, check_durations, check_possible, missing_start
from mmlr_bayes.design.absorbed import Aside
from mmlr_bayes.design.layout import Layout
from mmlr_bayes.design.rows import Rows
from mmlr_bayes.design.timeline import Timeline
from mmlr_bayes.errors import InputError, listing, name_rows, warn
from mmlr_bayes.families.gaussian import Gaussian
from mmlr_bayes.formulas.covariates import Covariates
from mmlr_bayes.formulas.rowwise import why_not_rowwise
from mmlr_bayes.formulas.terms import Terms
from mmlr_bayes.observed import Columns
from mmlr_bayes.order.links import Links, Order, links_by_position
from mmlr_bayes.rates.estimated import EstimatedRates
from mmlr_bayes.rates.rates_fit import RatesFit, estimate_of
from mmlr_bayes.tables.columns import (
    as_frame,
    gather,
    group_codes,
    has_column,
    lengths_of_time,
    quantity,
    require_complete,
)
from mmlr_bayes.tables.conforming import conform


@dataclass(frozen=True, eq=False)
class Design:
    """Everything about a model but its priors.

    `data` holds the columns used, on the rows kept. `rates` is "given", "estimated" (from these
    rows), "external" (estimated from others), or "none" when measured sojourns made them needless.
    `unit` numbers the rows' units, by the columns `unit_names`, and `links` says which row follows
    which, if those are known. `order` is None unless the fit lets rows inform their neighbours.
    With `multiplies`, the formula's offset is the log of a factor on a linear drift, and is part of
    the rows' `x`. `aside` has any rows after a death, which are not among the `rows` or in `data`.
    If it is `autocorrelated`, `data` also has the columns of the units and the times.
    """

    env: Environment
    rates: str
    columns: Columns
    response: Terms
    regressors: Terms
    noise: Terms | None
    noise_centre: Floats
    data: pd.DataFrame
    dropped: int
    rows: Rows
    unit: Ints | None = None
    covariates: Covariates | None = None
    rates_fit: RatesFit | None = None
    links: Links | None = None
    order: Order | None = None
    multiplies: bool = False
    aside: Aside | None = None
    unit_names: tuple[Hashable, ...] = ()
    autocorrelated: bool = False

    @property
    def layout(self) -> Layout:
        """The model's parameters."""
        return self.rows.layout

    @property
    def rates_estimate(self) -> EstimatedRates | None:
        """What stands behind the `rates_fit`."""
        return estimate_of(self.rates_fit) if self.rates_fit else None

    @property
    def coords(self) -> dict[str, Any]:
        """Labels for the dimensions of draws."""
        coords = {dim: _coordinate(labels) for dim, labels in self.layout.labels.items() if labels}
        law = self.rows.rate_law
        if law:
            states = self.layout.states
            terms = self.covariates.terms.names if self.covariates else ()
            pairs, _ = listed_rates(self.rows.spans.scheme, law, law.centre)
            coords["transition"] = [f"{states[i]} -> {states[j]}" for i, j in pairs]
            sloped = law.cells[are_slopes(law.cells)]
            coords["slope"] = [f"{terms[k]}: {states[i]} -> {states[j]}" for k, i, j in sloped]
        if self.layout.varying:
            coords[self.layout.unit_axis] = _coordinate(self.unit_labels.tolist())
        return {**coords, "obs": self.obs}

    @cached_property
    def unit_labels(self) -> pd.Index:
        """The labels of the units that have levels, in the order of their numbers."""
        assert self.rows.level is not None
        labels = self.data[self.layout.varying].iloc[one_of_each(self.rows.level)]
        return pd.Index(labels.tolist(), name=self.layout.varying, tupleize_cols=False)

    @cached_property
    def obs(self) -> pd.Index:
        """The rows' labels in xarray: the data's index where that can serve."""
        return row_labels(self.data.index)

    def positions(self, labels: Any) -> Ints:
        """Find one row, or several, by their labels in `obs`."""
        obs = self.obs
        wanted = list(labels) if pd.api.types.is_list_like(labels) else [labels]
        unknown = [label for label in wanted if label not in obs]
        if unknown:
            raise InputError(f"There is no row {listing(unknown)}. The rows are {listing(obs)}.")
        return np.asarray(obs.get_indexer(pd.Index(wanted)))

    @cached_property
    def turn(self) -> Ints | None:
        """Each row's turn, if there are links or the table shows itself to be in order."""
        rows = self.rows
        links = self.links or links_by_position(
            rows.spans, self.unit, rows.level, self.named_groups
        )
        return links.turn if links and links.pairs else None

    @property
    def series_columns(self) -> tuple[Hashable, ...]:
        """The units' columns. Levels or groups stand in, unless times put all rows in one order."""
        if self.unit is not None:
            return self.unit_names
        if self.links and self.links.time is not None:
            return ()
        return (self.layout.varying,) if self.layout.varying else self.columns.groups

    @cached_property
    def pace(self) -> float:
        """How far the links' times advance in a unit of the durations."""
        if not self.links:
            return 1.0
        in_seconds = self.links.clock is not None and not self.columns.time_unit
        return self.links.pace(self.rows.duration, across_gaps=in_seconds)

    @cached_property
    def timeline(self) -> Timeline | None:
        """When each row happens, if the rows' order is known."""
        if self.links is None and self.turn is None:
            return None
        duration = self.rows.duration
        series = group_codes(self.data, self.series_columns) if self.unit is None else self.unit
        if self.links is None or self.links.time is None:
            return Timeline.in_table_order(series, duration)
        return Timeline(series=series, begin=self.links.time / self.pace, duration=duration)

    @cached_property
    def named_groups(self) -> Ints | None:
        """Number the groups that the user's columns name, before any are joined into blocks."""
        if self.columns.blocks is None:
            return self.rows.group
        return group_codes(self.data, self.columns.groups) if self.columns.groups else None

    @property
    def sides(self) -> list[Terms]:
        """The terms of the drifts, and those of the rates if they have any."""
        return [self.regressors, *([self.covariates.terms] if self.covariates else [])]

    @property
    def dated(self) -> list[str]:
        """The columns that those terms take as dates."""
        return sorted({name for side in self.sides for name in side.dated})

    @property
    def groups_in_words(self) -> str:
        """What the rows' groups are, as a plural noun."""
        names = listing(self.columns.groups)
        if self.columns.blocks is None:
            return f"groups by {names}"
        return f"blocks of {names}" if names else "blocks of rows"

    @property
    def grouped_by_level(self) -> bool:
        """Whether the groups are the units that have levels, as they are by default."""
        return self.columns.groups == (self.layout.varying,) and self.columns.blocks is None

    @property
    def fresh_start(self) -> bool:
        """Whether each unit is first seen as a stay begins."""
        runs = self.rows.spans.runs
        return bool(runs and runs.fresh is not None)

    def as_linear(self) -> Design:
        """The same rows under the paper's model."""
        if self.layout.family.normal:
            return self
        rows = replace(self.rows, layout=replace(self.layout, family=Gaussian()), offset=None)
        offset = self.rows.offset
        if offset is not None:
            rows = replace(rows, x=rows.x * np.exp(offset)[:, None])
        return replace(self, rows=rows, multiplies=offset is not None)

    def describe(self) -> str:
        """Say in a line what was fitted."""
        layout = self.layout
        family = layout.family
        facts = [f"{len(self.rows):,} rows", f"states {listing(layout.states, 12)}"]
        spans = self.rows.spans
        ends_seen = spans.scheme.ends
        starts, ends = np.sum([spans.start == UNSEEN, spans.end == UNSEEN], axis=1)
        groups = 0 if self.rows.group is None else int(self.rows.group.max()) + 1
        units = 0 if self.rows.level is None else len(self.unit_labels)
        chain = "probabilities" if spans.scheme.discrete else "rates"
        sloped = "log odds" if spans.scheme.discrete else "log rates"
        optional = {
            f"{family.name} family, with coefficients on the log scale": family.link.is_log,
            f"power {family.power or 0:g}": family.power,
            f"lumps at {listing(layout.lump_labels, 12)}": layout.lumps,
            f"{starts:,} without a start": starts and self.rows.latent,
            f"{ends:,} without an end": ends and self.rows.latent,
            f"{self.dropped:,} rows with missing values dropped": self.dropped,
            f"levels for {units:,} units by {layout.varying!r}": units,
            f"{groups:,} {self.groups_in_words}": groups and not self.grouped_by_level,
            f"{chain} estimated from these rows": self.rates == "estimated",
            f"{chain} estimated from other rows": self.rates == "external",
            f"periods of {spans.scheme.period or 0:g}": spans.scheme.period,
            "stays with two phases": spans.scheme.shapes is not None and self.rows.latent,
            "units first seen as a stay begins": self.fresh_start,
            f"{sloped} {self.covariates and self.covariates.terms.formula}": self.covariates,
            f"exact entry to {listing(layout.states[j] for j in ends_seen.exact)}": ends_seen.exact,
            f"{(spans.end >= spans.n_states).sum():,} censored ends": ends_seen.censored,
            f"inactive: {listing(layout.inactive)}": layout.inactive,
            "sojourns measured": self.columns.sojourns,
            f"shared: {', '.join(layout.shared)}": layout.shared,
            f"log sigma {self.noise.formula if self.noise else ''}": self.noise,
            "sigma by state": layout.noise_by_state,
            "autocorrelation in the predictions": self.autocorrelated,
        }
        return "; ".join(facts + [text for text, applies in optional.items() if applies]) + "."

    def rare_category(self, tied: Sequence[str]) -> str | None:
        """Name a category whose few rows are why the coefficients `tied` cannot be told apart."""
        layout = self.layout
        hit = map(any, np.isin(layout.names, tied)[layout.cells])
        own = [term for term in compress(layout.terms, hit) if term not in layout.shared]
        found = self.regressors.rare_category(self.data, own, len(layout.active))
        return found and f"{found} A term listed in ⟦shared=⟧ needs one coefficient for all states."

    def check_time_unit(self, durations: pd.Series) -> None:
        """The usual remedy, `time_unit`, is an option of the model and not of a prediction."""
        if self.columns.time_unit is None and durations.dtype.kind == "m":
            raise InputError(
                f"Column {durations.name!r} holds time spans, but the model was fitted to plain "
                "numbers. Give the new durations as numbers, in the same unit of time."
            )

    def weighted_regressors(self, data: Any) -> tuple[Floats, Floats | None, Floats | None]:
        """Return the regressors, any durations to average them by, and any offset."""
        if data is None:
            return self.rows.x, self.rows.duration, self.rows.offset
        frame = as_frame(data)
        name = self.columns.duration
        weights = None
        used = gather(frame, self.regressors.read(frame))
        require_complete(used, "Fill them in or remove those rows.")
        if not len(used):
            raise InputError("There are no rows to average over.")
        if has_column(frame, name):
            durations = quantity(frame, name, "the duration")
            self.check_time_unit(durations)
            weights = lengths_of_time(durations, self.columns.time_unit)
            check_durations(f"Column {name!r}", weights, frame.index, zero=bool(weights.any()))
        x, offset = self.regressors_on(used)
        return x, weights, offset

    def regressors_on(self, used: pd.DataFrame) -> tuple[Floats, Floats | None]:
        """Evaluate the drifts' formula on other rows: its terms, and any offset."""
        frame = self.conformed(used, self.regressors.columns)
        x = self.regressors.matrix(frame)
        offset = self.regressors.offset(frame)
        if offset is not None and self.multiplies:
            return x * np.exp(offset)[:, None], None
        return x, offset

    def matrix(self, terms: Terms, used: pd.DataFrame) -> Floats:
        """Evaluate one of the formulas on other rows than the training ones."""
        return terms.matrix(self.conformed(used, terms.columns))

    def conformed(self, used: pd.DataFrame, names: Iterable[Hashable]) -> pd.DataFrame:
        """Copy some columns of other rows, in the types that they had in training."""
        if self._not_rowwise:
            raise InputError(self._not_rowwise)
        conformed = [conform(used, name, self.data[name]).rename(name) for name in names]
        return gather(used, conformed)

    @cached_property
    def _not_rowwise(self) -> str | None:
        """A term such as ``I(x - x.mean())`` would silently mean something else on new rows."""
        sides = filter(None, (self.regressors, self.noise))
        return next(filter(None, (why_not_rowwise(side, self.data) for side in sides)), None)


def row_labels(index: pd.Index) -> pd.Index:
    """Keep a unique index of integers or text; number the rows otherwise."""
    kind = index.inferred_type
    if kind in {"integer", "string"} and index.is_unique and not index.hasnans:
        return pd.Index(np.asarray(index, dtype=int if kind == "integer" else object))
    return pd.Index(np.arange(len(index)))


def _coordinate(labels: Iterable[Hashable]) -> list[Any]:
    labels = list(labels)
    return labels if all(type(label) is int for label in labels) else list(map(str, labels))


def check_ends(spans: Spans, layout: Layout, index: pd.Index) -> None:
    """Require that the rates allow every row, and can stand in for a missing start."""
    check_possible(spans, layout.states, index)
    unseen = ~spans.start_seen
    if spans.runs:  # Elsewhere in a run, the visits before it stand in for a start.
        unseen &= ~spans.runs.follows[spans.place]
    if not unseen.any():
        return
    if spans.runs and spans.runs.opening is not None:
        warn(
            f"The start state is uncertain at {name_rows(unseen, index)}, and no earlier row leads "
            "to it. It is taken from the states in which the other runs of rows begin. If these "
            "rows are unlike those, give their start or remove them."
        )
        return
    idle = unseen & (spans.end_weights(layout.live)[0] == 0)
    if idle.any():
        raise InputError(
            f"{missing_start(spans, idle, layout.states, index)}, where nothing accumulates. "
            f"{FIND_START}"
        )
    if spans.scheme.absorbing and spans.n_states > 1:
        warn(
            f"{missing_start(spans, unseen, layout.states, index)}, so all their time is put "
            f"there. {FIND_START}"
        )
