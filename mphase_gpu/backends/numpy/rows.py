"""The caller's rows: checked, scaled and sampled."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..records import FARTHEST, Surveyed, Usable
from ..requests import Expand, FindUsable, Gather, Take


def survey(request: Any) -> Surveyed:
    rows = request.rows
    missing = np.zeros(len(request.rows), bool)
    mean, spread = np.zeros((2, rows.shape[1]))
    if not np.isfinite(rows).all():
        if (infinite := np.isinf(rows)).any():
            return Surveyed(np.array(infinite.argmax()), missing, np.array(0), mean, spread)
        missing = np.isnan(rows).any(axis=1)
    n_missing = np.count_nonzero(missing)
    for index, column in enumerate(rows.T if request.moments and n_missing < len(rows) else ()):
        values = (column[~missing] if n_missing else column).astype(np.float64)
        low, high = float(values.min()), float(values.max())
        size = max(high, -low, 1e-300)  # squares of 1e200 would overflow
        values *= 1 / size
        middle = values.sum() / len(values)
        values -= middle
        mean[index] = middle * size
        spread[index] = np.sqrt(values @ values / len(values)) * size * (low < high)
    return Surveyed(np.array(-1), missing, np.array(n_missing), mean, spread)


def scale(request: Any) -> np.ndarray:
    columns = np.empty(request.rows.shape[::-1], np.float32)
    for column, line, mean, weight in zip(request.rows.T, columns, request.mean, request.weight, strict=True):
        values = np.subtract(column, mean, dtype=np.float64)
        values *= weight
        values.clip(-FARTHEST, FARTHEST, out=line)
    return columns


def find_usable(request: FindUsable) -> Usable:
    missing, bounds, lags = request
    complete = np.arange(len(missing)) - np.repeat(bounds[:-1], np.diff(bounds)) >= lags
    for lag in range(min(lags + 1, len(missing))):
        complete[lag:] &= ~missing[: len(missing) - lag]
    return Usable(rows := np.flatnonzero(complete), np.searchsorted(rows, bounds))


def take(request: Take) -> np.ndarray:
    return np.concatenate([request.values.take(request.rows - lag, axis=-1) for lag in range(request.lags, -1, -1)])


def expand(request: Expand) -> np.ndarray:
    expanded = np.zeros((len(request.values), request.n_rows), np.float32)
    expanded[:, request.rows] = request.values
    return expanded


def gather(request: Gather) -> np.ndarray:
    """Answer ``Gather`` for a whole group, since only the group knows the shape of a member that is absent."""
    values, rows = request
    shape = (values.height, rows.shape[1]) if values.height else (rows.shape[1],)
    taken = np.zeros((len(rows), *shape), values.dtype)
    for member in np.flatnonzero(values.addresses).tolist():
        taken[member] = values[member].take(rows[member], axis=-1)
    return taken
