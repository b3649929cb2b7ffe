"""Recursions over the rows of many stocks, which can stop and go on later. Nothing here looks ahead."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, cached_property, reduce

import numpy as np
from scipy.linalg.blas import dtbsv

from ...panel.layout import Layout

Memory = dict[str, np.ndarray]  # each recursion's state, with a leading axis of stocks; zero before the first row


@cache
def _summed_weights(span: float) -> np.ndarray:
    """The summed weights of a moving mean after each row, up to where they round to one."""
    return -np.expm1(np.arange(1, 40 * span) * np.log1p(-1 / span))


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
        self._means: dict[float, tuple[np.ndarray, np.ndarray]] = {}
        self.ages = self.total("rows", np.ones(layout.n_rows, np.int64)) - 1  # the rows before each, in all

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
        """A moving mean with the weight 1 / span on the last value. A stock's first rows are means of what there is.

        mean[t] - (1 - 1 / span) mean[t - 1] = values[t] / span is a banded system; ``scipy.signal`` is slow to import.
        """
        if span not in self._means:
            bands = np.full((2, len(values)), 1 / span - 1, order="F")
            bands[0, self.layout.first_rows] = 0
            self._means[span] = bands, _summed_weights(span).take(self.ages, mode="clip")
        bands, weights = self._means[span]
        means = values / span
        means[self.layout.first_rows] += (1 - 1 / span) * self._state(name, float)[self.layout.has_rows]
        means = dtbsv(1, bands, means, trans=1, diag=1, overwrite_x=1) if len(means) else means
        self._keep(name, means)
        means /= weights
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

    def by_slot(self, name: str, values: np.ndarray, slots: Slots) -> np.ndarray:
        """The sum of the values in each row's slot, of the rows that are known by then."""
        totals = np.zeros(len(values) + 1)
        np.cumsum(values.take(slots.order), out=totals[1:])
        sums = totals.take(slots.stop) - totals.take(slots.first)
        state = self._state(name, float, slots.count)
        self.after[name] = state + np.bincount(slots.cells, values * self._is_settled, state.size).reshape(state.shape)
        return sums + state.take(slots.cells) if name in self._before else sums

    @cached_property
    def _is_settled(self) -> np.ndarray:
        return self.layout.ages < self.layout.spread(self._n_settled)


class Slots:
    """The rows in the ``order`` of their slot, stock and time. A row's value is known ``delay`` rows after it.

    Each row knows those that stand from its ``first`` to its ``stop`` in that order.
    """

    def __init__(self, layout: Layout, slots: np.ndarray, count: int, delay: int) -> None:
        rows = np.arange(len(slots))
        self.count = count
        self.cells = layout.spread(count * np.arange(len(layout))) + slots
        self.order = np.argsort(slots.astype(np.int16), kind="stable")
        first = np.maximum.accumulate(np.where(np.diff(self.cells[self.order], prepend=-1) != 0, rows, 0))
        stop = rows
        if delay > 1:
            keys = slots[self.order].astype(np.int64) * len(slots) + self.order
            stop = np.maximum(np.searchsorted(keys, keys - delay, "right"), first)
        self.first, self.stop = np.empty((2, len(slots)), np.int64)
        self.first[self.order], self.stop[self.order] = first, stop


def ewma(values: np.ndarray, span: float) -> np.ndarray:
    """The moving mean of one whole series."""
    return Carry(Layout([len(values)])).ewma("mean", values, span)
