"""When each row happens, and in which *series*: the rows of one unit, with or without gaps."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.types import Floats, Ints
from mmlr_bayes.order.links import slack_of


class Timeline(NamedTuple):
    """Each row's `series`, the time at which it begins, and its duration, in one unit of time."""

    series: Ints
    begin: Floats
    duration: Floats

    @classmethod
    def in_table_order(cls, series: Ints, duration: Floats) -> Timeline:
        """Let each series' rows adjoin, from a time of 0."""
        end = pd.Series(duration).groupby(series).cumsum().to_numpy()
        return cls(series=series, begin=end - duration, duration=duration)

    def take(self, rows: Any) -> Timeline:
        """Select rows."""
        return Timeline(*(part[rows] for part in self))

    @property
    def middle(self) -> Floats:
        """The time of each row's midpoint."""
        return self.begin + self.duration / 2

    @property
    def order(self) -> Ints:
        """The rows' positions by series, and within each by time."""
        return np.lexsort((self.duration > 0, self.begin, self.series))

    @property
    def gaps(self) -> Floats:
        """For rows that are in order, the time since the last midpoint, or -1 in a new series."""
        gaps = np.diff(self.middle, prepend=0).clip(0)
        return np.where(np.diff(self.series, prepend=-1) == 0, gaps, -1.0)

    @property
    def usual_count(self) -> float:
        """The number of rows in a typical row's series."""
        return float(np.median(np.bincount(self.series)[self.series]))

    def adjoining(self) -> tuple[Ints, Ints]:
        """Return the rows that end as another of their series begins, and those others."""
        order = self.order
        before = order[:-1]
        after = order[1:]
        late = self.begin[after] - self.begin[before] - self.duration[before]
        joined = np.abs(late) <= slack_of(self.duration)[before]
        joined &= self.series[before] == self.series[after]
        return before[joined], after[joined]

    def last_before(self, others: Timeline) -> Ints:
        """For each of some `others`, find the last of these ordered rows that is over, or -1."""
        # A row counts as over a little early, to allow for rounded times.
        times = np.append(self.begin + 0.75 * self.duration, others.begin)
        order = np.lexsort((times, np.append(self.series, others.series)))
        own = order < len(self.series)
        last = np.empty(len(order), dtype=np.int64)
        last[order] = np.maximum.accumulate(np.where(own, order, -1))
        last = last[len(self.series) :]
        return np.where(self.series[last] == others.series, last, -1)
