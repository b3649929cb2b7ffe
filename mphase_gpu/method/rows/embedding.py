"""From the caller's rows to the points that the balls see: scaled, lagged, and without missing rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...backends.protocol import Backend
from ...backends.records import Array
from .sampling import sequence_of_rows, shuffle_within

FARTHEST = 1e9  # new rows are clipped here, so that squared distances stay finite in float32


@dataclass(frozen=True)
class Scaler:
    mean: np.ndarray  # (columns,)
    weight: np.ndarray  # 1 / standard deviation; zero for a constant column

    def scale(self, embedded: np.ndarray) -> np.ndarray:
        """(V, D) in the caller's units to the balls' units."""
        copies = embedded.shape[1] // len(self.mean)
        return (embedded - np.tile(self.mean, copies)) * np.tile(self.weight, copies)

    def unscale(self, scaled: np.ndarray) -> np.ndarray:
        copies = scaled.shape[1] // len(self.mean)
        spread = np.divide(1, self.weight, out=np.zeros_like(self.weight), where=self.weight > 0)
        return scaled * np.tile(spread, copies) + np.tile(self.mean, copies)


@dataclass(frozen=True)
class Series:
    points: Array  # (D, usable rows) float32; D = columns * (lags + 1), oldest lag first
    bounds: np.ndarray  # sequence bounds among the usable rows
    input_bounds: np.ndarray  # and among all rows
    usable: Array | None  # the input row of each point; None when every row is one
    missing: Array | None  # (N,) bool; None when nothing is missing
    lags: int

    @property
    def n_points(self) -> int:
        return self.points.shape[1]

    @property
    def n_rows(self) -> int:
        return int(self.input_bounds[-1])

    @property
    def n_columns(self) -> int:
        return len(self.points) // (self.lags + 1)


def missing_rows(xp: Any, rows: Array) -> Array | None:
    holes = xp.isnan(rows)
    return holes.any(axis=1) if bool(holes.any()) else None


def fit_scaler(backend: Backend, rows: Array, missing: Array | None, standardize: bool) -> Scaler:
    xp = backend.xp
    moments = []
    for column in rows.T:
        values = (column if missing is None else column[~missing]).astype(xp.float64)
        low, high = values.min(), values.max()
        size = xp.maximum(xp.maximum(high, -low), 1e-300)  # squares of 1e200 would overflow
        values /= size
        mean = values.mean()
        values -= mean
        moments.append(xp.stack([mean * size, xp.sqrt(values @ values / len(values)) * size * (low < high)]))
    mean, spread = backend.to_host(xp.stack(moments, axis=1))
    if not standardize:
        spread = np.where(spread > 0, spread.max(), 0)  # one common factor leaves the balls as they are
    return Scaler(mean, np.divide(1, spread, out=np.zeros_like(spread), where=spread > 1e-300))


def scale_columns(xp: Any, rows: Array, scaler: Scaler) -> Array:
    """(columns, N) float32. Centring comes before the cast, or a large offset would eat the digits."""
    columns = xp.empty(rows.shape[::-1], xp.float32)
    for index, (mean, weight) in enumerate(zip(scaler.mean, scaler.weight, strict=True)):
        values = rows[:, index].astype(xp.float64)
        values -= float(mean)
        values *= float(weight)
        columns[index] = xp.clip(values, -FARTHEST, FARTHEST, out=values)
    return columns


def embed(backend: Backend, columns: Array, missing: Array | None, bounds: np.ndarray, lags: int) -> Series:
    """A row is usable when it and its ``lags`` predecessors are present and in one sequence."""
    xp = backend.xp
    if missing is None and not lags:
        return Series(columns, bounds, bounds, None, None, 0)
    row = xp.arange(columns.shape[1])
    complete = row - xp.asarray(bounds)[sequence_of_rows(xp, bounds)] >= lags
    if missing is not None:
        for lag in range(min(lags + 1, len(row))):
            complete[lag:] &= ~missing[: len(row) - lag]
    usable = xp.flatnonzero(complete)
    points = xp.concatenate([xp.take(columns, usable - lag, axis=1) for lag in range(lags, -1, -1)])
    kept = np.unique(backend.to_host(xp.searchsorted(usable, xp.asarray(bounds)))).astype(np.int64)
    return Series(points, kept, bounds, usable, missing, lags)


def first_rows(xp: Any, bounds: np.ndarray) -> Array:
    restart = xp.zeros(int(bounds[-1]), dtype=bool)
    restart[xp.asarray(bounds[:-1])] = True
    return restart


def shuffle_windows(xp: Any, series: Series, window: int, rng: np.random.Generator) -> Array:
    """The points, permuted within consecutive windows of each sequence."""
    first = xp.asarray(series.bounds)[sequence_of_rows(xp, series.bounds)]
    row = xp.arange(series.n_points)
    return xp.take(series.points, shuffle_within(xp, row - (row - first) % window, rng), axis=1)


def nearest_points(xp: Any, series: Series) -> Array:
    """For each input row, its own point, else the next in its sequence, else the one before."""
    row = xp.arange(series.n_rows)
    if series.usable is None:
        return row
    after = xp.minimum(xp.searchsorted(series.usable, row), series.n_points - 1)
    end = xp.asarray(series.input_bounds)[sequence_of_rows(xp, series.input_bounds) + 1]
    return xp.where(series.usable[after] < end, after, xp.maximum(after - 1, 0))
