"""A table of times that rows point into, so that stocks with the same times share all that follows from them."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..support.zones import utc_offsets, zone_of, zone_text
from .times import DAY

NUMBERED, NAIVE = "(row numbers)", "(no zone)"  # in place of a zone
NEVER = np.iinfo(np.int64).min  # a tick before all others
TICKS_A_DAY = DAY.value
TICKS_A_MINUTE = TICKS_A_DAY // 1440
_MOST_CELLS = 8  # of a grid, for each tick on it


def has_zone(zone: str) -> bool:
    return zone not in (NUMBERED, NAIVE)


def kind_of_times(zone: str) -> str:
    """Times of different kinds cannot be compared."""
    return "times with a zone" if has_zone(zone) else "times with no zone" if zone == NAIVE else "row numbers"


class Clock:
    """``ticks`` are nanoseconds, in UTC if there is a zone; or row numbers. They may come in any order, and repeat."""

    def __init__(self, ticks: Any, zone: str) -> None:
        self.ticks, self.zone = ticks, zone

    @classmethod
    def of(cls, index: pd.Index) -> Clock:
        if not isinstance(index, pd.DatetimeIndex):
            return cls(index.to_numpy(np.int64), NUMBERED)
        return cls.of_instants(index.values, index.tz)

    @classmethod
    def of_instants(cls, times: np.ndarray, tz: Any) -> Clock:
        """From datetime64, in UTC if there is a zone. Stock after stock has the same times, and gets the same clock."""
        ticks = _nanoseconds(times)
        zone = zone_text(tz) if tz else NAIVE
        last = _last_clock[0]()
        if last is not None and last.zone == zone and np.array_equal(last.ticks, ticks):
            return last
        clock = cls(ticks.copy() if np.shares_memory(ticks[:1], times[:1]) else ticks, zone)
        _last_clock[0] = weakref.ref(clock)
        return clock

    @classmethod
    def of_wall(cls, wall: np.ndarray, zone: str) -> Clock:
        """Make a clock from what the local clock shows.

        A time that it shows twice is the first, and one that it skips the next.
        """
        if not has_zone(zone):
            return cls(wall, zone)
        return cls(cls(wall, NAIVE).index.tz_localize(zone_of(zone), True, "shift_forward").asi8, zone)

    def __len__(self) -> int:
        return len(self.ticks)

    def __reduce__(self) -> tuple[Any, ...]:
        return Clock, (np.asarray(self.ticks), self.zone)

    @property
    def index(self) -> pd.Index:
        ticks = np.asarray(self.ticks)
        if self.zone == NUMBERED:
            return pd.Index(ticks, name="time")
        if self.zone == NAIVE:
            return pd.DatetimeIndex(ticks.view("datetime64[ns]"), name="time")
        return pd.DatetimeIndex(ticks, dtype=pd.DatetimeTZDtype("ns", zone_of(self.zone)), name="time")

    @cached_property
    def wall(self) -> np.ndarray:
        """The ticks as the local clock shows them."""
        ticks = np.asarray(self.ticks)
        return ticks + utc_offsets(ticks, zone_of(self.zone)) if has_zone(self.zone) and self.zone != "UTC" else ticks

    @cached_property
    def days(self) -> np.ndarray:
        """The local day, counted from 1970."""
        return self.wall // TICKS_A_DAY

    @cached_property
    def minutes(self) -> np.ndarray:
        """The minute of the local day, with its fraction."""
        return (self.wall - self.days * TICKS_A_DAY) / TICKS_A_MINUTE

    @cached_property
    def whole_minutes(self) -> np.ndarray:
        """The minute of the local day, without its fraction."""
        return (self.wall // TICKS_A_MINUTE - 1440 * self.days).astype(np.int16)

    @cached_property
    def has_whole_minutes(self) -> bool:
        return np.array_equal(self.wall // TICKS_A_MINUTE * TICKS_A_MINUTE, self.wall)

    @cached_property
    def distinct_minutes(self) -> tuple[np.ndarray, np.ndarray]:
        """Each time's place among the minutes of the day that occur, and those minutes."""
        if not self.has_whole_minutes:
            return pd.factorize(self.minutes, sort=True)
        occurs = np.bincount(self.whole_minutes) > 0
        return (occurs.cumsum() - 1).astype(np.int16).take(self.whole_minutes), np.flatnonzero(occurs).astype(float)

    @cached_property
    def half_hours(self) -> np.ndarray:
        """Counted from 1970, on the local clock."""
        return (self.wall // (30 * TICKS_A_MINUTE)).astype(np.int32)


_last_clock: list[Callable[[], Clock | None]] = [lambda: None]


def _nanoseconds(times: np.ndarray) -> np.ndarray:
    """``as_unit`` checks each time for overflow, which takes ten times as long as checking the ends."""
    ticks = times.view(np.int64)
    factor = int(np.timedelta64(1, np.datetime_data(times.dtype)[0]) // np.timedelta64(1, "ns"))  # type: ignore[call-overload]
    if factor > 1 and len(ticks) and max(-int(ticks.min()), int(ticks.max())) * factor >= 2**63:
        return pd.DatetimeIndex(times).as_unit("ns").asi8  # raises, or keeps NaT
    return ticks * factor if factor > 1 else ticks


def distinct_ticks(ticks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ticks that occur, in order, and the place of each tick among them. Bars on a grid need no sorting."""
    first, last = (int(ticks.min()), int(ticks.max())) if len(ticks) else (0, 0)
    if 0 < last - first < 2**63:
        offsets = ticks - first
        step = int(np.gcd.reduce(offsets[:: len(ticks) // 256 + 1], initial=last - first))
        cells = offsets // step
        if (n_cells := (last - first) // step + 1) <= _MOST_CELLS * len(ticks) and np.array_equal(
            cells * step, offsets
        ):
            occurs = np.zeros(n_cells, bool)
            occurs[cells] = True
            used = np.flatnonzero(occurs)
            place_of_cell = np.empty(n_cells, np.int64)
            place_of_cell[used] = np.arange(len(used))
            return first + step * used, place_of_cell.take(cells)
    return np.unique(ticks, return_inverse=True)


def moment(tick: int, zone: str, is_intraday: bool) -> str:
    """A tick as a message names it."""
    if zone == NUMBERED:
        return f"row {tick}"
    wall = Clock(np.array([tick]), zone).wall.view("datetime64[ns]")
    return str(np.datetime_as_string(wall[0], "m" if is_intraday else "D")).replace("T", " ")
