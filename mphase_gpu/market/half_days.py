"""The days on which the New York Stock Exchange closed early."""

from __future__ import annotations

from functools import cache

import numpy as np
import pandas as pd

from ..reading.sessions import NEW_YORK, bar_length, wall_clock
from ..support.zones import zone_text

_AFTERNOON = 840  # minute of the day by which an early close has nearly always come
_THIN = 0.35  # of the morning's volume in a bar


@cache
def _early_closes(year: int) -> dict[int, int]:
    """The closing minute of each such day, by its number from 1970."""
    from exchange_calendars.exchange_calendar_xnys import XNYSExchangeCalendar

    # Only its rules are needed, and building a calendar takes over a second.
    calendar = object.__new__(XNYSExchangeCalendar)
    listed = [
        (time, rule.holidays(f"{year}-01-01", f"{year}-12-31"))
        for time, rule in calendar.special_closes
        if not isinstance(rule, int)
    ]
    days = ((time, pd.Timestamp(day)) for time, each in listed + calendar.special_closes_adhoc for day in each)
    return {day.toordinal() - 719_163: 60 * time.hour + time.minute for time, day in days if day.year == year}


def after_early_close(times: pd.DatetimeIndex, volume: pd.Series | None) -> np.ndarray:
    """Of rows within the usual hours, in order. A day that trades on as ever is left alone, whatever its date."""
    (days, minutes), late = wall_clock(times), np.zeros(len(times), bool)
    if "/" in (zone := zone_text(times.tz) if times.tz else "") and zone not in (NEW_YORK, "US/Eastern"):
        return late  # Toronto has New York's hours, and holidays of its own
    starts = np.flatnonzero(np.diff(days, prepend=days[0] - 1))
    afternoon = minutes >= _AFTERNOON
    rows, earlier = (
        np.add.reduceat(afternoon, starts, dtype=np.int64),
        np.add.reduceat(~afternoon, starts, dtype=np.int64),
    )
    thin = rows < 0.98 * (960 - _AFTERNOON) // (bar_length(times) / pd.Timedelta(minutes=1))
    if volume is None or not volume.any():
        thin[:] = True
    else:
        sizes = np.nan_to_num(volume.to_numpy(float))
        thin |= (
            np.add.reduceat(sizes * afternoon, starts) * earlier
            < _THIN * np.add.reduceat(sizes * ~afternoon, starts) * rows
        )
    for start, count in zip(starts[thin].tolist(), (rows + earlier)[thin].tolist(), strict=True):
        own, day = slice(start, start + count), int(days[start])
        if minutes[own][-1] >= 660:  # no close has come sooner
            late[own] = minutes[own] >= _early_closes(np.datetime64(day, "D").item().year).get(day, 1440)
    return late
