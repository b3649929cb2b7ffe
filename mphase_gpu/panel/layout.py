"""Where each stock's rows lie in a flat array. S counts stocks and N rows.

The layout is on the host. The values that it describes may be NumPy or CuPy arrays.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from ..backends.records import Array
from ..estimator.frames import namespace, on_device, to_host
from .loops import Loop, Out, runs_compiled

_LONG_SPAN = 512  # rows, from which copying a slice is quicker than indexing each row
_LONG_STOCK = 4096  # rows, from which counting stock by stock is quicker than ``reduceat``


def beside(like: Array, values: Array) -> Array:
    """``values`` on the host or the device, wherever ``like`` is."""
    return namespace(like).asarray(values) if on_device(like) else to_host(values)


def true_rows(mask: Array) -> np.ndarray:
    """The rows at which ``mask`` is true, on the host."""
    return to_host(namespace(mask).flatnonzero(mask))


def values_at(values: Array, rows: np.ndarray) -> np.ndarray:
    """The values at ``rows``, on the host."""
    return to_host(values[beside(values, rows)])


def by_runs(values: Array) -> np.ndarray:
    """Values that seldom change, on the host. Only their changes leave a device."""
    if not on_device(values) or not len(values):
        return to_host(values)
    starts = np.append(0, true_rows(values[1:] != values[:-1]) + 1)
    return values_at(values, starts).repeat(np.diff(starts, append=len(values)))


def rows_of_spans(starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """The rows from each start to its stop, one span after the other."""
    lengths = stops - starts
    return np.arange(lengths.sum()) + np.repeat(stops - lengths.cumsum(), lengths)


@Loop
def _copy_spans(values: np.ndarray, starts: np.ndarray, stops: np.ndarray, into: Out) -> None:
    for span in range(len(starts)):
        source = values[starts[span] : stops[span]]
        for row in range(len(source)):
            into[row] = source[row]
        into = into[len(source) :]


class Spans:
    """Takes the same spans of rows from many arrays."""

    def __init__(self, starts: np.ndarray, stops: np.ndarray) -> None:
        is_used = stops > starts
        self._starts, self._stops = starts[is_used], stops[is_used]
        self.n_rows = int((self._stops - self._starts).sum())
        self._is_unbroken = bool((self._starts[1:] == self._stops[:-1]).all())

    @cached_property
    def _rows(self) -> np.ndarray:
        return rows_of_spans(self._starts, self._stops)

    def of(self, values: Array) -> Array:
        if self._is_unbroken:
            first = int(self._starts[0]) if self.n_rows else 0
            return values[first : first + self.n_rows]
        if runs_compiled(values) and values.dtype.kind in "biuf":
            taken = np.empty(self.n_rows, values.dtype)
            words = f"u{values.itemsize}"  # one compiled loop serves all types of a size
            _copy_spans(values.view(words), self._starts, self._stops, taken.view(words))
            return taken
        if on_device(values) or self.n_rows < _LONG_SPAN * len(self._starts):
            return values.take(beside(values, self._rows))
        return np.concatenate([values[start:stop] for start, stop in zip(self._starts, self._stops, strict=True)])


class Layout:
    """Stock s has the rows from ``starts[s]`` to ``stops[s]``, and may have none."""

    def __init__(self, lengths: Any) -> None:
        self.lengths = np.asarray(lengths, np.int64)
        self.stops = self.lengths.cumsum()
        self.starts = self.stops - self.lengths
        self.n_rows = int(self.stops[-1]) if len(self.stops) else 0

    def __len__(self) -> int:
        return len(self.lengths)

    def __reduce__(self) -> tuple[Any, ...]:
        return Layout, (self.lengths,)

    @cached_property
    def has_rows(self) -> np.ndarray:
        return self.lengths > 0

    @cached_property
    def first_rows(self) -> np.ndarray:
        """The first row of each stock that has any."""
        return self.starts[self.has_rows]

    @property
    def ages(self) -> np.ndarray:
        """(N,): how many rows of its stock come before each."""
        return np.arange(self.n_rows) - self.spread(self.starts)

    def rows(self, stock: int | np.integer) -> slice:
        return slice(int(self.starts[stock]), int(self.stops[stock]))

    def spread(self, by_stock: np.ndarray) -> np.ndarray:
        """(N,) from (S,): each row gets its stock's value."""
        return np.repeat(by_stock, self.lengths)

    def owners(self, rows: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.stops, rows, "right")

    def sums(self, values: Array) -> np.ndarray:
        """(S,) on the host, of values with no NaN. Of a mask, they are counts."""
        xp = namespace(values)
        kind = np.float64 if values.dtype.kind == "f" else np.int64
        totals = np.zeros(len(self), kind)
        if values.dtype == bool and not on_device(values) and self.n_rows > _LONG_STOCK * len(self):
            totals[:] = [np.count_nonzero(values[self.rows(stock)]) for stock in range(len(self))]
        elif self.n_rows:
            totals[self.has_rows] = to_host(xp.add.reduceat(values, beside(values, self.first_rows), dtype=kind))
        return totals

    def known_sums(self, values: Array) -> tuple[np.ndarray, np.ndarray]:
        """(S,) each, on the host: the values that are not NaN, and their sum."""
        if not np.isnan(sums := self.sums(values)).any():
            return self.lengths, sums
        is_blank = namespace(values).isnan(values)
        return self.lengths - self.sums(is_blank), self.sums(namespace(values).where(is_blank, 0, values))

    def flagged(self, mask: Array) -> np.ndarray:
        """The stocks that have a row in a mask that is seldom true."""
        rows = true_rows(mask)
        return np.unique(self.owners(rows)) if len(rows) else rows

    def firsts(self, values: Array, default: Any = 0) -> np.ndarray:
        """(S,) on the host: each stock's first value, or the default if it has no row."""
        return self._at(values, self.starts, default)

    def lasts(self, values: Array, default: Any = 0) -> np.ndarray:
        return self._at(values, self.stops - 1, default)

    def _at(self, values: Array, rows: np.ndarray, default: Any) -> np.ndarray:
        picked = np.empty(len(self), values.dtype)
        picked[:] = default
        picked[self.has_rows] = values_at(values, rows[self.has_rows])
        return picked

    def previous(self, values: Array, first: Any) -> Array:
        """Each row's predecessor in its stock. A first row gets ``first``, a number or (S,)."""
        before = namespace(values).concatenate([values[:1], values[:-1]])
        firsts = np.broadcast_to(first, len(self))[self.has_rows].astype(values.dtype)
        before[beside(values, self.first_rows)] = beside(values, firsts)
        return before

    def have_step(self, mask: Array) -> np.ndarray:
        """(S,): whether a mask (N - 1,) holds for some step from one of a stock's rows to its next."""
        is_step = namespace(mask).concatenate([beside(mask, np.zeros(min(self.n_rows, 1), bool)), mask])
        is_step[beside(mask, self.first_rows)] = False
        return self.sums(is_step) > 0

    def changes(self, values: Array) -> np.ndarray:
        """The rows at which a stock begins or takes on another value, on the host."""
        is_new = namespace(values).concatenate([values[:1] == values[:1], values[1:] != values[:-1]])
        is_new[beside(values, self.first_rows)] = True
        return true_rows(is_new)

    def last_true(self, mask: np.ndarray) -> np.ndarray:
        """(N,): the last row up to each for which ``mask`` holds. It lies before the stock's first if there is none."""
        return np.maximum.accumulate(np.where(mask, np.arange(self.n_rows), -1))

    def runs(self, starts: np.ndarray) -> Layout:
        """The runs of rows that begin at ``starts``, as if they were stocks."""
        return Layout(np.diff(starts, append=self.n_rows))

    def of_rows(self, rows: np.ndarray) -> Layout:
        """The layout of some of the rows, which must be in order."""
        return Layout(np.diff(np.searchsorted(rows, self.stops), prepend=0))
