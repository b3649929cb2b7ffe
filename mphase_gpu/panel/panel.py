"""``Panel``: the rows of many stocks, one stock after the other, in flat columns."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..backends.records import Array
from ..estimator.frames import namespace, on_device, to_host
from .clock import NUMBERED, TICKS_A_DAY, Clock, distinct_ticks
from .layout import Layout, Spans, beside, by_runs
from .times import NEARLY_A_DAY, usual_step

Columns = dict[str, Array]
HALF_HOURS = 48  # in a day


class Cells(NamedTuple):
    """The runs of rows that share a stock, a day and a half hour. Sums by day or time of day are sums over these."""

    rows: Layout  # of each cell
    stocks: Layout  # the cells of each stock
    day: np.ndarray  # counted from 1970
    half_hour: np.ndarray  # of the day


@dataclass(frozen=True, eq=False)
class Panel:
    """Times and layout are on the host. The columns, each of shape (N,), are all on the host or all on one device."""

    layout: Layout
    clock: Clock
    places: np.ndarray  # (N,) where each row's time is on the clock
    columns: Columns

    @classmethod
    def of_one(cls, clock: Clock, columns: Columns) -> Panel:
        return cls(Layout([len(clock)]), clock, np.arange(len(clock)), columns)

    @classmethod
    def of_frame(cls, frame: pd.DataFrame) -> Panel:
        columns = {name: values.to_numpy(float, na_value=np.nan) for name, values in frame.items()}
        return cls.of_one(Clock.of(frame.index), columns)

    def __len__(self) -> int:
        """The number of stocks."""
        return len(self.layout)

    def __getitem__(self, name: str) -> Array:
        return self.columns[name]

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    def __reduce__(self) -> tuple[object, ...]:
        columns = {name: to_host(values[:]) for name, values in self.columns.items()}
        return Panel, (self.layout, self.clock, self.places[:], columns)

    @property
    def like(self) -> Array:
        """An array that is wherever the columns are."""
        return next(iter(self.columns.values()), self.places)

    @cached_property
    def ticks(self) -> np.ndarray:
        return self.clock.ticks.take(self.places[:])

    @cached_property
    def bar_ticks(self) -> np.ndarray:
        """(S,): the length of each stock's bars. It is a day for row numbers, and where there is no step."""
        steps = np.zeros(len(self), np.int64)
        for stock in np.flatnonzero(self.layout.lengths > 1) if self.clock.zone != NUMBERED else ():
            steps[stock] = usual_step(self.ticks[self.layout.rows(stock)])
        return np.where(steps > 0, steps, TICKS_A_DAY)

    @property
    def is_intraday(self) -> np.ndarray:
        return self.bar_ticks < NEARLY_A_DAY.value

    @cached_property
    def cells(self) -> Cells:
        numbers = self.clock.half_hours.take(self.places)
        starts = self.layout.changes(numbers)
        day, half_hour = np.divmod(numbers[starts].astype(np.int64), HALF_HOURS)
        return Cells(self.layout.runs(starts), self.layout.of_rows(starts), day, half_hour)

    def with_columns(self, columns: Columns) -> Panel:
        """The same rows, which keep all that has been worked out of their times."""
        panel = replace(self, columns=columns)
        vars(panel).update(vars(self), columns=columns)
        return panel

    def only(self, names: Iterable[str]) -> Panel:
        """The panel with those of the named columns that it has."""
        return self.with_columns({name: self.columns[name] for name in names if name in self.columns})

    def beside(self, like: Array) -> Panel:
        """The panel on the host or the device, wherever ``like`` is."""
        if on_device(like) == on_device(self.like):
            return self
        return self.with_columns({name: beside(like, values[:]) for name, values in self.columns.items()})

    def on_host(self) -> Panel:
        return self.beside(self.places)

    def _of_spans(self, layout: Layout, starts: np.ndarray, stops: np.ndarray) -> Panel:
        spans = Spans(starts, stops)
        clock = self.clock
        places = spans.of(self.places)
        if 2 * spans.n_rows < len(clock):  # a few rows must not carry a long clock about
            clock = Clock(clock.ticks[places], clock.zone)
            places = np.arange(spans.n_rows)
        return Panel(layout, clock, places, {name: spans.of(values) for name, values in self.columns.items()})

    def cut(self, stocks: np.ndarray, starts: np.ndarray | int, stops: np.ndarray) -> Panel:
        """The rows of each of ``stocks`` from its start to its stop, counted from its own first."""
        lengths, offsets = self.layout.lengths[stocks], self.layout.starts[stocks]
        starts = np.clip(starts, 0, lengths)
        stops = np.clip(stops, starts, lengths)
        return self._of_spans(Layout(stops - starts), offsets + starts, offsets + stops)

    def take(self, stocks: np.ndarray | Sequence[int]) -> Panel:
        stocks = np.asarray(stocks, np.int64)
        if len(stocks) == len(self) and (stocks == np.arange(len(self))).all():
            return self
        return self.cut(stocks, 0, self.layout.lengths[stocks])

    def select(self, mask: Array) -> Panel:
        """The rows for which ``mask`` holds."""
        mask = by_runs(mask)
        if mask.all():
            return self
        edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
        return self._of_spans(Layout(self.layout.sums(mask)), edges[::2], edges[1::2])

    def among(self, stocks: np.ndarray, n_stocks: int) -> Panel:
        """The panel as the rising ``stocks`` of a panel of ``n_stocks``, whose others have no row."""
        lengths = np.zeros(n_stocks, np.int64)
        lengths[stocks] = self.layout.lengths
        return replace(self, layout=Layout(lengths))

    def count_before(self, ticks: np.ndarray) -> np.ndarray:
        """(S,): each stock's rows before its own one of ``ticks``."""
        return self.layout.sums(self.ticks < self.layout.spread(ticks))

    def replacing(self, stocks: np.ndarray, others: Panel) -> Panel:
        """The panel with the stocks of ``others`` in place of ``stocks``."""
        order = np.arange(len(self))
        order[stocks] = len(self) + np.arange(len(stocks))
        return side_by_side([self, others]).take(order).with_own_clock()

    def with_own_clock(self) -> Panel:
        """The panel with a clock that holds each of its times once, in order, and no other."""
        ticks, places = distinct_ticks(self.ticks)
        return replace(self, clock=Clock(ticks, self.clock.zone), places=places)

    def times(self, stock: int) -> pd.Index:
        return Clock(self.ticks[self.layout.rows(stock)], self.clock.zone).index

    def frame(self, stock: int) -> pd.DataFrame:
        """One stock on the host, for the slow path of a stock that a check has flagged."""
        rows = self.layout.rows(stock)
        return pd.DataFrame({name: to_host(values[rows]) for name, values in self.columns.items()}, self.times(stock))


