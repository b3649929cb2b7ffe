"""Trading sessions, as the timestamps show them."""

from __future__ import annotations

import re
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..support.checks import require

NEW_YORK = "America/New_York"
PAPER_HOURS = "10:00-16:00"
_STRIDE = 256
DAY, _NEARLY_A_DAY = pd.Timedelta(days=1), pd.Timedelta(hours=20)


def bar_length(times: pd.DatetimeIndex) -> pd.Timedelta:
    """The lower quartile of the steps, which gaps and nights do not reach; a few thousand of them settle it."""
    ticks, stride = times.asi8, len(times) // 2000 | 1
    steps = ticks[1::stride] - ticks[:-1:stride]
    if np.count_nonzero(steps > 0) < len(steps) / 2:
        steps = np.diff(ticks)
    steps = np.sort(steps[steps > 0])
    return pd.Timedelta(steps[len(steps) // 4], times.unit) if len(steps) else DAY


def is_intraday(times: pd.Index) -> bool:
    return isinstance(times, pd.DatetimeIndex) and bar_length(times) < _NEARLY_A_DAY


def wall_ticks(times: pd.DatetimeIndex) -> np.ndarray:
    """``times.tz_localize(None).asi8``. In a long series, only rows near a change of offset are looked up."""
    if times.tz is None or len(times) < 16 * _STRIDE or not times.is_monotonic_increasing:
        return times.tz_localize(None).asi8
    ticks, marks = times.asi8, np.append(np.arange(0, len(times), _STRIDE), len(times) - 1)
    offsets = times[marks].tz_localize(None).asi8 - ticks[marks]
    wall = ticks + np.repeat(offsets[:-1], _STRIDE)[: len(ticks)]
    unsure = (np.diff(offsets) != 0) | (np.diff(ticks[marks]) > 20 * (DAY // pd.Timedelta(1, times.unit)))
    rows = np.flatnonzero(np.repeat(unsure, _STRIDE)[: len(ticks)])
    wall[rows] = times[rows].tz_localize(None).asi8
    return wall


_last_clock: list[tuple[Any, np.ndarray, np.ndarray]] = [(lambda: None, np.empty(0), np.empty(0))]


def wall_clock(times: pd.DatetimeIndex) -> tuple[np.ndarray, np.ndarray]:
    """Each time's local day, counted from 1970, and minute of that day. Both are read-only.

    Step after step asks this of one long index, or of a view of it, so the last answer is kept.
    """
    asked, days, minutes = _last_clock[0]
    if asked() is not times.array:
        ticks, per_day = wall_ticks(times), DAY // pd.Timedelta(1, times.unit)
        days = ticks // per_day
        minutes = (ticks - days * per_day) / (per_day / 1440)
        days.flags.writeable = minutes.flags.writeable = False
        if len(times) > 4 * _STRIDE:
            _last_clock[0] = weakref.ref(times.array), days, minutes
    return days, minutes


def places(some: pd.DatetimeIndex, times: pd.DatetimeIndex) -> np.ndarray:
    """Where ``some`` of the rising ``times`` stand. Joining them is several times as quick as a look-up of each."""
    found = pd.Index(some.as_unit(times.unit).asi8).join(pd.Index(times.asi8), how="left", return_indexers=True)[2]
    return np.arange(len(some)) if found is None else found


def opens_session(times: pd.DatetimeIndex) -> np.ndarray:
    """The first bar, and for intraday bars each that follows a night or a weekend."""
    first = np.arange(len(times)) == 0
    if is_intraday(times):
        steps, length = np.diff(times.values), bar_length(times)
        new_day = np.diff(wall_clock(times)[0]) > 0
        first[1:] = (steps > max(pd.Timedelta(hours=2), 1.5 * length)) & (new_day | (steps > pd.Timedelta(hours=6)))
    return first


def _keeps_us_hours(times: pd.DatetimeIndex, volume: pd.Series | None, firmly: bool) -> bool:
    """Whether activity, on the bars' own clock, starts at 09:30, goes on through noon and ends at 16:00."""
    if (length := bar_length(times) / pd.Timedelta(minutes=1)) > 60:
        return False
    days, minutes = wall_clock(times)
    slots, one_day = minutes.astype(np.int64), days[0] == days[-1]
    rows = np.bincount(slots, minlength=1440)
    activity = rows if volume is None else np.bincount(slots, np.nan_to_num(volume.to_numpy(float)), 1440)
    activity, span = activity if activity.any() else rows, int(max(length, 30))
    # A bar counts for the span that it starts in, so a longer bar needs wider spans.
    first, last = 571 - max(int(length), 1), 960 - span
    before, opening = activity[first - span : first].sum(), activity[first:601].sum()
    closing, after = activity[last:961].sum(), activity[976 : 977 + span].sum()
    late_start = one_day and slots[0] > 600 and rows[961:].any()
    if not (
        (opening > 3 * before or late_start) and closing > 2 * after and activity[:239].sum() <= 0.02 * activity.sum()
    ):
        return False
    has_noon = rows[720:775].any() or slots[0] > 720
    if not has_noon or rows[1201:].sum() > 0.05 * len(times) or activity[976:].sum() > 0.25 * activity.sum():
        return False
    # Other markets open at 10:00, or have hourly bars from 09:00 to 15:00.
    return bool(
        not firmly or late_start or bool(rows[570:600].any() or (length > 30 and rows[:540].any() and rows[960:].any()))
    )


def follows_us_session(times: pd.DatetimeIndex, volume: pd.Series | None) -> bool:
    """On firm evidence only, and never where the times are in the zone of some other place."""
    if not len(times) or not is_intraday(times):
        return False
    ends = times[[0, -1]]
    return (
        times.tz is None or ends.tz_localize(None).equals(ends.tz_convert(NEW_YORK).tz_localize(None))
    ) and _keeps_us_hours(times, volume, True)


def in_exchange_time(bars: pd.DataFrame, note: Callable[[str], None]) -> pd.DataFrame:
    """US stock bars that are stamped in UTC, moved to New York time; anything else as it is."""
    times, volume = bars.index, bars.get("volume")
    if str(times.tz) == NEW_YORK or not is_intraday(times) or _keeps_us_hours(times, volume, False):
        return bars
    moved = (times.tz_localize("UTC") if times.tz is None else times).tz_convert(NEW_YORK)
    if _keeps_us_hours(moved, volume, firmly=times.tz is None and bar_length(times) > pd.Timedelta(minutes=30)):
        note(f"Read as {times.tz or 'UTC'}, the bars follow the US session, so times are given in New York time.")
        return bars.set_axis(moved)
    if str(times.tz) == "UTC":
        note("The times were left in UTC, and show no US session. --timezone moves them to an exchange's clock.")
    return bars


def parse_hours(hours: str) -> tuple[int, int]:
    """Minutes of the day."""
    found = re.fullmatch(r"(\d\d?):?([0-5]\d)?\s*[-–]\s*(\d\d?):?([0-5]\d)?", str(hours).strip())
    start, stop = (60 * int(found[at]) + int(found[at + 1] or 0) for at in (1, 3)) if found else (0, 0)
    require(
        start != stop and max(start, stop) <= 1440,
        "hours",
        "'auto', 'all' or a span such as 09:30-16:00",
        hours,
    )
    return start, stop


def within_hours(times: pd.DatetimeIndex, hours: str) -> np.ndarray:
    """The start counts and the end does not. ``"us"`` is the paper's hours."""
    (start, stop), minutes = parse_hours(PAPER_HOURS if hours == "us" else hours), wall_clock(times)[1]
    return (start <= minutes) & (minutes < stop) if start < stop else (start <= minutes) | (minutes < stop)
