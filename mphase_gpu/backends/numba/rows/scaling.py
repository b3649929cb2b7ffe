"""The caller's rows, read where they lie if they are float64. The reference is ``numpy/rows.py``."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy import float32, uint64

from ...groups import Ragged
from ...records import FARTHEST, Array, Surveyed, Usable
from ...requests import Expand, FindUsable, Scale, Survey, Take
from ..tools.compiler import inlined, kernel
from ..tools.members import by_member
from ..tools.views import line_at, lines_at


def laid_out(given: list[Array]) -> tuple[list[Array], np.ndarray]:
    """Arrays to hold on to, and (members, 4): the address, the rows, and the steps to the next row and column."""
    rows = [
        series
        if series.dtype == np.float64 and series.flags.aligned and min(series.strides) >= 0
        else series.astype(np.float64, order="F")
        for series in given
    ]
    return rows, np.array([(placed.ctypes.data, len(placed), *placed.strides) for placed in rows]) // (1, 1, 8, 8)


@inlined
def column_of(layouts: Array, member: int, column: int) -> Array:
    """Row t is at t times the member's step."""
    address = layouts[member, 0] + 8 * column * layouts[member, 3]
    return line_at(address, layouts[member, 1] * layouts[member, 2] + 1, np.float64)


@inlined
def _mean_and_spread(values: Array, step: int, missing: Array, count: int) -> tuple[float, float]:
    low = np.inf
    high = -np.inf
    total = 0.0
    squares = 0.0
    for row in range(len(missing)):
        if not missing[row]:
            value = values[uint64(row * step)]
            low = value if value < low else low
            high = value if value > high else high
    size = max(high, -low, 1e-300)  # squares of 1e200 would overflow
    shrink = 1 / size
    for row in range(len(missing)):
        if not missing[row]:
            total += values[uint64(row * step)] * shrink
    middle = total / count
    for row in range(len(missing)):
        if not missing[row]:
            off = values[uint64(row * step)] * shrink - middle
            squares += off * off
    return middle * size, math.sqrt(squares / count) * size * (low < high)


@kernel
def _survey(layouts: Array, all_missing: Array, counts: Array, moments: Array, first: int, last: int) -> None:
    """``counts`` gets the first infinite cell and the missing rows, and ``moments`` the means and the spreads."""
    n_columns = moments.shape[2]
    for member in range(first, last):
        n_rows, step = layouts[member, 1], layouts[member, 2]
        missing = line_at(all_missing[member], n_rows, np.bool_)
        infinite = -1
        n_missing = 0
        for row in range(n_rows):
            missing[row] = False
        for column in range(n_columns):
            values = column_of(layouts, member, column)
            for row in range(n_rows):
                value = values[uint64(row * step)]
                if not math.isfinite(value):
                    n_missing += not missing[row]
                    missing[row] = True
                    if math.isinf(value) and not 0 <= infinite < row * n_columns + column:
                        infinite = row * n_columns + column
        counts[0, member], counts[1, member] = infinite, n_missing
        for column in range(n_columns if n_missing < n_rows else 0):
            surveyed = _mean_and_spread(column_of(layouts, member, column), step, missing, n_rows - n_missing)
            moments[0, member, column], moments[1, member, column] = surveyed


def survey(request: Survey) -> Surveyed:
    count = len(request.rows)
    n_columns = request.rows[0].shape[1]
    _held, layouts = laid_out(request.rows)
    missing = Ragged.empty(np, layouts[:, 1].copy(), 0, bool)
    counts = np.empty((2, count), np.int64)
    moments = np.zeros((2, count, n_columns))
    by_member(_survey, (layouts, missing.addresses, counts, moments), count, 4 * n_columns * missing.widths.sum())
    return Surveyed(counts[0], missing, counts[1], *(moments * request.moments))


@kernel
def _scale(layouts: Array, means: Array, weights: Array, out: Array, first: int, last: int) -> None:
    for member in range(first, last):
        lines = lines_at(out[member], means.shape[1], layouts[member, 1], float32)
        step = layouts[member, 2]
        for column in range(len(lines)):
            values = column_of(layouts, member, column)
            mean = means[member, column]
            weight = weights[member, column]
            for row in range(lines.shape[1]):
                value = (values[uint64(row * step)] - mean) * weight
                lines[column, row] = FARTHEST if value > FARTHEST else -FARTHEST if value < -FARTHEST else value


def scale(request: Scale) -> Ragged:
    _held, layouts = laid_out(request.rows)
    out = Ragged.empty(np, layouts[:, 1].copy(), request.mean.shape[1])
    by_member(
        _scale,
        (layouts, np.ascontiguousarray(request.mean), np.ascontiguousarray(request.weight), out.addresses),
        len(out),
        out.height * out.widths.sum(),
    )
    return out


@kernel
def _find_usable(all_missing: Array, all_bounds: Array, lags: int, out: Array, before: Array) -> None:
    for member in range(len(out)):
        bounds, count = all_bounds[member], 0
        missing, rows = line_at(all_missing[member], bounds[-1], np.bool_), line_at(out[member], bounds[-1], np.int64)
        for sequence in range(len(bounds) - 1):
            before[member, sequence], present = count, 0
            for row in range(bounds[sequence], bounds[sequence + 1]):
                present = 0 if missing[row] else present + 1
                rows[count] = row
                count += present > lags
        before[member, -1] = count


def find_usable(request: FindUsable) -> Usable:
    missing, bounds, lags = request
    rows = Ragged.empty(np, missing.widths, 0, np.int64)
    before = np.empty(bounds.shape, np.int64)
    _find_usable(missing.addresses, np.ascontiguousarray(bounds), lags, rows.addresses, before)
    return Usable(rows.cut_to(before[:, -1].copy()), before)


@kernel
def _take(given: tuple[Any, ...], height: int, lags: int, like: Array, out: Array) -> None:
    values, n_rows, all_rows, n_taken = given
    for member in range(len(out)):
        lines = lines_at(values[member], height, n_rows[member], like.dtype)
        taken = lines_at(out[member], height * (lags + 1), n_taken[member], like.dtype)
        rows = line_at(all_rows[member], n_taken[member], np.int64)
        for line in range(len(taken)):
            source = lines[line % height]
            target = taken[line]
            lag = lags - line // height
            for at in range(len(rows)):
                target[at] = source[np.uint64(rows[at] - lag)]


def take(request: Take) -> Ragged:
    values, rows, lags = request
    taken = Ragged.empty(np, rows.widths, values.height * (lags + 1), values.dtype)
    given = values.addresses, values.widths, rows.addresses, rows.widths
    _take(given, values.height or 1, lags, np.empty(0, values.dtype), taken.addresses)
    return taken


@kernel
def _expand(given: tuple[Any, ...], height: int, n_rows: Array, out: Array) -> None:
    values, all_rows, n_given = given
    for member in range(len(out)):
        lines = lines_at(values[member], height, n_given[member], float32)
        expanded = lines_at(out[member], height, n_rows[member], float32)
        rows = line_at(all_rows[member], n_given[member], np.int64)
        for line in range(height):
            for row in range(n_rows[member]):
                expanded[line, row] = 0
            for at in range(len(rows)):
                expanded[line, np.uint64(rows[at])] = lines[line, at]


def expand(request: Expand) -> Ragged:
    values, rows, n_rows = request
    expanded = Ragged.empty(np, n_rows, values.height)
    _expand((values.addresses, rows.addresses, rows.widths), values.height, n_rows, expanded.addresses)
    return expanded
