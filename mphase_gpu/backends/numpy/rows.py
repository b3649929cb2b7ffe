"""The caller's rows: checked, scaled and sampled."""

from __future__ import annotations

import numpy as np

from ..records import FARTHEST, Surveyed
from ..requests import Gather, Place, Scale, Survey


def place(request: Place) -> np.ndarray:
    return request.rows if isinstance(request.rows, np.ndarray) else request.rows.get()


def survey(request: Survey) -> Surveyed:
    rows, missing = request.rows, None
    mean, spread = np.zeros((2, rows.shape[1]))
    if not np.isfinite(rows).all():
        if (infinite := np.isinf(rows)).any():
            return Surveyed(int(infinite.argmax()), None, 0, mean, spread)
        missing = np.isnan(rows).any(axis=1)
    n_missing = 0 if missing is None else int(missing.sum())
    for index, column in enumerate(rows.T if request.moments and n_missing < len(rows) else ()):
        values = (column if missing is None else column[~missing]).astype(np.float64)
        low, high = float(values.min()), float(values.max())
        size = max(high, -low, 1e-300)  # squares of 1e200 would overflow
        values *= 1 / size
        middle = values.sum() / len(values)
        values -= middle
        mean[index], spread[index] = middle * size, np.sqrt(values @ values / len(values)) * size * (low < high)
    return Surveyed(-1, missing, n_missing, mean, spread)


def scale(request: Scale) -> np.ndarray:
    columns = np.empty(request.rows.shape[::-1], np.float32)
    for column, line, mean, weight in zip(request.rows.T, columns, request.mean, request.weight, strict=True):
        values = np.subtract(column, mean, dtype=np.float64)
        values *= weight
        values.clip(-FARTHEST, FARTHEST, out=line)
    return columns


def gather(request: Gather) -> np.ndarray:
    return request.lines.take(request.rows, axis=-1)
