"""Decide whether a table's rows are to inform their neighbours, and link them if so."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import pandas as pd

from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.data.design import Columns, names_of, read_groups
from mmlr_bayes.data.gaps import needs_links, refuse_censored_starts
from mmlr_bayes.data.links import Links, Order, find_links, links_by_time
from mmlr_bayes.errors import InputError

NO_LINKS = (
    "No row follows another: none starts when, and in the state in which, its unit's row before "
    "it ended."
)


def requested(unit: Any, time: Hashable | None, phases: Any) -> Order | None:
    """Read a user's options. Without any of them, nobody has asked for links."""
    if phases is not None and (isinstance(phases, bool) or phases not in (1, 2)):
        raise InputError(
            f"phases must be 1, for exponential stays, or 2, for stays with memory; got {phases!r}."
        )
    order = Order(names_of(unit), time)
    if not all(map(pd.api.types.is_hashable, order.names)):
        raise InputError("Give unit= and time= as the names of columns. unit= may list several.")
    return order if order.names or phases == 2 else None


class Linking(NamedTuple):
    """The columns that order a table. Links are `asked` for by the user, or by a fit of the rates.

    In the second case they are `optional`: the table may lack the means, and its rows stand alone.
    """

    order: Order
    asked: bool
    optional: bool

    @classmethod
    def of(cls, frame: pd.DataFrame, own: Order | None, inherited: Order | None = None) -> Linking:
        """Join the user's names with those of a fit of the rates, and those from `intervals`."""
        order = (own or Order()).otherwise((inherited or Order()).found_in(frame))
        asked = own is not None or inherited is not None
        return cls(order.otherwise(Order.of_log(frame)), asked, own is None)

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
        doubt = links.doubt if links.pairs else f"{NO_LINKS} Check unit= and time=."
        return links._replace(doubt="" if self.optional else doubt), order
