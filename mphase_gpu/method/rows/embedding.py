"""From the caller's rows to the points that the balls see: scaled, lagged, and without missing rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...backends.groups import Ragged
from ...backends.protocol import Backend
from ...backends.records import Array, OnDevice, Surveyed
from ...backends.requests import FindUsable, Scale, Survey, Take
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


@dataclass
class Series:
    """A group of them. A point is a usable row with its lags."""

    points: OnDevice  # (D, points) float32; D = columns * (lags + 1), oldest lag first
    bounds: np.ndarray  # (sequences + 1,) among the points
    input_bounds: np.ndarray  # and among all rows
    usable: OnDevice | None  # the input row of each point; None when every row of every member is one
    missing: OnDevice | None  # (N,) bool; None when nothing is missing
    lags: int

    @property
    def n_points(self) -> np.ndarray:
        return self.points.widths

    @property
    def n_rows(self) -> np.ndarray:
        return np.ascontiguousarray(self.input_bounds[:, -1])

    @property
    def n_columns(self) -> int:
        return self.points.height // (self.lags + 1)

    def of_points(self, backend: Backend, values: Ragged) -> Ragged:
        return values if self.usable is None else backend.run(Take(values, self.usable))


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


def surveyed(backend: Backend, rows: Sequence[Rows], moments: bool) -> tuple[list[Array], Surveyed]:
    values = backend.place([each.values for each in rows])
    survey = backend.run(Survey(values, moments))
    for member in np.flatnonzero(survey.first_infinite >= 0)[:1].tolist():
        raise infinite_value(int(survey.first_infinite[member]), values[0].shape[1], rows[member].names)
    return values, survey


def too_few_rows(backend: Backend, values: Array, usable: int, lags: int) -> ValueError:
    with_lags = f", each after {lags} others in its sequence" if lags else ""
    empty = (
        np.flatnonzero(backend.to_host(backend.xp.isnan(values).all(axis=0))).tolist()
        if 0 < len(values) != usable
        else []
    )
    return ValueError(
        f"Too few rows: decoding needs at least {FEWEST_ROWS} with no missing value{with_lags}, and X has "
        f"{usable} (n_samples={len(values)}). "
        + (f"Drop the empty columns, at positions {empty}." if empty else "Pass a longer series.")
    )


def prepare(backend: Backend, rows: Sequence[Rows], lags: int, standardize: bool) -> tuple[Scaler, Series]:
    """Rows that are to be fitted. All have the same number of columns, and of sequences."""
    for each in rows:
        if len(each.values) < FEWEST_ROWS + lags:
            raise too_few_rows(backend, backend.place([each.values])[0], len(each.values), lags)
    values, survey = surveyed(backend, rows, moments=True)
    # One common factor leaves the balls as they are.
    spread = survey.spread if standardize else np.where(survey.spread > 0, survey.spread.max(axis=1, keepdims=True), 0)
    scaler = Scaler(survey.mean, np.divide(1, spread, out=np.zeros_like(spread), where=spread > 1e-300))
    series = _scaled(backend, rows, values, survey, scaler, lags)
    for member in np.flatnonzero(series.n_points < FEWEST_ROWS)[:1].tolist():
        raise too_few_rows(backend, values[member], int(series.n_points[member]), lags)
    return scaler, series


def prepare_new(backend: Backend, rows: Sequence[Rows], scaler: Scaler, lags: int) -> Series:
    """Rows as a group of fitted models sees them."""
    return _scaled(backend, rows, *surveyed(backend, rows, moments=False), scaler, lags)


def _scaled(
    backend: Backend, rows: Sequence[Rows], values: list[Array], survey: Surveyed, scaler: Scaler, lags: int
) -> Series:
    columns = backend.run(Scale(values, scaler.mean, scaler.weight))
    bounds = np.array([each.bounds for each in rows])
    has_holes = bool(survey.n_missing.any())
    if not (has_holes or lags):
        return Series(columns, bounds, bounds, None, None, 0)
    usable = backend.run(FindUsable(survey.missing, bounds, lags))
    # A sequence with no usable row drops out. Only a single series comes in several.
    kept = usable.before if bounds.shape[1] == 2 else np.unique(usable.before[0])[None]
    return Series(
        backend.run(Take(columns, usable.rows, lags)),
        kept,
        bounds,
        usable.rows,
        survey.missing if has_holes else None,
        lags,
    )


def shuffle_windows(xp: Any, points: Array, bounds: np.ndarray, window: int, rng: np.random.Generator) -> Array:
    """One member's points, permuted within consecutive windows of each sequence."""
    first = xp.asarray(bounds)[sequence_of_rows(xp, bounds)]
    row = xp.arange(points.shape[1])
    return xp.take(points, shuffle_within(xp, row - (row - first) % window, rng), axis=1)


def nearest_points(xp: Any, usable: Array, bounds: np.ndarray) -> Array:
    """The point of each input row of one member: its own, else the next in its sequence, else the one before."""
    after = xp.minimum(xp.searchsorted(usable, xp.arange(int(bounds[-1]))), len(usable) - 1)
    end = xp.asarray(bounds)[sequence_of_rows(xp, bounds) + 1]
    return xp.where(usable[after] < end, after, xp.maximum(after - 1, 0))
