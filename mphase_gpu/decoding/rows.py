"""A shard's rows with their phases: those that were fitted, and a segment for each night since."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..backends.records import Array
from ..estimator.frames import namespace, to_host
from ..panel.clock import Clock
from ..panel.panel import Columns, Panel, end_to_end, side_by_side

PHASE = "(phase)"  # int16; -1 for a row with a blank


def chance_name(phase: int) -> str:
    """The column of a phase's probability. A row with a blank has the chain's own."""
    return f"(probability {phase})"


def label_columns(phases: Array, chances: Sequence[Array]) -> Columns:
    return {PHASE: phases} | {chance_name(phase): line for phase, line in enumerate(chances)}


def chances_of(rows: Panel, n_phases: int) -> Array:
    """(n_phases, N) float64, which sum to one. A phase that a stock does not have has none."""
    xp = namespace(rows.like)
    chances = xp.zeros((n_phases, rows.layout.n_rows), dtype=np.float64)
    for phase in range(n_phases):
        if chance_name(phase) in rows:
            chances[phase] = rows[chance_name(phase)]
    chances[xp.isnan(chances)] = 0
    chances /= xp.maximum(chances.sum(axis=0), 1e-300)
    return chances


@dataclass(eq=False)
class Segment:
    """Stock s has these rows from its row ``first[s]`` on, in place of any that earlier segments have there."""

    panel: Panel
    first: np.ndarray
    file: Any = field(default=None, repr=False)  # where a store has it

    def __reduce__(self) -> tuple[Any, ...]:
        return Segment, (self.panel, self.first)


@dataclass(frozen=True)
class Rows:
    """Adding a night copies no earlier row, but for a merge of the last segments, which keeps them few."""

    segments: tuple[Segment, ...]

    @classmethod
    def of(cls, fitted: Panel) -> Rows:
        return cls((Segment(fitted, np.zeros(len(fitted), np.int64)),))

    @property
    def fitted(self) -> Panel:
        """The rows that the models were fitted on, even one that has come again since."""
        return self.segments[0].panel

    @cached_property
    def stops(self) -> np.ndarray:
        """(segments, S): the row before which each segment holds."""
        firsts = np.array([segment.first for segment in self.segments])
        stops = firsts + [segment.panel.layout.lengths for segment in self.segments]
        stops[:-1] = np.minimum(stops[:-1], np.minimum.accumulate(firsts[:0:-1])[::-1])
        return stops

    @property
    def counts(self) -> np.ndarray:
        return self.stops[-1]

    @property
    def n_fitted(self) -> np.ndarray:
        """(S,): the rows that still have the labels of the fit."""
        return self.stops[0]

    def read(
        self,
        stocks: np.ndarray,
        starts: np.ndarray | int = 0,
        stops: np.ndarray | None = None,
        names: Sequence[str] | None = None,
    ) -> Panel:
        """The rows of ``stocks`` from their starts to their stops, with the named columns or all."""
        stops = self.counts[stocks] if stops is None else stops
        pieces: list[Panel] = []
        for segment, held in zip(self.segments, self.stops[:, stocks], strict=True):
            first = segment.first[stocks]
            last = np.minimum(stops, held)
            if not pieces or (last > np.maximum(starts, first)).any():
                panel = segment.panel if names is None else segment.panel.only(names)
                pieces.append(panel.cut(stocks, starts - first, last - first))
        return end_to_end(pieces)

    def _stretches(self, stock: int) -> Iterator[tuple[Panel, int, int, int]]:
        """Each panel that holds rows of a stock; their first and their stop; and what makes them the panel's rows."""
        for segment, stop in zip(self.segments, self.stops[:, stock].tolist(), strict=True):
            if (first := int(segment.first[stock])) < stop:
                yield segment.panel, first, stop, int(segment.panel.layout.starts[stock]) - first

    def phases_of(self, stock: int) -> np.ndarray:
        """One stock's phases on the host, read without their times."""
        stretches = self._stretches(stock)
        return np.concatenate([to_host(rows[PHASE][first + by : stop + by]) for rows, first, stop, by in stretches])

    def clock_at(self, stock: int, rows: np.ndarray) -> Clock:
        """The times of some of one stock's rows."""
        ticks = np.empty(len(rows), np.int64)
        for panel, first, stop, by in self._stretches(stock):
            is_there = (first <= rows) & (rows < stop)
            ticks[is_there] = panel.clock.ticks[panel.places[rows[is_there] + by]]
        return Clock(ticks, self.fitted.clock.zone)

    def read_back(
        self, stocks: np.ndarray, stops: np.ndarray, reach: int, are_enough: Callable[[Panel], np.ndarray]
    ) -> Panel:
        """Read at least ``reach`` rows before each stop to the host, and more until every stock has enough or all."""
        while True:
            rows = self.read(stocks, np.maximum(stops - reach, 0), stops).on_host()
            if (are_enough(rows) | (stops <= reach)).all():
                return rows
            reach *= 8

    def n_since(self, tick: int) -> np.ndarray:
        """(S,): the rows from that time on. Only those and a few more are read."""
        everyone = np.arange(len(self.counts))
        reach = 8
        while True:
            rows = self.read(everyone, np.maximum(self.counts - reach, 0), names=())
            n_before = rows.count_before(np.full(len(everyone), tick))
            if ((n_before > 0) | (self.counts <= reach)).all():
                return rows.layout.lengths - n_before
            reach *= 8

    def _since(self, segment: int, stocks: np.ndarray) -> Segment:
        """Join that segment and all later ones into one."""
        first = np.min([each.first[stocks] for each in self.segments[segment:]], axis=0)
        return Segment(self.read(stocks, first).with_own_clock(), first)

    def followed_by(self, stocks: np.ndarray, first: np.ndarray, night: Panel) -> Rows:
        """These rows with the rows of ``night``, which is of the rising ``stocks``, from their rows ``first`` on."""
        firsts = self.counts.copy()
        everyone = np.arange(len(self.counts))
        firsts[stocks] = first
        rows = Rows((*self.segments, Segment(night.among(stocks, len(everyone)), firsts)))
        # As in counting in binary, each row is merged again only when the rows since have doubled.
        sizes = [segment.panel.layout.n_rows for segment in rows.segments]
        oldest = len(sizes) - 1
        while oldest > 1 and sizes[oldest - 1] < 2 * sum(sizes[oldest:]):
            oldest -= 1
        return rows if oldest == len(sizes) - 1 else Rows((*rows.segments[:oldest], rows._since(oldest, everyone)))

    def take(self, stocks: np.ndarray) -> Rows:
        fitted = Rows.of(self.fitted.take(stocks))
        return fitted if len(self.segments) == 1 else Rows((*fitted.segments, self._since(1, stocks)))

    def rewritten(self, stocks: np.ndarray, whole: Panel) -> Rows:
        """These rows, with as many others in place of those of ``stocks``."""
        everyone = np.arange(len(self.counts))
        n_fitted = self.n_fitted
        rows = self.read(everyone).replacing(stocks, whole)
        online = Segment(rows.cut(everyone, n_fitted, self.counts), n_fitted)
        return Rows((*Rows.of(rows.cut(everyone, 0, n_fitted)).segments, online))

    def online(self) -> Segment:
        everyone = np.arange(len(self.counts))
        return (
            self._since(1, everyone)
            if len(self.segments) > 1
            else Segment(self.read(everyone, self.counts), self.counts)
        )

    @classmethod
    def joined(cls, many: Sequence[Rows]) -> Rows:
        fitted = cls.of(side_by_side([rows.fitted for rows in many]))
        later = [rows.online() for rows in many]
        online = Segment(side_by_side([each.panel for each in later]), np.concatenate([each.first for each in later]))
        return cls((*fitted.segments, online)) if online.panel.layout.n_rows else fitted
