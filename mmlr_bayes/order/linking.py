"""Decide whether a table's rows are to inform their neighbours, and link them if so."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from mmlr_bayes._helpers.types import Mask
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.errors import InputError
from mmlr_bayes.observed import Columns, read_groups
from mmlr_bayes.options import Observation, names_of
from mmlr_bayes.order.gaps import needs_links, refuse_censored_starts
from mmlr_bayes.order.links import Links, Order, find_links, links_by_time
from mmlr_bayes.order.turns import firsts
from mmlr_bayes.tables.columns import group_codes

NO_LINKS = (
    "No row follows another: none starts when, and in the state in which, its unit's row before "
    "it ended."
)

NO_UNITS = (
    "⟦fresh_start=True⟧ is about each unit's first row, so it needs to know the units. Name their "
    "column with ⟦unit=⟧."
)


class Linking(NamedTuple):
    """The columns that order a table. Links are `asked` for by the user, or by a fit of the rates.

    In the second case they are `optional`: the table may lack the means, and its rows stand alone.
    """

    order: Order
    asked: bool
    optional: bool

    @classmethod
    def of(
        cls, frame: pd.DataFrame, seen: Observation, phases: int | None, inherited: Order | None
    ) -> Linking:
        """Join the user's names with those of a fit of the rates, and those from `intervals`."""
        own = Order(names_of(seen.unit), seen.time)
        order = own.otherwise((inherited or Order()).found_in(frame)).otherwise(Order.of_log(frame))
        by_user = bool(own.names) or phases == 2
        return cls(order, by_user or inherited is not None, not by_user)

    def first_rows(self, frame: pd.DataFrame, links: Links, columns: Columns) -> Mask | None:
        """Mark each unit's first row. Groups stand in for units, and one of them is needed."""
        names = self.order.unit or (columns.groups if self.order.time is None else ())
        if not names:
            return None
        return firsts(links.turn, group_codes(Order(names).read(frame), names))

    def find(
        self, frame: pd.DataFrame, spans: Spans, columns: Columns, absorbing: Sequence[int]
    ) -> tuple[Links | None, Order | None]:
        """Return the links that are known, and the order if the rows are to inform each other."""
        order = self.order
        if not (self.asked or (order.time is not None and needs_links(spans, absorbing))):
            refuse_censored_starts(spans, frame.index)
            return links_by_time(frame, order, spans, columns.time_unit), None
        group = None
        if columns.groups and not order.names:
            group = read_groups(Order(columns.groups).read(frame), columns)
        try:
            links = find_links(frame, order, spans, columns.time_unit, group)
        except InputError:
            if not self.optional or (self.asked and order.time is not None):
                raise
            refuse_censored_starts(spans, frame.index)
            return None, order if self.asked else None
        doubt = links.doubt if links.pairs else f"{NO_LINKS} Check ⟦unit=⟧ and ⟦time=⟧."
        return links._replace(doubt="" if self.optional else doubt), order
