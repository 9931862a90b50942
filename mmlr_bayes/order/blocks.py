"""Join groups, or rows, that are neighbours in time into larger groups."""

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.arguments import check_count
from mmlr_bayes._helpers.types import Floats, Ints
from mmlr_bayes.errors import InputError
from mmlr_bayes.order.links import Links


def in_time(group: Ints | None, time: Floats | None, count: int) -> Ints:
    """Number the groups of `count` rows as they begin: by the time, or else by their place.

    Without groups, rows that begin at one time share a number.
    """
    time = np.arange(count, dtype=float) if time is None else time
    if group is None:
        return np.asarray(np.unique(time, return_inverse=True)[1])
    first = pd.Series(time).groupby(group).min()
    places = first.rank(method="first").to_numpy(np.int64) - 1
    return np.asarray(places[np.searchsorted(first.index, group)])


def join_neighbours(place: Ints, blocks: int) -> Ints:
    """Cut groups that are numbered `in_time` into so many blocks, with equal numbers of groups."""
    count = int(place.max()) + 1
    return np.asarray(place * min(blocks, count) // count)


def read_blocks(group: Ints | None, links: Links | None, count: int, blocks: int) -> Ints:
    """Give each of `count` rows its block, for a user's option."""
    check_count("blocks", blocks, 2)
    place = in_time(group, links.time if links else None, count)
    if not place.any():
        raise InputError("⟦blocks=⟧ needs rows that begin at different times, and these do not.")
    return join_neighbours(place, blocks)


def renumbered(codes: Ints) -> Ints:
    """Close the gaps that a selection of rows leaves in their codes, and keep their order."""
    return np.asarray(np.unique(codes, return_inverse=True)[1])
