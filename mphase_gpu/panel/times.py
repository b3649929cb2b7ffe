"""What an index of times shows: the length of its bars, and the day and minute on its own clock."""

from __future__ import annotations

import re
import weakref
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from ..support.checks import require
from ..support.zones import utc_offsets

NEW_YORK = "America/New_York"
PAPER_HOURS = "10:00-16:00"
_LONG = 1024  # rows
DAY = pd.Timedelta(days=1)
NEARLY_A_DAY = pd.Timedelta(hours=20)


def usual_step(ticks: np.ndarray) -> int:
    """The lower quartile of the steps, which gaps and nights do not reach; 0 where there is none."""
    stride = len(ticks) // 2000 | 1  # a few thousand steps settle it
    steps = ticks[1::stride] - ticks[:-1:stride]
    if np.count_nonzero(steps > 0) < len(steps) / 2:
        steps = np.diff(ticks)
    steps = np.sort(steps[steps > 0])
    return int(steps[len(steps) // 4]) if len(steps) else 0


def bar_length(times: pd.DatetimeIndex) -> pd.Timedelta:
    step = usual_step(times.asi8)
    return pd.Timedelta(step, times.unit) if step else DAY


def is_intraday(times: pd.Index) -> bool:
    return isinstance(times, pd.DatetimeIndex) and bar_length(times) < NEARLY_A_DAY


def wall_ticks(times: pd.DatetimeIndex) -> np.ndarray:
    """``times.tz_localize(None).asi8``, which is slow for a ``ZoneInfo``."""
    if not isinstance(times.tz, ZoneInfo) or times.hasnans:
        return times.tz_localize(None).asi8
    return times.asi8 + utc_offsets(times.asi8, times.tz, pd.Timedelta(seconds=1) // pd.Timedelta(1, times.unit))


_last_clock: list[tuple[Any, np.ndarray, np.ndarray]] = [(lambda: None, np.empty(0), np.empty(0))]


def wall_clock(times: pd.DatetimeIndex) -> tuple[np.ndarray, np.ndarray]:
    """Each time's local day, counted from 1970, and minute of that day. Both are read-only.

    Step after step asks this of one long index, or of a view of it, so the last answer is kept.
    """
    asked, days, minutes = _last_clock[0]
    if asked() is not times.array:
        ticks = wall_ticks(times)
        per_day = DAY // pd.Timedelta(1, times.unit)
        days = ticks // per_day
        minutes = (ticks - days * per_day) / (per_day / 1440)
        days.flags.writeable = minutes.flags.writeable = False
        if len(times) > _LONG:
            _last_clock[0] = weakref.ref(times.array), days, minutes
    return days, minutes


def parse_hours(hours: str) -> tuple[int, int]:
    """Minutes of the day."""
    match = re.fullmatch(r"(\d\d?):?([0-5]\d)?\s*[-–]\s*(\d\d?):?([0-5]\d)?", str(hours).strip())
    start, stop = (60 * int(match[at]) + int(match[at + 1] or 0) for at in (1, 3)) if match else (0, 0)
    require(
        start != stop and max(start, stop) <= 1440,
        "hours",
        "'auto', 'all' or a span such as 09:30-16:00",
        hours,
    )
    return start, stop


def floor(times: pd.DatetimeIndex, length: str | pd.Timedelta) -> pd.DatetimeIndex:
    """The start of each time's longer bar on the local clock. An hour that the clocks repeat has bars of its own."""
    wall = times.tz_localize(None)
    wall_starts = wall.floor(pd.Timedelta(length))
    starts = times - (wall - wall_starts)
    is_right = starts.tz_localize(None) == wall_starts
    if is_right.all():
        return starts
    # The clocks changed within these bars.
    return starts.where(is_right, wall_starts.tz_localize(times.tz, ambiguous=True, nonexistent="shift_forward"))
