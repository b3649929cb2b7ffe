"""Trading sessions, as the timestamps show them."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from ..support.checks import require

NEW_YORK = "America/New_York"
PAPER_HOURS = "10:00-16:00"
DAY = pd.Timedelta(days=1)


def bar_length(times: pd.DatetimeIndex) -> pd.Timedelta:
    """The lower quartile of the steps, which gaps and nights do not reach; a few thousand of them settle it."""
    steps = np.diff(times.asi8)
    steps = steps[steps > 0]
    steps = np.sort(steps[:: len(steps) // 2000 | 1])
    return pd.Timedelta(steps[len(steps) // 4], times.unit) if len(steps) else DAY


def is_intraday(times: pd.Index) -> bool:
    return isinstance(times, pd.DatetimeIndex) and bar_length(times) < pd.Timedelta(hours=20)


def wall_clock(times: pd.DatetimeIndex) -> tuple[np.ndarray, np.ndarray]:
    """Each time's local day, counted from 1970, and minute of that day."""
    ticks, per_day = times.tz_localize(None).asi8, DAY // pd.Timedelta(1, times.unit)
    days = ticks // per_day
    return days, (ticks - days * per_day) / (per_day / 1440)


def opens_session(times: pd.DatetimeIndex) -> np.ndarray:
    """The first bar, and for intraday bars each that follows a night or a weekend."""
    first = np.arange(len(times)) == 0
    if is_intraday(times):
        steps, length = np.diff(times.values), bar_length(times)
        new_day = np.diff(wall_clock(times)[0]) > 0
        first[1:] = (steps > max(pd.Timedelta(hours=2), 1.5 * length)) & (new_day | (steps > pd.Timedelta(hours=6)))
    return first


def follows_us_session(times: pd.DatetimeIndex, volume: pd.Series | None) -> bool:
    """Whether these are minute bars whose activity, on their own clock, starts at 09:30 and ends at 16:00."""
    if bar_length(times) > pd.Timedelta(minutes=30):
        return False
    minutes = wall_clock(times)[1]
    weights = np.ones(len(times)) if volume is None or not volume.sum() else np.nan_to_num(volume.to_numpy(float))
    night, before, opening, closing, after = (
        weights[(start <= minutes) & (minutes < stop)].sum()
        for start, stop in ((0, 239), (540, 570), (570, 601), (930, 961), (976, 1007))
    )
    return bool(night <= 0.02 * weights.sum() and opening > 3 * before and closing > 2 * after)


def in_exchange_time(bars: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """US stock minutes that are stamped in UTC, moved to New York time; anything else as it is."""
    times, volume = bars.index, bars.get("volume")
    if str(times.tz) == NEW_YORK or follows_us_session(times, volume):
        return bars
    moved = (times.tz_localize("UTC") if times.tz is None else times).tz_convert(NEW_YORK)
    if not follows_us_session(moved, volume):
        return bars
    notes.append(f"Read as {times.tz or 'UTC'}, the bars follow the US session, so times are given in New York time.")
    return bars.set_axis(moved)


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
    """The start counts and the end does not. ``"us"`` is the paper's hours, cut at 13:00 on half days."""
    start, stop = parse_hours(PAPER_HOURS if hours == "us" else hours)
    days, minutes = wall_clock(times)
    kept = (start <= minutes) & (minutes < stop) if start < stop else (start <= minutes) | (minutes < stop)
    if hours == "us":
        dates = pd.to_datetime(pd.unique(days), unit="D")
        codes = 100 * dates.month + dates.day
        eves = codes.isin([703, 1224]) | ((dates.weekday == 4) & (codes >= 1123) & (codes <= 1129))
        for day in pd.unique(days)[eves]:
            # Only where the afternoon has in fact thinned out, as after-hours trading does.
            afternoon = kept & (days == day) & (minutes >= 780)
            if afternoon.sum() < 0.98 * 180 / (bar_length(times) / pd.Timedelta(minutes=1)):
                kept &= ~afternoon
    return kept
