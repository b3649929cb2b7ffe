"""The stocks of all shards on one clock."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from ..panel.clock import NAIVE, NUMBERED, TICKS_A_DAY, Clock, kind_of_times
from ..panel.panel import Panel
from .shard import Shard
from .state import State

_LONG_AGO = 10 * TICKS_A_DAY  # before the market's last row; longer than any holiday


class MarketClock:
    """Daily bars are dates, so those of other zones or times of day share a row. All other bars are instants."""

    def __init__(self, shards: Sequence[Shard]) -> None:
        self._zones = {shard.zone for shard in shards}
        self.is_by_date = False
        if NUMBERED not in self._zones and not any(shard.is_intraday for shard in shards):
            lasts = (shard.rows.read(shard.everyone, shard.rows.counts - 1, names=()) for shard in shards)
            minutes = {minute for last in lasts for minute in last.clock.minutes[last.places].tolist()}
            self.is_by_date = len(self._zones) > 1 or len(minutes) > 1

    def of(self, clock: Clock) -> Clock:
        if not self.is_by_date:
            return clock
        return Clock.of_wall(clock.days * TICKS_A_DAY, clock.zone if len(self._zones) == 1 else NAIVE)

    @property
    def is_common(self) -> bool:
        return self.is_by_date or len(set(map(kind_of_times, self._zones))) < 2

    @property
    def zone(self) -> str:
        """Raises if the stocks count time in different ways."""
        if len(self._zones) < 2 or self.is_by_date:
            return next(iter(self._zones)) if len(self._zones) == 1 else NAIVE
        if not self.is_common:
            raise ValueError("The stocks' times cannot be aligned: some have a zone and some none. Give timezone=.")
        return "UTC"


def by_time(state: State, panels: Iterable[Panel], name: str, blank: float) -> tuple[pd.Index, np.ndarray]:
    """Every time of any stock, so that none loses rows to another; and a column as (stocks, times).

    ``panels`` are the rows of each shard, on the host. Stocks come in the order of ``state.places``.
    """
    clock = MarketClock(state.shards)
    panels = list(panels)
    own_ticks = [np.asarray(clock.of(rows.clock).ticks) for rows in panels]
    used = [np.empty(0, np.int64)]
    for rows, ticks in zip(panels, own_ticks, strict=True):
        is_used = np.zeros(len(ticks), bool)
        is_used[rows.places] = True
        used.append(ticks[is_used])
    times = np.unique(np.concatenate(used))
    grid = np.full((len(state.places), len(times)), blank, panels[0][name].dtype if panels else float)
    lines = np.argsort(state.order)
    first = 0
    for rows, ticks in zip(panels, own_ticks, strict=True):
        cells = np.searchsorted(times, ticks).take(rows.places)
        cells += rows.layout.spread(len(times) * lines[first : (first := first + len(rows))])
        grid.ravel()[cells] = rows[name]
    return Clock(times, clock.zone).index, grid


def as_times(ticks: np.ndarray, zones: Sequence[str]) -> pd.Index:
    """Each on its own stock's clock."""
    if len(set(zones)) < 2:
        return Clock(ticks, zones[0] if zones else NAIVE).index.rename(None)
    return pd.Index([Clock(ticks[at : at + 1], zone).index[0] for at, zone in enumerate(zones)], object)


def are_current(state: State) -> np.ndarray:
    """(stocks,): whether each has a row near the market's last, as one that was delisted has not."""
    last = state.of_all("last_tick")
    steps = state.of_all("last_tick") - state.of_all("first_tick")
    is_timed = np.array([place.shard.zone != NUMBERED for place in state.places.values()], bool)
    patience = np.maximum(_LONG_AGO, 3 * steps // np.maximum(state.of_all("n_labelled"), 1))
    return ~is_timed | (last >= last[is_timed].max(initial=-(2**62)) - patience)
