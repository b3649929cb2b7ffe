"""Recursions over the rows of many stocks, which can stop and go on later. Nothing here looks ahead."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, cached_property, reduce

import numpy as np

from ...panel.layout import Layout
from ...panel.loops import Loop, Out

Memory = dict[str, np.ndarray]  # each recursion's state, with a leading axis of stocks; zero before the first row


@cache
def _summed_weights(span: float) -> np.ndarray:
    """The summed weights of a moving mean after each row, up to where they round to one."""
    return -np.expm1(np.arange(1, 40 * span) * np.log1p(-1 / span))


@Loop
def _moving_means(
    values: np.ndarray,
    stops: np.ndarray,
    n_settled: np.ndarray,
    first_ages: np.ndarray,
    weight: float,
    summed_weights: np.ndarray,
    state: Out,
    means: Out,
) -> None:
    start = 0
    for stock in range(len(stops)):
        mean = state[stock]
        for row in range(start, stops[stock]):
            mean = weight * values[row] + (1 - weight) * mean
            age = first_ages[stock] + row - start
            means[row] = mean / summed_weights[age] if age < len(summed_weights) else mean
            if row - start + 1 == n_settled[stock]:
                state[stock] = mean
        start = stops[stock]


@Loop
def _slot_sums(
    values: np.ndarray,
    stops: np.ndarray,
    n_settled: np.ndarray,
    slots: np.ndarray,
    delay: int,
    running: Out,
    state: Out,
    sums: Out,
) -> None:
    start = 0
    for stock in range(len(stops)):
        for row in range(start, stops[stock]):
            if row - delay >= start:
                running[stock, slots[row - delay]] += values[row - delay]
            sums[row] = running[stock, slots[row]]
            if row - start < n_settled[stock]:
                state[stock, slots[row]] += values[row]
        start = stops[stock]


class Carry:
    """Each method runs one recursion, under a name of its own, and takes and gives arrays of shape (N,).

    It goes on from the state in ``before``. The state after each stock's first ``n_settled`` rows goes to ``after``.
    """

    def __init__(self, layout: Layout, before: Memory | None = None, n_settled: np.ndarray | None = None) -> None:
        self.layout = layout
        self._before = before or {}
        self._n_settled = np.zeros(len(layout), np.int64) if n_settled is None else n_settled
        self._settling = np.flatnonzero(self._n_settled)
        self._last_settled = (layout.starts + self._n_settled - 1)[self._settling]
        self.after: Memory = {}
        self._first_ages = self._state("rows", np.int64)
        self.after["rows"] = self._first_ages + self._n_settled

    @cached_property
    def ages(self) -> np.ndarray:
        """(N,): the rows before each, in all."""
        return self.layout.ages + self.layout.spread(self._first_ages)

    def _state(self, name: str, dtype: np.dtype | type, *shape: int) -> np.ndarray:
        return self._before[name] if name in self._before else np.zeros((len(self.layout), *shape), dtype)

    def _keep(self, name: str, values: np.ndarray) -> None:
        self.after[name] = self._state(name, values.dtype).copy()
        self.after[name][self._settling] = values[self._last_settled]

    def total(self, name: str, counts: np.ndarray) -> np.ndarray:
        """The running sum of whole numbers."""
        totals = np.cumsum(counts, dtype=np.int64)
        totals += self.layout.spread(self._state(name, np.int64) - np.append(0, totals)[self.layout.starts])
        self._keep(name, totals)
        return totals

    def previous(self, name: str, values: np.ndarray) -> np.ndarray:
        self._keep(name, values)
        return self.layout.previous(values, self._state(name, values.dtype))

    def latest(self, name: str, values: np.ndarray, is_given: np.ndarray) -> np.ndarray:
        """The last value so far for which ``is_given`` holds."""
        rows = self.layout.last_true(is_given)
        earlier = self.layout.spread(self._state(name, values.dtype))
        carried = np.where(rows >= self.layout.spread(self.layout.starts), values[rows], earlier)
        self._keep(name, carried)
        return carried

    def ewma(self, name: str, values: np.ndarray, span: float) -> np.ndarray:
        """A moving mean with the weight 1 / span on the last value. A stock's first rows are means of what there is."""
        self.after[name] = state = self._state(name, float).copy()
        means = np.empty(len(values))
        stops = self.layout.stops
        _moving_means(values, stops, self._n_settled, self._first_ages, 1 / span, _summed_weights(span), state, means)
        return means

    def lagged(self, name: str, values: np.ndarray, groups: Sequence[Sequence[int]]) -> list[np.ndarray]:
        """The mean of the values that many rows before, for each group of lags."""
        depth = max(map(max, groups))
        stocks = np.arange(len(self.layout))
        starts = self.layout.starts + depth * stocks
        rows = np.arange(len(values)) + depth * self.layout.spread(stocks + 1)
        padded = np.empty(len(values) + depth * len(stocks))
        padded[rows] = values
        padded[starts[:, None] + np.arange(depth)] = self._state(name, float, depth)
        self.after[name] = padded[(starts + self._n_settled)[:, None] + np.arange(depth)]
        return [reduce(np.add, (padded[rows - lag] for lag in lags)) / len(lags) for lags in groups]

    def by_slot(self, name: str, values: np.ndarray, slots: np.ndarray, n_slots: int, delay: int) -> np.ndarray:
        """The sum of the values in each row's slot, of the rows at least ``delay`` before it."""
        running = self._state(name, float, n_slots).copy()
        self.after[name] = state = running.copy()
        sums = np.empty(len(values))
        _slot_sums(values, self.layout.stops, self._n_settled, slots, delay, running, state, sums)
        return sums


def ewma(values: np.ndarray, span: float) -> np.ndarray:
    """The moving mean of one whole series."""
    return Carry(Layout([len(values)])).ewma("mean", values, span)
