"""Whether days with no rows were missed, or the exchange was closed."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from .calendars import exchanges, holidays

_RECENT_DAYS = 500
_THIN = 0.1  # of the weekdays; no exchange has more holidays
_LARGEST = ("XNYS", "XLON", "XETR", "XTKS", "XHKG", "XSHG", "XTSE", "XPAR")


def _closed(code: str, days: np.ndarray) -> np.ndarray:
    years = days.astype("datetime64[D]").astype("datetime64[Y]").astype(int) + 1970
    return np.array([day in holidays(code, year) for day, year in zip(days.tolist(), years.tolist(), strict=True)])


def _was_closed(missed: np.ndarray, traded: np.ndarray) -> bool:
    """Whether an exchange was closed on all those days, whose holidays the stock has kept or which is a large one."""
    if _closed(_LARGEST[0], missed).all() and _closed(_LARGEST[0], traded).sum() <= 1:
        return True
    keeps_holidays = np.busday_count(*traded[[0, -1]].astype("datetime64[D]")) >= len(traded)
    codes = dict.fromkeys([*_LARGEST, *exchanges()]) if keeps_holidays else _LARGEST
    return any(
        _closed(code, missed).all() and (not keeps_holidays or _closed(code, traded).sum() <= 1) for code in codes
    )


@lru_cache(64)  # the stocks of a market ask alike
def _first_missed(traded_days: bytes, new_days: bytes) -> int | None:
    traded, days = np.frombuffer(traded_days, np.int64), np.frombuffer(new_days, np.int64)
    weekdays = np.bincount((traded + 3) % 7, minlength=7)
    span = np.arange(traded[0], days[-1])
    is_due = (weekdays > weekdays.max() / 2)[(span + 3) % 7]
    if np.isin(span[is_due & (span <= traded[-1])], traded).mean() < 1 - _THIN:  # a thin stock misses days all the time
        is_due &= np.diff(days).max() > 1.2 * np.diff(traded).max()
    for row in np.flatnonzero(np.diff(days) > 1).tolist():
        missed = span[is_due & (days[row] < span) & (span < days[row + 1])]
        if len(missed) and (len(missed) > 10 or not _was_closed(missed, traded)):
            return row
    return None


def first_gap(stored_days: np.ndarray, new_days: np.ndarray, bar_days: float) -> int | None:
    """The new row before which days seem to be missing. Each row's day is counted from 1970."""
    days = np.append(stored_days[-1:], new_days)
    if bar_days > 2:
        return next(iter(np.flatnonzero(np.diff(days) > 1.7 * bar_days).tolist()), None)
    traded = stored_days[(np.diff(stored_days, prepend=0) != 0) & (stored_days >= stored_days[-1] - _RECENT_DAYS)]
    return _first_missed(traded.tobytes(), days.tobytes())
