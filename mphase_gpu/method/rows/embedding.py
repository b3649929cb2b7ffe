"""From the caller's rows to the points that the balls see: scaled, lagged, and without missing rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...backends.driver import Steps
from ...backends.protocol import Backend
from ...backends.records import Array, Surveyed
from ...backends.requests import Place, Scale, Survey
from .sampling import sequence_of_rows, shuffle_within

FEWEST_ROWS = 20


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

    def of_points(self, labels: Array) -> Array:
        return labels if self.usable is None else labels[self.usable]


class Rows(NamedTuple):
    """A series as the caller gave it."""

    values: Array  # (N, columns), on the host or the device; only read
    bounds: np.ndarray
    names: list[Any] | None = None


def infinite_value(cell: int, n_columns: int, names: list[Any] | None, name: str = "X") -> ValueError:
    row, column = divmod(cell, n_columns)
    return ValueError(
        f"{name} has an infinite value at row {row}, column {names[column] if names else column!r}. "
        "Replace it with NaN to leave that row unlabelled."
    )


def surveyed(rows: Rows, moments: bool) -> Steps[tuple[Array, Surveyed]]:
    values = yield Place(rows.values)
    found = yield Survey(values, moments)
    if found.first_infinite >= 0:
        raise infinite_value(found.first_infinite, values.shape[1], rows.names)
    return values, found


def prepare(backend: Backend, rows: Rows, lags: int, standardize: bool) -> Steps[tuple[Scaler, Series]]:
    """Rows that are to be fitted."""
    values, found = yield from surveyed(rows, moments=True)
    if (usable := len(values) - found.n_missing) >= FEWEST_ROWS + lags:
        # One common factor leaves the balls as they are.
        spread = found.spread if standardize else np.where(found.spread > 0, found.spread.max(), 0)
        scaler = Scaler(found.mean, np.divide(1, spread, out=np.zeros_like(spread), where=spread > 1e-300))
        series = embed(backend, (yield Scale(values, scaler.mean, scaler.weight)), found.missing, rows.bounds, lags)
        if (usable := series.n_points) >= FEWEST_ROWS:
            return scaler, series
    with_lags = f", each after {lags} others in its sequence" if lags else ""
    empty = np.flatnonzero(backend.to_host(backend.xp.isnan(values).all(axis=0))).tolist() if found.n_missing else []
    raise ValueError(
        f"Too few rows: decoding needs at least {FEWEST_ROWS} with no missing value{with_lags}, and X has "
        f"{usable} (n_samples={len(values)}). "
        + (f"Drop the empty columns, at positions {empty}." if empty else "Pass a longer series.")
    )


def prepare_new(backend: Backend, rows: Rows, scaler: Scaler, lags: int) -> Steps[Series]:
    """Rows as a fitted model sees them."""
    values, found = yield from surveyed(rows, moments=False)
    return embed(backend, (yield Scale(values, scaler.mean, scaler.weight)), found.missing, rows.bounds, lags)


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
