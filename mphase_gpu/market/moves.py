"""How far the price moved in each bar, and how many bars that move is of."""

from __future__ import annotations

import numpy as np

from ..backends.records import Array
from ..estimator.frames import namespace
from ..panel.clock import NUMBERED, TICKS_A_DAY
from ..panel.layout import beside, by_runs, true_rows, values_at
from ..panel.panel import Panel
from ..panel.sessions import session_openings
from ..panel.times import NEARLY_A_DAY
from ..reading.splits import WRONG_EXTREME, wrong_extremes

RANGE = "(range)"  # log(high / low) as the bars have it, and 0 for a bar that has none
SPAN = "(span)"  # the bars that a row's return is of; 0 for a price that did not trade
LOOK_BACK = 30  # rows, on which a row's span depends
_THIN_DAYS = 5  # unchanged closes among those. Liquid stocks have one in a hundred days.
_HALTED_DAYS = 3  # unchanged closes in a row
_LONG_GAP = 5.5  # steps. The longest holidays of most exchanges are five days from close to close.


def log_returns(bars: Panel, bar_ticks: np.ndarray) -> Array:
    """(N,). A session's first bar runs from its own open, or has no return, so that none spans a night."""
    xp = namespace(bars["close"])
    close = xp.log(bars["close"])
    before = bars.layout.previous(close, np.nan)
    if len(openings := session_openings(bars, bar_ticks)):
        opens = values_at(bars["open"], openings) if "open" in bars else np.zeros(len(openings))
        before[beside(close, openings)] = beside(close, np.log(np.where(opens > 0, opens, np.nan)))
    close -= before
    return close


def _plain_ranges(bars: Panel) -> Array:
    xp = namespace(bars["close"])
    with np.errstate(all="ignore"):
        ranges = bars["high"] / bars["low"]
        xp.log(ranges, out=ranges)
    ranges[~((ranges > 0) & (bars["low"] > 0))] = 0
    return ranges


def log_ranges(bars: Panel) -> Array | None:
    """(N,): log(high / low), and 0 for a bar that has none, or a wrong one. None if there are no highs and lows."""
    if "high" not in bars or "low" not in bars:
        return None
    ranges = _plain_ranges(bars)
    if len(wide := true_rows(ranges > np.log(WRONG_EXTREME))):
        ranges[beside(ranges, wrong_extremes(bars, wide))] = 0
    return ranges


def _stale_rows(rows: Panel, returns: Array, is_intraday: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows whose price did not trade; and for each, how many unchanged closes in a row end there."""
    layout = rows.layout
    is_unchanged = returns == 0
    if RANGE in rows and is_intraday.any():  # a liquid stock's minute often ends where the last one did
        is_unchanged &= ~((rows[RANGE] > 0) & beside(returns, layout.spread(is_intraday)))
    unchanged = np.flatnonzero(by_runs(is_unchanged))
    owners = layout.owners(unchanged)
    count = np.arange(len(unchanged))
    begins_run = (np.diff(unchanged, prepend=-2) > 1) | (unchanged == layout.starts[owners])
    in_a_row = count - np.maximum.accumulate(np.where(begins_run, count, 0)) + 1
    lately = count + 1 - np.searchsorted(unchanged, np.maximum(unchanged - LOOK_BACK + 1, layout.starts[owners]))
    is_stale = np.where(is_intraday[owners], in_a_row >= LOOK_BACK, (in_a_row >= _HALTED_DAYS) | (lately >= _THIN_DAYS))
    if "volume" in rows:
        has_range = values_at(rows[RANGE], unchanged) > 0 if RANGE in rows else False
        is_stale |= (values_at(rows["volume"], unchanged) == 0) & np.logical_not(has_range)
    return unchanged[is_stale], in_a_row[is_stale]


def spans(rows: Panel, returns: Array, bar_ticks: np.ndarray) -> Array:
    """(N,) int8: the bars that each return is of. No row's span depends on a later row.

    It is 0 for an unchanged close in a halt, or among many others. A daily return that follows such rows, or a long
    gap, is of several days, and has that many times the variance.
    """
    layout = rows.layout
    is_intraday = bar_ticks < NEARLY_A_DAY.value
    n_days = np.ones(layout.n_rows, np.int8)
    stale, in_a_row = _stale_rows(rows, returns, is_intraday)
    if not is_intraday.all() and rows.clock.zone != NUMBERED:
        steps = np.diff(rows.ticks, prepend=rows.ticks[:1]) / layout.spread(bar_ticks)
        steps[layout.first_rows] = 1
        gaps = np.flatnonzero((steps > _LONG_GAP) & ~layout.spread(is_intraday))
        open_share = np.where(bar_ticks[layout.owners(gaps)] < 2 * TICKS_A_DAY, 5 / 7, 1)
        n_days[gaps] = np.minimum(np.rint(steps[gaps] * open_share), LOOK_BACK)
        owners = layout.owners(stale)
        is_followed = (stale + 1 < layout.stops[owners]) & ~is_intraday[owners]
        n_days[stale[is_followed] + 1] = np.minimum(in_a_row[is_followed] + 1, LOOK_BACK)
    n_days[stale] = 0
    return beside(returns, n_days)
