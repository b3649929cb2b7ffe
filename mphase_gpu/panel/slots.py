"""Sums by the time of day, and values that depend on it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..backends.records import Array
from ..estimator.frames import namespace, to_host
from .layout import beside
from .loops import Loop, Out, runs_compiled
from .panel import Panel


@Loop
def _add_by_slot(
    values: np.ndarray,
    places: np.ndarray,
    stops: np.ndarray,
    slot_of_place: np.ndarray,
    caps: np.ndarray,
    counts: Out,
    sums: Out,
) -> None:
    start = 0
    for stock in range(len(stops)):
        cap = caps[stock]
        for row in range(np.uint64(start), np.uint64(stops[stock])):
            size = abs(values[row])
            if size == size:
                slot = np.uint64(slot_of_place[np.uint64(places[row])])
                counts[stock, slot] += 1
                sums[stock, slot] += min(size, cap)
        start = stops[stock]


@Loop
def _divide_by_slot(
    values: np.ndarray, places: np.ndarray, stops: np.ndarray, slot_of_place: np.ndarray, table: np.ndarray, into: Out
) -> None:
    start = 0
    for stock in range(len(stops)):
        for row in range(np.uint64(start), np.uint64(stops[stock])):
            into[row] = values[row] / table[stock, np.uint64(slot_of_place[np.uint64(places[row])])]
        start = stops[stock]


class Slots(NamedTuple):
    """Each time of the rows' clock falls in one of ``n_slots`` slots."""

    rows: Panel
    of_place: np.ndarray
    n_slots: int

    def _cells(self) -> np.ndarray:
        """(N,): each row's place in a flat table of stocks by slots."""
        rows = self.rows
        return self.of_place.take(rows.places) + rows.layout.spread(self.n_slots * np.arange(len(rows)))

    def sizes(self, values: Array, caps: np.ndarray | float = np.inf) -> tuple[np.ndarray, np.ndarray]:
        """(S, slots) each, on the host: the values that are not NaN, and the sum of their sizes up to a stock's cap."""
        layout = self.rows.layout
        shape = len(layout), self.n_slots
        caps = np.full(len(layout), caps)
        if runs_compiled(values):
            counts, sums = np.zeros(shape, np.int64), np.zeros(shape)
            _add_by_slot(values, self.rows.places, layout.stops, self.of_place, caps, counts, sums)
            return counts, sums
        xp = namespace(values)
        cells, sizes = beside(values, self._cells()), xp.abs(values)
        if np.isfinite(caps).any():
            sizes = xp.minimum(sizes, beside(values, layout.spread(caps)))
        if (is_blank := xp.isnan(sizes)).any():
            cells, sizes = cells[~is_blank], sizes[~is_blank]
        if not len(cells):
            return np.zeros(shape, np.int64), np.zeros(shape)
        counts, sums = (
            xp.bincount(cells, weights=each, minlength=len(layout) * self.n_slots) for each in (None, sizes)
        )
        return to_host(counts).reshape(shape), to_host(sums).reshape(shape)

    def spread(self, table: np.ndarray, like: Array) -> Array:
        """(N,) from (S, slots), wherever ``like`` is: each row gets its stock's entry for its slot."""
        return beside(like, table.ravel()).take(beside(like, self._cells()))

    def divided(self, values: Array, table: np.ndarray) -> Array:
        """(N,): each value over its stock's entry in ``table`` (S, slots)."""
        if runs_compiled(values):
            quotients = np.empty(len(values))
            _divide_by_slot(values, self.rows.places, self.rows.layout.stops, self.of_place, table, quotients)
            return quotients
        return values / self.spread(table, values)
