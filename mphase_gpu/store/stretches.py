"""Rows' places on a clock, kept as the stretches in which they rise by one: a single one, if no bar is missing."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from ..panel.layout import rows_of_spans
from .arrays import StoredArray

_LEAST_ROWS = 64  # in a mean stretch, so that even a night can afford to read them all


def stretches_in(places: np.ndarray) -> np.ndarray | None:
    """(2, stretches): the row at which each stops, and its places less its rows. None if they are too short."""
    lasts = np.flatnonzero(np.append(np.diff(places) != 1, True))
    return np.stack([lasts + 1, places[lasts] - lasts]) if len(places) >= _LEAST_ROWS * len(lasts) else None


class StretchedPlaces:
    """Serves as the flat array that ``stretches_in`` was given."""

    dtype = np.dtype(np.int64)

    def __init__(self, stretches: StoredArray) -> None:
        self._stored = stretches

    @cached_property
    def _stretches(self) -> np.ndarray:
        return self._stored[:].reshape(2, -1)

    def __len__(self) -> int:
        return int(self._stretches[0, -1])

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __getitem__(self, rows: slice | np.ndarray) -> np.ndarray:
        stops, offsets = self._stretches
        if not isinstance(rows, slice):
            return rows + offsets[np.searchsorted(stops, rows, "right")]
        start, stop, _ = rows.indices(len(self))
        edges = np.append(0, stops).clip(start, max(start, stop))
        return rows_of_spans(edges[:-1] + offsets, edges[1:] + offsets)

    def take(self, rows: np.ndarray) -> np.ndarray:
        return self[rows]