def _one_clock(panels: Sequence[Panel]) -> tuple[Clock, np.ndarray]:
    """A clock with the times of all the panels, and their places on it. What follows from a time is then found once."""
    distinct: list[np.ndarray] = []
    seen: dict[tuple[int, ...], tuple[np.ndarray, int]] = {}
    offsets, size = [], 0
    for panel in panels:
        ticks = np.asarray(panel.clock.ticks)
        known, offset = seen.get(mark := (len(ticks), *ticks[:1], *ticks[-1:]), (None, 0))
        if known is None or not (known is ticks or np.array_equal(known, ticks)):
            seen[mark] = ticks, (offset := size)
            distinct.append(ticks)
            size += len(ticks)
        offsets.append(offset)
    if len(distinct) == 1:
        return panels[0].clock, np.concatenate([panel.places[:] for panel in panels])
    ticks, moved = distinct_ticks(np.concatenate(distinct))
    places = [moved[offset:].take(panel.places[:]) for offset, panel in zip(offsets, panels, strict=True)]
    return Clock(ticks, panels[0].clock.zone), np.concatenate(places)


def side_by_side(panels: Sequence[Panel]) -> Panel:
    """The stocks of all the panels, which share a zone. A column that one of them lacks is NaN there."""
    if len(panels) == 1:
        return panels[0]
    like = panels[0].like
    panels = [panel.beside(like) for panel in panels]
    xp = namespace(like)
    columns = {}
    for name in dict.fromkeys(name for panel in panels for name in panel.columns):
        kind = next(panel[name].dtype for panel in panels if name in panel)
        parts = [
            panel[name][:] if name in panel else xp.full(panel.layout.n_rows, np.nan, dtype=kind) for panel in panels
        ]
        columns[name] = xp.concatenate(parts)
    layout = Layout(np.concatenate([panel.layout.lengths for panel in panels]))
    return Panel(layout, *_one_clock(panels), columns)


def end_to_end(panels: Sequence[Panel]) -> Panel:
    """Panels of the same stocks, with each stock's rows of one panel followed by its rows of the next."""
    panels = [panel for panel in panels if panel.layout.n_rows] or panels[:1]
    if len(panels) == 1:
        return panels[0]
    order = np.arange(len(panels) * len(panels[0])).reshape(len(panels), -1).T
    joined = side_by_side(panels).take(order.ravel())
    return replace(joined, layout=Layout(sum(panel.layout.lengths for panel in panels)))
