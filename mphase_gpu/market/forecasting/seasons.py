"""The time of day and the length of a year, as far as the rows so far show them."""

from __future__ import annotations

import numpy as np

from ...panel.clock import TICKS_A_DAY
from ...panel.panel import Panel
from .carry import Carry

_MINUTES_IN = {"half hour": 30, "minute": 1}
_PRIOR_ROWS = 100  # of no shape; with 10, chance sets the shape of each minute
_PRIOR_OPENINGS, _LARGEST_OPENING = 1, 200
_BUSIER, _FEW_BARS = 1.5, 5  # the session's minutes have that many times the bars of the early hours', and a few more
_OFTEN = 1 / 8
_LONG_BARS_A_YEAR = {7: 52, 30: 12, 31: 12}  # by their days


def calendar_so_far(carry: Carry, days: np.ndarray, bar_ticks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(N,) each: the rows in a year; and the days before each row's own."""
    is_new_day = (days != carry.previous("day", days)) & (carry.ages > 0)
    days_before = carry.total("days", is_new_day)
    rows_a_day = carry.latest("rows before today", carry.ages, is_new_day) / np.maximum(days_before, 1)
    weekend_share = carry.total("weekend rows", (days + 3) % 7 > 4) / (carry.ages + 1)
    in_a_year = np.where(weekend_share > 0.22, 365, 252) * np.maximum(rows_a_day, 1)
    for stock in np.flatnonzero(bar_ticks > 2 * TICKS_A_DAY):
        length = bar_ticks[stock] / TICKS_A_DAY
        in_a_year[carry.layout.rows(stock)] = _LONG_BARS_A_YEAR.get(int(length), 365.25 / length)
    return in_a_year, days_before


def rows_a_year(rows: Panel, bar_ticks: int) -> float:
    """The rows that a year holds, in one whole series."""
    return float(calendar_so_far(Carry(rows.layout), rows.clock.days[rows.places], np.array([bar_ticks]))[0][-1])


def _at_most(sizes: np.ndarray, most: float) -> np.ndarray:
    """A size that has not come yet counts as the usual one."""
    return np.where(np.isnan(sizes), 1, np.minimum(sizes, most))


class TimesOfDay:
    """How large squares have been at each row's time of day. A row's square is known only ``delay`` rows later."""

    def __init__(self, carry: Carry, minutes: np.ndarray, delay: int) -> None:
        self._carry, self._delay = carry, delay
        self._slots = {unit: minutes // width for unit, width in _MINUTES_IN.items()}
        self._counts = {unit: self._sums(f"rows by {unit}", np.ones(len(minutes)), unit) for unit in _MINUTES_IN}

    def _sums(self, name: str, values: np.ndarray, unit: str = "minute") -> np.ndarray:
        return self._carry.by_slot(name, values, self._slots[unit], 1440 // _MINUTES_IN[unit], self._delay)

    def shape(self, name: str, squares: np.ndarray, level: np.ndarray) -> np.ndarray:
        """The daily shape, as a multiple of the slow ``level``.

        The mean of a row's half hour is refined by that of its own minute.
        """
        sizes = _at_most(squares / (level + 1e-14), 50)
        shape = np.ones(len(squares))
        for unit, counts in self._counts.items():
            shape *= (self._sums(f"{name} by {unit}", sizes / shape, unit) + _PRIOR_ROWS) / (counts + _PRIOR_ROWS)
        return shape

    def with_openings(self, shape: np.ndarray, sizes: np.ndarray, days: np.ndarray) -> np.ndarray:
        """Gives each time of day that an opening often follows the mean of its own ``sizes``.

        An opening is the first bar of a day, or of a time that has far more bars, as after the early hours. It is
        unlike its neighbours and comes once a day, so the usual prior would hide it for a year.
        """
        counts = self._counts["minute"]
        is_last_of_day = np.diff(days, append=days[-1:]) > 0
        is_before_session = np.append(counts[1:], 0) > _BUSIER * counts + _FEW_BARS
        n_openings = self._sums("openings", (is_last_of_day | is_before_session) * 1.0)
        sums = self._sums("opening sizes", _at_most(sizes, _LARGEST_OPENING))
        means = (sums + _PRIOR_OPENINGS * shape) / (counts + _PRIOR_OPENINGS)
        return np.where(n_openings > _OFTEN * counts, means, shape)
