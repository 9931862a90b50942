"""The rows of a forecast, once under each scenario, and their terms as time goes on."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.numerics import one_of_each
from mmlr_bayes._helpers.types import Floats, Ints
from mmlr_bayes.chain.labels import UNSEEN
from mmlr_bayes.design.design import Design, check_ends
from mmlr_bayes.design.units import read_units
from mmlr_bayes.errors import InputError, explain, listing, name_rows
from mmlr_bayes.forecasting.lines import Grouping
from mmlr_bayes.forecasting.options import AS_GIVEN, Scenario, start_column, time_span
from mmlr_bayes.observed import Columns, read_spans
from mmlr_bayes.tables.columns import (
    column,
    gather,
    group_codes,
    has_column,
    numbers,
    require_complete,
)
from mmlr_bayes.tables.conforming import warn_of_unused_states


class TermValues(NamedTuple):
    """The drifts' terms, with any offset last, and the rates' centred terms, by row and time."""

    x: Floats
    w: Floats


@dataclass(frozen=True, eq=False)
class Cohort:
    """Distinct rows. `weights` (line, row) is sparse, and holds each one's share in an average.

    `lines` gives the line of each (scenario, group). Rows of one `kind` have the same start and the
    same rates, which are multiplied by ``factors[branch]``. With levels, each row's `level` is a
    place among the `units`, which are numbered as in `Rows`, and which may stand for whole
    `crowds`. `held` has the columns that the user has said do not advance. With `fresh`, every row
    starts as a stay begins.
    """

    design: Design
    table: pd.DataFrame
    start: Ints
    kind: Ints
    level: Ints
    branch: Ints
    weights: Any
    lines: Ints
    grouping: Grouping
    factors: Floats
    units: Ints | None
    crowds: Floats
    advance: dict[Hashable, float]
    held: tuple[Hashable, ...]
    fresh: bool

    @classmethod
    def of(
        cls,
        design: Design,
        frame: pd.DataFrame,
        scenarios: Mapping[Hashable, Scenario],
        advance: dict[Hashable, float],
        grouping: Grouping,
        fresh: bool,
    ) -> Cohort:
        """Apply the scenarios to a user's rows, and validate the result."""
        parts = []
        versions = []
        for name, scenario in scenarios.items():
            try:
                versions.append(_with_setting(frame, scenario.columns))
                parts.append(_read(design, versions[-1]))
            except InputError as error:
                cause = explain(error)
                raise InputError(
                    cause if name == AS_GIVEN else f"In the scenario {name!r}: {cause}"
                ) from None
        start = np.concatenate([starts for _, starts in parts])
        table = pd.concat([table for table, _ in parts])
        factors, branch = np.unique(
            [s.factors for s in scenarios.values()], axis=0, return_inverse=True
        )
        branch = branch.ravel().repeat(len(frame))
        units = None
        level = np.zeros(len(table), np.int64)
        crowds = np.ones(len(table))
        varying = design.layout.varying
        if varying:
            units, level = np.unique(read_units(versions, design.unit_labels), return_inverse=True)
            for own, version in zip(np.split(level, len(parts)), versions, strict=True):
                if not has_column(version, varying):  # A row without a label may be many units.
                    crowds[own] = np.maximum(grouping.weight, 1)
        of_rates = design.covariates.terms.columns if design.covariates else ()
        kind = _combined(branch, group_codes(table, of_rates), start + 1)
        same = _combined(kind, group_codes(table, table.columns), level)
        kept = one_of_each(same)
        weights, lines = grouping.lines(same.reshape(len(parts), -1))
        moving = {name: speed for name, speed in advance.items() if speed}
        held = tuple(name for name in advance if name not in moving)
        return cls(
            design=design,
            table=table.iloc[kept],
            start=start[kept],
            kind=kind[kept],
            level=level[kept],
            branch=branch[kept],
            weights=weights,
            lines=lines,
            grouping=grouping,
            factors=factors,
            units=units,
            crowds=crowds[: level.max() + 1],
            advance=moving,
            held=held,
            fresh=fresh,
        )

    def __len__(self) -> int:
        return len(self.start)

    def take(self, rows: Any) -> Cohort:
        """Select rows. They keep their weights in the whole."""
        chosen = {name: getattr(self, name)[rows] for name in ("start", "kind", "level", "branch")}
        return replace(self, table=self.table.iloc[rows], weights=self.weights[:, rows], **chosen)

    @property
    def line_count(self) -> int:
        """The number of distinct lines."""
        return int(self.weights.shape[0])

    def own_lines(self) -> tuple[Ints | slice, Cohort]:
        """Keep only the lines in which these rows count, and say which those are."""
        used = np.unique(self.weights.indices)
        unbroken = used[-1] - used[0] < len(used)  # Adding to a slice is far quicker.
        lines = slice(used[0], used[-1] + 1) if unbroken else used
        return lines, replace(self, weights=self.weights[used])

    def averaged(self, values: Floats, rows: slice | None = None) -> Floats:
        """Add up, in each line, values whose first axis is all the rows or some `rows`."""
        weights = self.weights if rows is None else self.weights[:, rows]
        sums = weights @ values.reshape(len(values), -1)
        return np.asarray(sums.reshape(len(sums), *values.shape[1:]))

    @cached_property
    def overall(self) -> Cohort:
        """The same rows with one line for each scenario, in order, whatever their groups."""
        from scipy import sparse  # Slow to import, and GLS does not need it.

        count, groups = self.lines.shape
        cells = np.arange(count).repeat(groups), self.lines.ravel()
        mixing = sparse.csr_array((np.tile(self.grouping.shares, count), cells))
        return replace(
            self, weights=(mixing @ self.weights).tocsc(), lines=np.arange(count)[:, None]
        )

    @cached_property
    def opening(self) -> TermValues:
        """The terms at the start."""
        return self._values(self.table, len(self))

    def at(self, times: Floats, rows: Ints | None = None) -> TermValues:
        """Evaluate the terms at a line of `times` for each of the `rows`, by default all."""
        rows = np.arange(len(self)) if rows is None else rows
        table = self.table.iloc[rows.repeat(times.shape[1])].copy()
        for name, speed in self.advance.items():
            table[name] = self._advanced(table[name], speed * times.ravel())
        try:
            return self._values(table, len(rows))
        except InputError as error:
            raise InputError(
                f"The model's terms cannot follow {listing(self.advance)} as far as time "
                f"{times.max():.3g}. {error} A shorter horizon may do, or a term that is defined "
                "beyond the data."
            ) from None

    def _advanced(self, values: pd.Series, by: Floats) -> Any:
        if values.dtype.kind != "M":
            return numbers(values) + by
        # A fitted row's date stood for all of it, and so for a moment half a row later.
        rows = self.design.rows
        lag = (np.median(rows.duration) - (rows.spans.scheme.period or 0)) / 2
        seconds = (by - lag) * time_span(self.design).total_seconds()
        return values.array + pd.to_timedelta(seconds, unit="s")

    def _values(self, table: pd.DataFrame, rows: int) -> TermValues:
        design = self.design
        x, offset = design.regressors_on(table)
        x = x if offset is None else np.column_stack([x, offset])
        w = design.covariates.on(table, design.data) if design.covariates else x[:, :0]
        return TermValues(*(a.reshape(rows, len(table) // rows, a.shape[1]) for a in (x, w)))


def _combined(*codes: Ints) -> Ints:
    """Number the combinations of some codes, in their order."""
    result = codes[0]
    for more in codes[1:]:
        result = np.unique(result * (more.max() + 1) + more, return_inverse=True)[1]
    return result


def _with_setting(frame: pd.DataFrame, setting: Mapping[Hashable, Any]) -> pd.DataFrame:
    frame = frame.copy(deep=False)
    for name, value in setting.items():
        if pd.api.types.is_list_like(value) and not isinstance(value, tuple):
            unaligned = isinstance(value, pd.Series) and not value.index.equals(frame.index)
            if isinstance(value, Mapping | set) or np.shape(value) != (len(frame),) or unaligned:
                raise InputError(
                    f"{name!r} needs one value, or one for each of the {len(frame):,} rows. A "
                    "Series must have the rows' own index."
                )
            frame[name] = pd.Series(value).array
        elif callable(value):
            raise InputError(f"{name!r} is set to a function. Give the values that it returns.")
        else:
            frame[name] = pd.Series([value]).repeat(len(frame)).array
    return frame


def _read(design: Design, frame: pd.DataFrame) -> tuple[pd.DataFrame, Ints]:
    """Copy the columns that the forecast depends on, in their training types, and the starts."""
    found = design.regressors.read(frame)
    if design.covariates:
        found += design.covariates.terms.read(frame, "the rates")
    used = gather(frame, found)
    require_complete(used, "Fill them in or remove those rows.")
    used = design.conformed(used, used.columns)
    design.regressors_on(used)
    w = design.covariates.on(used, design.data) if design.covariates else None

    states = design.layout.states
    name = start_column(design)
    scheme = design.rows.spans.scheme
    starts = gather(frame, [pd.Series(np.full(len(frame), scheme.period or 1.0), name="duration")])
    given = len(states) > 1 and has_column(frame, name)
    if given:
        starts[f"{name}"] = column(frame, name, "the start state").array
    else:
        warn_of_unused_states(frame, [name], states)
    columns = Columns("duration", f"{name}" if given else None, None)
    spans = read_spans(starts, columns, states, scheme, w, new=True)
    unsure = spans.start >= len(states)
    if unsure.any():
        raise InputError(
            f"The start is censored at {name_rows(unsure, frame.index)}, but a forecast needs one "
            "state to start from. Choose one for those rows, or remove them."
        )
    unseen = spans.start == UNSEEN
    if unseen.any() and spans.scheme.absorbing and len(states) > 1:
        where = f"It is missing at {name_rows(unseen, frame.index)}" if given else "They have none"
        raise InputError(
            f"A forecast needs the state in which each row starts, in a column {name!r}. {where}. "
            "Fill it in, or set it in each scenario."
        )
    check_ends(spans, design.layout, frame.index)
    return used, spans.start
