"""Late departures from New York's three airports in 2013, with the weather."""

from importlib import resources

import pandas as pd

from mmlr_bayes.tables.logs.intervals import intervals

# Each line cuts one 15-hour day into three windows.
_WINDOWS = (
    *(3, 5, 7),
    *(4, 6, 5),
    *(7, 4, 4),
    *(6, 3, 6),
    *(5, 7, 3),
)


def load_flights(*, hourly: bool = False) -> pd.DataFrame:
    """Return late departures from EWR, JFK and LGA, in windows of 3 to 7 hours.

    The states are "clear", "reduced" (visibility under 10 miles) and "wet" (precipitation).
    The source is the nycflights13 data by Hadley Wickham (CC0), which draws on the US Bureau
    of Transportation Statistics and the Iowa Environmental Mesonet.

    Parameters
    ----------
    hourly : bool
        Return the log behind the windows instead: ``origin``, ``time``, ``weather``, ``late``,
        ``scheduled`` and ``hour``, for each hour from 6 to 20. A record at 21:00 closes each day.

    Returns
    -------
    DataFrame
        ``origin``, ``time``, ``y`` (flights cancelled or over 15 minutes late), ``scheduled``
        (departures an hour, centred), ``hour`` (the time of day, centred), ``duration`` (hours),
        ``start``, ``end`` and the true ``sojourn_<state>``. Windows that lack an hour's weather
        are left out.

    Examples
    --------
    >>> import mmlr_bayes as mb
    >>> mb.datasets.load_flights().loc[:1, ["origin", "y", "duration", "start", "end"]]
      origin     y  duration  start    end
    0    EWR   5.0       3.0  clear  clear
    1    EWR  52.0       7.0  clear  clear
    """
    with resources.files(__package__).joinpath("flights.csv.gz").open("rb") as file:
        log = pd.read_csv(file, compression="gzip")
    log["time"] = pd.to_datetime(log["time"]).dt.tz_localize("America/New_York")
    log["hour"] = log["time"].dt.hour + 0.5
    if hourly:
        return log
    regressors = ["scheduled", "hour"]
    rows = intervals(
        log,
        unit="origin",
        state="weather",
        amount="late",
        amount_covers="next",
        regressors=regressors,
        time_unit="hours",
        steps=_WINDOWS,
        max_gap=1,
        sojourns=True,
    ).dropna(ignore_index=True)
    rows[regressors] -= rows[regressors].mean()
    return rows
