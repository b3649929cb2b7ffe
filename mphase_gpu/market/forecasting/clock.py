"""The time of day and the length of a year, as far as the rows so far show them."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd

from ...reading.sessions import DAY, bar_length, is_intraday, wall_clock
from .regressors import ewma

_FIRST_ROWS = 250  # which settle the bars' length
_HALF_HOUR = 30
_PRIOR_ROWS = 100  # of no shape; with 10, chance sets the shape of each minute


class Clock:
    def __init__(self, times: pd.DatetimeIndex) -> None:
        self.is_intraday, self._length = is_intraday(times[:_FIRST_ROWS]), bar_length(times[:_FIRST_ROWS])
        self._days, self._minutes = wall_clock(times)
        self.day_numbers = np.cumsum(np.diff(self._days, prepend=self._days[:1]) != 0)

    def rows_a_year(self) -> np.ndarray:
        if self._length > 2 * DAY:
            return np.full(len(self._days), {7: 52, 30: 12, 31: 12}.get(self._length.days, 365.25 * DAY / self._length))
        weekends = np.cumsum((self._days + 3) % 7 > 4) / np.arange(1, len(self._days) + 1)
        rows_a_day = np.searchsorted(self.day_numbers, self.day_numbers) / np.maximum(self.day_numbers, 1)
        return np.where(weekends > 0.22, 365, 252) * np.maximum(rows_a_day, 1)

    def shape(self, squares: np.ndarray, delay: int, level: np.ndarray | None = None) -> np.ndarray:
        """How large ``squares`` have been at each row's time of day, as a multiple of a slow mean.

        A row's value is known only ``delay`` rows later. Its half hour's mean is refined by its own minute's.
        """
        shape = np.ones(len(squares))
        if not self.is_intraday:
            return shape
        level = ewma(squares, 1000) if level is None else level
        sizes = np.minimum(np.nan_to_num(squares / (level + 1e-14), nan=1), 50)
        for order, keys, first in self._slots:
            totals = np.append(0, np.cumsum((sizes / shape)[order]))
            known = np.arange(len(keys)) if delay == 1 else np.searchsorted(keys, keys - delay, "right")
            stop = np.maximum(known, first)
            shape[order] *= (totals[stop] - totals[first] + _PRIOR_ROWS) / (stop - first + _PRIOR_ROWS)
        return shape.round(9)  # or the sums' rounding would depend on later rows

    @cached_property
    def _slots(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """By half hour and by minute: the rows in order of slot, their keys, and where each one's slot begins."""
        found, minutes = [], self._minutes.astype(np.int16)
        for slots in (minutes // _HALF_HOUR, minutes):
            order, counts = np.argsort(slots, kind="stable"), np.bincount(slots)
            keys = slots[order].astype(np.int64) * len(slots) + order
            found.append((order, keys, np.repeat(counts.cumsum() - counts, counts)))
        return found
