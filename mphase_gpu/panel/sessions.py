"""Trading sessions, as the times and the volume show them."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..backends.records import Array
from ..estimator.frames import namespace
from .clock import NAIVE, NUMBERED, TICKS_A_MINUTE, Clock, has_zone
from .panel import Panel
from .slots import Slots
from .times import NEARLY_A_DAY, NEW_YORK, PAPER_HOURS, parse_hours

_HOUR = 60 * TICKS_A_MINUTE
MOVED_TO_NEW_YORK = "Read as {}, the bars follow the US session, so times are given in New York time."
LEFT_IN_UTC = "The times were left in UTC, and show no US session. --timezone moves them to an exchange's clock."


def without_nan(values: Array) -> Array:
    xp = namespace(values)
    is_blank = xp.isnan(values)
    return xp.where(is_blank, 0.0, values) if is_blank.any() else values


def session_openings(bars: Panel, bar_ticks: np.ndarray) -> np.ndarray:
    """The rows of the intraday stocks that are their first, or that follow a night or a weekend."""
    is_intraday = bar_ticks < NEARLY_A_DAY.value
    if not is_intraday.any():
        return np.empty(0, np.int64)
    rows = np.flatnonzero(np.diff(bars.ticks) > 2 * _HOUR) + 1
    steps = bars.ticks[rows] - bars.ticks[rows - 1]
    is_new_day = bars.clock.days[bars.places[rows]] > bars.clock.days[bars.places[rows - 1]]
    is_long = steps > 1.5 * bar_ticks[bars.layout.owners(rows)]
    rows = np.union1d(rows[is_long & (is_new_day | (steps > 6 * _HOUR))], bars.layout.first_rows)
    return rows[is_intraday[bars.layout.owners(rows)]]


def within_hours(clock: Clock, hours: str) -> np.ndarray:
    """Whether each time is within the hours. The start counts and the end does not. ``"us"`` is the paper's hours."""
    if hours == "all":
        return np.ones(len(clock), bool)
    start, stop = parse_hours(PAPER_HOURS if hours == "us" else hours)
    after_start = start <= clock.whole_minutes
    before_stop = clock.whole_minutes < stop
    return after_start & before_stop if start < stop else after_start | before_stop


def _up_to_minute(bars: Panel) -> tuple[np.ndarray, np.ndarray]:
    """(S, 1441) each: the rows before each minute of the day; and the volume, or for a stock with none the rows."""
    volume = without_nan(bars["volume"]) if "volume" in bars else np.zeros(bars.layout.n_rows)
    rows, traded = Slots(bars, bars.clock.whole_minutes, 1440).sizes(volume)
    totals = np.zeros((2, len(bars), 1441))
    np.cumsum([rows, np.where(traded.any(axis=1, keepdims=True), traded, rows)], axis=2, out=totals[:, :, 1:])
    return totals[0], totals[1]


def _between(up_to_minute: np.ndarray, start: np.ndarray | int, stop: np.ndarray | int = 1440) -> np.ndarray:
    stocks = np.arange(len(up_to_minute))
    return up_to_minute[stocks, np.minimum(stop, 1440)] - up_to_minute[stocks, np.maximum(start, 0)]


def _keep_us_hours(bars: Panel, firmly: np.ndarray | bool) -> np.ndarray:
    """(S,): whether activity, on the bars' own clock, starts at 09:30, goes on through noon and ends at 16:00."""
    length = bars.bar_ticks / TICKS_A_MINUTE
    if (length > 60).all():
        return np.zeros(len(bars), bool)
    rows, activity = _up_to_minute(bars)
    first_place, last_place = bars.layout.firsts(bars.places), bars.layout.lasts(bars.places)
    first_minute = bars.clock.whole_minutes[first_place]
    total = activity[:, -1]
    # A bar counts for the span that it starts in, so a longer bar needs wider spans.
    span = np.maximum(length, 30).astype(int)
    opens = 571 - np.maximum(length.astype(int), 1)
    is_one_day = bars.clock.days[first_place] == bars.clock.days[last_place]
    starts_late = is_one_day & (first_minute > 600) & (_between(rows, 961) > 0)
    has_opening = _between(activity, opens, 601) > 3 * _between(activity, opens - span, opens)
    has_closing = _between(activity, 960 - span, 961) > 2 * _between(activity, 976, 977 + span)
    has_noon = (_between(rows, 720, 775) > 0) | (first_minute > 720)
    rests_at_night = (_between(activity, 0, 239) <= 0.02 * total) & (_between(activity, 976) <= 0.25 * total)
    rests_at_night &= _between(rows, 1201) <= 0.05 * bars.layout.lengths
    # Other markets open at 10:00, or have hourly bars from 09:00 to 15:00.
    has_extended_hours = (length > 30) & (_between(rows, 0, 540) > 0) & (_between(rows, 960) > 0)
    is_firm = starts_late | (_between(rows, 570, 600) > 0) | has_extended_hours
    is_like_it = (length <= 60) & (has_opening | starts_late) & has_closing & has_noon & rests_at_night
    return is_like_it & (is_firm | np.logical_not(firmly))


def follow_us_session(bars: Panel) -> np.ndarray:
    """(S,): on firm evidence only, and never where the times are in the zone of some other place."""
    follows = _keep_us_hours(bars, True)
    if has_zone(bars.clock.zone) and follows.any():
        for ends in (bars.layout.firsts(bars.ticks), bars.layout.lasts(bars.ticks)):
            follows &= Clock(ends, bars.clock.zone).wall == Clock(ends, NEW_YORK).wall
    return follows


def in_zone(bars: Panel, zone: str) -> Panel:
    """The same instants on another clock. Times with no zone are taken to be in UTC."""
    return Panel(bars.layout, Clock(bars.clock.ticks, zone), bars.places, bars.columns)


def belong_in_new_york(bars: Panel, in_new_york: Panel) -> tuple[np.ndarray, list[str]]:
    """(S,): whether the bars follow the US session only when they are read as instants. And a note for each, or ""."""
    zone = bars.clock.zone
    moves = np.zeros(len(bars), bool)
    if zone in (NEW_YORK, NUMBERED) or not bars.is_intraday.any():
        return moves, [""] * len(bars)
    is_unexplained = bars.is_intraday & ~_keep_us_hours(bars, False)
    if is_unexplained.any():
        firmly = (zone == NAIVE) & (bars.bar_ticks > pd.Timedelta(minutes=30).value)
        moves = is_unexplained & _keep_us_hours(in_new_york, firmly)
    notes = np.where(is_unexplained & (zone == "UTC"), LEFT_IN_UTC, "").astype(object)
    notes[moves] = MOVED_TO_NEW_YORK.format(zone if has_zone(zone) else "UTC")
    return moves, notes.tolist()
